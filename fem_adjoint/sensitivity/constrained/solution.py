"""The derivatives of a constrained model at one m."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fem_adjoint.errors import InputError
from fem_adjoint.forms.layout import Array
from fem_adjoint.forms.symbols import storage
from fem_adjoint.parallel import total
from fem_adjoint.sensitivity.constrained.linearisation import SaddleLinearisation
from fem_adjoint.sensitivity.solution import Solution
from fem_adjoint.sensitivity.state import State
from fem_adjoint.sensitivity.steady_solution import SteadySolution

if TYPE_CHECKING:
    from fem_adjoint.sensitivity.constrained.model import ConstrainedModel


class ConstrainedSolution(SteadySolution):
    """u and λ, with u = d − ℒ†λ where the field is observed as d with σ = 1."""

    model: "ConstrainedModel"
    linearisation: SaddleLinearisation

    def __init__(self, model: "ConstrainedModel", state: State) -> None:
        self.model, self.linearisation = model, SaddleLinearisation(model, state)
        self._held: tuple[Array, Array, Array] | None = None
        with self.linearisation.active():
            fields = sum(total(model.comm, each.terms.values())[0] for each in model.receivers.fields)
            predicted = total(model.comm, model.receivers.all_rows_of(0) @ model.receivers.values())
        Solution.__init__(self, model, state.m, predicted, float(fields))

    @cached_property
    def multiplier(self) -> Any:
        """λ: a function, or for a matrix an array."""
        return self.model.operators.multiplier(self.linearisation.multiplier, "multiplier")

    def multiplier_tangent(self, direction: ArrayLike) -> Any:
        """The change in λ along a model vector."""
        unknowns = self.model.unknowns
        with self.linearisation.active():
            change = self.linearisation.changes(unknowns.spread(unknowns.checked(direction)))[1]
        return self.model.operators.multiplier(change, "tangent")

    def adjoint_field(self, row: int | None = None) -> Any:
        """The multiplier part of a datum's adjoint field, ∂d/∂f. With no row, that of the residuals, which is λ."""
        model, at = self.model, self.linearisation
        with at.active():
            if row is None:
                adjoint = -self._adjoint(self._slope(None), True)[1] / 2
            else:
                adjoint = model.system.solve(model.receivers.any_mixing[model.data.rows(row)] @ at.H)[0]
        return model.operators.multiplier(model.system.joined.split(adjoint)[1], "adjoint")

    def green_function(self, point: ArrayLike, adjoint: bool = False, component: int | None = None) -> Any:
        raise InputError("a constraint has no inverse, and so no Green function; see adjoint_field")

    def _is_minimised(self, weights: Array, with_fields: bool) -> bool:
        return with_fields and self.model.fits and np.array_equal(weights, self._slope(None))

    def _adjoint(self, weights: Array, with_fields: bool) -> tuple[Array, Array]:
        """The adjoint source and field. That of the misfit which u minimises is (0, −2λ), with no solve."""
        system = self.model.system
        source = self._adjoint_source(0, self._misfit_terms(0, weights, with_fields))
        if not self._is_minimised(weights, with_fields):
            return source, system.solve(source)
        adjoint = np.zeros(system.joined.local)
        system.joined.split(adjoint)[1][:] = -2 * self.linearisation.multiplier
        return source, adjoint

    def _pull_back(self, weights: Array, with_fields: bool) -> Array:
        at = self.linearisation
        with at.active():
            source, adjoint = self._adjoint(weights, with_fields)
            result = self._explicit(self._misfit_terms(0, weights, with_fields))
            if self._is_minimised(weights, with_fields):
                result += 2 * self.model.operators.gradient(at.multiplier) + at.through_boundary(adjoint, source)
            else:
                result += at.through_equation(0, adjoint, source)
        return self.model.unknowns.collect(result)

    def _second_order(self, direction: Array, curvature: Array, slope: Array | None) -> Array:
        model, at, system = self.model, self.linearisation, self.model.system
        model.unknowns.set_direction(direction)
        change, right = model.unknowns.spread(direction), np.zeros(system.joined.local)
        source, of_multiplier, _ = system.joined.split(right)
        with at.active():
            field, multiplier = at.changes(change)
            storage(model.field.direction)[:] = field
            data = np.zeros(model.data.size)
            data[model.receivers.touched[0]] = total(model.comm, at.data_change(0, change, field))
            functional: list[Any] = self._misfit_terms(0, curvature * data, False)
            if slope is None:
                functional += [(terms, np.ones(1)) for terms in model.field_curvatures]
                result = np.zeros(model.unknowns.ghosted_size)
            else:
                terms, other = self._change_in_fit(slope)
                functional += terms
                parts = model.operators.second_order(at.multiplier, other, multiplier)
                source[:], of_multiplier[:], result = (-part for part in parts)
            source += self._adjoint_source(0, functional)
            result += self._explicit(functional) + at.through_equation(0, system.solve(right), source)
        return model.unknowns.collect(result)

    def _change_in_fit(self, slope: Array) -> tuple[list[Any], Array]:
        """The change along (δu, δm) of the misfit − (adjoint, ∂Λ/∂z) + (reaction, boundary values).

        The constraint's share of Λ is left to the caller, who gets the adjoint's multiplier part for it.
        """
        model, at = self.model, self.linearisation
        if self._held is None or not np.array_equal(self._held[0], slope):
            self._held = slope.copy(), *self._adjoint(slope, True)
        _, source, adjoint = self._held
        storage(model.dual.direction)[:], other, _ = model.system.joined.split(adjoint)
        held = self._misfit_terms(0, slope, True)
        if at.D is not None:
            reaction = at.reaction(source, adjoint)
            held += [(terms, reaction) for terms in model.system.fixed.terms]
        changed = [(terms.along([model.field, *model.unknowns]), weights) for terms, weights in held]
        if not self._is_minimised(slope, True):
            changed += [(terms, -weights) for terms, weights in model.fit.second_order()]
        return changed, other
