"""Which entries a sparse matrix stores, and where."""

from typing import Any

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray


def cell_pattern(test: Any, trial: Any) -> sparse.csr_array:
    """Zeros wherever an owned cell joins local entries of two spaces. DOLFINx's takes twice the time."""
    nodes = _incidence(test).T.tocsr() @ _incidence(trial)
    nodes.sort_indices()
    block = test.dofmap.bs, trial.dofmap.bs
    arrays = np.zeros((nodes.nnz, *block)), nodes.indices, nodes.indptr
    if block == (1, 1):
        return sparse.csr_array((arrays[0].ravel(), *arrays[1:]), nodes.shape)
    return sparse.bsr_array(arrays, tuple(np.multiply(nodes.shape, block))).tocsr()


def _incidence(space: Any) -> sparse.csr_array:
    topology, index_map = space.mesh.topology, space.dofmap.index_map
    nodes = space.dofmap.list[: topology.index_map(topology.dim).size_local]
    starts = np.arange(0, nodes.size + 1, nodes.shape[1], dtype=sparse.get_index_dtype(maxval=nodes.size))
    shape = len(nodes), index_map.size_local + index_map.num_ghosts
    return sparse.csr_array((np.ones(nodes.size, bool), nodes.ravel(), starts), shape)


def union(first: sparse.csr_array, second: sparse.csr_array) -> sparse.csr_array:
    """Zeros wherever either stores an entry. SciPy's own sum would drop the stored zeros."""
    marks = [
        sparse.csr_array((np.ones(each.nnz, bool), each.indices, each.indptr), each.shape) for each in (first, second)
    ]
    both = marks[0] + marks[1]
    return sparse.csr_array((np.zeros(both.nnz), both.indices, both.indptr), both.shape)


def rows_of(matrix: sparse.csr_array, places: NDArray[np.intp]) -> NDArray[np.intp]:
    """The row of each of these places among the stored entries."""
    return np.searchsorted(matrix.indptr, places, side="right") - 1


def places_of(matrix: sparse.csr_array, rows: NDArray[np.int32], columns: NDArray[np.int32]) -> NDArray[np.intp]:
    """The place of each (row, column) among the stored entries, which are sorted; −1 where there is none."""
    low, end = matrix.indptr[rows].astype(np.intp), matrix.indptr[rows + 1].astype(np.intp)
    if not matrix.nnz:
        return np.full(len(rows), -1)
    high = end
    while (searching := low < high).any():
        middle = (low + high) // 2
        before = searching & (matrix.indices.take(middle, mode="clip") < columns)
        low, high = np.where(before, middle + 1, low), np.where(before, high, middle)
    return np.where((low < end) & (matrix.indices.take(low, mode="clip") == columns), low, -1)


def with_values(pattern: sparse.csr_array, values: NDArray[np.float64]) -> sparse.csr_array:
    """A matrix that shares the pattern's indices. SciPy's constructor would check them again, at length."""
    matrix = object.__new__(type(pattern))
    vars(matrix).update(vars(pattern), data=values)
    return matrix


def weighted_rows(weights: NDArray[np.float64], matrix: sparse.csr_array) -> NDArray[np.float64]:
    """``weights @ matrix`` for one vector. On a small matrix SciPy spends most of that in making the transpose."""
    if not 0 < matrix.nnz == len(matrix.data) <= 10_000 or matrix.format != "csr":
        return weights @ matrix
    terms = weights.repeat(matrix.indptr[1:] - matrix.indptr[:-1]) * matrix.data
    return np.bincount(matrix.indices, terms, matrix.shape[1])
