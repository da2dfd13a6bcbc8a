"""The steady engine's model: what stays the same from one m to the next."""

from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse
from dolfinx import fem

from fem_adjoint.errors import InputError
from fem_adjoint.forms.calculus import terminals
from fem_adjoint.forms.layout import Array
from fem_adjoint.forms.symbols import storage
from fem_adjoint.forms.terms import IntegralTerms, Terms, Variable
from fem_adjoint.parallel import total
from fem_adjoint.sensitivity.model import Model
from fem_adjoint.sensitivity.receivers import Receivers
from fem_adjoint.sensitivity.state import State
from fem_adjoint.sensitivity.steady_solution import SteadySolution
from fem_adjoint.sensitivity.system import System
from fem_adjoint.solvers.linear import LinearSolver
from fem_adjoint.solvers.singular import GaugedSolver


class Residual:
    """The weak form less the point sources, tested with ``test``, as weighted terms for each experiment."""

    def __init__(self, equation: Any, test: Any) -> None:
        def by_hand(_: Any, symbol: Any, direction: Any) -> Any:
            return equation.sensitivity(symbol, direction, test)

        self._form = IntegralTerms([equation.tested_with(test)], by_hand)
        self.shared = [sources.terms(test) for sources in equation.sources if not sources.separate]
        self.separate = [sources.terms(test) for sources in equation.sources if sources.separate]

    def of(self, experiment: int) -> list[tuple[Terms, Array]]:
        weighted: list[tuple[Terms, Array]] = [(self._form, np.ones(1))]
        weighted += [(terms, -np.ones(terms.count)) for terms in self.shared]
        for terms in self.separate:
            weighted.append((terms, -1.0 * (np.arange(terms.count) == experiment)))
            experiment -= terms.count
        return weighted


class SteadyModel(Model):
    """𝒰(m) u = f(m), linear or not, for one experiment or for many that share the operator."""

    def _prepare(self) -> None:
        equation = self.equation
        separate = sum(sources.count for sources in equation.sources if sources.separate)
        if separate and not equation.linear:
            raise InputError("separate sources share one operator, so they need a linear equation")
        self.experiments, self.separate = max(separate, 1), separate > 0
        if not hasattr(self, "system"):  # A model with other observations shares these.
            solves = self.experiments + min(self.data.size, self.unknowns.size)
            self.system = self._new_system(solves)
            self.field = Variable(equation.field)
            self.multiplier = fem.Function(equation.space, name="adjoint")
            self.residual = Residual(equation, equation.test)
        self.receivers = Receivers(self.observations, self.field, self.experiments, self.separate)
        self._symbols = [
            *terminals(equation.residual, equation.adjoint),
            *self.system.fixed.symbols,
            *(symbol for sources in equation.sources for symbol in sources.symbols),
            *self.receivers.symbols,
        ]
        if any(each.symbol is equation.field for each in self.unknowns):
            raise InputError("the equation's field cannot also be an unknown")
        self._require_used(self._symbols)
        self.__dict__.pop("field_curvatures", None)

    def _new_system(self, solves: int) -> System:
        return System(self.equation, self.method, self.petsc_options, solves, self.memory_per_rank)

    @property
    def solver(self) -> LinearSolver:
        return self.system.solver

    @cached_property
    def lagrangian(self) -> Residual:
        """The residual tested with the function ``multiplier``."""
        return Residual(self.equation, self.multiplier)

    @cached_property
    def field_curvatures(self) -> list[Terms]:
        return [each.gauss_newton_terms([self.field, *self.unknowns]) for each in self.receivers.fields]

    def shared_load(self) -> Array:
        loads = (terms.vector(np.ones(terms.count)) for terms in self.residual.shared)
        return sum(loads, np.zeros(self.field.width))

    def separate_loads(self) -> sparse.csr_array:
        loads = [terms.rows() for terms in self.residual.separate]
        return sparse.vstack([*loads, sparse.csr_array((0, self.field.width))], format="csr")

    def _new_solution(self, state: State) -> SteadySolution:
        return SteadySolution(self, state)

    def perturbations(self) -> AbstractContextManager[None]:
        """Inside, the first solve must have a balanced source, and those at nearby m need not."""
        return nullcontext() if self.system.gauged is None else self.system.gauged.perturbations()

    def _require_balanced_sources(self, gauged: GaugedSolver) -> None:
        """A separate source need not balance alone, if every datum takes it with one that makes up for it."""
        loads, left = self.separate_loads(), self.system.layout.spread(gauged.left)
        net, gross = total(self.comm, np.array([loads @ left.T, abs(loads) @ np.abs(left).T]))
        for each in self.observations:
            weights = each.experiments(self.experiments)
            gauged.require_balance(weights @ net, abs(weights) @ gross, "the sources of each datum")

    def _solve(self, m: Array | None) -> SteadySolution:
        solution = self._new_solution(State(self._symbols, self.equation.sources, self.unknowns, m))
        if self.system.gauged is not None:
            if self.separate:
                with solution.linearisation.active():
                    self._require_balanced_sources(self.system.gauged)
            self.system.gauged.solved()
        if m is None:
            storage(self.equation.field)[:] = solution.linearisation.field(0)
        return solution


ENGINE = SteadyModel
