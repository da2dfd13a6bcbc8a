"""Graded steps know the forcing and the data's times, but not the equation's own rates. Halving them shows the rest."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from typing import Self

from mpi4py import MPI

import numpy as np

from fem_adjoint.equations.fixed import FixedValues
from fem_adjoint.errors import InputError, SolveError
from fem_adjoint.forms.components import component_numbers
from fem_adjoint.forms.layout import Array
from fem_adjoint.forward.interface import State
from fem_adjoint.forward.problem import Setup
from fem_adjoint.forward.transient.grading import graded_times
from fem_adjoint.forward.transient.problem import TransientProblem
from fem_adjoint.forward.transient.state import TransientMap, TransientState
from fem_adjoint.forward.transient.system import TransientSystem
from fem_adjoint.parallel import total

log = logging.getLogger("fem_adjoint")

_TOLERANCE = 0.01  # of the largest datum in a set
_MOST_HALVINGS = 6
# Data under this share of the field that they read have hardly been reached, and need no digits of their own.
_UNREACHED = 1e-3

# The times from 0, and the steps that follow a jump.
type Grid = tuple[Array, Sequence[int]]


class GradedProblem(TransientProblem):
    """On the steps of ``grid``, which by default are graded."""

    def __init__(self, setup: Setup, like: Self | None = None, grid: Grid | None = None) -> None:
        self.grid: Grid | None = like.grid if like else grid
        super().__init__(setup, like)

    def _stepping(self, fixed: FixedValues) -> TransientSystem:
        self.grid = self.grid or graded_times(self.equation, self.inputs, self.unknowns, self._sample_times)
        return TransientSystem(self.setup, fixed, *self.grid)

    def halved(self) -> "GradedProblem":
        assert self.grid is not None
        times, restarts = self.grid
        halves = np.interp(np.arange(2 * len(times) - 1) / 2, np.arange(len(times)), times)
        log.info("time: testing the graded steps against their halves")
        return GradedProblem(self.setup, grid=(halves, [2 * each for each in restarts]))


class GradedMap(TransientMap):
    """The steps stay as m changes, and under other data. So solves 1, 4, 16, ... test them again, and warn once."""

    problem: GradedProblem

    def __init__(self, problem: GradedProblem) -> None:
        super().__init__(problem)
        self._solves, self._due, self._passed = 0, 1.0, np.full(1, np.nan)

    @classmethod
    def refined(cls, setup: Setup) -> "GradedMap":
        """With the steps halved until the data at the starting m settle."""
        chosen = cls(GradedProblem(setup))
        with suppress(InputError, SolveError):  # The user's own solve reports a bad start.
            state = chosen._plain(None)
            for _ in range(_MOST_HALVINGS):
                finer = cls(chosen.problem.halved())
                if _error(state, halved := finer._plain(None)) <= _TOLERANCE:
                    chosen._passed = state.predicted
                    break
                chosen, state = finer, halved
        log.info("time: taking %s steps", f"{len(chosen.problem.times) - 1:,}")
        return chosen

    def solve(self, m: Array | None) -> State:
        state, self._solves = self._plain(m), self._solves + 1
        if self._solves >= self._due:
            self._due *= 4
            if not np.array_equal(state.predicted, self._passed):
                self._test(state, m)
        return state

    def _test(self, state: TransientState, m: Array | None) -> None:
        if (error := _error(state, GradedMap(self.problem.halved())._plain(m))) > _TOLERANCE:
            self._due = np.inf
            log.warning(
                'the "auto" steps are too long here: halving them shows an error of %.3g %%. They were graded for the '
                "model's first data and starting values; make a new model for the present ones, or give the step",
                100 * error,
            )


def _error(state: TransientState, halved: TransientState) -> float:
    """Richardson's estimate, in the worst set of data. With no data it is that of the last field."""
    problem, layout = state.problem, state.problem.system.layout
    factor = 2.0 if problem.equation.scheme == "backward-euler" else 4 / 3
    parts = component_numbers(problem.equation.space)
    count = problem.comm.allreduce(int(parts.max(initial=0)), op=MPI.MAX) + 1

    def largest(values: Array) -> Array:
        found = np.array([np.abs(values[: layout.owned][parts == each]).max(initial=0.0) for each in range(count)])
        problem.comm.Allreduce(MPI.IN_PLACE, found, op=MPI.MAX)
        return found

    last, halved_last = state.field.x.array, halved.field.x.array
    sizes = np.minimum(largest(last), largest(halved_last))
    if problem.data.size:
        recorder, reach = problem.recorder, abs(state.runs.H.whole) @ state.runs.order.rows(layout.spread(sizes[parts]))
        floor = _UNREACHED * np.abs(recorder.weights.sum(axis=1)) * total(problem.comm, reach)[recorder.station]
        pair = np.abs(state.predicted - halved.predicted), np.maximum(np.abs(halved.predicted), floor)
        errors, sizes = (
            np.array([each[rows].max(initial=0.0) for rows in problem.data.sets.values()]) for each in pair
        )
    else:
        errors = largest(last - halved_last)
    return float(problem.ranks.world.bcast(factor * (errors / np.where(sizes > 0, sizes, np.inf)).max()))
