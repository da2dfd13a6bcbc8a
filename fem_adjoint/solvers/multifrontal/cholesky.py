"""A = L Lᵀ, and solves with it."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Self

import numpy as np
import scipy.sparse as sparse

from fem_adjoint.forms.layout import Array
from fem_adjoint.native.threads import serial_blas, thread_count
from fem_adjoint.solvers.multifrontal import blas
from fem_adjoint.solvers.multifrontal.fronts import Fronts, Indices, ordered_graph
from fem_adjoint.solvers.multifrontal.native import available, call, library
from fem_adjoint.solvers.multifrontal.ordering import by_metis, by_planes
from fem_adjoint.solvers.multifrontal.schedule import Schedule
from fem_adjoint.solvers.multifrontal.strips import solve_in_strips

type Points = Callable[[], Array | None]
# A factor with fewer entries is done before threads have started.
THREADED = 300_000


class Cholesky:
    """For symmetric matrices with the pattern of ``matrix``. ``pattern`` is that, made symmetric.

    ``clearly_regular`` says that no pivot of the last factorisation was near rounding.
    """

    def __init__(self, matrix: sparse.csr_array, pattern: sparse.csr_array, order: Indices, ordering: str) -> None:
        self.description, self.clearly_regular = f"multifrontal Cholesky, ordered by {ordering}", False
        self._fronts = Fronts(pattern, order)
        self._graph = ordered_graph(matrix, self._fronts.order)
        self._panels = np.empty(self._fronts.factor_size)
        self._size = len(order)
        self._schedule: Schedule | None = None
        self._serial_blas = serial_blas if self._fronts.tallest > library().constant("SMALL") else nullcontext

    def _threads(self) -> int:
        return thread_count() if self._fronts.factor_size >= THREADED else 1

    @classmethod
    def analyse(cls, matrix: sparse.csr_array, points: Points | None = None) -> Self | None:
        """None if this machine cannot. ``points()`` says where each row lies, if that is known."""
        if not (0 < matrix.nnz < 2**30 and blas.takes_plain_ints() and available()):
            return None
        pattern = _symmetric_pattern(matrix)
        places, threads = None if points is None else points(), thread_count() if matrix.nnz >= THREADED else 1
        if places is not None and (order := by_planes(pattern, places, threads)) is not None:
            return cls(matrix, pattern, order, "planes")
        return None if (order := by_metis(pattern)) is None else cls(matrix, pattern, order, "METIS")

    def factorise(self, matrix: sparse.csr_array) -> bool:
        """False if the matrix is not positive definite."""
        threads = self._threads()
        if self._schedule is None or self._schedule.threads != threads:
            self._schedule = Schedule(self._fronts, threads)
        values, diagonal = np.ascontiguousarray(matrix.data, np.float64), np.empty(self._size)
        with self._serial_blas():
            if not self._schedule.factorise(self._graph, values, self._panels, diagonal):
                return False
        self.clearly_regular = bool(diagonal[diagonal.argmin()] ** 2 > 1e-6 * values[values.argmax()])
        return True

    def solve(self, right: Array | sparse.csr_array, then: sparse.csr_array | None = None) -> Array:
        """For one vector, or for each row. Rows that are multiplied by ``then`` are never held whole."""
        fronts = self._fronts
        if right.ndim == 2:
            return self.products(right, then)[0]
        vector = np.asarray(self._checked(right), np.float64).take(fronts.order)
        with self._serial_blas():
            call("solve_vector", blas.routines(), fronts, self._panels, vector, np.empty(fronts.tallest))
        return vector.take(fronts.rank) if then is None else then @ vector.take(fronts.rank)

    def products(
        self,
        right: Array | sparse.csr_array,
        then: sparse.csr_array | None,
        alongside: Sequence[Callable[[], Array]] = (),
    ) -> tuple[Array, bool, list[Array]]:
        """``solve`` for rows; whether that is finite; and the results of other work, which shares the threads."""
        return solve_in_strips(self._fronts, self._panels, self._checked(right), then, self._threads(), alongside)

    def _checked(self, right: Array | sparse.csr_array) -> Array | sparse.csr_array:
        if right.shape[-1] != self._size:
            raise ValueError(f"the matrix has {self._size} rows, and the right-hand side {right.shape[-1]}")
        return right


def _symmetric_pattern(matrix: sparse.csr_array) -> sparse.csr_array:
    """A stored zero need not have a mirror image."""
    arrays = (each.astype(np.int32, copy=False) for each in (matrix.indices, matrix.indptr))
    pattern = sparse.csr_array((np.ones(matrix.nnz, bool), *arrays), matrix.shape)
    return pattern + pattern.T
