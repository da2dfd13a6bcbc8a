"""A x = b and Aᵀ x = b for many right-hand sides, from one factorisation or one multigrid hierarchy."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sparse
from petsc4py import PETSc

from fem_adjoint.errors import SolveError
from fem_adjoint.forms.assemble import multiply
from fem_adjoint.forms.layout import Array
from fem_adjoint.parallel import available_memory
from fem_adjoint.solvers.choice import MULTIGRIDS, Traits, choose, is_direct
from fem_adjoint.solvers.multifrontal.cholesky import Cholesky, Points
from fem_adjoint.solvers.options import normalised
from fem_adjoint.solvers.petsc_solver import PetscSolver, explained
from fem_adjoint.solvers.pruned import Pruned

log = logging.getLogger("fem_adjoint")


class SingularError(SolveError):
    """The operator has no inverse."""


class LinearSolver:
    """Solves with a distributed sparse matrix. Vectors hold the owned entries; several are the rows of an array.

    ``method`` is "auto", "direct" or "multigrid"; ``options`` are PETSc's, and override it. ``expected_solves`` for
    each matrix guides the automatic choice. ``near_null_space()`` gives multigrid its smooth modes, as rows.
    ``points()`` says where the entries lie, which on a grid saves the search for an ordering.
    ``solves`` and ``factorisations`` count the work done.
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
    ) -> None:
        self.comm, self.name, self._method, self._given = comm, name, method, normalised(options)
        self._dimension, self._expected, self._block = dimension, expected_solves, block_size
        self._near_null_space, self._points = near_null_space, points
        self._memory = comm.size * (available_memory(comm) if memory is None else memory)
        self.solves = self.factorisations = self.iterations = 0
        self.symmetric = self.direct = False
        self.description, self.announces = "", True
        self._matrix: Any = None
        self._backend: Any = None
        self._pruned: Pruned | None = None
        self._kind: tuple[bool, bool] | None = None
        self._pattern: tuple[Any, Any] = ((), ())
        self._indefinite, self._retry_at, self._patience = False, np.inf, 1
        PETSc.garbage_cleanup(comm)

    def factorise(self, matrix: sparse.csr_array) -> None:
        """Take this rank's rows, with global column indices. The analysis is kept while the pattern stays."""
        if self.comm.allreduce(not np.isfinite(matrix.data).all(), op=MPI.LOR):
            raise SolveError(f"the operator for {self.name} has entries that are not finite")
        with explained(self.name):
            self._load(matrix)
            self._scale = _row_norms(matrix)
            if any(self.annihilates(np.ones(self.size), transpose) for transpose in (False, True)):
                raise SingularError(f"the operator for {self.name} is singular: it leaves a constant undetermined")
            diagonal = self._matrix.getDiagonal()
            kind = self._is_symmetric(), diagonal.min()[1] > 0
            diagonal.destroy()
            fresh = kind != self._kind
            retry = self._indefinite and self.factorisations >= self._retry_at
            self._indefinite &= not retry
            try:
                if fresh or retry or (self._pruned is not None and not self._pruned.update(matrix, self._scale)):
                    self._configure(matrix, *kind)
                self._set_up(matrix)
            except MemoryError as error:
                raise SolveError(f"the factors for {self.name} do not fit in memory: {error}") from None
            self.factorisations += 1
            if fresh and self.direct:
                self._require_regular()

    def _load(self, matrix: sparse.csr_array) -> None:
        matrix.sort_indices()
        pattern = matrix.indptr.astype(PETSc.IntType, copy=False), matrix.indices.astype(PETSc.IntType, copy=False)
        if self.comm.allreduce(all(map(np.array_equal, pattern, self._pattern)), op=MPI.LAND):
            self._matrix.setValuesCSR(*pattern, matrix.data)
            self._matrix.assemble()
            return
        self.destroy()
        self.size, self._pattern = matrix.shape[0], pattern
        sizes = (self.size, matrix.shape[1])
        self._matrix = PETSc.Mat().createAIJ((sizes, sizes), csr=(*pattern, matrix.data), comm=self.comm)
        self._input, self._output = self._matrix.createVecs()

    def multiply(self, vector: Array, transpose: bool = False) -> Array:
        """A or Aᵀ times one vector."""
        self._input.array[:] = vector
        (self._matrix.multTranspose if transpose else self._matrix.mult)(self._input, self._output)
        return np.array(self._output.array_r)

    def annihilates(self, vector: Array, transpose: bool = False) -> bool:
        """Whether A, or Aᵀ, takes a vector with entries of about 1 to zero, up to rounding."""
        small = np.abs(self.multiply(vector, transpose)) <= 2e-15 * self._scale
        return bool(self.comm.allreduce(small.all(), op=MPI.LAND))

    def _probe(self) -> Array:
        return np.random.default_rng(self.comm.rank).uniform(0.5, 1.5, self.size)

    def _is_symmetric(self) -> bool:
        """Compare A x with Aᵀ x row by row, so that a weak part of the operator is not lost beside a strong one."""
        probe = self._probe()
        forward, backward = self.multiply(probe), self.multiply(probe, transpose=True)
        return bool(self.comm.allreduce((np.abs(forward - backward) <= 1e-13 * self._scale).all(), op=MPI.LAND))

    def _configure(self, matrix: sparse.csr_array, symmetric: bool, positive_diagonal: bool) -> None:
        self._drop_backend()
        self.symmetric = symmetric
        traits = Traits(
            self._matrix.getSize()[0],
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
            self._pruned = Pruned.of(self.comm, matrix, self._scale)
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
        guide = self._matrix if self._pruned is None else self._pruned.matrix
        for each in (self._matrix, guide):
            each.setOption(PETSc.Mat.Option.SPD, self._definite)
            each.setOption(PETSc.Mat.Option.SYMMETRIC, self.symmetric)
            each.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        if self._near_null_space is not None and not self.direct:
            self._attach(self._near_null_space())
        label = f"the solve for {self.name} ({self.description})"
        return PetscSolver(self._matrix, guide, options, self._given, label)

    def _attach(self, modes: Array) -> None:
        """Hand PETSc an orthonormal basis of the modes."""
        gram = self.comm.allreduce(modes @ modes.T)
        vectors = [self._input.duplicate() for _ in modes]
        for vector, mode in zip(vectors, np.linalg.solve(np.linalg.cholesky(gram), modes), strict=True):
            vector.array[:] = mode
        self._matrix.setBlockSize(self._block)
        self._matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=self.comm))

    def _set_up(self, matrix: sparse.csr_array) -> None:
        if isinstance(self._backend, Cholesky):
            failure, indefinite = "", not self._backend.factorise(matrix)
            if indefinite:  # It may be only a wild trial step, so try again, ever more seldom.
                self._patience *= 2
                self._retry_at = self.factorisations + self._patience
        else:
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
            raise SolveError(f"{self.description} failed for {self.name}: {failure}")

    def _require_regular(self) -> None:
        """Rounding lets a singular matrix factorise. One step of refinement then moves the answer as far again."""
        if self._definite and self._backend.clearly_regular:
            return
        solves, right = self.solves, self._probe() * np.sqrt(self._scale)
        answer = self.solve(right)
        correction = self.solve(right - self.multiply(answer))
        self.solves = solves
        sizes = [self.comm.allreduce(float(self._scale @ each**2)) for each in (correction, answer)]
        if not sizes[0] <= 1e-5 * sizes[1]:
            self._kind = None
            raise SingularError(f"the operator for {self.name} is singular to working precision")

    @property
    def solves_in_strips(self) -> bool:
        """Whether answers that are multiplied by ``then`` are held only a few at a time."""
        return isinstance(self._backend, Cholesky)

    def solve(
        self, right: Array | sparse.csr_array, transpose: bool = False, then: sparse.csr_array | None = None
    ) -> Array:
        """Solve for one vector, or for each row of a dense or sparse array. ``then`` multiplies each answer."""
        if isinstance(self._backend, Cholesky):
            # A product that is not finite could not be told from a solve that failed.
            at_once = then is not None and np.isfinite(then.data).all()
            answer = self._backend.solve(right, then if at_once else None)
            then = None if at_once else then
        else:
            with explained(self.name):
                answer = self._backend.solve(right, transpose and not self.symmetric)
            self.iterations = self._backend.iterations
        self.solves += len(answer) if answer.ndim == 2 else 1
        if self.comm.allreduce(not np.isfinite(answer.sum()), op=MPI.LOR):
            raise SolveError(f"the solve for {self.name} gave values that are not finite")
        return answer if then is None else multiply(then, answer)

    def destroy(self) -> None:
        """Free the factors now. Collective. In parallel PETSc otherwise waits until the next solver is made."""
        self._drop_backend()
        if self._matrix is not None:
            self._matrix.destroy()
        self._matrix = None
        self._pattern = ((), ())

    def _drop_backend(self) -> None:
        if isinstance(self._backend, PetscSolver):
            self._backend.destroy()
        if self._pruned is not None:
            self._pruned.matrix.destroy()
        self._backend = self._kind = self._pruned = None


def _row_norms(matrix: sparse.csr_array) -> Array:
    sums = np.add.reduceat(np.append(np.abs(matrix.data), 0.0), matrix.indptr[:-1])
    return np.where(np.diff(matrix.indptr) > 0, sums, 0.0)
