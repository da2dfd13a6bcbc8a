"""The transient engine's model: what stays the same from one m to the next."""

import logging
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fem_adjoint.equations.fixed import FixedValues
from fem_adjoint.equations.series import TimeSeries
from fem_adjoint.errors import InputError
from fem_adjoint.forms.calculus import terminals
from fem_adjoint.forms.layout import Array
from fem_adjoint.observations.traces import TravelTimeData
from fem_adjoint.parallel import total
from fem_adjoint.sensitivity.model import Model
from fem_adjoint.sensitivity.state import State
from fem_adjoint.sensitivity.transient.inputs import Input, inputs_of
from fem_adjoint.sensitivity.transient.recorder import Recorder
from fem_adjoint.sensitivity.transient.resolution import warn_if_coarse
from fem_adjoint.sensitivity.transient.runs import Runs
from fem_adjoint.sensitivity.transient.solution import TransientSolution
from fem_adjoint.sensitivity.transient.system import TransientSystem
from fem_adjoint.sensitivity.transient.tensors import TermSensitivity
from fem_adjoint.solvers.checkpoints import Histories
from fem_adjoint.solvers.linear import LinearSolver

log = logging.getLogger("fem_adjoint")


class TransientModel(Model):
    """M ü + C u̇ + K u = f, for one shot, or for one from each separate source."""

    def _prepare(self) -> None:
        equation = self.equation
        if any(each.symbol is equation.field or each.symbol is equation.time for each in self.unknowns):
            raise InputError("the equation's field and its time cannot be unknowns")
        self.shots = max(1, sum(sources.count for sources in equation.sources if sources.separate))
        in_operators = terminals(*(term.operator for term in equation.terms.values()))
        if not hasattr(self, "system"):  # A model with other observations shares these.
            self._prepare_equation(in_operators)
        self.recorder = Recorder(self.observations, equation, self.system.scheme, self.shots)
        with_field = [*in_operators, *self.recorder.symbols]
        self.keeps_fields = any(symbol is each.symbol for symbol in with_field for each in self.unknowns)
        self._symbols = [
            *with_field,
            *terminals(*(load.amount for load in equation.loads), *equation.starts.values()),
            *self.system.fixed.symbols,
            *(symbol for sources in equation.sources for symbol in sources.symbols),
        ]
        self._require_used(self._symbols)
        self._warn_of_early_samples()
        if any(isinstance(each, TravelTimeData) and each.reference is None for each in self.observations):
            self._take_references()

    def _prepare_equation(self, in_operators: list[Any]) -> None:
        equation, fixed = self.equation, FixedValues(self.equation.space, self.equation.bcs)
        with State(in_operators, (), self.unknowns).restored():
            self.system = TransientSystem(equation, fixed, self.method, self.petsc_options, self.memory_per_rank)
        self.inputs = list(inputs_of(equation, fixed, self.system.scheme))
        self.sensitivities = {
            order: TermSensitivity(term, equation.space, fixed.mask, self.unknowns)
            for order, term in equation.terms.items()
        }
        widest = self.comm.allreduce(fixed.layout.local, op=MPI.MAX)
        self.histories = Histories(self.system.scheme.rows, fixed.layout.local, widest, self.memory)
        self._resolution_checked = 2 not in equation.terms
        for each in self.unknowns:
            if isinstance(series := each.symbol, TimeSeries):
                each.direction = TimeSeries(self.mesh, series.times, stepwise=series.stepwise)

    def _warn_of_early_samples(self) -> None:
        """Diffusion's default step knows nothing of the data."""
        first, step = self.data.times[self.data.times > 0].min(initial=np.inf), self.system.scheme.step
        if self.equation.step is None and 2 not in self.equation.terms and first < 5 * step:
            log.warning("the sample at t = %g is within five default steps of %g; give a shorter step", first, step)

    def _take_references(self) -> None:
        """Give travel times the traces that they are measured against."""
        runs, recorder = Runs(self, self._state(None)), self.recorder
        sets = zip(self.observations, self.data.sets.values(), strict=True)
        for observation, rows in sets:
            if isinstance(observation, TravelTimeData) and observation.reference is None:
                reference = np.zeros((observation.size, len(self.times)))
                with runs.active():
                    for shot in self.ranks.share(recorder.shots_of(rows)):
                        traces = total(self.comm, runs.traces(shot)[0])
                        reference += recorder.shots[rows][:, [shot]].toarray() * traces[1:, recorder.station[rows]].T
                observation.reference = self.times, total(self.ranks.across, reference)
        recorder.weigh_times()

    @property
    def times(self) -> Array:
        """0, and the time after each step."""
        return self.system.scheme.times

    @property
    def stations(self) -> NDArray[np.intp]:
        """The station of each datum. Stations are numbered in order of first use, set by set."""
        return self.recorder.station

    @property
    def solver(self) -> LinearSolver | None:
        """Explicit steps have none."""
        return None if self.system.explicit else self.system.solver

    @cached_property
    def input_changes(self) -> list[Input]:
        """The change in each input along the unknowns' directions."""
        return [changed for each in self.inputs if (changed := each.along(self.unknowns))]

    def _state(self, m: Array | None) -> State:
        return State(self._symbols, self.equation.sources, self.unknowns, m)

    def _solve(self, m: Array | None) -> TransientSolution:
        solution = TransientSolution(self, self._state(m))
        if not self._resolution_checked:
            self._resolution_checked = True
            with solution.runs.active():
                warn_if_coarse(self.equation, list(solution.runs.forcings.values()), self.system.scheme)
        return solution
