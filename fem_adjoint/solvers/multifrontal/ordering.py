"""An order of elimination that keeps the factor sparse: nested dissection, by planes or by METIS."""

import zlib
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray
from petsc4py import PETSc

from fem_adjoint.forms.layout import Array
from fem_adjoint.native.threads import team
from fem_adjoint.solvers.multifrontal.fronts import Indices

# A sum over wavenumbers has many operators of one pattern. Any order of the right length gives the right answer, so a
# checksum is key enough.
_latest: dict[tuple[int, int, int], Indices] = {}


def has_metis() -> bool:
    return bool(PETSc.Sys.hasExternalPackage("metis"))


def by_metis(pattern: sparse.csr_array) -> Indices | None:
    """None if PETSc was built without it."""
    if not has_metis():
        return None
    key = zlib.crc32(pattern.indptr), zlib.crc32(pattern.indices), pattern.shape[0]
    if key not in _latest:
        _latest.clear()
        _latest[key] = _search(pattern)
    return _latest[key]


def _search(pattern: sparse.csr_array) -> Indices:
    arrays = (each.astype(PETSc.IntType, copy=False) for each in (pattern.indptr, pattern.indices))
    matrix = PETSc.Mat().createAIJWithArrays(pattern.shape, (*arrays, np.ones(pattern.nnz)), comm=MPI.COMM_SELF)
    matrix.setOption(PETSc.Mat.Option.STRUCTURALLY_SYMMETRIC, True)
    orders = matrix.getOrdering("metisnd")
    order = orders[0].getIndices().astype(np.int32)
    for each in (*orders, matrix):
        each.destroy()
    return order


def by_planes(pattern: sparse.csr_array, points: Array, threads: int = 1) -> Indices | None:
    """For points on a rectangular grid, however it is spaced; None for others.

    There the planes are about as good as the separators that METIS finds, and take no search.
    """
    with team(threads) as run:
        layers = run(partial(_layers, axis) for axis in points.T)
        counts = [int(each.max()) + 1 for each in layers]
        if np.prod(counts, dtype=float) > 2 * len(points):
            return None
        cuts = run(partial(_cuts, pattern, each) for each in layers)
    if any(8 * len(each) < count - 4 for each, count in zip(cuts, counts, strict=True)):
        return None
    # Each halving, of whichever axis is then the longest, adds a digit: 0 below the plane, 1 above it, 2 on it.
    halvings = [
        (count / 2**level, axis, sides)
        for axis, count in enumerate(counts)
        for level, sides in enumerate(_halvings(count, cuts[axis]))
    ]
    keys, uncut = np.zeros(len(points), np.int64), np.ones(len(points), bool)
    for _, axis, sides in sorted(halvings, key=lambda each: -each[0]):
        digits = sides[layers[axis]]
        keys = 3 * keys + digits * uncut
        uncut &= digits != 2
    return np.argsort(keys, kind="stable").astype(np.int32)


def _layers(coordinates: Array) -> Indices:
    """The number of each value among the distinct ones, which differ by more than rounding."""
    ordered = np.unique(coordinates)
    rounding = 1e-12 * np.abs(ordered[[0, -1]]).max()
    return np.searchsorted(ordered[:-1][np.diff(ordered) > rounding], coordinates).astype(np.int32)


def _cuts(pattern: sparse.csr_array, layers: Indices) -> NDArray[np.intp]:
    """The inner layers that no entry of the matrix reaches across."""
    reach = np.zeros(layers.max() + 1, np.int32)
    np.maximum.at(reach, layers, np.maximum.reduceat(layers[pattern.indices], pattern.indptr[:-1]))
    inner = np.arange(1, len(reach) - 1)
    return inner[np.maximum.accumulate(reach)[:-2] <= inner]


def _halvings(count: int, cuts: NDArray[np.intp]) -> list[NDArray[Any]]:
    """For each level of bisection, each layer's side of the cut nearest to the middle of its piece."""
    layers, levels = np.arange(count), []
    made = np.array([-1, count])
    while len(cuts):
        piece = np.searchsorted(made, cuts)
        distances = np.abs(2 * cuts - made[piece - 1] - made[piece])
        nearest_first = np.lexsort((distances, piece))
        chosen = cuts[nearest_first[np.unique(piece[nearest_first], return_index=True)[1]]]
        plane = np.full(len(made), count)
        plane[np.searchsorted(made, chosen)] = chosen
        own = plane[np.searchsorted(made, layers)]
        levels.append(((layers > own) + 2 * (layers == own)).astype(np.int8))
        made, cuts = np.union1d(made, chosen), np.setdiff1d(cuts, chosen)
    return levels
