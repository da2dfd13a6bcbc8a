"""Integrals assembled into NumPy and SciPy arrays.

Results are *local* and *unsummed*: they hold what this rank's cells contribute, to owned and ghost entries alike.
``Layout.collect`` finishes the sum.
"""

from contextlib import suppress
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sparse
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from fem_adjoint.forms.batches.cells import Batches, over_all_cells, repays_batches
from fem_adjoint.forms.compile import compile_form
from fem_adjoint.forms.layout import Array, Layout
from fem_adjoint.forms.owned_rows import OwnedRows
from fem_adjoint.forms.patterns import cell_pattern, rows_of, with_values
from fem_adjoint.forms.storage import Storage


def local_size(space: fem.FunctionSpace) -> int:
    index_map = space.dofmap.index_map
    return int((index_map.size_local + index_map.num_ghosts) * space.dofmap.index_map_bs)


class Integral:
    """A UFL form of any arity. It is compiled on first use, which is collective."""

    def __init__(self, form: ufl.Form) -> None:
        self.form, self._assemblies = form, 0
        self._late: Batches | None = None

    @cached_property
    def _compiled(self) -> fem.Form:
        return compile_form(self.form)

    @cached_property
    def _parts(self) -> tuple[Batches | None, Any]:
        """What is assembled in batches of cells, and the compiled form of what is left to DOLFINx."""
        whole, rest = over_all_cells(self.form)
        if whole is not None and rest is None:
            batches = Batches.of(whole, self._compiled)
            return batches, None if batches else self._compiled
        if whole is not None:
            # A cache that was filled on a coarse mesh has only the form in one piece, and there may be no compiler.
            with suppress(Exception):
                if batches := Batches.of(whole, compile_form(whole)):
                    return batches, compile_form(rest)
        return None, self._compiled

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(local_size(argument.ufl_function_space()) for argument in self.form.arguments())

    @cached_property
    def _storage(self) -> Storage:
        batches, rest = self._parts
        spaces = [argument.ufl_function_space() for argument in self.form.arguments()]
        return Storage(self.shape, rest, None if batches is None else cell_pattern(*spaces))

    def scalar(self) -> float:
        return float(fem.assemble_scalar(self._compiled))

    def vector(self) -> Array:
        values, (batches, rest) = np.zeros(self.shape), self._parts
        if self._late is not None:
            self._late.add_to_vector(values)
            return values
        if batches is not None:
            batches.add_to_vector(values)
        if rest is not None:
            fem.assemble_vector(values, rest)
        if late := self._due():
            late.add_to_vector(again := np.zeros(self.shape))
            self._adopt(late, again, values)
        return values

    def matrix(self, weight: float = 1.0) -> sparse.csr_array:
        matrix = self._assemble().copy()
        matrix.data *= weight
        return matrix

    def _assemble(self) -> sparse.csr_array:
        """The next assembly overwrites it."""
        if self._late is not None:
            self._storage.matrix.data[:] = 0
            self._late.add_to_matrix(self._storage.matrix)
            return self._storage.matrix
        matrix, batches = self._storage.assemble(), self._parts[0]
        if batches is not None:
            batches.add_to_matrix(matrix)
        if matrix.has_sorted_indices and (late := self._due()):
            late.remember_places(matrix)
            late.add_to_matrix(again := with_values(matrix, np.zeros(matrix.nnz)))
            self._adopt(late, again.data, matrix.data)
        return matrix

    def _due(self) -> Batches | None:
        """Count an assembly. Once, when a small form has been assembled often enough, give its batches."""
        self._assemblies += 1
        if self._parts[0] is not None or self._assemblies != self._patience:
            return None
        return Batches.of(self.form, self._compiled, exact=True)

    @cached_property
    def _patience(self) -> int | None:
        return repays_batches(self.form)

    def _adopt(self, late: Batches, ours: Array, theirs: Array) -> None:
        """Only if no digit changes, so that a result does not depend on how many came before it."""
        if not theirs.any() or not np.isfinite(theirs).all():
            self._assemblies //= 2  # That shows nothing, so try again later.
        elif np.array_equal(ours, theirs):
            self._late = late


