"""The sparse operators at one solution, and their products.

    A = ∂(residual)/∂u    B = ∂(residual)/∂m    H = ∂d/∂u    C = ∂d/∂m    D = ∂(boundary values)/∂m

A change in m gives δu = D δm − A⁻¹ (B + A_fixed D) δm. Arrays here are local, and may hold several vectors as rows.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import batched
from typing import Any

import numpy as np
import scipy.sparse as sparse

from fem_adjoint.errors import InputError
from fem_adjoint.forms.assemble import multiply
from fem_adjoint.forms.calculus import add
from fem_adjoint.forms.layout import Array
from fem_adjoint.forms.symbols import storage
from fem_adjoint.forms.terms import Terms, Variable
from fem_adjoint.forward.problem import SavedValues
from fem_adjoint.forward.steady.many_sources import Changes, transposed
from fem_adjoint.forward.steady.problem import StationaryProblem, SteadyProblem
from fem_adjoint.forward.steady.responses import Responses
from fem_adjoint.parallel import together

Weighted = Iterable[tuple[Terms | None, Array]]
_ROWS_AT_ONCE = 64


def as_columns(rows: Iterable[Array], count: int, length: int) -> Array:
    """A few rows at a time, so that no second copy of them all is made."""
    columns = np.empty((length, count))
    for number, some in enumerate(batched(rows, _ROWS_AT_ONCE)):
        columns[:, number * _ROWS_AT_ONCE :][:, : len(some)] = transposed(np.array(some))
    return columns


def gradient_of(weighted: Weighted, variable: Variable) -> Array | None:
    """The derivative of a weighted sum of terms by one variable."""
    return add(terms and terms.gradient(variable, weights) for terms, weights in weighted)


class Linearisation(ABC):
    """What a kernel needs of a steady or a constrained field. Call everything inside ``active``.

    ``common`` is the field, less the part that each separate source adds.
    """

    def __init__(self, problem: StationaryProblem, saved: SavedValues, common: Array) -> None:
        self.problem, self._saved, self._system, self._common = problem, saved, problem.system, common
        self._operators: dict[str, sparse.csr_array] = {}

    @contextmanager
    def active(self) -> Iterator[None]:
        """Restore this solution's coefficients, and its factorisation if another solution has taken the solver."""
        with self._saved.restored():
            self.select(0)
            if self._system.holder is not self._saved:
                self._system.factorise(self._saved)
            yield

    def field(self, experiment: int | None) -> Array:
        return self._common

    def select(self, experiment: int | None) -> None:
        """Put one experiment's field into the forms."""
        self.problem.field_values[:] = self.field(experiment)

    def my_experiments(self) -> list[int]:
        """This group's share of the experiments that data use. A single one is every group's."""
        problem = self.problem
        return (
            problem.ranks.share(np.unique(problem.receivers.experiments.indices)).tolist() if problem.separate else [0]
        )

    @cached_property
    def H(self) -> sparse.csr_array:
        """By receiver, not by datum."""
        rows = self.problem.receivers.jacobian(self.problem.field)
        return sparse.csr_array((self.problem.receivers.count, self.problem.field.width)) if rows is None else rows

    @cached_property
    def D(self) -> sparse.csr_array | None:
        problem, fixed = self.problem, self._system.fixed
        parts = {each.name: fixed.jacobian(each) for each in problem.unknowns}
        if all(part is None for part in parts.values()):
            return None
        return problem.unknowns.local_matrix(lambda each: parts[each.name], problem.field.width)

    @property
    def data_hold_unknowns(self) -> bool:
        return self.problem.data_hold_unknowns

    def C(self, experiment: int) -> sparse.csr_array:
        """By receiver, not by datum."""
        return self._operator("C", experiment, self.problem.receivers.jacobian, self.problem.receivers.count)

    def _operator(self, name: str, experiment: int, derivative: Any, height: int) -> sparse.csr_array:
        if name in self._operators:
            return self._operators[name]
        self.select(experiment)
        matrix = self.problem.unknowns.local_matrix(derivative, height)
        if not self.problem.separate:  # One for each of many experiments would not fit.
            self._operators[name] = matrix
        return matrix

    def data_change(self, experiment: int, change: Array, field_change: Array) -> Array:
        """This rank's share of the change in the data that an experiment touches."""
        by_receiver = multiply(self.H, field_change)
        if self.data_hold_unknowns:
            by_receiver += multiply(self.C(experiment), change)
        return multiply(self.problem.receivers.mixing[experiment], by_receiver)

    @abstractmethod
    def field_change(self, experiment: int, change: Array) -> Array:
        """δu for a local δm."""

    @abstractmethod
    def through_adjoints(self, sources: sparse.csr_array) -> Array:
        """The derivative by m, through the one experiment's field, of the functional in each row of sources."""


