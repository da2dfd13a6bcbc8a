"""The forward, tangent and adjoint runs at one m. ``solvers.schemes`` says what rows and windows are, and
``order`` where the degrees of freedom lie in a row.

Model vectors here are local, and data and gradients are this rank's share. Data have one more entry, the misfit of the
observed fields. A *change* holds δm and what follows from it.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from fem_adjoint.errors import InputError
from fem_adjoint.forms.layout import Array
from fem_adjoint.forward.problem import SavedValues
from fem_adjoint.forward.transient.forcing import Forcing, forcing_of
from fem_adjoint.forward.transient.inputs import Placement
from fem_adjoint.forward.transient.order import RowOrder
from fem_adjoint.forward.transient.problem import ProblemInTime
from fem_adjoint.forward.transient.readings import AdjointSources
from fem_adjoint.forward.transient.slopes import Correlation, OperatorSlope, Slopes
from fem_adjoint.native.calls import clear
from fem_adjoint.parallel import together
from fem_adjoint.solvers.checkpoints import Advance


class Change:
    """δm, and the change that it makes in each operator and in H."""

    def __init__(self, slopes: Slopes, vector: Array, order: RowOrder) -> None:
        self.vector = vector
        self.operators = {rate: tensor.change(vector) for rate, tensor in slopes.operators.items()}
        self.stations = slopes.stations and Placement(order.acting(slopes.stations.change(vector)))


@dataclass(frozen=True)
class SecondOrder:
    """What the change in an adjoint field is driven by: δm, and one window each of δu and of λ."""

    change: Change
    tangent: Array
    adjoint: Array


class Runs(ABC):
    """A subclass takes the steps. Everything but creation must be called inside ``active``."""

    def __init__(self, problem: ProblemInTime, saved: SavedValues) -> None:
        self.problem, self._saved, self._token, self.m = problem, saved, object(), saved.m
        self.system, self.scheme, self.histories = problem.system, problem.system.scheme, problem.histories
        self._depth, self._readings, self.order = self.scheme.depth, problem.recorder.readings, problem.system.order
        with saved.restored():
            self.forcings = {
                each: forcing_of(each, self.scheme, problem.unknowns, self.order) for each in problem.inputs
            }
            self.H = Placement(self.order.acting(problem.recorder.matrix()))
            with together(problem.comm):
                for each in self.forcings.values():
                    if (time := each.failure_time()) is not None:
                        raise InputError(f"{each.name} is not a finite number at t = {time:g}")

    @abstractmethod
    def _step(self, window: Array, first: int) -> None:
        """Replace the right-hand sides in a forward window by u."""

    @abstractmethod
    def _step_change(self, window: Array, first: int, field: Any, change: Change) -> None:
        """Replace the change in the right-hand sides by δu, given the same window of u."""

    @abstractmethod
    def _step_back(
        self, window: Array, first: int, field: Any, sources: AdjointSources, second: SecondOrder | None
    ) -> Array | float:
        """Replace the sources in a backward window by λ, or δλ. Returns the part of the gradient that no slope has."""

    def _enter(self, shot: int, kind: str, first: int) -> None:
        """Called before each window is stepped."""
        self.system.runs[kind] += first == 0

    def _operator_slopes(self, second: bool) -> Mapping[int, OperatorSlope]:
        return {}

    def active(self) -> AbstractContextManager[None]:
        """Restore this solution's coefficients."""
        return self._saved.restored()

    @cached_property
    def slopes(self) -> Slopes:
        forcings = [forcing for each, forcing in self.forcings.items() if each.depends_on(self.problem.unknowns)]
        return self._slopes(forcings, second=False)

    def _slopes(self, forcings: list[Forcing], second: bool) -> Slopes:
        stations = self.problem.recorder.tensor(self.problem.unknowns, second)
        return Slopes(self._operator_slopes(second), stations, forcings)

    def change(self, direction: Array) -> Change:
        """From an owned model vector, which also becomes the unknowns' direction."""
        self.problem.unknowns.set_direction(direction)
        return Change(self.slopes, self.problem.unknowns.spread(direction), self.order)

    def _correlation(self, slopes: Slopes) -> Correlation:
        return Correlation(slopes, self.scheme, self.problem.unknowns.ghosted_size, self.order)

    def _advance(self, shot: int, window: Array, first: int) -> None:
        self._enter(shot, "forward", first)
        clear(window[0, self._depth :])
        for forcing in self.forcings.values():
            forcing.add(window[0, self._depth :], first, shot)
        self._step(window[0], first)

    def _advance_change(self, shot: int, change: Change, field: Array | None, window: Array, first: int) -> None:
        """𝒰 δu = δf − δ𝒰 u, in one window of δu, given that of u."""
        self._enter(shot, "tangent", first)
        clear(window[self._depth :])
        for forcing in self.slopes.forcings:
            forcing.add(window[self._depth :], first, shot, change.vector)
        self._step_change(window, first, field, change)

    def _advance_both(self, shot: int, change: Change, window: Array, first: int) -> None:
        self._advance(shot, window, first)
        self._advance_change(shot, change, window[0], window[1], first)

    def _run(self, shot: int) -> tuple[Advance, Any]:
        return partial(self._advance, shot), (self._token, shot) if self.problem.keeps_fields else None

    def fields(self, shot: int) -> Iterator[tuple[int, Array]]:
        """The forward windows of u."""
        return ((first, window[0]) for first, window in self.histories.forward(*self._run(shot)))

    def history(self, shot: int) -> Array:
        """All of u as one forward window, which is good until another is asked for."""
        advance, key = self._run(shot)
        return self.histories.whole(key, advance)[0]

    def traces(self, shot: int, data: Array | None = None) -> tuple[Array, Array]:
        """The stations' traces, and the last field. What is read step by step is added to ``data``."""
        traces = []
        for first, window in self.fields(shot):
            self._require_finite(window[self._depth :], first)
            traces.append(self.H.read(window[self._depth :]))
            if data is not None:
                self._readings.read(data, shot, first, window)
            last = window[-1]
        return np.vstack(traces), self.order.local(last).copy()

    def _require_finite(self, rows: Array, first: int) -> None:
        if self.problem.comm.allreduce(not np.isfinite(rows[-1]).all()):
            failed = np.any(self.problem.comm.allgather(~np.isfinite(rows).all(axis=1)), axis=0)
            raise InputError(
                f"the field did not stay finite, from t = {self.scheme.time_of(first + int(failed.argmax())):g}; "
                "check the sources, and that no damping is negative"
            )

    def _windows(self, shot: int, backward: bool) -> Iterable[tuple[int, Any]]:
        """Windows of u, or None for each where no derivative needs u."""
        if not self.problem.keeps_fields:
            return [(first, None) for first, _ in self.histories.spans[:: -1 if backward else 1]]
        windows = self.histories.backward(*self._run(shot)) if backward else self.histories.forward(*self._run(shot))
        return ((first, window[0]) for first, window in windows)

    def tangent(self, change: Change, shots: Iterable[int]) -> Array:
        """The change in the data from these shots."""
        data = np.zeros(self.problem.data.size + 1)
        for shot in shots:
            self.problem.recorder.sample(shot, self._changed_traces(change, shot, data), data)
        return data

    def _changed_traces(self, change: Change, shot: int, data: Array) -> Array:
        fields, traces, own = iter(self._windows(shot, backward=False)), list[Array](), slice(self._depth, None)

        def advance(window: Array, first: int) -> None:
            field = next(fields)[1]
            self._advance_change(shot, change, field, window[0], first)
            traces.append(self.H.read(window[0, own]) + (change.stations.read(field[own]) if change.stations else 0))
            if self._readings:
                self._readings.read(data, shot, first, field, window[0])

        for _ in self.histories.forward(advance):
            pass
        return np.vstack(traces)

    def adjoint(self, weights: Array, shots: Iterable[int]) -> Array:
        """Gᵀ weights from these shots: one adjoint run each, correlated with its field."""
        correlation = self._correlation(self.slopes)
        for shot in shots:
            sweep = _Sweep(self, weights, shot)
            if sweep.latest < 0:
                continue
            for first, field in self._windows(shot, backward=True):
                if sweep.open(first):
                    correlation.add(sweep.solve(field))
                    sweep.correlate(correlation, field)
        return correlation.total()

    def hessian(self, change: Change, slope: Array | None, weights_change: Array, shots: Iterable[int]) -> Array:
        """The change in Gᵀ ``slope`` along the unknowns' directions, as the slope changes by ``weights_change``.

        With no slope it is the Gauss-Newton action.
        """
        problem = self.problem
        changed = [each for each in problem.input_changes if slope is not None and each.depends_on(problem.unknowns)]
        forcings = [forcing_of(each, self.scheme, problem.unknowns, self.order) for each in changed]
        first_order = self._correlation(self.slopes)
        second_order = self._correlation(Slopes({}, None, []) if slope is None else self._slopes(forcings, second=True))
        for shot in shots:
            sweep, changing = None if slope is None else _Sweep(self, slope, shot), _Sweep(self, weights_change, shot)
            for first, (field, tangent) in self.histories.backward(partial(self._advance_both, shot, change), fields=2):
                changing.open(first)
                first_order.add(self._readings.pull(changing.sources, slope, shot, first, field, tangent))
                second = None
                if sweep is not None:
                    sweep.open(first)
                    sweep.solve(field)
                    sweep.correlate(first_order, tangent, inputs=False)
                    sweep.correlate(second_order, field)
                    if change.stations:
                        change.stations.add(changing.rows, sweep.at_stations)
                    second = SecondOrder(change, tangent, sweep.window)
                first_order.add(changing.solve(field, second))
                changing.correlate(first_order, field)
        return first_order.total() + second_order.total()


