"""One input at one m: the right-hand sides that it gives, their change with m, and the transpose of that change."""

from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np
import scipy.sparse as sparse

from fem_adjoint.forms.layout import Array
from fem_adjoint.forward.transient.inputs import Input
from fem_adjoint.forward.transient.order import RowOrder
from fem_adjoint.forward.transient.paths import Path, PathSignal
from fem_adjoint.solvers.schemes import Timeline
from fem_adjoint.unknowns.vector import Unknowns

# A signal with more values than this is evaluated a window at a time, and not kept.
_KEPT_VALUES = 2**20


class Forcing:
    """``rows`` are rows of a run, from row ``first`` on. Model vectors here are local."""

    def __init__(self, given: Input, scheme: Timeline, unknowns: Unknowns, order: RowOrder) -> None:
        self.name, self.signal, self._unknowns = given.name, given.signal, unknowns
        placement, self._shots = given.place()
        self._placement = placement.in_order(order)
        times, weights = scheme.times, given.weights(scheme)
        self._times, self._weights = times, weights
        if not self.signal.varies:
            self._times, self._weights = times[:1], sparse.csr_array(weights.sum(axis=1)[:, None])
        self.starts = self._weights[:2].nnz > 0
        self._windows: dict[tuple[int, int], tuple[sparse.csr_array, slice] | None] = {}
        self.kept = not self.signal.varies or len(times) * self._placement.items <= _KEPT_VALUES

    @cached_property
    def values(self) -> Array:
        """The whole signal, shaped (time, item)."""
        return self.signal.values(self._times)

    @cached_property
    def _whole_jacobian(self) -> sparse.csr_array:
        return self._jacobian_at(self._times)

    def _jacobian_at(self, times: Array) -> sparse.csr_array:
        height = len(times) * self._placement.items
        return self._unknowns.local_matrix(lambda each: self.signal.jacobian(each, times), height)

    def _jacobian(self, span: slice) -> sparse.csr_array:
        if not self.kept:
            return self._jacobian_at(self._times[span])
        if span.stop - span.start == len(self._times):
            return self._whole_jacobian
        return self._whole_jacobian[span.start * self._placement.items : span.stop * self._placement.items]

    def _reach(self, first: int, count: int, shot: int) -> tuple[sparse.csr_array, slice] | None:
        """The weights of these rows, and the times that they have; None if this input adds nothing there."""
        if not self._placement.items or (self._shots is not None and shot not in self._shots):
            return None
        if (first, count) not in self._windows:
            weights = self._weights[first : first + count]
            span = slice(int(weights.indices.min()), int(weights.indices.max()) + 1) if weights.nnz else None
            self._windows[first, count] = span and (weights[:, span], span)
        return self._windows[first, count]

    def failure_time(self) -> float | None:
        """The first time of the run at which a kept signal is not finite."""
        if not self.kept:
            return None
        failures = np.intersect1d(np.flatnonzero(~np.isfinite(self.values).all(axis=1)), self._weights.indices)
        return float(self._times[failures[0]]) if len(failures) else None

    def _in_shot(self, amounts: Array, shot: int) -> Array:
        return amounts if self._shots is None else amounts * (self._shots == shot)

    def add(self, rows: Array, first: int, shot: int, change: Array | None = None) -> None:
        """Add the right-hand sides, or their change along a model vector."""
        if (reach := self._reach(first, len(rows), shot)) is None:
            return
        weights, span = reach
        if change is not None:
            amounts = (self._jacobian(span) @ change).reshape(weights.shape[1], -1)
        else:
            amounts = self.values[span] if self.kept else self.signal.values(self._times[span])
        rows[:, self._placement.support] += weights @ self._placement.spread(self._in_shot(amounts, shot))

    def pull(self, rows: Array, first: int, shot: int) -> Array:
        """The derivative by m of the right-hand sides' inner product with these rows of an adjoint field."""
        if (reach := self._reach(first, len(rows), shot)) is None:
            return np.zeros(self._unknowns.ghosted_size)
        weights, span = reach
        felt = (weights.T @ rows[:, self._placement.support]) @ self._placement.matrix.T
        return self._in_shot(felt, shot).ravel() @ self._jacobian(span)


class MovingForcing(Forcing):
    """Point sources that move. Their signal has one "time", whose items are those of all the times of the run."""

    def __init__(self, given: Input, scheme: Timeline, unknowns: Unknowns, order: RowOrder) -> None:
        self._path: Path = cast(PathSignal, given.signal).points
        self._located = self._path.locate(scheme.times)
        super().__init__(replace(given, signal=self._path.at_rest), scheme, unknowns, order)
        self._moving, self._run_times, self.kept = given.signal, scheme.times, True
        self._when = np.repeat(self._located.when, self._placement.items // max(len(self._located.when), 1))
        self._entering = given.weights(scheme)[:, self._when]
        self._dofs, self._shares = self._placement.whole.indices, self._placement.whole.data
        self.starts = self._entering[: scheme.depth].nnz > 0
        self._amounts = self._moving.values(scheme.times[:1])[0]

    @cached_property
    def _slopes(self) -> sparse.csr_array:
        self._path.take(self._located)
        return self._unknowns.local_matrix(lambda each: self._moving.jacobian(each, self._times[:1]), len(self._dofs))

    def failure_time(self) -> float | None:
        failures = np.intersect1d(np.flatnonzero(~np.isfinite(self._amounts)), self._entering.indices)
        return float(self._run_times[self._when[failures].min()]) if len(failures) else None

    def add(self, rows: Array, first: int, shot: int, change: Array | None = None) -> None:
        amounts = self._amounts if change is None else self._slopes @ change
        amounts = self._in_shot(amounts * self._shares, shot)
        entries = self._entering[first : first + len(rows)].tocoo()
        np.add.at(rows, (entries.row, self._dofs[entries.col]), entries.data * amounts[entries.col])

    def pull(self, rows: Array, first: int, shot: int) -> Array:
        entries = self._entering[first : first + len(rows)].tocoo()
        felt = np.bincount(entries.col, entries.data * rows[entries.row, self._dofs[entries.col]], len(self._dofs))
        return self._in_shot(felt * self._shares, shot) @ self._slopes


def forcing_of(given: Input, scheme: Timeline, unknowns: Unknowns, order: RowOrder) -> Forcing:
    return (MovingForcing if isinstance(given.signal, PathSignal) else Forcing)(given, scheme, unknowns, order)
