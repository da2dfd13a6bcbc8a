"""The sparse operators at one solution, and their products.

    A = ∂(residual)/∂u    B = ∂(residual)/∂m    H = ∂d/∂u    C = ∂d/∂m    D = ∂(boundary values)/∂m

A change in m gives δu = D δm − A⁻¹ (B + A_fixed D) δm. Arrays here are local, and may hold several vectors as rows.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sparse

from fem_adjoint.equations.fixed import holds
from fem_adjoint.errors import InputError
from fem_adjoint.forms.assemble import multiply
from fem_adjoint.forms.layout import Array, sum_present
from fem_adjoint.forms.symbols import storage
from fem_adjoint.forms.terms import Terms, Variable
from fem_adjoint.parallel import together
from fem_adjoint.sensitivity.many_sources import Changes, OperatorChanges, transposed
from fem_adjoint.sensitivity.responses import Responses
from fem_adjoint.sensitivity.state import State

if TYPE_CHECKING:
    from fem_adjoint.sensitivity.steady import SteadyModel

Weighted = Iterable[tuple[Terms | None, Array]]
# By the residual, which models that differ only in their data or their constants share.
_OPERATOR_CHANGES: WeakKeyDictionary[Any, OperatorChanges] = WeakKeyDictionary()


def as_columns(rows: Sequence[Array] | Array, length: int) -> Array:
    return transposed(np.reshape(rows, (len(rows), length)))


def gradient_of(weighted: Weighted, variable: Variable) -> Array | None:
    """The derivative of a weighted sum of terms by one variable."""
    return sum_present(terms and terms.gradient(variable, weights) for terms, weights in weighted)


class Linearisation:
    """Solves for the fields on creation. Everything else must be called inside ``active``."""

    def __init__(self, model: "SteadyModel", state: State) -> None:
        self.model, self._state, self._system = model, state, model.system
        self._operators: dict[str, sparse.csr_array] = {}
        with state.restored():
            self._system.check_coefficients()
            self._common = self._system.forward(model.shared_load(), state)
            self.select(None)
            if model.separate:
                self.responses.solve_sources(np.union1d(0, model.receivers.experiments.indices))

    @contextmanager
    def active(self) -> Iterator[None]:
        """Restore this solution's coefficients, and its factorisation if another solution has taken the solver."""
        with self._state.restored():
            self.select(0)
            if self._system.holder is not self._state:
                self._system.factorise(self._state)
            yield

    def field(self, experiment: int | None) -> Array:
        if experiment is None or not self.model.separate:
            return self._common
        return self._common + self.responses.of_source(experiment)

    def select(self, experiment: int | None) -> None:
        """Put one experiment's field into the forms."""
        storage(self.model.equation.field)[:] = self.field(experiment)

    def my_experiments(self) -> list[int]:
        """This group's share of the experiments that data use. A single one is every group's."""
        model = self.model
        return model.ranks.share(np.unique(model.receivers.experiments.indices)).tolist() if model.separate else [0]

    def fields(self, experiments: Iterable[int]) -> Array:
        """One in each column."""
        return as_columns([self.field(each) for each in experiments], self.model.field.width)

    @cached_property
    def cell_changes(self) -> Changes | None:
        """The operator's derivatives cell by cell, if they are all that many sources need, and fit in memory."""
        model = self.model
        if not model.separate or model.experiments < 2:
            return None
        if model.residual not in _OPERATOR_CHANGES:
            _OPERATOR_CHANGES[model.residual] = OperatorChanges(model.equation, model.unknowns)
        forms = _OPERATOR_CHANGES[model.residual]
        if not forms.suffice or self.data_hold_unknowns or self.D is not None:
            return None
        size = model.comm.allreduce(8 * math.prod(forms.shape)) / model.comm.size
        return forms.assemble() if size <= model.memory / 4 else None

    @cached_property
    def responses(self) -> Responses:
        model, loads = self.model, self.model.separate_loads()
        with together(model.comm):
            if not np.isfinite(loads.data).all():
                raise InputError("the strength of a point source is not a finite number")
        return Responses(self._system, model.ranks, loads, self.H, self.capacity)

    @cached_property
    def capacity(self) -> int:
        """How many fields fit in half of the memory budget."""
        return int(self.model.memory / 16 / (self._system.layout.size / self.model.comm.size))

    @cached_property
    def H(self) -> sparse.csr_array:
        """By receiver, not by datum."""
        rows = self.model.receivers.jacobian(self.model.field)
        return sparse.csr_array((self.model.receivers.count, self.model.field.width)) if rows is None else rows

    @cached_property
    def D(self) -> sparse.csr_array | None:
        model, fixed = self.model, self._system.fixed
        parts = {each.name: fixed.jacobian(each) for each in model.unknowns}
        if all(part is None for part in parts.values()):
            return None
        return model.unknowns.local_matrix(lambda each: parts[each.name], model.field.width)

    def B(self, experiment: int) -> sparse.csr_array:
        weighted = self.model.residual.of(experiment)

        def by(unknown: Variable) -> Any:
            return sum_present(terms.mixed(unknown, weights) for terms, weights in weighted)

        return self._operator("B", experiment, by, self.model.field.width)

    @cached_property
    def _minus_Bt(self) -> sparse.csr_array:
        return -self.B(0).T.tocsr()

    @cached_property
    def data_hold_unknowns(self) -> bool:
        return any(holds(held, each.symbol) for held in self.model.receivers.symbols for each in self.model.unknowns)

    def C(self, experiment: int) -> sparse.csr_array:
        """By receiver, not by datum."""
        return self._operator("C", experiment, self.model.receivers.jacobian, self.model.receivers.count)

    def _operator(self, name: str, experiment: int, derivative: Any, height: int) -> sparse.csr_array:
        if name in self._operators:
            return self._operators[name]
        self.select(experiment)
        matrix = self.model.unknowns.local_matrix(derivative, height)
        if not self.model.separate:  # One for each of many experiments would not fit.
            self._operators[name] = matrix
        return matrix

    def field_change(self, experiment: int, change: Array) -> Array:
        """δu for a local δm."""
        return self._field_change(-multiply(self.B(experiment), change), change)

    def field_changes(self, experiments: list[int], change: Array) -> dict[int, Array]:
        """δu in each experiment. Those of separate sources are solved as one block."""
        if not self.model.separate or not experiments:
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

    def data_change(self, experiment: int, change: Array, field_change: Array) -> Array:
        """This rank's share of the change in the data that an experiment touches."""
        by_receiver = multiply(self.H, field_change)
        if self.data_hold_unknowns:
            by_receiver += multiply(self.C(experiment), change)
        return multiply(self.model.receivers.mixing[experiment], by_receiver)

    def through_equations(self, adjoints: dict[int, tuple[Array, Array]]) -> Array:
        """The sum of ``through_equation`` over experiments, each with its adjoint source and field."""
        if self.model.separate and self.cell_changes is not None:
            fields = as_columns([field for _, field in adjoints.values()], self.model.field.width)
            return -self.cell_changes.summed(fields, self.fields(adjoints))
        parts = (self.through_equation(each, field, source) for each, (source, field) in adjoints.items())
        return sum(parts, np.zeros(self.model.unknowns.ghosted_size))

    @property
    def holds_no_adjoints(self) -> bool:
        """Whether ``through_adjoints`` needs memory for little but its result."""
        return self.D is None and self._system.solves_in_strips

    def through_adjoints(self, sources: sparse.csr_array) -> Array:
        """``through_equation`` in the one experiment, for the adjoint field of each row of sources."""
        if self.D is None:
            return self._system.adjoint_products(sources, self._minus_Bt)
        return self.through_equation(0, self._system.solve(sources, transpose=True), sources)

    def reaction(self, source: Array, adjoint: Array) -> Array:
        """The derivative by each boundary value, of the functional with this adjoint source and field."""
        return self._system.layout.summed(source - multiply(self._system.coupling.T, adjoint))

    def through_equation(self, experiment: int, adjoint: Array, source: Any) -> Array:
        """−Bᵀλ, and the part through the boundary values, which is the only one to read the adjoint source."""
        model = self.model
        if adjoint.ndim == 2 or "B" in self._operators:
            result = multiply(self._minus_Bt if not model.separate else -self.B(experiment).T, adjoint)
        else:
            # One vector is cheaper to assemble than B.
            self.select(experiment)
            storage(model.multiplier)[:] = adjoint
            result = -model.unknowns.local_vector(lambda each: gradient_of(model.lagrangian.of(experiment), each))
        if self.D is not None:
            result += multiply(
                self.D.T, self.reaction(source.toarray() if sparse.issparse(source) else source, adjoint)
            )
        return result
