"""A problem in time: what stays the same from one m to the next."""

import logging
import zlib
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any, Self

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr

from fem_adjoint.equations.fixed import FixedValues
from fem_adjoint.equations.series import TimeSeries
from fem_adjoint.errors import InputError
from fem_adjoint.forms.calculus import terminals
from fem_adjoint.forms.layout import Array
from fem_adjoint.forms.symbols import storage
from fem_adjoint.forms.views import holds
from fem_adjoint.forward.problem import Problem, SavedValues, Setup
from fem_adjoint.forward.transient.clock import Clock
from fem_adjoint.forward.transient.inputs import Input, boundary_inputs, load_inputs, source_inputs, start_inputs
from fem_adjoint.forward.transient.recorder import Recorder
from fem_adjoint.forward.transient.spectral.cells import is_spectral
from fem_adjoint.forward.transient.spectral.compiled import fastest_cells
from fem_adjoint.forward.transient.spectral.system import SpectralSystem
from fem_adjoint.forward.transient.system import SystemInTime, TransientSystem
from fem_adjoint.forward.transient.tensors import TermSensitivity
from fem_adjoint.observations.field_in_time import FieldInTime
from fem_adjoint.observations.traces import TimeData
from fem_adjoint.solvers.checkpoints import Histories
from fem_adjoint.solvers.linear import LinearSolver

log = logging.getLogger("fem_adjoint")


class ProblemInTime(Problem):
    """One shot, or one from each separate source. It shares all but its data with a problem that it is ``like``.

    A subclass makes the ``system`` and the ``inputs``, and names the symbols of its operators.
    """

    system: SystemInTime
    inputs: list[Input]
    clock: Clock

    def __init__(self, setup: Setup, like: Self | None = None) -> None:
        super().__init__(setup)
        equation = self.equation
        if any(each.symbol is equation.time for each in self.unknowns):
            raise InputError("the equation's field and its time cannot be unknowns")
        for each in self.observations:
            self._check_data(each)
        self.shots = max(1, sum(sources.count for sources in equation.sources if sources.separate))
        if like is None:
            self._set_up()
        else:
            self.system, self.inputs, self.clock = like.system, like.inputs, like.clock
        self._shape: int = like._shape if like else zlib.crc32(self.mesh.geometry.x)
        fixed, scheme, order = self.system.fixed, self.system.scheme, self.system.order
        width, widest = order.width, self.comm.allreduce(order.width, op=MPI.MAX)
        keeping = scheme.depth, equation.history == "single", self.system.shortest_window
        self.histories: Histories = (
            like.histories if like else Histories(scheme.rows, width, widest, self.memory, *keeping)
        )
        self.recorder = Recorder(self.observations, equation, scheme, self.shots, self.clock, order)
        with_field = [*self._in_operators, *self.recorder.symbols]
        self.keeps_fields = any(holds(symbol, each.symbol) for symbol in with_field for each in self.unknowns)
        self.keeps_fields |= bool(self.recorder.readings)
        self._read(*with_field, *self._driving, *fixed.symbols, equation.time, equation.field)

    def perturbations(self) -> AbstractContextManager[None]:
        """Tests of the derivatives need all their digits."""
        return self.histories.exact()

    def saved_values(self, m: Array | None) -> SavedValues:
        """Loads, sensors and spectral cells keep the geometry that they were made with. Collective."""
        if self.comm.allreduce(zlib.crc32(self.mesh.geometry.x) != self._shape):
            raise InputError("the mesh has moved since this model was made; make a new equation, data and model")
        return super().saved_values(m)

    def _set_up(self) -> None:
        equation = self.equation
        for each in self.unknowns:
            # Another problem's forms may hold the direction already.
            if isinstance(series := each.symbol, TimeSeries) and not isinstance(each.direction, TimeSeries):
                each.direction = TimeSeries(self.mesh, series.times, stepwise=series.stepwise)
        fixed, self.clock = FixedValues(equation.space, equation.bcs), Clock(equation.time, self.unknowns)
        if any(
            holds(held, equation.time) or np.isnan(storage(held)).all() and not hasattr(held, "x")
            for held, _ in fixed.copies
        ):
            raise InputError("a DOLFINx boundary condition cannot follow the time or a series; use Value")
        self.inputs = [*source_inputs(equation, fixed), *boundary_inputs(equation, fixed)]
        with SavedValues(self._in_operators, (), self.unknowns).restored():
            self.system = self._new_system(fixed)

    def _new_system(self, fixed: FixedValues) -> SystemInTime:
        """Also add the inputs that are the subclass's own."""
        raise NotImplementedError

    @property
    def _in_operators(self) -> list[Any]:
        """The symbols that multiply the field."""
        raise NotImplementedError

    @property
    def _driving(self) -> list[fem.Constant | fem.Function]:
        return terminals(*self.equation.starts.values())

    def _check_data(self, data: Any) -> None:
        label = data.name or data.kind
        if not isinstance(data, TimeData | FieldInTime):
            raise InputError(f"{label}: an equation in time needs data with times, such as TraceData or TraceData.of")
        for symbol in getattr(data, "followed", ()):
            known_series = isinstance(symbol, TimeSeries) and not any(each.symbol is symbol for each in self.unknowns)
            if symbol is not self.equation.time and not known_series:
                raise InputError(f"{label}: a sensor's position can depend only on the time and on known series")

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
        """Explicit steps have none. Of unequal steps it is one among several."""
        return None if self.system.factors is None else self.system.factors.solver

    @cached_property
    def input_changes(self) -> list[Input]:
        """The change in each input along the unknowns' directions."""
        return [changed for each in self.inputs if (changed := each.along(self.unknowns))]


