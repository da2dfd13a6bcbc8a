"""The forward map of a problem in time, and its derivatives at one m."""

from functools import cached_property

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from fem_adjoint.equations.series import interpolation
from fem_adjoint.errors import InputError
from fem_adjoint.forms.layout import Array
from fem_adjoint.forms.symbols import function_of
from fem_adjoint.forward.interface import Blocks, Curvature, Fields, ForwardMap, Rows, State
from fem_adjoint.forward.transient.kernel import kernel_blocks
from fem_adjoint.forward.transient.linear_runs import LinearRuns
from fem_adjoint.forward.transient.onsets import Jumps
from fem_adjoint.forward.transient.problem import ProblemInTime
from fem_adjoint.forward.transient.ringing import require_regular_mass
from fem_adjoint.forward.transient.runs import Runs
from fem_adjoint.observations.traces import TimeData
from fem_adjoint.observations.windows import TravelTimeData
from fem_adjoint.parallel import together, total
from fem_adjoint.values import real_numbers


class TransientMap(ForwardMap):
    problem: ProblemInTime
    runs_at: type[Runs] = LinearRuns

    def __init__(self, problem: ProblemInTime) -> None:
        super().__init__(problem)
        self._mass_tested, self._jumps = False, Jumps(problem)
        if any(isinstance(each, TravelTimeData) and each.reference is None for each in problem.observations):
            self._take_references()

    def _take_references(self) -> None:
        """Give travel times the traces that they are measured against."""
        problem = self.problem
        runs, recorder = self.runs_at(problem, problem.saved_values(None)), problem.recorder
        sets = zip(
            [each for each in problem.observations if isinstance(each, TimeData)],
            problem.data.sets.values(),
            strict=True,
        )
        for observation, rows in sets:
            if isinstance(observation, TravelTimeData) and observation.reference is None:
                reference = np.zeros((observation.size, len(problem.times)))
                with runs.active():
                    for shot in problem.ranks.share(recorder.shots_of(rows)):
                        traces = total(problem.comm, runs.traces(shot)[0])[runs.scheme.depth - 1 :]
                        reference += recorder.shots[rows][:, [shot]].toarray() * traces[:, recorder.station[rows]].T
                observation.reference = problem.times, total(problem.ranks.across, reference)
        recorder.weigh_times()

    def solve(self, m: Array | None) -> State:
        return self._plain(m)

    def _plain(self, m: Array | None) -> "TransientState":
        runs = self.runs_at(self.problem, self.problem.saved_values(m))
        if not self._mass_tested:  # What makes it singular is in the form, and not in m.
            with runs.active():
                require_regular_mass(self.problem)
            self._mass_tested = True
        return TransientState(runs, self._jumps)


class TransientState(State, Fields):
    """The data of every shot. Groups of ranks share out the shots."""

    def __init__(self, runs: Runs, jumps: Jumps) -> None:
        self.problem, self.runs, self._jumps = runs.problem, runs, jumps
        self._last: Array | None = None
        predicted = np.zeros(self.problem.data.size + 1)
        with runs.active(), together(self.problem.ranks.across):
            for shot in self._my_shots:
                traces, last = runs.traces(shot, predicted)
                self.problem.recorder.sample(shot, traces, predicted)
                self._last = last if shot == 0 else self._last
        predicted = self._whole_data(predicted)
        super().__init__(runs.m, predicted[:-1], float(predicted[-1]), self)

    @cached_property
    def _my_shots(self) -> NDArray[np.intp]:
        return self.problem.ranks.share(self.problem.recorder.shots_of())

    @property
    def field(self) -> fem.Function:
        equation = self.problem.equation
        return (
            self.snapshots(equation.end, 0)[0] if self._last is None else function_of(equation.space, self._last, "u")
        )

    def snapshots(self, times: ArrayLike, source: int) -> list[fem.Function]:
        problem, scheme, wanted = self.problem, self.runs.scheme, np.atleast_1d(real_numbers(times, "times"))
        if not 0 <= source < problem.shots:
            raise InputError(f"there is no source {source}; there are {problem.shots}, counted from 0")
        if wanted.ndim != 1 or not ((wanted >= 0) & (wanted <= (1 + 1e-9) * scheme.times[-1])).all():
            raise InputError(f"snapshots need a list of times from 0 to {scheme.times[-1]:g}")
        weights = (interpolation(scheme.times, wanted) @ scheme.value_weights.T).tocsc()
        fields = np.zeros((len(wanted), self.runs.order.width))
        with self.runs.active():
            for first, window in self.runs.fields(source):
                if (part := weights[:, first : first + len(window) - scheme.depth]).nnz:
                    fields += part @ window[scheme.depth :]
        return [function_of(problem.equation.space, values, "u") for values in self.runs.order.local(fields)]

    def _whole_data(self, share: Array) -> Array:
        return total(self.problem.ranks.across, total(self.problem.comm, share))

    def _owned(self, local: Array) -> Array:
        return total(self.problem.ranks.across, self.problem.unknowns.collect(local))

    @cached_property
    def _differentiable(self) -> Runs:
        with self.runs.active():
            self._jumps.refuse_any(self.runs, self._my_shots.tolist())
        return self.runs

    def tangent(self, direction: Array) -> Array:
        with self._differentiable.active():
            return self._whole_data(self.runs.tangent(self.runs.change(direction), self._my_shots))[:-1]

    def adjoint(self, weights: Array, with_fields: bool = False) -> Array:
        with self._differentiable.active():
            return self._owned(self.runs.adjoint(np.append(weights, 1.0 * with_fields), self._my_shots))

    def kernel_blocks(self, rows: Rows, kept: bool = False) -> Blocks:
        return kernel_blocks(self._differentiable, rows)

    def second_order(self, direction: Array, curvature: Curvature, weights: Array | None) -> Array:
        pull = curvature(self.tangent(direction))
        if weights is None and not self.problem.data.has_field_misfit:
            return self.adjoint(pull)
        slope = None if weights is None else np.append(weights, 1.0)
        with self.runs.active():
            change = self.runs.change(direction)
            return self._owned(self.runs.hessian(change, slope, np.append(pull, 0.0), self._my_shots))
