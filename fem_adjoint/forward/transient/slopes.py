"""How the operators, the stations and the inputs depend on m, and sums of that over a run."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol, cast

import numpy as np

from fem_adjoint.forms.layout import Array
from fem_adjoint.forward.transient.forcing import Forcing
from fem_adjoint.forward.transient.order import RowOrder
from fem_adjoint.forward.transient.tensors import Tensor
from fem_adjoint.solvers.schemes import Scheme, Timeline
from fem_adjoint.solvers.stepping import Product


class OperatorSlope(Protocol):
    """∂A/∂m for one operator, which is linear in some values that depend on m."""

    def zeros(self) -> Array:
        """A sum for each value."""

    def subtract(self, sums: Array, adjoint: Array, window: Array, scheme: Scheme, order: int, first: int) -> None:
        """Take from each sum what multiplies its value in (λ, A ∂ⁿu/∂tⁿ), over the rows of a forward window."""

    def pull(self, sums: Array) -> Array:
        """The derivative by the local m of the values' inner product with the sums."""

    def change(self, change: Array) -> Product:
        """The operator's change along a local model vector, which the unknowns hold as their direction."""


@dataclass(frozen=True)
class Slopes:
    """∂Aₙ/∂m for the operator on each time derivative, ∂H/∂m, and the inputs that depend on m."""

    operators: Mapping[int, OperatorSlope]
    stations: Tensor | None
    forcings: list[Forcing]

    @property
    def need_field(self) -> bool:
        return bool(self.operators) or self.stations is not None


class Correlation:
    """Σ over rows and shots of (λ, ∂f/∂m) − (λ, ∂𝒰/∂m u) + (w, ∂H/∂m u), built up a window at a time."""

    def __init__(self, slopes: Slopes, scheme: Timeline, size: int, order: RowOrder) -> None:
        self._slopes, self._scheme, self._direct, self._order = slopes, scheme, np.zeros(size), order
        tensors = [*slopes.operators.values(), *([slopes.stations] if slopes.stations else [])]
        self._sums = {tensor: tensor.zeros() for tensor in tensors}

    def add(self, local: Array | float) -> None:
        self._direct += local

    def add_inputs(self, adjoint: Array, first: int, shot: int) -> None:
        for forcing in self._slopes.forcings:
            self._direct += forcing.pull(adjoint, first, shot)

    def add_field(self, adjoint: Array, weights: Array, window: Array, first: int) -> None:
        """``adjoint`` and the stations' ``weights`` are for the rows of the forward ``window`` of u."""
        for order, tensor in self._slopes.operators.items():
            tensor.subtract(self._sums[tensor], adjoint, window, cast(Scheme, self._scheme), order, first)
        if (stations := self._slopes.stations) is not None:
            fields = self._order.local(window[self._scheme.depth :], stations.support)
            self._sums[stations] += stations.correlate(weights, fields)

    def total(self) -> Array:
        """A local model vector."""
        return sum((tensor.pull(sums) for tensor, sums in self._sums.items()), self._direct)
