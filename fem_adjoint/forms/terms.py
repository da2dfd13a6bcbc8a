"""Lists of numbers that depend on functions and constants, and their derivatives.

Integrals and point values share this interface, so that the engine treats a source, a datum, a boundary value and
the weak form alike. All results are local and unsummed over ranks.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sparse
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from fem_adjoint.domain.points import CellPoints
from fem_adjoint.errors import InputError
from fem_adjoint.forms.assemble import Integral
from fem_adjoint.forms.calculus import add, derivative, terminals
from fem_adjoint.forms.layout import Array
from fem_adjoint.forms.pointwise import PointExpression
from fem_adjoint.forms.symbols import PointValues, storage

Differentiate = Callable[[Any, Any, Any], Any]


class Variable:
    """A symbol to differentiate by, with ``direction``, a twin that holds a change in it."""

    def __init__(self, symbol: Expr) -> None:
        self.symbol = symbol
        self.width = len(storage(symbol))
        self.space: Any = None if isinstance(symbol, ufl.Constant) else symbol.function_space

    @cached_property
    def direction(self) -> Expr:
        if self.space is None:
            return fem.Constant(self.symbol.ufl_domain(), np.zeros(self.symbol.ufl_shape))
        if isinstance(self.symbol, PointValues):
            return PointValues(self.space.mesh, np.zeros(self.width))
        return fem.Function(self.space)

    def argument(self, number: int) -> Expr:
        """What a derivative is linear in. A constant has no space, so its direction runs through unit vectors."""
        return self._unit if self.space is None else ufl.Argument(self.space, number)

    def unit_steps(self) -> Iterator[None]:
        for unit in np.eye(self.width):
            storage(self._unit)[:] = unit
            yield

    @cached_property
    def _unit(self) -> fem.Constant:
        return fem.Constant(self.symbol.ufl_domain(), np.zeros(self.symbol.ufl_shape))


class Terms(ABC):
    """``count`` numbers, or linear functionals if the ``sources`` hold a test function.

    ``differentiate(source, symbol, direction)`` gives first derivatives: UFL's, unless they are written by hand.
    Methods that take a variable return None where nothing depends on it.
    """

    count: int

    def __init__(self, sources: Sequence[Expr | ufl.Form], differentiate: Differentiate = derivative) -> None:
        self.sources, self._differentiate = list(sources), differentiate
        self._derived: dict[Any, Self | None] = {}

    @abstractmethod
    def like(self, sources: Sequence[Any]) -> Self:
        """Other expressions over the same points or cells."""

    @abstractmethod
    def values(self) -> Array:
        """With no argument: the numbers, shaped (count,)."""

    @abstractmethod
    def rows(self) -> sparse.csr_array:
        """With one argument: shaped (count, its local size)."""

    @abstractmethod
    def matrix(self, weights: Array) -> sparse.csr_array:
        """With two arguments: the weighted sum of the terms."""

    def vector(self, weights: Array) -> Array:
        """With one argument: the weighted sum of the terms."""
        return weights @ self.rows()

    @property
    def symbols(self) -> list[Expr]:
        return terminals(*self.sources)

    def jacobian(self, variable: Variable) -> sparse.csr_array | None:
        """The derivative of each number, shaped (count, the variable's width)."""
        derived = self.by(variable, 0)
        if derived is None or variable.space is not None:
            return derived and derived.rows()
        return sparse.csr_array(np.column_stack([derived.values() for _ in variable.unit_steps()]))

    def gradient(self, variable: Variable, weights: Array) -> Array | None:
        """The derivative of the weighted sum of the numbers."""
        derived = self.by(variable, 0)
        if derived is None or variable.space is not None:
            return None if derived is None else derived.vector(weights)
        return np.array([weights @ derived.values() for _ in variable.unit_steps()])

    def mixed(self, variable: Variable, weights: Array) -> sparse.csr_array | None:
        """The derivative of the weighted sum of functionals, shaped (local test functions, the variable's width)."""
        derived = self.by(variable, 1)
        if derived is None or variable.space is not None:
            return derived and derived.matrix(weights)
        return sparse.csr_array(np.column_stack([derived.vector(weights) for _ in variable.unit_steps()]))

    def by(self, variable: Variable, number: int) -> Self | None:
        """The derivative, as terms that are linear in the variable's argument with this number."""
        return self._derive((variable, number), lambda: [(variable.symbol, variable.argument(number))])

    def along(self, variables: Sequence[Variable]) -> Self | None:
        """The change as all the variables move along their directions."""
        return self._derive(tuple(variables), lambda: [(each.symbol, each.direction) for each in variables])

    def _derive(self, key: Any, steps: Callable[[], list[tuple[Any, Any]]]) -> Self | None:
        if key not in self._derived:
            changes = [
                add(self._differentiate(source, symbol, direction) for symbol, direction in steps())
                for source in self.sources
            ]
            self._derived[key] = self.like(changes) if any(change is not None for change in changes) else None
        return self._derived[key]


class PointTerms(Terms):
    """One scalar expression at each of many points."""

    def __init__(self, expression: Expr, points: CellPoints) -> None:
        super().__init__([ufl.as_ufl(expression)])
        self.points, self.count = points, points.count

    @cached_property
    def _expression(self) -> PointExpression:
        return PointExpression(self.sources[0])

    def like(self, sources: Sequence[Any]) -> Self:
        return type(self)(sources[0], self.points)

    def values(self) -> Array:
        return self._expression.values(self.points)

    def rows(self) -> sparse.csr_array:
        return self._expression.rows(self.points)

    def matrix(self, weights: Array) -> sparse.csr_array:
        return self._expression.matrix(self.points, weights)


class IntegralTerms(Terms):
    """One form for each term; None stands for zero."""

    def __init__(self, forms: Sequence[ufl.Form], differentiate: Differentiate = derivative) -> None:
        super().__init__(forms, differentiate)
        self.count = len(forms)
        self._integrals = {i: Integral(form) for i, form in enumerate(forms) if form is not None}
        if any(isinstance(symbol, PointValues) for symbol in self.symbols):
            raise InputError("values per source can be used only in the strengths and positions of point sources")

    def like(self, sources: Sequence[Any]) -> Self:
        return type(self)(sources)

    def values(self) -> Array:
        return np.array([self._integrals[i].scalar() if i in self._integrals else 0.0 for i in range(self.count)])

    def rows(self) -> sparse.csr_array:
        rows = {i: sparse.csr_array(integral.vector()[None]) for i, integral in self._integrals.items()}
        zero = sparse.csr_array(next(iter(rows.values())).shape)
        return sparse.vstack([rows.get(i, zero) for i in range(self.count)], format="csr")

    def vector(self, weights: Array) -> Array:
        first, *others = (weights[i] * integral.vector() for i, integral in self._integrals.items())
        return sum(others, first)

    def matrix(self, weights: Array) -> sparse.csr_array:
        first, *others = (integral.matrix(weights[i]) for i, integral in self._integrals.items())
        return sum(others, first)
