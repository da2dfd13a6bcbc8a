"""The steps of M ü + C u̇ + K u = f, whose dependence on m is correlated with the fields afterwards."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from fem_adjoint.forms.layout import Array
from fem_adjoint.forward.problem import SavedValues
from fem_adjoint.forward.transient.problem import TransientProblem
from fem_adjoint.forward.transient.readings import AdjointSources
from fem_adjoint.forward.transient.resolution import warn_if_coarse
from fem_adjoint.forward.transient.runs import Change, Runs, SecondOrder
from fem_adjoint.forward.transient.slopes import OperatorSlope
from fem_adjoint.forward.transient.spectral.system import SpectralSystem
from fem_adjoint.forward.transient.tensors import Tensor
from fem_adjoint.solvers.schemes import Scheme


class LinearRuns(Runs):
    problem: TransientProblem
    scheme: Scheme

    def __init__(self, problem: TransientProblem, saved: SavedValues) -> None:
        super().__init__(problem, saved)
        with self.active():
            self.stepper = problem.system.stepper(self._token)
            if problem.equation.slowness is not None and problem.system.first_solve:
                problem.system.first_solve = False
                warn_if_coarse(problem.equation, list(self.forcings.values()), self.scheme)

    def _operator_slopes(self, second: bool) -> Mapping[int, OperatorSlope]:
        if isinstance(self.system, SpectralSystem):
            return self.system.slopes(second)
        return self._tensors(True) if second else self.tensors

    @cached_property
    def tensors(self) -> dict[int, Tensor]:
        """∂Aₙ/∂m entry by entry."""
        return self._tensors(False)

    def _tensors(self, second: bool) -> dict[int, Tensor]:
        tensors = {order: each.tensor(second) for order, each in self.problem.sensitivities.items()}
        return {order: tensor for order, tensor in tensors.items() if tensor is not None}

    def _step(self, window: Array, first: int) -> None:
        self.stepper.forward(window, first)

    def _step_change(self, window: Array, first: int, field: Any, change: Change) -> None:
        for order, matrix in change.operators.items():
            for row, rate in zip(window[2:], self.scheme.derivative(order, field, first), strict=True):
                row -= matrix @ rate
        self.stepper.forward(window, first)

    def _step_back(
        self, window: Array, first: int, field: Array | None, sources: AdjointSources, second: SecondOrder | None
    ) -> float:
        if second is not None:
            for order, matrix in second.change.operators.items():
                window[:-2] -= self.scheme.transposed(order, second.adjoint, first) @ matrix
        self.stepper.backward(window, first)
        return 0.0

    def impulse_response(self, station: int) -> Array:
        """The adjoint field of a station's last sample, as one backward window."""
        window = np.zeros((self.scheme.rows + 2, self.order.width))
        self.H.add(window[-3:-2], 1.0 * (np.arange(self.H.items) == station)[None])
        self.system.runs["adjoint"] += 1
        self.stepper.backward(window, 0)
        return window