class SteadyLinearisation(Linearisation):
    """Solves for the fields on creation."""

    problem: SteadyProblem

    def __init__(self, problem: SteadyProblem, saved: SavedValues) -> None:
        with saved.restored():
            problem.equation.require_positive()
            super().__init__(problem, saved, problem.system.forward(problem.shared_load(), saved))
            self.select(None)
            if problem.separate:
                self.responses.solve_sources(np.union1d(0, problem.receivers.experiments.indices))

    def field(self, experiment: int | None) -> Array:
        if experiment is None or not self.problem.separate:
            return self._common
        return self._common + self.responses.of_source(experiment)

    def fields(self, experiments: Collection[int]) -> Array:
        """One in each column."""
        return as_columns(map(self.field, experiments), len(experiments), self.problem.field.width)

    @cached_property
    def cell_changes(self) -> Changes | None:
        """The operator's derivatives cell by cell, if they are all that many sources need, and fit in memory."""
        problem = self.problem
        if not problem.separate or problem.experiments < 2:
            return None
        forms = problem.cell_forms
        if not forms.suffice or self.data_hold_unknowns or self.D is not None:
            return None
        size = problem.comm.allreduce(8 * math.prod(forms.shape)) / problem.comm.size
        return forms.assemble() if size <= problem.memory / 4 else None

    @cached_property
    def responses(self) -> Responses:
        problem, loads = self.problem, self.problem.separate_loads()
        with together(problem.comm):
            if not np.isfinite(loads.data).all():
                raise InputError("the strength of a point source is not a finite number")
        return Responses(self._system, problem.ranks, loads, self.H, self.capacity)

    @cached_property
    def capacity(self) -> int:
        """How many fields fit in half of the memory budget."""
        return int(self.problem.memory / 16 / (self._system.layout.size / self.problem.comm.size))

    def B(self, experiment: int) -> sparse.csr_array:
        weighted = self.problem.residual.of(experiment)

        def by(unknown: Variable) -> sparse.csr_array | None:
            return add(terms.mixed(unknown, weights) for terms, weights in weighted)

        return self._operator("B", experiment, by, self.problem.field.width)

    @cached_property
    def _minus_Bt(self) -> sparse.csr_array:
        transposed = self.B(0).T.tocsr(copy=True)
        transposed.data *= -1
        return transposed

    def field_change(self, experiment: int, change: Array) -> Array:
        return self._field_change(-multiply(self.B(experiment), change), change)

    def field_changes(self, experiments: list[int], change: Array) -> dict[int, Array]:
        """δu in each experiment. Those of separate sources are solved as one block."""
        if not self.problem.separate or not experiments:
            return {each: self.field_change(each, change) for each in experiments}
        if self.cell_changes is not None:
            right = -self.cell_changes.applied(change, self.fields(experiments)).T
        else:
            right = np.array([-multiply(self.B(each), change) for each in experiments])
        return dict(zip(experiments, self._field_change(right, change), strict=True))

    def _field_change(self, right: Array, change: Array) -> Array:
        if self.D is None:
            return self._system.solve(right)
        boundary = self._system.layout.summed(multiply(self.D, change))
        return boundary + self._system.solve(right - multiply(self._system.coupling, boundary))

    def through_equations(self, adjoints: dict[int, tuple[Array, Array]]) -> Array:
        """The sum of ``through_equation`` over experiments, each with its adjoint source and field."""
        if self.problem.separate and self.cell_changes is not None:
            fields = as_columns((field for _, field in adjoints.values()), len(adjoints), self.problem.field.width)
            return -self.cell_changes.summed(fields, self.fields(adjoints))
        parts = (self.through_equation(each, field, source) for each, (source, field) in adjoints.items())
        return sum(parts, np.zeros(self.problem.unknowns.ghosted_size))

    def through_adjoints(self, sources: sparse.csr_array) -> Array:
        if self.D is None:
            return self._system.adjoint_products(sources, self._minus_Bt)
        return self.through_equation(0, self._system.solve(sources, transpose=True), sources)

    def reaction(self, source: Array, adjoint: Array) -> Array:
        """The derivative by each boundary value, of the functional with this adjoint source and field."""
        return self._system.layout.summed(source - multiply(self._system.coupling.T, adjoint))

    def through_equation(self, experiment: int, adjoint: Array, source: Any) -> Array:
        """−Bᵀλ, and the part through the boundary values, which is the only one to read the adjoint source."""
        problem = self.problem
        if adjoint.ndim == 2 or "B" in self._operators:
            result = multiply(self._minus_Bt if not problem.separate else -self.B(experiment).T, adjoint)
        else:
            # One vector is cheaper to assemble than B.
            self.select(experiment)
            storage(problem.multiplier)[:] = adjoint
            result = -problem.unknowns.local_vector(lambda each: gradient_of(problem.lagrangian.of(experiment), each))
        if self.D is not None:
            result += multiply(
                self.D.T, self.reaction(source.toarray() if sparse.issparse(source) else source, adjoint)
            )
        return result
