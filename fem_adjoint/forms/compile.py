"""A form cache that concurrent and killed jobs cannot lock.

FFCx marks a compile in progress with a file, and a job that is killed leaves the mark for ever. Here each form is
compiled in a private folder, which is then renamed into the cache, so an entry is either whole or absent.
"""

import os
import shlex
import shutil
import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ffcx
import ffcx.naming
from dolfinx import default_scalar_type, fem, jit

from fem_adjoint.errors import InputError
from fem_adjoint.forms.measures import with_common_tags
from fem_adjoint.forms.rules import without_lone_points
from fem_adjoint.parallel import on_root, together

_compile = jit.ffcx_jit


def compile_form(form: Any) -> Any:
    """``dolfinx.fem.form``, through the safe cache. Collective."""
    form = without_lone_points(with_common_tags(form))
    options = _ready(form.ufl_domain().ufl_cargo().comm, form)
    return fem.form(form, jit_options=options, jit_comm=MPI.COMM_SELF)


def _ready(comm: MPI.Comm, source: Any, compiler_options: dict[str, Any] | None = None) -> dict[str, Any]:
    """Compile a form, or an (expression, points) pair, and return options under which DOLFINx finds it."""
    compiler_options = {"scalar_type": default_scalar_type, **(compiler_options or {})}
    options = jit.get_options()
    if flags := os.environ.get("FEM_ADJOINT_CFLAGS"):
        options["cffi_extra_compile_args"] = [*shlex.split(flags), "-g0"]
    cache = Path(options.pop("cache_dir")) / "fem-adjoint"
    build = (ffcx.get_options(compiler_options), options, sysconfig.get_config_vars("CFLAGS", "SOABI"))
    entry = cache / ffcx.naming.compute_signature([source], repr(build))

    def ensure() -> None:
        if not any(entry.glob("*.cached")):
            _publish(entry, source, compiler_options, options)

    on_root(comm, ensure)
    # A cache on a local disk has to be filled on the other machines too.
    with together(comm):
        ensure()
    return {**options, "cache_dir": entry}


@contextmanager
def safe_cache(comm: MPI.Comm) -> Iterator[None]:
    """Send other libraries' compiles through the safe cache too. All ranks of ``comm`` must compile the same."""

    def cached(_: Any, source: Any, form_compiler_options: Any = None, jit_options: Any = None) -> Any:
        source = without_lone_points(source)
        options = jit_options if "cache_dir" in (jit_options or {}) else _ready(comm, source, form_compiler_options)
        return _compile(MPI.COMM_SELF, source, form_compiler_options, options)

    before, jit.ffcx_jit = jit.ffcx_jit, cached
    try:
        yield
    finally:
        jit.ffcx_jit = before


def _publish(entry: Path, source: Any, compiler_options: dict[str, Any], options: dict[str, Any]) -> None:
    try:
        entry.parent.mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(prefix="draft-", dir=entry.parent))
    except OSError as error:
        raise InputError(
            f"cannot write the form cache {entry.parent}: {error.strerror}. Set XDG_CACHE_HOME to a writable folder."
        ) from None
    try:
        _compile(MPI.COMM_SELF, source, compiler_options, {**options, "cache_dir": draft})
        draft.chmod(entry.parent.stat().st_mode)
        try:
            draft.rename(entry)
        except OSError:
            if not any(entry.glob("*.cached")):  # Otherwise another job was first.
                shutil.rmtree(entry, ignore_errors=True)
                draft.rename(entry)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
