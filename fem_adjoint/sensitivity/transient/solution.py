"""A model in time, solved at one m."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from fem_adjoint.equations.series import interpolation
from fem_adjoint.errors import InputError
from fem_adjoint.forms.layout import Array
from fem_adjoint.parallel import together, total
from fem_adjoint.sensitivity.solution import Blocks, Rows, Solution
from fem_adjoint.sensitivity.state import State
from fem_adjoint.sensitivity.transient.kernel import kernel_blocks
from fem_adjoint.sensitivity.transient.runs import Change, Runs

if TYPE_CHECKING:
    from fem_adjoint.sensitivity.transient.model import TransientModel


class TransientSolution(Solution):
    """The data of every shot. Groups of ranks share out the shots."""

    model: "TransientModel"

    def __init__(self, model: "TransientModel", state: State) -> None:
        self.model, self.runs = model, Runs(model, state)
        self._last: Array | None = None
        predicted = np.zeros(model.data.size)
        with self.runs.active(), together(model.ranks.across):
            for shot in self._my_shots:
                traces, last = self.runs.traces(shot)
                model.recorder.sample(shot, traces, predicted)
                self._last = last if shot == 0 else self._last
        super().__init__(model, state.m, self._whole_data(predicted))

    @cached_property
    def _my_shots(self) -> NDArray[Any]:
        return self.model.ranks.share(self.model.recorder.shots_of())

    @cached_property
    def field(self) -> Any:
        """u at the end; with several shots, that of the first."""
        return self.snapshots(self.model.equation.end)[0] if self._last is None else self._function(self._last)

    def snapshots(self, times: ArrayLike, source: int = 0) -> list[Any]:
        """u at each of these times, in one shot."""
        model, scheme, wanted = self.model, self.runs.scheme, np.array(times, dtype=np.float64, ndmin=1)
        if not 0 <= source < model.shots:
            raise InputError(f"there is no source {source}; there are {model.shots}, counted from 0")
        if wanted.ndim != 1 or not ((wanted >= 0) & (wanted <= (1 + 1e-9) * scheme.times[-1])).all():
            raise InputError(f"snapshots need a list of times from 0 to {scheme.times[-1]:g}")
        weights = (interpolation(scheme.times, wanted) @ scheme.value_weights.T).tocsc()
        fields = np.zeros((len(wanted), model.system.layout.local))
        with self.runs.active():
            for first, window in self.runs.fields(source):
                if (part := weights[:, first : first + len(window) - 2]).nnz:
                    fields += part @ window[2:]
        return [self._function(values) for values in fields]

    def station_gradients(self) -> Array:
        """Each station's share of the gradient, shaped (stations, this rank's values); see ``model.stations``.

        A share comes from a source at the station whose time function is its residual.
        """
        model, slope = self.model, self._slope(None)
        shares = np.zeros((model.recorder.count, model.unknowns.local_size))
        for station in range(len(shares)):
            shares[station] = self._pull_back(slope * (model.stations == station), False)
        return shares

    def _function(self, values: Array) -> Any:
        function = fem.Function(self.model.equation.space, name="u")
        function.x.array[:] = values
        return function

    def _whole_data(self, share: Array) -> Array:
        return total(self.model.ranks.across, total(self.model.comm, share))

    def _owned(self, local: Array) -> Array:
        return total(self.model.ranks.across, self.model.unknowns.collect(local))

    def _change(self, direction: Array) -> Change:
        return Change(self.runs.slopes, self.model.unknowns.spread(direction))

    def _tangent(self, direction: Array) -> Array:
        with self.runs.active():
            return self._whole_data(self.runs.tangent(self._change(direction), self._my_shots))

    def _pull_back(self, weights: Array, with_fields: bool) -> Array:
        with self.runs.active():
            return self._owned(self.runs.pull_back(weights, self._my_shots))

    def _kernel_blocks(self, rows: Rows) -> Blocks:
        return kernel_blocks(self.runs, rows)

    def _second_order(self, direction: Array, curvature: Array, slope: Array | None) -> Array:
        bend = curvature * self._tangent(direction)
        if slope is None:
            return self._pull_back(bend, with_fields=False)
        self.model.unknowns.set_direction(direction)
        with self.runs.active():
            return self._owned(self.runs.hessian(self._change(direction), slope, bend, self._my_shots))
