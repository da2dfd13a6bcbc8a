"""Data that are the logarithms of what an engine predicts, by the chain rule alone."""

from typing import Any

import numpy as np

from fem_adjoint.errors import InputError
from fem_adjoint.forms.layout import Array
from fem_adjoint.sensitivity.solution import Blocks, Rows, Solution


def with_logarithms(plain: Solution) -> Solution:
    """The solution with ln d in place of d in the rows that ask for it."""
    return LogarithmicSolution(plain) if plain.model.data.logarithmic.any() else plain


class LogarithmicSolution(Solution):
    """``plain`` is the engine's own solution, which also answers for fields and whatever else is not about data."""

    def __init__(self, plain: Solution) -> None:
        self.plain, data = plain, plain.model.data
        self._rows = data.logarithmic
        argument = np.where(self._rows, plain.predicted, 1.0)
        for row in np.flatnonzero(argument <= 0)[:1]:
            raise InputError(
                f"{data.label(int(row))} is predicted as zero, or with the other sign "
                "than was observed, so it cannot be fitted in the logarithm"
            )
        self._factor = 1 / argument
        predicted = np.where(self._rows, np.log(argument), plain.predicted)
        super().__init__(plain.model, plain.m, predicted, plain.field_misfit)

    def __getattr__(self, name: str) -> Any:
        if name == "plain":
            raise AttributeError(name)
        return getattr(self.plain, name)

    @property
    def field(self) -> Any:
        return self.plain.field

    def _tangent(self, direction: Array) -> Array:
        return self._factor * self.plain._tangent(direction)

    def _pull_back(self, weights: Array, with_fields: bool) -> Array:
        return self.plain._pull_back(self._factor * weights, with_fields)

    def _kernel_blocks(self, rows: Rows) -> Blocks:
        for places, block in self.plain._kernel_blocks(rows):
            block *= self._factor[rows[places], None]
            yield places, block

    def _second_order(self, direction: Array, curvature: Array, slope: Array | None) -> Array:
        if slope is None:
            return self.plain._second_order(direction, self._factor**2 * curvature, None)
        # The logarithm's own second derivative is −1/d².
        curvature = self._factor**2 * (curvature - self._rows * slope)
        return self.plain._second_order(direction, curvature, self._factor * slope)
