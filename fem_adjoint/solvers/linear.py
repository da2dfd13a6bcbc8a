"""A x = b and Aᵀ x = b for many right-hand sides, from one factorisation or one multigrid hierarchy."""

import logging
import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray
from petsc4py import PETSc

from fem_adjoint.errors import SolveError
from fem_adjoint.forms.assemble import multiply
from fem_adjoint.forms.layout import Array
from fem_adjoint.parallel import anywhere, available_memory, total
from fem_adjoint.solvers.balanced import BalancedSolver
from fem_adjoint.solvers.choice import MULTIGRIDS, Traits, choose, is_direct
from fem_adjoint.solvers.matrix import worst
from fem_adjoint.solvers.multifrontal.cholesky import Cholesky, Points
from fem_adjoint.solvers.options import normalised
from fem_adjoint.solvers.petsc_solver import PetscSolver, explained
from fem_adjoint.solvers.pruned import Pruned
from fem_adjoint.solvers.small_matrix import matrix_of

log = logging.getLogger("fem_adjoint")
# Of the residual in each row, beside that row's terms: what calls for refinement, and what is refused after it.
_CLEAN, _ACCEPTABLE, _REFINEMENTS = 1e-12, 1e-10, 5


class SingularError(SolveError):
    """The operator has no inverse."""


