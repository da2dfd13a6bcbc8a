"""Samples on a regular grid, stored without their coordinates: as text, .npy or raw binary."""

import math

import numpy as np
from numpy.typing import NDArray

from fem_adjoint.errors import InputError
from fem_adjoint.files.keys import Settings
from fem_adjoint.files.tables.bare import checked, read_array
from fem_adjoint.files.tables.notes import log
from fem_adjoint.files.tables.records import NPY
from fem_adjoint.files.tables.units import scale_factors
from fem_adjoint.files.tables.unpack import ZIP, unpack
from fem_adjoint.files.value_keys import AXES

_FOR_TABLES = ("columns", "where", "every", "skip_missing", "fixed", "projection")


def read_grid(name: str, entry: Settings, dimension: int) -> tuple[list[NDArray[np.float64]], NDArray[np.float64]]:
    """The coordinates along each axis, and the values indexed [x, y, z]."""
    if "extent" not in entry:
        raise InputError("a grid needs `extent`, the coordinates of its first and last samples along each axis")
    for key in ("extent", "shape"):
        if key in entry and len(entry[key]) != dimension:
            raise InputError(f"`{key}` has {len(entry[key])} entries, but the mesh has {dimension} dimension(s)")
    for key in entry.keys() & _FOR_TABLES:
        raise InputError(f"`{key}` is for a table with coordinates, and `extent` for a grid without them")
    content = unpack(entry)
    if "dtype" in entry and not content.startswith(NPY):
        stored = _raw(content, entry)
    elif not content.startswith((NPY, ZIP, b"\xff\xfe", b"\xfe\xff")) and min(content[:4096], default=9) < 9:
        raise InputError('is a binary file; give its `shape` and `dtype`, such as "float32"')
    else:
        stored = read_array(content, entry)
    if "shape" in entry:
        values = _shaped(name, stored, entry)
    elif (dimension == 1 and stored.size == max(stored.shape)) or (content[:6] == NPY and stored.ndim == dimension):
        values = stored.ravel() if dimension == 1 else stored
    else:
        raise InputError(f"holds {stored.shape} numbers; give `shape`, and as `fastest` the axis along a row")
    factors = scale_factors(entry)
    axes = [
        np.linspace(low, high, count) * factors.get(axis, 1.0)
        for axis, (low, high), count in zip(AXES, entry["extent"], values.shape, strict=False)
    ]
    return axes, values * factors.get("value", 1.0)


def _raw(content: bytes, entry: Settings) -> NDArray[np.float64]:
    dtype = np.dtype({"float32": "<f4", "float64": "<f8"}.get(entry["dtype"], entry["dtype"]))
    size = math.prod(entry["shape"]) * dtype.itemsize
    if len(content) != size:
        raise InputError(f"has {len(content):,} bytes, but `shape` and `dtype` make {size:,}")
    values = np.frombuffer(content, dtype)
    swapped = values.view(dtype.newbyteorder())
    if _wildness(values) > 2 * _wildness(swapped) + 20:
        raise InputError(f'its numbers make sense only in the other byte order; set dtype = "{swapped.dtype.str}"')
    return checked(values, entry)


def _wildness(values: NDArray[np.floating]) -> float:
    """How far, in powers of two, the wilder values are from 1. In the wrong byte order they fill the range."""
    sample = values[:: len(values) // 10_000 + 1]
    with np.errstate(invalid="ignore"):
        exponents = np.where(np.isfinite(sample), abs(np.frexp(sample)[1]), 1024)[sample != 0]
    return float(np.quantile(exponents, 0.9)) if len(exponents) else 0.0


def _shaped(name: str, stored: NDArray[np.float64], entry: Settings) -> NDArray[np.float64]:
    shape = tuple(entry["shape"])
    if stored.size != math.prod(shape):
        raise InputError(f"holds {stored.size:,} numbers, but `shape` makes {math.prod(shape):,}")
    x_fastest = entry.get("fastest") == "x"
    order = shape[::-1] if x_fastest else shape
    other = AXES[len(shape) - 1] if x_fastest else "x"
    if stored.ndim > 1 and 1 < stored.shape[-1] == order[0] != order[-1]:
        raise InputError(f'its rows have {order[0]} numbers, so they run along {other}; set fastest = "{other}"')
    values = stored.reshape(order)
    if len(shape) > 1 and min(shape) > 8 and order[0] != order[-1]:
        # With rows of the wrong length, each row is unlike the next.
        steps = [abs(np.diff(stored.reshape(-1, length), axis=0)).mean() for length in (order[-1], order[0])]
        if steps[0] > 4 * steps[1]:
            log.warning('%s is far smoother if read with fastest = "%s"; check `shape` and `fastest`', name, other)
    return values.T if x_fastest else values
