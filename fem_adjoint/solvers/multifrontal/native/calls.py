"""Passing NumPy arrays to the functions of native.h."""

import ctypes
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_adjoint.solvers.multifrontal.native.build import module

_C_TYPES = {"int32": "int[]", "int64": "int64_t[]", "float64": "double[]"}
_CACHE_LINE = 64


class Struct:
    """A struct of native.h, which keeps alive the arrays that it points to."""

    def __init__(self, name: str, **fields: Any) -> None:
        self._fields = {key: _passed(value) for key, value in fields.items()}
        self.address = module().ffi.new(f"{name} *", self._fields)


def call(function: str, *arguments: Any) -> Any:
    return getattr(module().lib, function)(*map(_passed, arguments))


def constant(name: str) -> int:
    return int(getattr(module().lib, name))


def _passed(value: Any) -> Any:
    """cffi refuses an array that has gaps, or is of the wrong type."""
    if isinstance(value, np.ndarray):
        return module().ffi.from_buffer(_C_TYPES[value.dtype.name], value)
    if isinstance(value, ctypes.c_void_p):
        return module().ffi.cast("void *", value.value)
    return value.address if isinstance(value, Struct) else value


def aligned_empty(size: int) -> NDArray[np.float64]:
    """NumPy's own arrays start part of the way along a cache line, so that each wide load would take two."""
    room = np.empty(size + _CACHE_LINE // 8)
    start = -room.ctypes.data % _CACHE_LINE // 8
    return room[start : start + size]
