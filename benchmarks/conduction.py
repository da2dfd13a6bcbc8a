"""The case that most benchmarks share, in DOLFINx alone, and the rivals that use nothing of ours but a solver.

−div(exp(m) ∇u) = 1 on the unit square or cube, u = 0 on the side x = 0, degree 1, m at the nodes, u at random points.
``python -m benchmarks.conduction DIMENSION CELLS DATA SOLVER OUT.npy`` is the careful loop as a script.
"""

import sys
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse as sparse
import ufl
from dolfinx import fem, geometry
from dolfinx.fem import petsc
from petsc4py import PETSc

from benchmarks.solvers import MUMPS, cholesky_options

MODEL = "0.5 * sin(3 * x + 2 * y)"


def log_conductivity(x: Any) -> Any:
    return 0.5 * np.sin(3 * x[0] + 2 * x[1])


def sensors(dimension: int, count: int) -> Any:
    return np.random.default_rng(0).uniform(0.05, 0.95, (count, dimension))


class Conduction:
    """Forms compiled, matrices allocated and sensors located, on one rank."""

    def __init__(self, space: Any, points: Any, solver: str) -> None:
        self.space, self.options, self._mumps = space, cholesky_options(solver, space), solver == MUMPS
        self.m, self.u = fem.Function(space), fem.Function(space)
        self.m.interpolate(log_conductivity)
        self.fixed = fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-12)
        self.bc = fem.dirichletbc(0.0, self.fixed, space)
        a, L = self.forms(self.m)
        self.a, self.L, self.b = fem.form([a, L, ufl.derivative(ufl.action(a, self.u), self.m)])
        self.A, self.B = petsc.create_matrix(self.a), petsc.create_matrix(self.b)
        self.solver: Any = None
        self._kept: Any = None
        self.H = _point_rows(space, points)
        self.H.data[np.isin(self.H.indices, self.fixed)] = 0

    def forms(self, m: Any) -> tuple[Any, Any]:
        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        dx = ufl.dx(degree=3)  # The rule that fem-adjoint takes for this integrand.
        return ufl.exp(m) * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx, v * ufl.dx

    def assemble(self) -> None:
        self.A.zeroEntries()
        petsc.assemble_matrix(self.A, self.a, bcs=[self.bc]).assemble()
        if self._kept is None:
            self._kept = self._without_boundary_zeros()
        starts, columns, places = self._kept
        arrays = starts, columns, self.A.getValuesCSR()[2][places]
        self.operator = PETSc.Mat().createAIJWithArrays(self.A.getSize(), arrays, comm=MPI.COMM_SELF)
        self.operator.setOption(PETSc.Mat.Option.SPD, True)

    def _without_boundary_zeros(self) -> tuple[Any, Any, Any]:
        """The pattern as fem-adjoint has it, and the places of its entries in A."""
        starts, columns, _ = self.A.getValuesCSR()
        free = np.ones(len(starts) - 1, bool)
        free[self.fixed] = False
        rows = np.repeat(np.arange(len(free), dtype=columns.dtype), np.diff(starts))
        places = np.flatnonzero(free[rows] & free[columns] | (rows == columns))
        return np.searchsorted(places, starts).astype(starts.dtype), columns[places], places

    def forget(self) -> None:
        """Drop the factors and their ordering."""
        if self.solver is not None:
            self.solver.destroy()
        self.solver = None

    def factorise(self) -> Any:
        solver, prefix = PETSc.KSP().create(MPI.COMM_SELF), "mumps_rival_" if self._mumps else "rival_"
        options = PETSc.Options(prefix)
        for key, value in self.options.items():
            options[key] = value
        solver.setOptionsPrefix(prefix)
        solver.setOperators(self.operator)
        solver.setFromOptions()
        solver.setUp()
        self.solver = solver
        return solver

    def loop(self) -> Any:
        """The kernel by one factorisation, and then a solve and a sparse product for each datum."""
        self.assemble()
        solver, right = self.factorise(), petsc.assemble_vector(self.L)
        right.array[self.fixed] = 0
        solver.solve(right, self.u.x.petsc_vec)
        self.B.zeroEntries()
        petsc.assemble_matrix(self.B, self.b).assemble()
        kernel, adjoint, row = np.empty(self.H.shape), right.duplicate(), right.duplicate()
        for i, (start, end) in enumerate(zip(self.H.indptr, self.H.indptr[1:], strict=False)):
            right.set(0)
            right.array[self.H.indices[start:end]] = -self.H.data[start:end]
            solver.solve(right, adjoint)
            self.B.multTranspose(adjoint, row)
            kernel[i] = row.array_r
        return kernel

    def floor(self, block: int) -> None:
        """Only the factorisation, and one solve for all the sparse right-hand sides, ``block`` at a time."""
        preconditioner, rows = self.factorise().getPC(), self.H
        if not self._mumps:
            for first in range(0, rows.shape[0], block):
                preconditioner.getPythonContext().cholesky.solve(rows[first : first + block])
            return
        factor = preconditioner.getFactorMatrix()
        factor.setMumpsIcntl(27, block)
        answer = PETSc.Mat().createDense(rows.shape[::-1], array=np.empty(rows.shape).reshape(-1), comm=MPI.COMM_SELF)
        right = PETSc.Mat().createAIJ(rows.shape, csr=(rows.indptr, rows.indices, rows.data), comm=MPI.COMM_SELF)
        factor.matSolve(PETSc.Mat().createTranspose(right), answer)
        factor.destroy()


def _point_rows(space: Any, points: Any) -> sparse.csr_array:
    """Barycentric weights of each point in its cell."""
    mesh, dimension = space.mesh, points.shape[1]
    padded = np.pad(points, ((0, 0), (0, 3 - dimension)))
    near = geometry.compute_collisions_points(geometry.bb_tree(mesh, dimension), padded)
    hits = geometry.compute_colliding_cells(mesh, near, padded)
    cells = hits.array[hits.offsets[:-1]]
    corners = np.ones((len(cells), dimension + 1, dimension + 1))
    corners[:, 1:] = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], :dimension].transpose(0, 2, 1)
    weights = np.linalg.solve(corners, np.pad(points, ((0, 0), (1, 0)), constant_values=1)[..., None])
    pointers = np.arange(len(cells) + 1, dtype=np.int32) * (dimension + 1)
    shape = (len(cells), space.dofmap.index_map.size_local)
    rows = sparse.csr_array((weights.ravel(), space.dofmap.list[cells].ravel(), pointers), shape, copy=True)
    rows.sort_indices()
    return rows


if __name__ == "__main__":
    dimension, cells, count = map(int, sys.argv[1:4])
    make = dolfinx.mesh.create_unit_square if dimension == 2 else dolfinx.mesh.create_unit_cube
    space = fem.functionspace(make(MPI.COMM_SELF, *[cells] * dimension), ("Lagrange", 1))
    np.save(sys.argv[5], Conduction(space, sensors(dimension, count), sys.argv[4]).loop())
