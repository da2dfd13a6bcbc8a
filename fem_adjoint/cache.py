"""A cache of compiled code that concurrent and killed jobs cannot lock.

FFCx marks a compile in progress with a file, and a job that is killed leaves the mark for ever. Here each entry is
built in a private folder, which is then renamed into the cache, so an entry is either whole or absent.
"""

import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI  # noqa: F401

from dolfinx import jit

from fem_adjoint.errors import InputError


def entry_named(name: str) -> Path:
    return Path(jit.get_options()["cache_dir"]) / "fem-adjoint" / name


def ensure(entry: Path, product: str, build: Callable[[Path], object]) -> None:
    """Unless the entry has a file that matches the pattern ``product``, make it by ``build(folder)``."""
    if any(entry.glob(product)):
        return
    try:
        entry.parent.mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(prefix="draft-", dir=entry.parent))
    except OSError as error:
        raise InputError(
            f"cannot write the form cache {entry.parent}: {error.strerror}. Set XDG_CACHE_HOME to a writable folder."
        ) from None
    try:
        build(draft)
        draft.chmod(entry.parent.stat().st_mode)
        try:
            draft.rename(entry)
        except OSError:
            if not any(entry.glob(product)):  # Otherwise another job was first.
                shutil.rmtree(entry, ignore_errors=True)
                draft.rename(entry)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
