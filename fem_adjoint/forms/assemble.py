"""Integrals assembled into NumPy and SciPy arrays.

Results are *local* and *unsummed*: they hold what this rank's cells contribute, to owned and ghost entries alike.
``Layout.collect`` finishes the sum.
"""

from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sparse
from dolfinx import fem, la
from numpy.typing import NDArray
from petsc4py import PETSc

from fem_adjoint.forms.batches.cells import Batches, over_all_cells
from fem_adjoint.forms.compile import compile_form
from fem_adjoint.forms.layout import Array


def local_size(space: Any) -> int:
    index_map = space.dofmap.index_map
    return int((index_map.size_local + index_map.num_ghosts) * space.dofmap.index_map_bs)


class Integral:
    """A UFL form of any arity. It is compiled on first use, which is collective."""

    def __init__(self, form: Any) -> None:
        self.form = form

    @cached_property
    def _compiled(self) -> Any:
        return compile_form(self.form)

    @cached_property
    def _parts(self) -> tuple[Batches | None, Any]:
        """What is assembled in batches of cells, and the compiled form of what is left to DOLFINx."""
        whole, rest = over_all_cells(self.form)
        if whole is None or (batches := Batches.of(whole, compile_form(whole) if rest else self._compiled)) is None:
            return None, self._compiled
        return batches, rest and compile_form(rest)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(local_size(argument.ufl_function_space()) for argument in self.form.arguments())

    @cached_property
    def _storage(self) -> Any:
        batches, rest = self._parts
        return fem.create_matrix(batches.compiled if batches else rest, la.BlockMode.expanded)

    def scalar(self) -> float:
        return float(fem.assemble_scalar(self._compiled))

    def vector(self) -> Array:
        values, (batches, rest) = np.zeros(self.shape), self._parts
        if batches is not None:
            batches.add_to_vector(values)
        if rest is not None:
            fem.assemble_vector(values, rest)
        return values

    def matrix(self) -> sparse.csr_array:
        blocks = {argument.ufl_function_space().dofmap.index_map_bs for argument in self.form.arguments()}
        return self._local_part(self._assemble() if len(blocks) == 1 else self._assemble_with_petsc())

    def _assemble_with_petsc(self) -> sparse.csr_array:
        """DOLFINx's own matrices take no unequal block sizes. PETSc's type "is" leaves each rank's part unsummed."""
        from dolfinx.fem import petsc

        matrix = petsc.assemble_matrix(petsc.create_matrix(self._compiled, "is"), self._compiled)
        matrix.assemble()
        local = matrix.getISLocalMat()
        result = sparse.csr_array(local.getValuesCSR()[::-1], shape=local.getSize())
        matrix.restoreISLocalMat(local)
        matrix.destroy()
        return result

    def _assemble(self) -> Any:
        storage, (batches, rest) = self._storage, self._parts
        storage.data[:] = 0
        if batches is not None:
            batches.add_to_matrix(storage)
        if rest is not None:
            fem.assemble_matrix(storage, rest)
        return storage

    def _local_part(self, storage: Any) -> sparse.csr_array:
        whole = storage if sparse.issparse(storage) else sparse.csr_array(storage.to_scipy(ghosted=True), copy=True)
        # Further columns are room for other ranks' contributions, and hold zeros.
        return whole if whole.shape == self.shape else whole[: self.shape[0], : self.shape[1]]


class Operator(Integral):
    """A square bilinear form, for a solver. ``fixed`` marks the local degrees of freedom that have given values."""

    def __init__(self, form: Any, fixed: NDArray[np.bool_] | None = None) -> None:
        super().__init__(form)
        self._fixed = np.zeros(self.shape[0], bool) if fixed is None else fixed

    @cached_property
    def _entries(self) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[Any]]:
        """Where fixed entries couple to others, where their owned diagonals are, and each column's global index."""
        storage = self._storage
        columns = storage.index_map(1)
        local = np.arange(columns.size_local + columns.num_ghosts, dtype=np.int32)
        fixed = np.pad(self._fixed, (0, len(local) - len(self._fixed)))
        rows = np.repeat(local[: self.shape[0]], np.diff(storage.indptr))
        touched = np.flatnonzero(fixed[rows] | fixed[storage.indices])
        diagonal = rows[touched] == storage.indices[touched]
        owned = rows[touched] < columns.size_local
        return touched[~diagonal], touched[diagonal & owned], columns.local_to_global(local)

    @cached_property
    def _pattern(self) -> tuple[Any, NDArray[Any], NDArray[Any]]:
        """Which stored entries the solver gets, their global columns, and where its rows start."""
        storage, (coupling, _, columns) = self._storage, self._entries
        starts = storage.indptr[: storage.index_map(0).size_local + 1]
        kept: Any = slice(starts[-1])
        # A factor would fill in around the zeros. On a split mesh they stay: a rank does not know all fixed columns.
        if self.form.ufl_domain().ufl_cargo().comm.size == 1:
            kept, starts = np.ones(starts[-1], bool), starts - np.searchsorted(coupling, starts)
            kept[coupling] = False
        return kept, columns.astype(PETSc.IntType)[storage.indices[kept]], starts.astype(PETSc.IntType)

    def split(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The owned rows, by global column, with fixed entries decoupled; and the local matrix of the coupling."""
        storage, (kept, columns, starts) = self._assemble(), self._pattern
        coupling, diagonal, _ = self._entries
        rows = np.searchsorted(storage.indptr, coupling, side="right") - 1
        inside = storage.indices[coupling] < self.shape[1]
        entries = storage.data[coupling[inside]], (rows[inside], storage.indices[coupling[inside]])
        storage.data[coupling] = 0
        storage.scatter_reverse()
        # A fixed entry keeps its own diagonal, which has the scale of its neighbours'.
        storage.data[diagonal] = np.where(storage.data[diagonal] == 0, 1, np.abs(storage.data[diagonal]))
        shape = len(starts) - 1, storage.index_map(1).size_global
        matrix = sparse.csr_array((storage.data[kept], columns, starts), shape=shape, copy=True)
        matrix.sort_indices()
        return matrix, sparse.csr_array(entries, shape=self.shape)


def multiply(matrix: Any, vectors: Array) -> Array:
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
