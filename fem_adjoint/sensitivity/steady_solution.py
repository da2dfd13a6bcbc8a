"""The derivatives of a steady model at one m."""

from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from fem_adjoint.domain.points import Points
from fem_adjoint.errors import InputError
from fem_adjoint.forms.layout import Array
from fem_adjoint.forms.symbols import storage
from fem_adjoint.forms.terms import PointTerms, Terms
from fem_adjoint.parallel import total
from fem_adjoint.sensitivity.kernel import kernel_blocks
from fem_adjoint.sensitivity.kernel_by_cells import kernel_by_cells
from fem_adjoint.sensitivity.linearisation import Linearisation, Weighted, gradient_of
from fem_adjoint.sensitivity.solution import Blocks, Rows, Solution
from fem_adjoint.sensitivity.state import State

if TYPE_CHECKING:
    from fem_adjoint.sensitivity.steady import SteadyModel

_ONE = np.ones(1)


class SteadySolution(Solution):
    """A steady field, or one for each separate source."""

    model: "SteadyModel"

    def __init__(self, model: "SteadyModel", state: State) -> None:
        self.model = model
        self.linearisation = at = Linearisation(model, state)
        self._first_order: tuple[Array, dict[int, tuple[Array, Array]]] | None = None
        receivers, predicted = model.receivers, np.zeros(model.data.size)
        with at.active():
            field_misfit = sum(total(model.comm, each.terms.values())[0] for each in receivers.fields)
            # With separate sources the data are linear in the field, so the receivers are evaluated just once.
            at.select(None)
            values = receivers.values()
            for experiment in at.my_experiments():
                change = at.H @ at.responses.of_source(experiment) if model.separate else 0.0
                predicted[receivers.touched[experiment]] += receivers.mixing[experiment] @ (values + change)
        super().__init__(model, state.m, self._over_groups(total(model.comm, predicted)), float(field_misfit))

    @cached_property
    def field(self) -> Any:
        """u; with separate sources, that of the first."""
        return self.source_field(0)

    def source_field(self, source: int) -> Any:
        """u in the experiment with this separate source."""
        if not 0 <= source < self.model.experiments:
            raise InputError(f"there is no source {source}; there are {self.model.experiments}, counted from 0")
        if not self.model.separate or len(self.model.receivers.touched[source]):
            return self._function(self.linearisation.field(source), "u")
        with self.linearisation.active():
            return self._function(self.linearisation.field(source), "u")

    def adjoint_field(self, row: int | None = None) -> Any:
        """λᵢ, with 𝒰†λᵢ = hᵢ, for one datum. With no row, the λ of the residuals, 𝒰†λ = Σ hᵢ eᵢ/σᵢ²."""
        model, at = self.model, self.linearisation
        with at.active():
            if row is None:
                if model.separate:
                    raise InputError("with separate sources each has its own adjoint field; name a row")
                source = -self._adjoint_source(0, self._misfit_terms(0, self._slope(None), True)) / 2
            else:
                source = (model.receivers.any_mixing[model.data.rows(row)] @ at.H).toarray()[0]
            return self._function(model.system.solve(source, transpose=True), "adjoint")

    def green_function(self, point: ArrayLike, adjoint: bool = False, component: int | None = None) -> Any:
        """K(·, point), the response to a unit source with zero boundary values, or K†(·, point)."""
        model, test = self.model, self.model.equation.test
        if bool(test.ufl_shape) != (component is not None):
            raise InputError("a Green function takes a component if, and only if, the field has several")
        unit = PointTerms(test if component is None else test[component], Points(model.mesh, point))
        with self.linearisation.active():
            return self._function(model.system.solve(unit.vector(np.ones(unit.count)), transpose=adjoint), "green")

    def field_tangent(self, direction: ArrayLike, source: int = 0) -> Any:
        """The change in u along a model vector."""
        change = self.model.unknowns.spread(self.model.unknowns.checked(direction))
        with self.linearisation.active():
            return self._function(self.linearisation.field_change(source, change), "tangent")

    def _function(self, values: Array, name: str) -> Any:
        function = fem.Function(self.model.equation.space, name=name)
        function.x.array[:] = values
        return function

    def _over_groups(self, share: Array) -> Array:
        return total(self.model.ranks.across, share) if self.model.separate else share

    def _kernel_blocks(self, rows: Rows) -> Blocks:
        model, at = self.model, self.linearisation
        if model.separate and len(rows):
            positions = np.unique(model.receivers.any_mixing[rows].indices)
            # The fields are held twice over. With few unknowns, their columns may take fewer solves.
            fits = len(positions) + model.experiments <= at.capacity / 2
            if fits and at.responses.unsolved(positions) <= model.unknowns.size * model.experiments:
                with at.active():
                    changes = at.cell_changes
                if changes is not None:
                    return kernel_by_cells(at, changes, rows)
        return kernel_blocks(at, rows)

    def _kept_blocks(self, rows: Rows) -> Blocks:
        return self._kernel_blocks(rows) if self.model.separate else kernel_blocks(self.linearisation, rows, kept=True)

    def _tangent(self, direction: Array) -> Array:
        return self._changes(direction)[0]

    def _changes(self, direction: Array) -> tuple[Array, dict[int, Array]]:
        """G v, and δu in each of this group's experiments."""
        model, at = self.model, self.linearisation
        change, data = model.unknowns.spread(direction), np.zeros(model.data.size)
        with at.active():
            fields = at.field_changes(at.my_experiments(), change)
            for experiment, field in fields.items():
                data[model.receivers.touched[experiment]] += at.data_change(experiment, change, field)
        return self._over_groups(total(model.comm, data)), fields

    def _misfit_terms(self, experiment: int, weights: Array, with_fields: bool) -> list[tuple[Terms, Array]]:
        """The weighted sum of the data, and the observed fields' misfit, as terms of one experiment."""
        receivers = self.model.receivers
        terms = receivers.weighted(receivers.weights_in(experiment, weights))
        return terms + [(each.terms, _ONE) for each in receivers.fields if with_fields]

    def _adjoint_source(self, experiment: int, functional: Weighted) -> Array:
        self.linearisation.select(experiment)
        source = gradient_of(functional, self.model.field)
        return np.zeros(self.model.field.width) if source is None else source

    def _explicit(self, functional: Weighted) -> Array:
        """The functional's derivative by m with the field held."""
        return self.model.unknowns.local_vector(lambda each: gradient_of(functional, each))

    def _adjoints(self, weights: Array, with_fields: bool) -> dict[int, tuple[Array, Array]]:
        """The adjoint source and field in each of this group's experiments."""
        model, at = self.model, self.linearisation
        if not model.separate:
            source = model.receivers.weights_in(0, weights) @ at.H
            if with_fields and model.receivers.fields:
                source += self._adjoint_source(0, [(each.terms, _ONE) for each in model.receivers.fields])
            return {0: (source, model.system.solve(source, transpose=True))}
        mine, every = at.my_experiments(), np.arange(model.receivers.count)
        by_receiver = model.receivers.weights_by_experiment(mine, weights)
        sources = by_receiver @ at.H
        # Receivers' own adjoint fields serve all the sources, and are often the sources' fields themselves.
        if at.responses.unsolved(every) <= min(model.experiments, at.capacity):
            at.responses.solve_receivers(every)
            fields = at.responses.combine(by_receiver)
        else:
            fields = model.system.solve(sources, transpose=True)
        return dict(zip(mine, zip(sources.toarray(), fields, strict=True), strict=True))

    def _pull_back(self, weights: Array, with_fields: bool) -> Array:
        at = self.linearisation
        with at.active():
            result = at.through_equations(self._adjoints(weights, with_fields))
            for experiment in at.my_experiments() if at.data_hold_unknowns else ():
                at.select(experiment)
                result += self._explicit(self._misfit_terms(experiment, weights, with_fields))
        return self._over_groups(self.model.unknowns.collect(result))

    def _second_order(self, direction: Array, curvature: Array, slope: Array | None) -> Array:
        model, at = self.model, self.linearisation
        data, fields = self._changes(direction)
        if slope is None and not model.receivers.fields:
            return self._pull_back(curvature * data, with_fields=False)
        model.unknowns.set_direction(direction)
        result, sources = np.zeros(model.unknowns.ghosted_size), []
        with at.active():
            if slope is not None and (self._first_order is None or not np.array_equal(self._first_order[0], slope)):
                self._first_order = slope.copy(), self._adjoints(slope, with_fields=True)
            for experiment, field in fields.items():
                storage(model.field.direction)[:] = field
                functional: list[tuple[Terms | None, Array]] = [
                    *self._misfit_terms(experiment, curvature * data, False)
                ]
                if slope is None:
                    functional += [(terms, _ONE) for terms in model.field_curvatures]
                else:
                    functional += self._change_in_lagrangian(experiment, slope)
                sources.append(self._adjoint_source(experiment, functional))
                result += self._explicit(functional)
            solve = partial(model.system.solve, transpose=True)
            adjoints = solve(np.array(sources)) if len(sources) > 1 else map(solve, sources)
            result += at.through_equations(dict(zip(fields, zip(sources, adjoints, strict=True), strict=True)))
        return self._over_groups(model.unknowns.collect(result))

    def _change_in_lagrangian(self, experiment: int, slope: Array) -> list[tuple[Terms | None, Array]]:
        """The change along (δu, δm) of E − (λ, residual) + (reaction, boundary values), with the multipliers held."""
        assert self._first_order is not None
        model, (source, adjoint) = self.model, self._first_order[1][experiment]
        storage(model.multiplier)[:] = adjoint
        lagrangian = self._misfit_terms(experiment, slope, with_fields=True)
        lagrangian += [(terms, -weights) for terms, weights in model.lagrangian.of(experiment)]
        if self.linearisation.D is not None:
            reaction = self.linearisation.reaction(source, adjoint)
            lagrangian += [(terms, reaction) for terms in model.system.fixed.terms]
        return [(terms.along([model.field, *model.unknowns]), weights) for terms, weights in lagrangian]
