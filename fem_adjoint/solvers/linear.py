"""A x = b and Aᵀ x = b for many right-hand sides, from one factorisation or one multigrid hierarchy."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sparse
from petsc4py import PETSc

from fem_adjoint.errors import InputError, SolveError
from fem_adjoint.forms.layout import Array
from fem_adjoint.parallel import available_memory
from fem_adjoint.solvers.choice import DIRECT, Traits, choose
from fem_adjoint.solvers.options import normalised, reason_name, register, warn_of_unused

log = logging.getLogger("fem_adjoint")


class SingularError(SolveError):
    """The operator has no inverse."""


class LinearSolver:
    """Solves with a distributed sparse matrix. Vectors hold the owned entries; several are the rows of an array.

    ``method`` is "auto", "direct" or "multigrid"; ``options`` are PETSc's, and override it. ``expected_solves`` for
    each matrix guides the automatic choice. ``near_null_space()`` gives multigrid its smooth modes, as rows.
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
    ) -> None:
        self.comm, self.name, self._method, self._given = comm, name, method, normalised(options)
        self._dimension, self._expected, self._block = dimension, expected_solves, block_size
        self._near_null_space = near_null_space
        self._memory = comm.size * (available_memory(comm) if memory is None else memory)
        self.solves = self.factorisations = self.iterations = 0
        self.symmetric = self.direct = False
        self.description, self.announces = "", True
        self._matrix: Any = None
        self._ksp: Any = None
        self._mumps: Any = None
        self._kind: tuple[bool, bool] | None = None
        self._pattern: tuple[Any, Any] = ((), ())
        self._indefinite = False
        self._unchecked = list(self._given)
        PETSc.garbage_cleanup(comm)

    def factorise(self, matrix: sparse.csr_array) -> None:
        """Take this rank's rows, with global column indices. The analysis is kept while the pattern stays."""
        if self.comm.allreduce(not np.isfinite(matrix.data).all(), op=MPI.LOR):
            raise SolveError(f"the operator for {self.name} has entries that are not finite")
        with _explained(self.name):
            self._load(matrix)
            self._scale = _row_norms(matrix)
            if any(self.annihilates(np.ones(self.size), transpose) for transpose in (False, True)):
                raise SingularError(f"the operator for {self.name} is singular: it leaves a constant undetermined")
            diagonal = self._matrix.getDiagonal()
            kind = self._is_symmetric(), diagonal.min()[1] > 0
            diagonal.destroy()
            fresh = kind != self._kind
            if fresh:
                self._configure(*kind)
            self._set_up()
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

    def _configure(self, symmetric: bool, positive_diagonal: bool) -> None:
        self._kind, self.symmetric = (symmetric, positive_diagonal), symmetric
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
        level = logging.INFO if self.announces else logging.DEBUG
        log.log(level, "solver for %s: %s, %s degrees of freedom", self.name, self.description, f"{traits.size:,}")
        self.direct = options["pc_type"] in DIRECT and options["ksp_type"] == "preonly"
        self._definite = symmetric and traits.positive_diagonal
        self._matrix.setOption(PETSc.Mat.Option.SPD, self._definite)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        if self._near_null_space is not None and not self.direct:
            self._attach(self._near_null_space())
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp = PETSc.KSP().create(self.comm)
        self._ksp.setOptionsPrefix(register(self, options))
        self._ksp.setOperators(self._matrix)
        try:
            self._ksp.setFromOptions()
        except PETSc.Error as error:
            self._kind = None
            raise InputError(f"PETSc refuses the options {self._given}: {_cause(error)}") from None
        self._uses_mumps = self.direct and options["pc_factor_mat_solver_type"] == "mumps"

    def _attach(self, modes: Array) -> None:
        """Hand PETSc an orthonormal basis of the modes."""
        gram = self.comm.allreduce(modes @ modes.T)
        vectors = [self._input.duplicate() for _ in modes]
        for vector, mode in zip(vectors, np.linalg.solve(np.linalg.cholesky(gram), modes), strict=True):
            vector.array[:] = mode
        self._matrix.setBlockSize(self._block)
        self._matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=self.comm))

    def _set_up(self) -> None:
        preconditioner = self._ksp.getPC()
        preconditioner.setFailedReason(0)
        # Without this PETSc would put off the new factorisation until a one-vector solve.
        self._ksp.setOperators(self._matrix)
        self._ksp.setUp()
        self._mumps = preconditioner.getFactorMatrix() if self._uses_mumps else None
        failure = self.comm.allreduce(int(preconditioner.getFailedReason()), op=MPI.MAX)
        if self._mumps is not None and self._definite and (failure or self._mumps.getMumpsInfog(12) > 0):
            # A positive diagonal was not enough: without pivoting an indefinite matrix is not safe.
            self._indefinite = True
            self._configure(True, True)
            return self._set_up()
        if failure:
            self._kind = None
            reason = reason_name(PETSc.PC.FailedReason, failure)
            reason += f", MUMPS error {self._mumps.getMumpsInfog(1)}" if self._mumps is not None else ""
            if "ZEROPIVOT" in reason:
                raise SingularError(f"the operator for {self.name} is singular ({reason})")
            raise SolveError(f"{self.description} failed for {self.name}: {reason}")

    def _require_regular(self) -> None:
        """Rounding lets a singular matrix factorise. One step of refinement then moves the answer as far again."""
        if self._mumps is not None and self._definite:
            least, greatest = (self._mumps.getMumpsRinfog(number) for number in (19, 21))
            if least > 1e-6 * greatest > 0:  # No pivot is near rounding.
                return
        solves, right = self.solves, self._probe() * np.sqrt(self._scale)
        answer = self.solve(right)
        correction = self.solve(right - self.multiply(answer))
        self.solves = solves
        sizes = [self.comm.allreduce(float(self._scale @ each**2)) for each in (correction, answer)]
        if not sizes[0] <= 1e-5 * sizes[1]:
            self._kind = None
            raise SingularError(f"the operator for {self.name} is singular to working precision")

    def solve(self, right: Array | sparse.csr_array, transpose: bool = False) -> Array:
        """Solve for one vector, or for each row of a dense or sparse array."""
        transpose = transpose and not self.symmetric
        with _explained(self.name):
            if self._mumps is not None and right.ndim == 2 and right.shape[0] > 0:
                answer = self._solve_block(right, transpose)
            else:
                rows = right if isinstance(right, np.ndarray) else right.toarray()
                answer = np.empty(rows.shape)
                for index in np.ndindex(rows.shape[:-1]):
                    answer[index] = self._solve_one(rows[index], transpose)
        self.solves += len(answer) if answer.ndim == 2 else 1
        if self.comm.allreduce(not np.isfinite(answer.sum()), op=MPI.LOR):
            raise SolveError(f"the solve for {self.name} gave values that are not finite")
        return answer

    def _solve_one(self, right: Array, transpose: bool) -> Array:
        self._input.array[:] = right
        (self._ksp.solveTranspose if transpose else self._ksp.solve)(self._input, self._output)
        self.iterations = self._ksp.getIterationNumber()
        warn_of_unused(self._ksp.getOptionsPrefix(), self._unchecked)
        self._unchecked.clear()
        if (code := self._ksp.getConvergedReason()) < 0:
            raise SolveError(
                f"the solve for {self.name} ({self.description}) did not converge: "
                f"{reason_name(PETSc.KSP.ConvergedReason, code)} after {self.iterations} iterations, "
                f"with residual {self._ksp.getResidualNorm():.3g}"
            )
        answer = np.array(self._output.array_r)
        if code == PETSc.KSP.ConvergedReason.CONVERGED_ITS and not self.direct:  # PETSc has tested nothing.
            parts = right - self.multiply(answer, transpose), right
            left, whole = (self.comm.allreduce(float(each @ each)) for each in parts)
            if not left <= 1e-12 * whole:
                raise SolveError(
                    f"the solve for {self.name} ({self.description}) did not converge: it has no test of its own, "
                    f"and leaves a relative residual of {np.sqrt(left / whole):.3g}"
                )
        return answer

    def _solve_block(self, right: Any, transpose: bool) -> Array:
        answer = np.empty(right.shape)
        shape = ((self.size, PETSc.DETERMINE), (PETSc.DECIDE, len(answer)))
        made = [PETSc.Mat().createDense(shape, array=answer.reshape(-1), comm=self.comm)]
        if sparse.issparse(right) and self.comm.size == 1 and right.nnz:
            # MUMPS skips the part of the elimination tree that a sparse right-hand side does not reach.
            right.sort_indices()
            arrays = right.indptr.astype(PETSc.IntType), right.indices.astype(PETSc.IntType), right.data
            made.append(PETSc.Mat().createAIJ(right.shape, csr=arrays, comm=self.comm))
            made.append(PETSc.Mat().createTranspose(made[-1]))
        else:
            dense = right.toarray() if sparse.issparse(right) else np.ascontiguousarray(right)
            made.append(PETSc.Mat().createDense(shape, array=dense.reshape(-1), comm=self.comm))
        self._mumps.setMumpsIcntl(9, int(not transpose))
        try:
            self._mumps.matSolve(made[-1], made[0])
        finally:
            self._mumps.setMumpsIcntl(9, 1)
            for each in reversed(made):
                each.destroy()
        return answer

    def destroy(self) -> None:
        """Free the factors now. Collective. In parallel PETSc otherwise waits until the next solver is made."""
        for each in (self._mumps, self._ksp, self._matrix):
            if each is not None:
                each.destroy()
        self._mumps = self._ksp = self._matrix = self._kind = None
        self._pattern = ((), ())


def _row_norms(matrix: sparse.csr_array) -> Array:
    sums = np.add.reduceat(np.append(np.abs(matrix.data), 0.0), matrix.indptr[:-1])
    return np.where(np.diff(matrix.indptr) > 0, sums, 0.0)


def _cause(error: Any) -> str:
    lines = [line.split("]", 1)[-1].strip() for line in str(error).splitlines()]
    return " ".join(line for line in lines[1:] if line and "() at " not in line) or lines[0]


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        raise SolveError(f"PETSc failed on {name}: {_cause(error)}") from error
