"""Passing NumPy arrays to compiled C."""

import ctypes
import math
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

_C_TYPES = {np.dtype(np.int32): "int[]", np.dtype(np.int64): "int64_t[]", np.dtype(np.float64): "double[]"}
_CACHE_LINE = 64


class Library:
    def __init__(self, module: ModuleType) -> None:
        self.ffi, self._names = module.ffi, module.lib
        self._types = {kind: self.ffi.typeof(name) for kind, name in _C_TYPES.items()}

    def call(self, function: str, *arguments: Any) -> Any:
        return getattr(self._names, function)(*map(self.passed, arguments))

    def constant(self, name: str) -> int:
        return int(getattr(self._names, name))

    def passed(self, value: Any) -> Any:
        """cffi refuses an array that has gaps, or is of the wrong type."""
        if (kind := type(value)) is int or kind is self.ffi.CData:
            return value
        if isinstance(value, np.ndarray):
            return self.ffi.from_buffer(self._types[value.dtype], value)
        if isinstance(value, Struct):
            return value.address
        if isinstance(value, ctypes.c_void_p):
            return self.ffi.cast("void *", value.value)
        if isinstance(value, list):
            return [self.passed(each) for each in value]
        return value


class Struct:
    """One of a library's structs, which keeps alive the arrays that it points to."""

    def __init__(self, library: Library, name: str, **fields: Any) -> None:
        self._fields = {key: library.passed(value) for key, value in fields.items()}
        self.address = library.ffi.new(f"{name} *", self._fields)


def aligned_empty(size: int) -> NDArray[np.float64]:
    return _aligned(np.empty(size + _CACHE_LINE // 8), size)


def aligned_zeros(*shape: int) -> NDArray[np.float64]:
    return _aligned(np.zeros(math.prod(shape) + _CACHE_LINE // 8), math.prod(shape)).reshape(shape)


def _aligned(room: NDArray[np.float64], size: int) -> NDArray[np.float64]:
    """NumPy's own arrays start part of the way along a cache line, so that each wide load would take two."""
    start = -room.ctypes.data % _CACHE_LINE // 8
    return room[start : start + size]


def clear(array: NDArray[np.float64]) -> None:
    """Fill with zeros. NumPy leaves that to ``memset``, which is quicker, only for bytes."""
    array.view(np.uint8).fill(0)