class LinearSolver:
    """Solves with a distributed sparse matrix. Vectors hold the owned entries; several are the rows of an array.

    ``method`` is "auto", "direct" or "multigrid"; ``options`` are PETSc's, and override it. ``expected_solves`` for
    each matrix guides the automatic choice. ``near_null_space()`` gives multigrid its smooth modes, as rows.
    ``points()`` says where the entries lie, which on a grid saves the search for an ordering.
    ``components`` numbers the part of the field that each entry belongs to, since each may have units of its own.
    ``solves`` and ``factorisations`` count the work that was asked for.

    Every matrix is tested for an inverse, and every answer by its residual.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        dimension: int,
        method: str = "auto",
        options: Mapping[str, Any] | None = None,
        expected_solves: int = 1,
        name: str = "the field",
        block_size: int = 1,
        near_null_space: Callable[[], Array] | None = None,
        memory: float | None = None,
        points: Points | None = None,
        components: NDArray[np.intp] | None = None,
    ) -> None:
        self.comm, self.name, self._method, self._given = comm, name, method, normalised(options)
        self._dimension, self._expected, self._block = dimension, expected_solves, block_size
        self._near_null_space, self._points, self._numbers = near_null_space, points, components
        self._memory = comm.size * (available_memory(comm) if memory is None else memory)
        self.solves = self.factorisations = self.iterations = 0
        self.symmetric = self.direct = False
        self.description, self.announces = "", True
        self.matrix: Any = None
        self._backend: Any = None
        self._pruned: Pruned | None = None
        self._kind: tuple[bool, bool] | None = None
        self._indefinite, self._retry_at, self._patience = False, np.inf, 1
        self.warned = self._balanced = False
        self.before_iterating: Callable[[], None] = lambda: None
        PETSc.garbage_cleanup(comm)

    def factorise(self, matrix: sparse.csr_array) -> None:
        """Take this rank's rows, with global column indices. The analysis is kept while the pattern stays."""
        if anywhere(self.comm, not np.isfinite(matrix.data).all()):
            raise SolveError(f"the operator for {self.name} has entries that are not finite")
        with explained(self.name):
            matrix.sort_indices()
            if self.matrix is None or not self.matrix.update(matrix):
                self.destroy()
                self.matrix, self.size = matrix_of(self.comm, matrix, self._numbers), matrix.shape[0]
            if any(self.matrix.leaves_a_constant(transpose) for transpose in (False, True)):
                raise SingularError(f"the operator for {self.name} is singular: it leaves a constant undetermined")
            kind = self.matrix.is_symmetric(), self.matrix.has_positive_diagonal()
            fresh = kind != self._kind
            retry = self._indefinite and self.factorisations >= self._retry_at
            self._indefinite &= not retry
            try:
                if fresh or retry or (self._pruned is not None and not self._pruned.update(matrix, self.matrix.norms)):
                    self._configure(matrix, *kind)
                self._set_up(matrix)
            except MemoryError as error:
                raise SolveError(f"the factors for {self.name} do not fit in memory: {error}") from None
            self.factorisations += 1
            if not self.direct:
                self.before_iterating()
            if not (self._definite and self._backend.clearly_regular):
                self._require_regular_in_any_units(matrix, kind)
            self.matrix.release()

    def multiply(self, vector: Array, transpose: bool = False) -> Array:
        """A or Aᵀ times one vector."""
        return self.matrix.multiply(vector, transpose)

    def _configure(self, matrix: sparse.csr_array, symmetric: bool, positive_diagonal: bool) -> None:
        self._drop_backend()
        self.symmetric = symmetric
        traits = Traits(
            self.comm.allreduce(self.matrix.size),
            self._dimension,
            symmetric,
            positive_diagonal and not self._indefinite,
            self._expected,
            self._memory,
            self.comm.size,
            self._near_null_space is not None,
        )
        options, self.description = choose(self._method, traits, self._given)
        if symmetric and options["pc_type"] in MULTIGRIDS and self._block == 1:
            self._pruned = Pruned.of(self.comm, matrix, self.matrix.norms)
        if self._pruned is not None:
            options = choose(self._method, replace(traits, pruned=True), self._given)[0]
        self.direct, self._definite = is_direct(options), symmetric and traits.positive_diagonal
        # Any PETSc option asks for PETSc.
        alone = self.direct and self._definite and self.comm.size == 1 and not self._given
        if alone and (cholesky := Cholesky.analyse(matrix, self._points)):
            self._backend, self.description = cholesky, cholesky.description
        else:
            self._backend = self._petsc_solver(options)
        self._kind = symmetric, positive_diagonal
        level = logging.INFO if self.announces else logging.DEBUG
        log.log(level, "solver for %s: %s, %s degrees of freedom", self.name, self.description, f"{traits.size:,}")

    def _petsc_solver(self, options: dict[str, Any]) -> PetscSolver:
        guide = self.matrix.petsc if self._pruned is None else self._pruned.matrix
        for each in (self.matrix.petsc, guide):
            each.setOption(PETSc.Mat.Option.SPD, self._definite)
            each.setOption(PETSc.Mat.Option.SYMMETRIC, self.symmetric)
            each.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        if self._near_null_space is not None and not self.direct:
            self._attach(self._near_null_space())
        label = f"the solve for {self.name} ({self.description})"
        if self._balanced and self.direct:
            return BalancedSolver(self.matrix, options, self._given, label)
        return PetscSolver(self.comm, self.matrix.petsc, guide, options, self._given, label)

    def _attach(self, modes: Array) -> None:
        """Hand PETSc an orthonormal basis of the modes."""
        gram = self.comm.allreduce(modes @ modes.T)
        vectors = [self.matrix.petsc.createVecRight() for _ in modes]
        for vector, mode in zip(vectors, np.linalg.solve(np.linalg.cholesky(gram), modes), strict=True):
            vector.array[:] = mode
        self.matrix.petsc.setBlockSize(self._block)
        self.matrix.petsc.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=self.comm))

    def _set_up(self, matrix: sparse.csr_array) -> None:
        if isinstance(self._backend, Cholesky):
            failure, indefinite = "", not self._backend.factorise(matrix)
            if indefinite:  # It may be only a wild trial step, so try again, ever more seldom.
                self._patience *= 2
                self._retry_at = self.factorisations + self._patience
        else:
            self.matrix.flush()
            failure = self._backend.set_up()
            indefinite = self._definite and self._backend.found_indefinite(failure)
        if indefinite:
            # A positive diagonal was not enough: without pivoting an indefinite matrix is not safe.
            self._indefinite = True
            self._configure(matrix, True, True)
            return self._set_up(matrix)
        if failure:
            self._kind = None
            if "ZEROPIVOT" in failure:
                raise SingularError(f"the operator for {self.name} is singular ({failure})")
            advice = "" if self.direct else ". Multigrid needs a definite operator; try the direct solver."
            raise SolveError(f"{self.description} failed for {self.name}: {failure}" + advice)

    def _require_regular_in_any_units(self, matrix: sparse.csr_array, kind: tuple[bool, bool]) -> None:
        """Before a matrix of several components is called singular, they are brought to like sizes, for good."""
        try:
            self._require_regular()
        except SingularError:
            if self._balanced or self._definite or not self.direct or self.matrix.components.count == 1:
                raise
            self._balanced = True
            self._configure(matrix, *kind)
            self._set_up(matrix)
            self._require_regular()

    def _require_regular(self) -> None:
        """Rounding lets a singular matrix factorise, and an iteration converge if the source happens to balance.

        So solve for a random source. ``growth`` is the factor by which its answer may magnify rounding in the matrix,
        and ``error`` is how far a step of refinement moves it.
        """
        weights, iterations = np.sqrt(self.matrix.norms), self.iterations
        right, error = self.matrix.random_vector * weights, 0.0
        with nullcontext() if self.direct else self._backend.roughly():
            try:
                answer = self._backend_solve(right)
            except SolveError as failure:
                self._kind = None
                raise SolveError(f"{failure}. The operator may be singular; the direct solver would tell.") from None
        terms = self.matrix.multiply(np.abs(answer), absolute=True)
        if self.direct:
            moved = self._backend_solve(np.array([right - self.multiply(answer), np.copysign(terms, answer)]))
            error, growth = (self.matrix.components.ratio(weights * each, weights * answer) for each in moved)
        else:  # by the Rayleigh quotient, which needs no further solve
            growth = worst(*total(self.comm, np.array([[terms], [right]]) @ np.abs(answer)))
        self.iterations = iterations
        if not (error <= 3e-3 and growth * np.finfo(float).eps <= 0.1):
            self._kind = None
            raise SingularError(f"the operator for {self.name} is singular to working precision")
        error = error if self.direct else 0.01 * growth * np.finfo(float).eps
        if error > 1e-6 and not self.warned:
            self.warned = True
            log.warning(
                "the operator for %s is nearly singular: rounding leaves errors of about %.0e", self.name, error
            )

    @property
    def solves_in_strips(self) -> bool:
        """Whether answers that are multiplied by ``then`` are held only a few at a time."""
        return isinstance(self._backend, Cholesky)

    def solve(
        self, right: Array | sparse.csr_array, transpose: bool = False, then: sparse.csr_array | None = None
    ) -> Array:
        """Solve for one vector, or for each row of a dense or sparse array. ``then`` multiplies each answer."""
        transpose = transpose and not self.symmetric
        self.solves += right.shape[0] if right.ndim == 2 else 1
        if right.ndim == 1:
            answer = self._refined(right, self._backend_solve(right, transpose), transpose)
            return answer if then is None else then @ answer
        mixtures = self._mixtures(right)
        mixed = mixtures @ right
        # A product that is not finite could not be told from a solve that failed.
        at_once = then is not None and self.solves_in_strips and np.isfinite(then.data).all()
        if at_once:
            tests = [partial(self._backend_solve, each) for each in mixed]
            products, finite, answers = self._backend.products(right, then, tests)
            if finite and self._all_balance(mixed, answers, transpose):
                return products
        answer = self._backend_solve(right, transpose)
        if not self._all_balance(mixed, mixtures @ answer, transpose):
            for number, row in enumerate(answer):
                own = right[number] if isinstance(right, np.ndarray) else right[[number]].toarray()[0]
                row[:] = self._refined(own, row, transpose)
        return answer if then is None else multiply(then, answer)

    def _mixtures(self, rows: Array | sparse.csr_array) -> Array:
        """Random combinations that stand for a block: one for each set of components that its rows load."""
        ones = np.array(list(self.matrix.components.apart(np.ones(self.size))))
        loads = total(self.comm, abs(rows) @ ones.T)
        kinds, kind = np.unique(loads > 0, axis=0, return_inverse=True)
        weights = np.random.default_rng(0).uniform(0.5, 1.5, len(loads)) / np.maximum(loads.sum(axis=1), 1e-290)
        return (kind.ravel() == np.flatnonzero(kinds.any(axis=1))[:, None]) * weights

    def _all_balance(self, rights: Array, answers: Iterable[Array], transpose: bool) -> bool:
        return all(self._residual(*pair, transpose)[1] <= self._tolerance for pair in zip(rights, answers, strict=True))

    def _backend_solve(self, right: Array | sparse.csr_array, transpose: bool = False) -> Array:
        if isinstance(self._backend, Cholesky):
            return self._backend.solve(right)
        with explained(self.name):
            answer = self._backend.solve(right, transpose)
        self.iterations = self._backend.iterations
        return answer

    @property
    def _tolerance(self) -> float:
        """A tolerance that the user has set for the iteration holds for the test too."""
        return _CLEAN if self.direct else max(10 * _CLEAN, float(self._given.get("ksp_rtol") or 0))

    def _residual(
        self, right: Array, answer: Array, transpose: bool, least: Array | float = 0.0
    ) -> tuple[Array, float]:
        """b − A x, and its backward error. Each component of x counts as at least ``least``."""
        largest = np.maximum(self.matrix.components.largest(answer), least)
        if not all(map(math.isfinite, largest.tolist())):
            raise SolveError(f"the solve for {self.name} gave values that are not finite")
        return self.matrix.residual(right, answer, transpose, largest)

    def _refined(self, right: Array, answer: Array, transpose: bool) -> Array:
        """The answer, improved if its residual calls for it, or an error."""
        residual, error = self._residual(right, answer, transpose)
        if error <= self._tolerance:
            return answer
        first, iterations = self.matrix.components.largest(answer), self.iterations
        tested = isinstance(self._backend, Cholesky) or self._backend.tests_itself
        for _ in range(_REFINEMENTS):
            answer = answer + self._backend_solve(residual, transpose)
            residual, error = self._residual(right, answer, transpose)
            if error <= self._tolerance:
                break
        else:  # A component that should be zero shrinks at each step, and is never in balance beside itself.
            error = self._residual(right, answer, transpose, least=1e-16 * first)[1]
        self.iterations = iterations
        if not error <= max(_ACCEPTABLE, self._tolerance):
            cause = "it has no test of its own, and " * (not tested)
            raise SolveError(
                f"the solve for {self.name} ({self.description}) did not converge: {cause}"
                f"it leaves {error:.3g} of the terms of an equation unbalanced. Try the direct solver, or pc_type lu."
            )
        return answer

    def destroy(self) -> None:
        """Free the factors now. Collective. In parallel PETSc otherwise waits until the next solver is made."""
        self._drop_backend()
        if self.matrix is not None:
            self.matrix.destroy()
        self.matrix = None

    def _drop_backend(self) -> None:
        if isinstance(self._backend, PetscSolver):
            self._backend.destroy()
        if self._pruned is not None:
            self._pruned.matrix.destroy()
        self._backend = self._kind = self._pruned = None
