"""The C files as one module, compiled for this processor."""

import hashlib
import importlib.util
import logging
import platform
import sysconfig
from functools import cache
from pathlib import Path
from typing import Any

import cffi

from fem_adjoint.cache import ensure, entry_named

log = logging.getLogger("fem_adjoint")
_NAME = "fem_adjoint_native"
_HEADERS = ("native.h", "fronts.h", "lanes.h")


def available() -> bool:
    """Callers have a slower way, for a node that has a cache of forms and no compiler."""
    return module() is not None


@cache
def module() -> Any:
    folder = Path(__file__).parent
    texts = [path.read_text("utf-8") for path in (*(folder / name for name in _HEADERS), *sorted(folder.glob("*.c")))]
    source = "\n".join(["#include <stdint.h>", "#include <string.h>", *texts])
    features = _x86_features()
    flags = ["-O3", "-g0", "-ffp-contract=fast", *(["-march=native"] if features else [])]
    # Nodes of several kinds may share the cache.
    key = repr((source, flags, features, cffi.__version__, sysconfig.get_config_vars("CFLAGS", "SOABI")))
    entry = entry_named(hashlib.sha1(key.encode()).hexdigest())

    def compile_into(draft: Path) -> None:
        builder = cffi.FFI()
        builder.cdef(texts[0])
        builder.set_source(_NAME, source, extra_compile_args=flags)
        builder.compile(str(draft))

    try:
        ensure(entry, "*.so", compile_into)
        spec = importlib.util.spec_from_file_location(_NAME, next(entry.glob("*.so")))
        assert spec is not None
        return importlib.util.module_from_spec(spec)
    except Exception as error:  # cffi raises the base class where setuptools is missing.
        log.warning("the multifrontal solver could not be compiled, so PETSc's slower ones will run: %s", error)
        return None


def _x86_features() -> list[str]:
    """Empty where they are unknown; the code is then built for any processor of its family."""
    info = Path("/proc/cpuinfo")
    if platform.machine() != "x86_64" or not info.exists():
        return []
    with info.open() as lines:
        return next((line.split()[2:] for line in lines if line.startswith("flags")), [])
