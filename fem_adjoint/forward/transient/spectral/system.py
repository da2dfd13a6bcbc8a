"""A wave equation whose stiffness is applied cell by cell, and never assembled."""

from mpi4py import MPI

import numpy as np

from fem_adjoint.equations.fixed import FixedValues
from fem_adjoint.forms.layout import Array
from fem_adjoint.forward.problem import Setup
from fem_adjoint.forward.transient.slopes import OperatorSlope
from fem_adjoint.forward.transient.spectral.cells import LocalStiffness, SpectralCells, Stiffness
from fem_adjoint.forward.transient.spectral.compiled import CompiledCells
from fem_adjoint.forward.transient.spectral.operators import NodalOperator, StiffnessOperator
from fem_adjoint.forward.transient.spectral.stepper import CompiledStepper, SpectralStepper
from fem_adjoint.forward.transient.system import TransientSystem
from fem_adjoint.solvers.stepping import Matrices, Stepper
from fem_adjoint.unknowns.vector import Unknowns

# Lanczos's method gives the limit to about four digits, from above.
_SURE_SHARE = 0.999


class SpectralSystem(TransientSystem):
    shortest_window = 8

    def __init__(self, setup: Setup, fixed: FixedValues, cells: SpectralCells, unknowns: Unknowns) -> None:
        terms, self._cells = setup.equation.terms, cells
        self._stiffness = StiffnessOperator(terms[0], cells, fixed.mask, unknowns)
        self._lumped = {
            order: NodalOperator(term, cells, fixed.mask, unknowns) for order, term in terms.items() if order
        }
        self._known: tuple[float, list[Array]] | None = None
        super().__init__(setup, fixed, None)
        self.order = cells.order

    def _parts(self) -> tuple[Stiffness, Matrices, list[Array]]:
        """K; M and C; and the inverse mass and the moduli, with each of which the highest frequency rises."""
        self.equation.require_positive()
        moduli, nodal = self._stiffness.vectors(), {order: each.matrix() for order, each in self._lumped.items()}
        for values in (*moduli, *(each.data for each in nodal.values())):
            self.equation.require_finite(values, "the operator")
        nodal = {order: self.tidy(matrix) for order, matrix in nodal.items()}
        rising = moduli if len(moduli) == 1 else [moduli[0] + 2 / self._cells.dimension * moduli[1], moduli[1]]
        return Stiffness(self._cells, self._cells.pack(moduli)), nodal, [self._inverse_mass(nodal), *rising]

    def _remembered_limit(self, stiffness: Stiffness, rising: list[Array]) -> float:
        self._known = self._limit(LocalStiffness(stiffness), rising[0]), rising
        return self._known[0]

    def _present_limit(self) -> float:
        stiffness, _, rising = self._parts()
        return self._remembered_limit(stiffness, rising)

    def _safe_step(self, rising: list[Array]) -> float:
        """From the last limit that was found: ω² grows by no more than the inverse mass times the moduli do."""
        if self._known is None:
            return 0.0
        limit, known = self._known
        growth = np.array([_most_growth(new, old) for new, old in zip(rising, known, strict=True)])
        self.layout.comm.Allreduce(MPI.IN_PLACE, growth, MPI.MAX)
        return float(_SURE_SHARE * limit / np.sqrt(growth[0] * growth[1:].max()))

    def stepper(self, holder: object) -> Stepper:
        stiffness, nodal, rising = self._parts()
        if not self.scheme.step <= self._safe_step(rising):
            self._require_within(self._remembered_limit(stiffness, rising))
        solver = self._explicit_solver(nodal)
        kind = CompiledStepper if isinstance(self._cells, CompiledCells) else SpectralStepper
        return kind(self.scheme, stiffness, nodal, solver, self.fixed.mask, self.layout)

    def slopes(self, second: bool) -> dict[int, OperatorSlope]:
        found = {0: self._stiffness.slope(second)} | {order: each.slope(second) for order, each in self._lumped.items()}
        return {order: slope for order, slope in found.items() if slope is not None}


def _most_growth(new: Array, old: Array) -> float:
    positive = old > 0
    if ((new > 0) | (old < 0))[~positive].any():
        return np.inf
    return float(np.divide(new, old, out=np.zeros(len(old)), where=positive).max(initial=1e-100))
