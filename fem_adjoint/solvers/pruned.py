"""A symmetric matrix without its zeros, for multigrid.

On right-angled simplices about half of the stored entries are zero but for rounding. Multigrid would multiply by them,
and take them for connections when it coarsens. The iteration itself keeps the whole matrix, so the answer is the same.
"""

from typing import Self

from mpi4py import MPI

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray
from petsc4py import PETSc

from fem_adjoint.forms.layout import Array

_ROUNDING = 1e-13  # of a row's norm
_MOST_KEPT = 0.8  # of the entries, for a second matrix to be worth its memory


class Pruned:
    """Matrices are this rank's rows by global column, and ``norms`` those of their rows. Every method is collective."""

    def __init__(self, comm: MPI.Intracomm, kept: NDArray[np.bool_], rows: sparse.csr_array) -> None:
        self._comm, self._kept = comm, kept
        self._pattern = [each.astype(PETSc.IntType, copy=False) for each in (rows.indptr, rows.indices)]
        self.matrix = PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=(*self._pattern, rows.data), comm=comm)

    @classmethod
    def of(cls, comm: MPI.Intracomm, matrix: sparse.csr_array, norms: Array) -> Self | None:
        """None if there is little to gain, or if what is left is not symmetric or lacks some of the diagonal."""
        kept = _significant(matrix, norms)
        if comm.allreduce(np.count_nonzero(kept) - _MOST_KEPT * len(kept)) >= 0:
            return None
        places = np.flatnonzero(kept)
        starts = np.searchsorted(places, matrix.indptr).astype(matrix.indptr.dtype)
        rows = sparse.csr_array((matrix.data[places], matrix.indices[places], starts), matrix.shape)
        start = comm.exscan(rows.shape[0]) or 0
        whole_diagonal = comm.allreduce(bool(rows.diagonal(start).all()), op=MPI.LAND)
        return cls(comm, kept, rows) if whole_diagonal and _has_symmetric_pattern(comm, start, rows) else None

    def update(self, matrix: sparse.csr_array, norms: Array) -> bool:
        """Take the values of a matrix with the first one's pattern. False if it has entries where that had zeros."""
        if self._comm.allreduce((_significant(matrix, 1e3 * norms) > self._kept).any(), op=MPI.LOR):
            return False
        self.matrix.setValuesCSR(*self._pattern, matrix.data[self._kept])
        self.matrix.assemble()
        return True


def _significant(matrix: sparse.csr_array, norms: Array) -> NDArray[np.bool_]:
    limits = np.repeat(_ROUNDING * norms, np.diff(matrix.indptr))
    return (matrix.data > limits) | (matrix.data < np.negative(limits, out=limits))


def _has_symmetric_pattern(comm: MPI.Intracomm, start: int, rows: sparse.csr_array) -> bool:
    """By a checksum in which (i, j) and (j, i) cancel: Σ i j (i − j), modulo 2⁶⁴, with both counted from 1."""
    i = np.arange(1, rows.shape[0] + 1) + start
    sums = np.zeros(rows.nnz + 1, np.int64)
    j, checksum = rows.indices + np.int64(1), 0
    for of_row, of_column in ((i * i, j), (-i, j * j)):
        np.cumsum(of_column, out=sums[1:])
        checksum += int(of_row @ np.diff(sums[rows.indptr]))
    return comm.allreduce(checksum) % 2**64 == 0