class TransientProblem(ProblemInTime):
    """M ü + C u̇ + K u = f."""

    system: TransientSystem

    def __init__(self, setup: Setup, like: Self | None = None) -> None:
        super().__init__(setup, like)
        self.sensitivities: dict[int, TermSensitivity] = (like and like.sensitivities) or {
            order: TermSensitivity(term, self.equation.space, self.system.fixed.mask, self.unknowns, self.system.tidy)
            for order, term in self.equation.terms.items()
        }
        self._warn_of_early_samples()

    @cached_property
    def _in_operators(self) -> list[fem.Constant | fem.Function]:
        return terminals(*(term.operator for term in self.equation.terms.values()))

    @property
    def _driving(self) -> list[Expr]:
        return terminals(*(load.amount for load in self.equation.loads), self.equation.load) + super()._driving

    @property
    def _sample_times(self) -> Array:
        fields = [each.sampled for each in self.observations if isinstance(each, FieldInTime)]
        times = np.concatenate([self.data.times, *fields])
        return np.unique(times[times > 0])

    def _new_system(self, fixed: FixedValues) -> TransientSystem:
        equation = self.equation
        self.inputs = [*load_inputs(equation, fixed), *self.inputs, *start_inputs(equation, fixed.layout, fixed.mask)]
        return self._stepping(fixed)

    def _stepping(self, fixed: FixedValues) -> TransientSystem:
        equation = self.equation
        if equation.spectral and equation.scheme == "explicit" and is_spectral(equation.space):
            return SpectralSystem(self.setup, fixed, fastest_cells(equation.space, self.memory), self.unknowns)
        return TransientSystem(self.setup, fixed, equation.step if isinstance(equation.step, np.ndarray) else None)

    def _warn_of_early_samples(self) -> None:
        """Diffusion's default step knows nothing of the data."""
        first, step = self._sample_times.min(initial=np.inf), self.system.scheme.step
        if self.equation.step is None and self.equation.order == 1 and first < 5 * step:
            advice = 'give a shorter step, or "auto"'
            log.warning("the sample at t = %g is within five default steps of %g; %s", first, step, advice)
