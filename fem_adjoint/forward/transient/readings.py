"""What is observed step by step: data that are not linear in the field or that hold the time, and observed fields.

Data vectors here have one more entry, the misfit of the observed fields. Windows are forward ones, from row ``first``.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray

from fem_adjoint.forms.layout import Array
from fem_adjoint.forms.symbols import storage
from fem_adjoint.forms.terms import Terms, Variable
from fem_adjoint.forward.transient.clock import Clock
from fem_adjoint.forward.transient.order import RowOrder
from fem_adjoint.observations.field_in_time import FieldInTime
from fem_adjoint.observations.traces import TimeData
from fem_adjoint.solvers.schemes import Timeline


class AdjointSources:
    """The sources of a backward run. Those for a row of a later window wait until it is opened."""

    def __init__(self) -> None:
        self._waiting: list[tuple[int, Array]] = []

    def open(self, rows: Array, first: int) -> None:
        self._rows, self._first = rows, first
        waiting, self._waiting = self._waiting, []
        for number, source in waiting:
            self.add(number, source)

    def add(self, number: int, source: Array) -> None:
        if number >= self._first:
            self._rows[number - self._first] += source
        else:
            self._waiting.append((number, source))


@dataclass(frozen=True, eq=False)
class Reading:
    """``data[rows] += shots[:, shot] * (mixing @ terms)`` at ``time``, which is ``back`` of a step before its row's."""

    terms: Terms
    rows: NDArray[np.intp]
    mixing: sparse.csr_array
    shots: Array
    time: float
    back: float = 0.0
    gauss_newton: Terms | None = None

    def on_terms(self, weights: Array, shot: int) -> Array:
        return (weights[self.rows] * self.shots[:, shot]) @ self.mixing


class Readings:
    def __init__(self, field: Variable, scheme: Timeline, clock: Clock, order: RowOrder) -> None:
        self._field, self._scheme, self._clock, self._order = field, scheme, clock, order
        self._variables = [field, *clock.variables]
        self._at: dict[int, list[Reading]] = defaultdict(list)

    def __bool__(self) -> bool:
        return bool(self._at)

    def add_data(self, data: TimeData, offset: int, shots: int) -> None:
        terms = data.terms.like([self._clock.read(source) for source in data.terms.sources])
        weights, by_shot = data.time_weights(self._scheme.times).tocsc(), data.experiments(shots).toarray()
        weights.eliminate_zeros()
        for step in np.flatnonzero(np.diff(weights.indptr)).tolist():
            column = slice(weights.indptr[step], weights.indptr[step + 1])
            rows, time = weights.indices[column], self._scheme.times[step]
            reading = Reading(terms, offset + rows, data.mixing[rows], by_shot[rows] * weights.data[column, None], time)
            self._at[step + self._scheme.depth - 1].append(reading)

    def add_field(self, observed: FieldInTime, row: int, shots: int) -> int:
        """Returns its shot."""
        misfit, shot = observed.rewritten(self._clock.read), observed.shot(shots)
        gauss_newton, by_shot = misfit.gauss_newton_terms(self._variables), 1.0 * (np.arange(shots) == shot)[None]
        rows, one = np.array([row]), sparse.csr_array([[1.0]])
        for step, back, time, weight in observed.instants(self._scheme.times):
            reading = Reading(misfit.terms, rows, one, weight * by_shot, time, back, gauss_newton)
            self._at[step + self._scheme.depth - 1].append(reading)
        return shot

    def last_row(self, weights: Array, shot: int) -> int:
        """The latest that has an adjoint source, or −1."""
        rows = sorted(self._at, reverse=True)
        return next((row for row in rows if any(each.on_terms(weights, shot).any() for each in self._at[row])), -1)

    def _in_turn(self, shot: int, first: int, field: Array, change: Array | None) -> Iterator[tuple[int, Reading]]:
        """Each reading in a window, with the field, its change and the clock set for it."""
        depth = self._scheme.depth
        for place in range(depth, len(field) if self._at else 0):
            for reading in self._at.get(number := first + place - depth, ()):
                if reading.shots[:, shot].any():
                    for symbol, rows in ((self._field.symbol, field), (self._field.direction, change)):
                        if rows is not None:
                            row = rows[place] + reading.back * (rows[place - 1] - rows[place])
                            storage(symbol)[:] = self._order.local(row)
                    self._clock.set(reading.time)
                    yield number, reading

    def read(self, data: Array, shot: int, first: int, field: Array, change: Array | None = None) -> None:
        """Add a window's part of the data, or with the field's ``change`` of their change."""
        for _, reading in self._in_turn(shot, first, field, change):
            if change is None or reading.gauss_newton is None:
                terms = reading.terms if change is None else reading.terms.along(self._variables)
                if terms is not None:
                    data[reading.rows] += reading.shots[:, shot] * (reading.mixing @ terms.values())

    def pull(
        self,
        sources: AdjointSources,
        weights: Array | None,
        shot: int,
        first: int,
        field: Array,
        change: Array | None = None,
    ) -> Array | float:
        """Add the adjoint sources of these weights on the data, and return the derivative by m with the field held.

        With ``change`` it is the change in both; with no weights, the Gauss-Newton part of the observed fields'.
        """
        direct: Array | float = 0.0
        for number, reading in self._in_turn(shot, first, field, change):
            if weights is None:
                terms, on_terms = reading.gauss_newton, reading.shots[:, shot]
            else:
                terms = reading.terms if change is None else reading.terms.along(self._variables)
                on_terms = reading.on_terms(weights, shot)
            if terms is None or not on_terms.any():
                continue
            direct = direct + self._clock.gradient(terms, on_terms)
            if (source := terms.gradient(self._field, on_terms)) is not None:
                source = self._order.rows(source)
                sources.add(number, (1 - reading.back) * source)
                if reading.back:
                    sources.add(number - 1, reading.back * source)
        return direct