class Operator(Integral):
    """A square bilinear form, for a solver. ``fixed`` marks the local degrees of freedom that have given values."""

    def __init__(self, form: ufl.Form, fixed: NDArray[np.bool_] | None = None) -> None:
        super().__init__(form)
        self._fixed = np.zeros(self.shape[0], bool) if fixed is None else fixed

    @property
    def pattern(self) -> sparse.csr_array:
        """The local matrix, for its pattern alone."""
        return self._storage.matrix

    @cached_property
    def _coupling(self) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[Any]]:
        """The places where fixed entries couple to others, with their rows and columns."""
        local = self.pattern
        touched = np.flatnonzero(np.repeat(self._fixed, np.diff(local.indptr)) | self._fixed[local.indices])
        rows, columns = rows_of(local, touched), local.indices[touched]
        return touched[rows != columns], rows[rows != columns], columns[rows != columns]

    @cached_property
    def _coupling_pattern(self) -> sparse.csr_array:
        _, rows, columns = self._coupling
        starts = np.searchsorted(rows, np.arange(self.shape[0] + 1)).astype(columns.dtype)
        return sparse.csr_array((np.zeros(len(rows)), columns, starts), shape=self.shape)

    @cached_property
    def _owned_rows(self) -> OwnedRows:
        layout, coupling = Layout.of(self.form.arguments()[0].ufl_function_space()), self._coupling[0]
        # A factor would fill in around the zeros. On a split mesh they stay, so that multigrid sees whole blocks.
        left_out = coupling if layout.comm.size == 1 else coupling[:0]
        return OwnedRows(layout, self.pattern, left_out, np.flatnonzero(self._fixed[: layout.owned]))

    def split(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The owned rows, by global column, with fixed entries decoupled; and the local matrix of the coupling."""
        values, places = self._assemble().data, self._coupling[0]
        coupling = with_values(self._coupling_pattern, values[places])
        # A caller may sort the entries or drop zeros, which SciPy does in place.
        coupling.indices, coupling.indptr = coupling.indices.copy(), coupling.indptr.copy()
        values[places] = 0
        matrix = self._owned_rows(values)
        # A fixed entry keeps its own diagonal, which has the scale of its neighbours'.
        diagonal = self._owned_rows.diagonal_places
        sizes = np.abs(matrix.data[diagonal])
        matrix.data[diagonal] = sizes + (sizes == 0)
        return matrix, coupling


def multiply(matrix: sparse.sparray, vectors: Array) -> Array:
    """A sparse matrix applied to a vector, or to each row of an array."""
    if vectors.ndim == 1:
        return matrix @ vectors
    result = np.empty((len(vectors), matrix.shape[0]))
    if matrix.nnz < matrix.shape[1]:
        # Transposing the vectors would cost more than the products.
        for row, vector in enumerate(vectors):
            result[row] = matrix @ vector
        return result
    if len(vectors) < 8 or not matrix.nnz:
        return np.ascontiguousarray((matrix @ vectors.T).T)
    # Our rows are PETSc's columns, so it needs none of the transposes that take most of SciPy's time.
    rows, alone = sparse.csr_array(matrix), MPI.COMM_SELF
    rows.sum_duplicates()
    pattern = (each.astype(PETSc.IntType, copy=False) for each in (rows.indptr, rows.indices))
    made = [PETSc.Mat().createAIJWithArrays(rows.shape, (*pattern, rows.data), comm=alone)]
    for array in (np.ascontiguousarray(vectors), result):
        made.append(PETSc.Mat().createDense(array.shape[::-1], array=array.reshape(-1), comm=alone))
    made[0].matMult(made[1], made[2])
    for each in made:
        each.destroy()
    return result
