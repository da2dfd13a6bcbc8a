"""A forward map d(m), and its state at one m. Neither knows the observed values or their errors.

Model vectors hold this rank's entries, and data vectors are whole. Every method is collective.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import NoReturn, cast

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from fem_adjoint.errors import NotOfferedError
from fem_adjoint.forms.layout import Array
from fem_adjoint.forward.problem import Problem
from fem_adjoint.observations.data import DataSet

Rows = NDArray[np.intp]
Blocks = Iterator[tuple[Rows, Array]]
# The second derivative of a misfit by the data, as its action on a change in them.
Curvature = Callable[[Array], Array]


class Fields:
    """The functions on the mesh that a state can give; ``Solution`` describes them. An engine has those it defines."""

    def _lacks(self, what: str, engine: str) -> NoReturn:
        raise NotOfferedError(f"this model has no {what}; {engine} has")

    @property
    def field(self) -> fem.Function:
        return self.source_field(0)

    def source_field(self, source: int) -> fem.Function:
        self._lacks("source_field", "a steady one")

    def adjoint_field(self, row: int | None, slope: Array) -> fem.Function:
        self._lacks("adjoint_field", "a steady or a constrained one")

    def green_function(self, point: ArrayLike, adjoint: bool, component: int | None) -> fem.Function:
        self._lacks("Green function", "a steady one with an inverse")

    def field_tangent(self, direction: Array, source: int) -> fem.Function:
        self._lacks("field_tangent", "a steady or a constrained one")

    def snapshots(self, times: ArrayLike, source: int) -> list[fem.Function]:
        self._lacks("snapshots", "one in time")

    def multiplier(self, direction: Array | None) -> fem.Function:
        self._lacks("multiplier", "a constrained one")


class State(ABC):
    """``predicted`` is d(m). ``field_misfit`` is a functional of the field that goes with it, such as ∫ (e/σ)²."""

    def __init__(self, m: Array, predicted: Array, field_misfit: float, fields: Fields) -> None:
        self.m, self.predicted, self.field_misfit = m, predicted, field_misfit
        # A state that held itself would keep its arrays until Python next looked for cycles.
        self._fields = None if cast(object, fields) is self else fields

    @property
    def fields(self) -> Fields:
        return cast(Fields, self) if self._fields is None else self._fields

    @abstractmethod
    def tangent(self, direction: Array) -> Array:
        """G v."""

    @abstractmethod
    def adjoint(self, weights: Array, with_fields: bool = False) -> Array:
        """Gᵀ weights, plus the gradient of the field misfit if asked."""

    @abstractmethod
    def kernel_blocks(self, rows: Rows, kept: bool = False) -> Blocks:
        """This group's share of these rows of G, as (places in ``rows``, block).

        ``kept`` says that the caller has room for them all, so that blocks may be of any length.
        """

    @abstractmethod
    def second_order(self, direction: Array, curvature: Curvature, weights: Array | None) -> Array:
        """Gᵀ curvature(G v), plus the change along v in ``adjoint(weights, with_fields=True)``.

        With no weights it is the Gauss-Newton action, of the field misfit too.
        """


class ForwardMap(ABC):
    """``problem`` is its engine's; for a map made of several, that of the first."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.unknowns = problem, problem.unknowns

    @abstractmethod
    def solve(self, m: Array | None) -> State:
        """At m, or at the values that the unknowns hold; the equation's own field is then set too."""

    def with_observations(self, observations: Sequence[DataSet]) -> "ForwardMap":
        """The map to other data, which shares this one's factorisations."""
        return type(self)(self.problem.observing(observations))

    def perturbations(self) -> AbstractContextManager[object]:
        """Inside, m may move at random, even where that upsets a condition such as the balance of sources."""
        return self.problem.perturbations()
