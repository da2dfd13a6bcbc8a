"""What the transient engine needs of an equation: M ü + C u̇ + K u = f, with M, C and K constant in time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from fem_adjoint.equations.boundary import Inflow
from fem_adjoint.equations.coefficients import as_coefficient
from fem_adjoint.equations.equation import Equation, Sensitivity
from fem_adjoint.equations.loads import Load
from fem_adjoint.equations.quadrature import lumped_measure, measure_for
from fem_adjoint.equations.series import TimeSeries
from fem_adjoint.equations.sources import PointSources
from fem_adjoint.errors import InputError
from fem_adjoint.forms.calculus import add, derivative, is_zero, terminals
from fem_adjoint.forms.measures import check_measures


@dataclass(frozen=True, eq=False)
class Term:
    """The forms that act on one time derivative of u. ``lumped`` says that their matrix is diagonal."""

    operator: Any
    adjoint: Any
    sensitivities: list[Sensitivity]
    lumped: bool

    def sensitivity(self, symbol: Any, direction: Any, field: Any, adjoint: Any) -> Any | None:
        """The change in (``adjoint``, the operator on ``field``) as ``symbol`` moves along ``direction``."""
        changes = ((each, derivative(each.coefficient, symbol, direction)) for each in self.sensitivities)
        return add(each.form(change, field, adjoint) for each, change in changes if change is not None)


class Transient(Equation):
    """``terms[n]`` acts on the n-th time derivative. ``starts[n]`` is that derivative at t = 0, where it is not zero.

    ``time`` is the constant that stands for t in ``loads``, boundary values and the strengths of point sources.
    """

    engine = "transient"

    def __init__(
        self,
        space: Any,
        time: Any,
        end: float,
        step: float | None,
        scheme: str,
        bcs: Sequence[Any],
        sources: Sequence[PointSources] | PointSources,
    ) -> None:
        if space.value_shape or space.ufl_element().discontinuous:
            raise InputError(f"{type(self).__name__} needs a continuous scalar space")
        if not isinstance(time, fem.Constant) or time.ufl_shape:
            raise InputError("time must be a scalar dolfinx Constant, which stands for t in the sources")
        for name, span in (("end", end), ("step", end if step is None else step)):
            if not isinstance(span, int | float | np.number) or not 0 < span < np.inf:
                raise InputError(f"the {name} of time must be a positive number, not {span!r}")
        super().__init__(fem.Function(space, name="u"), [each for each in bcs if not isinstance(each, Inflow)], sources)
        self.time, self.end, self.step, self.scheme = time, float(end), step, scheme
        self.terms: dict[int, Term] = {}
        self.loads: list[Load] = []
        self.starts: dict[int, Any] = {}
        for each in self.sources:
            self.require_steady("a source's position", each.position)
        for condition in bcs:
            if isinstance(condition, Inflow):
                self._supply("inflow", condition.inflow, condition.measure)

    def changes_in_time(self, expression: Any) -> bool:
        return any(symbol is self.time or isinstance(symbol, TimeSeries) for symbol in terminals(expression))

    def require_steady(self, name: str, expression: Any) -> None:
        if self.changes_in_time(expression):
            raise InputError(f"{name} cannot change in time; only sources and boundary data can")

    def _add(self, order: int, term: Term) -> None:
        check_measures(term.operator)
        for each in term.sensitivities:
            self.require_steady(each.name, each.coefficient)
            self.coefficients.setdefault(each.name, each.coefficient)
        self.sensitivities += term.sensitivities
        if other := self.terms.get(order):
            forms = other.operator + term.operator, other.adjoint + term.adjoint
            term = Term(*forms, other.sensitivities + term.sensitivities, other.lumped and term.lumped)
        self.terms[order] = term

    def _mass(self, order: int, name: str, factor: Any, lumped: bool, measure: Any = None) -> None:
        """``factor`` times a time derivative of u: its operator, its adjoint and its sensitivity."""
        u, lam, v = self.trial, self.trial, self.test
        dx = self._nodal(measure) if lumped else measure_for(factor * u * v, self.space, measure)
        sensitivity = Sensitivity(name, factor, lambda change, u, lam: change * u * lam * dx)
        self._add(order, Term(factor * u * v * dx, factor * lam * v * dx, [sensitivity], lumped))

    def _nodal(self, measure: Any) -> Any:
        if measure is not None and self.mesh.topology.dim == 1:
            return measure  # The end of an interval is a node already.
        return lumped_measure(self.space, measure)

    def _supply(self, name: str, amount: Any, measure: Any = None) -> None:
        if not is_zero(amount):
            amount = as_coefficient(self.mesh, name, amount)
            dx = measure_for(amount * self.test, self.space, measure)
            if dx.integral_type() != "cell" and dx.metadata()["quadrature_degree"] < 2:
                dx = dx.reconstruct(metadata={"quadrature_degree": 2})  # As in a compiled form; see forms/rules.py.
            check_measures(amount * self.test * dx)
            self.loads.append(Load(name, amount, dx))

    def _start(self, order: int, name: str, value: Any) -> None:
        if not is_zero(value):
            self.starts[order] = as_coefficient(self.mesh, name, value)


def chosen_scheme(scheme: str, choices: Sequence[str]) -> str:
    if scheme not in choices:
        raise InputError(f"the scheme must be {' or '.join(map(repr, choices))}, not {scheme!r}")
    return scheme
