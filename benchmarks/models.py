"""The shared case as a model of ours, as a problem file, and on dolfinx-adjoint's tape."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import fem_adjoint as fa
from benchmarks.conduction import MODEL, Conduction, log_conductivity, sensors

OBSERVED, SIGMA = 0.3, 0.01


def our_model(dimension: int, cells: int, data: int, groups: int = 1, **options: Any) -> Any:
    ranks = fa.split_ranks(groups, MPI.COMM_WORLD)
    domain = fa.Domain.box([[0, 1]] * dimension, cells, comm=ranks.mesh)
    space = fem.functionspace(domain.mesh, ("Lagrange", 1))
    m = fem.Function(space, name="m")
    m.interpolate(log_conductivity)
    equation = fa.Diffusion(space, ufl.exp(m), source=1.0, bcs=[fa.Value(space, domain.facets("xmin"), 0.0)])
    observations = fa.PointData(equation.field, sensors(dimension, data), np.full(data, OBSERVED), SIGMA)
    return fa.Model(equation, [m], [observations], ranks, **options)


def write_problem(folder: Path, cells: int, data: int) -> Path:
    """The case on a cube."""
    np.savetxt(folder / "sensors.csv", sensors(3, data), delimiter=",", header="x,y,z", comments="")
    (folder / "problem.toml").write_text(
        f"mesh = {{ box = [[0, 1], [0, 1], [0, 1]], cells = [{cells}, {cells}, {cells}] }}\n"
        'equation = { type = "diffusion", conductivity = "exp(m)", source = 1 }\n'
        "boundary.xmin.value = 0\n"
        f'unknowns.m = {{ on = "nodes", start = "{MODEL}" }}\n'
        'data = [{ kind = "value", file = "sensors.csv" }]\n'
    )
    return folder / "problem.toml"


class Taped:
    """The forward solve on a tape. dolfinx-adjoint has no point data, so a sweep is given its seed for nothing."""

    def __init__(self, case: Conduction) -> None:
        import dolfinx_adjoint
        import pyadjoint

        self._case, self._tape, self._function = case, pyadjoint.Tape(), dolfinx_adjoint.Function
        with pyadjoint.set_working_tape(self._tape):
            self.m, self._u = self._function(case.space), self._function(case.space)
            self.m.x.array[:] = case.m.x.array
            options = dict.fromkeys(("petsc_options", "adjoint_petsc_options"), case.options)
            self._problem = dolfinx_adjoint.LinearProblem(*case.forms(self.m), u=self._u, bcs=[case.bc], **options)
            self._control = pyadjoint.Control(self.m)
            self._problem.solve()
        self._output = self._u.block_variable

    def forward(self) -> Any:
        """The data at the values in ``m``."""
        self._control.update(self.m)
        for block in self._tape.get_blocks():
            block.recompute()
        return self._case.H @ self._output.saved_output.x.array

    def sweep(self, weights: Any) -> Any:
        """Gᵀ weights."""
        self._tape.reset_variables()
        seed = self._function(self._case.space)
        seed.x.array[:] = weights @ self._case.H
        self._output.adj_value = seed.x
        self._tape.evaluate_adj()
        return self._control.block_variable.adj_value.array


def require_agreement(ours: Any, theirs: Any, tolerance: float = 1e-9) -> None:
    if not (error := np.abs(ours - theirs).max() / np.abs(theirs).max()) <= tolerance:
        raise AssertionError(f"the answers differ by {error:.1e}")
