"""A distributed matrix, with tests of it and of an answer that no choice of units changes.

Each row is compared with its own terms, and each component of the field with its own size. Everything is collective.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray
from petsc4py import PETSc

from fem_adjoint.forms.layout import Array
from fem_adjoint.parallel import anywhere


class Components:
    """``numbers`` has the component of each of ``size`` owned entries; None if there is just one."""

    def __init__(self, comm: MPI.Intracomm, size: int, numbers: NDArray[np.intp] | None = None) -> None:
        self.comm, self.size, self.numbers = comm, size, numbers
        self.count = 1 if numbers is None else 1 + comm.allreduce(int(numbers.max(initial=0)), op=MPI.MAX)
        self.entries: list[Any] = (
            [slice(None)] if self.count == 1 else [np.flatnonzero(numbers == each) for each in range(self.count)]
        )

    def largest(self, vector: Array) -> Array:
        """The greatest absolute value in each component; infinite if one is NaN."""
        sizes = np.array([_greatest(vector[entries]) for entries in self.entries])
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, sizes, op=MPI.MAX)
        return sizes

    def spread(self, values: Array) -> Array:
        """Each entry's value, from one for each component."""
        return np.full(self.size, values[0]) if self.count == 1 else values[self.numbers]

    def apart(self, vector: Array) -> Iterator[Array]:
        """The vector in each component alone."""
        return iter([vector]) if self.count == 1 else (vector * (self.numbers == each) for each in range(self.count))

    def ratio(self, part: Array, whole: Array) -> float:
        """The greatest, over components, of the size of one vector beside that of another."""
        return worst(self.largest(part), self.largest(whole))


def _greatest(vector: Array) -> float:
    sizes = np.abs(vector)
    greatest = float(sizes[sizes.argmax()]) if len(sizes) else 0.0  # argmax finds a NaN too, and is quicker than max.
    return np.inf if math.isnan(greatest) else greatest


def worst(parts: Array, wholes: Array) -> float:
    """The greatest ratio, where 0 over 0 counts as 0."""
    with np.errstate(all="ignore"):
        greatest = float((parts / (wholes + 1e-290)).max(initial=0.0))
    return np.inf if np.isnan(greatest) else greatest


class Matrix:
    """From this rank's rows, by global column. ``norms`` are those rows' sums of absolute values."""

    def __init__(self, comm: MPI.Intracomm, rows: sparse.csr_array, components: NDArray[np.intp] | None) -> None:
        self.comm, self.size, self._pattern = comm, rows.shape[0], _pattern(rows)
        self._shape, self._petsc = rows.shape, PETSc.Mat()
        self._take(rows.data)
        self.components = Components(comm, self.size, components)
        self._absolute: Any = None
        self._measure(rows)

    def update(self, rows: sparse.csr_array) -> bool:
        """Take new values. False if the pattern is another."""
        same = all(
            new is old or np.array_equal(new, old) for new, old in zip(_pattern(rows), self._pattern, strict=True)
        )
        if anywhere(self.comm, not same):
            return False
        self._take(rows.data)
        self._measure(rows)
        return True

    def _take(self, values: Array) -> None:
        if self._petsc:
            self._petsc.setValuesCSR(*self._pattern, values)
            self._petsc.assemble()
        else:
            self._petsc.createAIJ((self._shape, self._shape), csr=(*self._pattern, values), comm=self.comm)
            self._input, self._output = self._petsc.createVecs()

    def flush(self) -> None:
        """Bring PETSc's matrix up to date, for a solver that holds it. This class never lets it fall behind."""

    @property
    def petsc(self) -> PETSc.Mat:
        self.flush()
        return self._petsc

    def _measure(self, rows: sparse.csr_array) -> None:
        self.release()
        sums = np.add.reduceat(np.append(np.abs(rows.data), 0.0), rows.indptr[:-1])
        self.norms = np.where(np.diff(rows.indptr) > 0, sums, 0.0)
        self._by_component = {False: self.norms[None]} if self.components.count == 1 else {}

    def multiply(self, vector: Array, transpose: bool = False, absolute: bool = False) -> Array:
        """A or Aᵀ times one vector, or with ``absolute`` the sizes of their entries times it."""
        if absolute and self._absolute is None:
            self._absolute = self.petsc.duplicate()
            self._absolute.setValuesCSR(*self._pattern, np.abs(self.petsc.getValuesCSR()[2]))
            self._absolute.assemble()
        matrix = self._absolute if absolute else self.petsc
        self._input.array[:] = vector
        (matrix.multTranspose if transpose else matrix.mult)(self._input, self._output)
        return np.array(self._output.array_r)

    def norms_by_component(self, transpose: bool = False) -> Array:
        """Shaped (component of the column, row)."""
        if transpose not in self._by_component:
            ones = self.components.apart(np.ones(self.size))
            self._by_component[transpose] = np.array([self.multiply(each, transpose, absolute=True) for each in ones])
        return self._by_component[transpose]

    @cached_property
    def random_vector(self) -> Array:
        return np.random.default_rng(self.comm.rank).uniform(0.5, 1.5, self.size)

    def is_symmetric(self) -> bool:
        """Compare A x with Aᵀ x by row and by component, so that a weak part is not lost beside a strong one."""
        parts = zip(self.components.apart(self.random_vector), self.norms_by_component(), strict=True)
        alike = [(np.abs(self.multiply(x) - self.multiply(x, True)) <= 1e-13 * norms).all() for x, norms in parts]
        return bool(self.comm.allreduce(all(alike), op=MPI.LAND))

    def has_positive_diagonal(self) -> bool:
        diagonal = self.petsc.getDiagonal()
        least = diagonal.min()[1]
        diagonal.destroy()
        return bool(least > 0)

    def leaves_a_constant(self, transpose: bool) -> bool:
        """Whether A, or Aᵀ, takes a constant in some component to zero, up to rounding."""
        ones, norms = np.ones(self.size), self.norms_by_component(transpose and self.components.count > 1)
        parts = zip(self.components.apart(ones), norms, strict=True)
        small = [(np.abs(self.multiply(constant, transpose)) <= 2e-15 * each).all() for constant, each in parts]
        return bool((np.all(self.comm.allgather(small), axis=0) & (self.components.largest(ones) > 0)).any())

    def residual(self, right: Array, answer: Array, transpose: bool, largest: Array) -> tuple[Array, float]:
        """b − A x, and its greatest share of the terms in a row, for an x whose components are ``largest``.

        Rows that balance to rounding are given as zero, or refinement would spread their noise over smaller components.
        """
        residual = right - self.multiply(answer, transpose)
        sizes, terms = np.abs(residual), largest @ self.norms_by_component(transpose) + np.abs(right)
        error = worst(sizes, terms)
        residual[sizes <= 1e-14 * terms] = 0
        return residual, error if self.comm.size == 1 else self.comm.allreduce(error, op=MPI.MAX)

    def release(self) -> None:
        """Free the absolute values, which are seldom needed twice."""
        if self._absolute is not None:
            self._absolute.destroy()
        self._absolute = None

    def destroy(self) -> None:
        self.release()
        self._petsc.destroy()


def _pattern(rows: sparse.csr_array) -> tuple[NDArray[Any], NDArray[Any]]:
    return rows.indptr.astype(PETSc.IntType, copy=False), rows.indices.astype(PETSc.IntType, copy=False)