class _Sweep:
    """One adjoint run for some weights on the data, a window at a time. No source is in a row after ``latest``."""

    def __init__(self, runs: Runs, weights: Array, shot: int) -> None:
        self._runs, self._weights, self._shot = runs, weights, shot
        self._windows, self.sources = runs.histories.adjoint_windows(), AdjointSources()
        self._at_stations, self._readings = runs.problem.recorder.spread(shot, weights), runs.problem.recorder.readings
        latest = int(np.flatnonzero(self._at_stations.any(axis=1)).max(initial=-1))
        self.latest = max(latest, self._readings.last_row(weights, shot))

    def open(self, first: int) -> bool:
        """Move to the next window, and say whether the run has begun there."""
        self._first, self.window = first, next(self._windows)[1]
        self.rows = self.window[: -self._runs.scheme.depth]
        self.at_stations = self._at_stations[first : first + len(self.rows)]
        self.sources.open(self.rows, first)
        return first <= self.latest

    def solve(self, field: Any, second: SecondOrder | None = None) -> Array | float:
        """Returns the part of the gradient that no correlation gives."""
        runs, first = self._runs, self._first
        runs._enter(self._shot, "adjoint", first)
        runs.H.add(self.rows, self.at_stations)
        direct = self._readings.pull(self.sources, self._weights, self._shot, first, field) if self._readings else 0.0
        return direct + runs._step_back(self.window, first, field, self.sources, second)

    def correlate(self, correlation: Correlation, field: Any, inputs: bool = True) -> None:
        if inputs:
            correlation.add_inputs(self.rows, self._first, self._shot)
        if field is not None:
            correlation.add_field(self.rows, self.at_stations, field, self._first)
