"""J(m) = misfit + weight · P(m), and its value at one model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import chdtr, chdtrc

from fem_adjoint.errors import InputError, SolveError
from fem_adjoint.inversion.prior.joint import JointPrior, Priors
from fem_adjoint.inversion.vectors import Array


class Cost:
    """With t = residual / sigma, a datum costs t². Beyond |t| = ``huber`` it costs 2 huber |t| − huber² instead."""

    def __init__(self, model: Any, priors: Priors | None, huber: float | None) -> None:
        check_positive("huber", huber)
        self.model, self.huber = model, huber
        self.prior = JointPrior(model, priors)
        self.vectors = self.prior.vectors
        self.rows = np.flatnonzero(model.data.weights > 0)  # the data that have values
        self.root_weights = np.sqrt(model.data.weights[self.rows])

    def misfit(self, residuals: Array) -> float:
        """Of the residuals of ``rows``."""
        size = np.abs(residuals * self.root_weights)
        inner = size if self.huber is None else np.minimum(size, self.huber)
        return self.vectors.number(inner @ (2 * size - inner))

    def fit(self, residuals: Array) -> float:
        """The mean of t², which a target for chi2 is compared with.

        Under a robust misfit an outlier counts as huber², or no weight could meet the target but by fitting it.
        The result is scaled to be 1 for Gaussian errors (Huber's "proposal 2").
        """
        squares = (residuals * self.root_weights) ** 2
        if self.huber is not None:
            most = self.huber**2
            squares = np.minimum(squares, most) / (chdtr(3, most) + most * chdtrc(1, most))
        return self.vectors.number(squares.mean())

    def at(self, m: Array | None) -> "Point":
        """Solve at m, or at the start. Raises SolveError where that cannot be done."""
        solution = self.model.solve(m)
        residuals = self.vectors.agree(solution.residuals[self.rows])
        misfit = self.misfit(residuals) + self.vectors.number(solution.field_misfit)
        if not np.isfinite(misfit):
            raise SolveError("the predicted data are not finite")
        return Point(self, self.prior.start.copy() if m is None else m, solution, residuals, misfit)


@dataclass(frozen=True, eq=False)
class Point:
    """One solved model. A slope is half a gradient and a curvature half a Hessian, as E has no factor ½."""

    cost: Cost
    m: Array
    solution: Any
    residuals: Array  # of cost.rows
    misfit: float  # E, or its robust form

    def value(self, weight: float) -> float:
        return self.misfit + weight * self.cost.prior.value(self.m)

    def slope(self, weight: float) -> Array:
        return self.data_slope + weight * self.cost.prior.slope(self.m)

    @cached_property
    def fit(self) -> float:
        return self.cost.fit(self.residuals)

    @cached_property
    def weights(self) -> Array:
        """W: 1/sigma², less for a datum that the robust misfit takes for an outlier."""
        weights, huber = self.cost.root_weights**2, self.cost.huber
        if huber is None:
            return weights
        return weights * huber / np.maximum(np.abs(self.residuals * self.cost.root_weights), huber)

    @cached_property
    def data_slope(self) -> Array:
        return self.cost.vectors.agree(self.solution.gradient(self.spread(-2 * self.weights * self.residuals)) / 2)

    def gauss_newton(self, direction: Array) -> Array:
        """Gᵀ W G v, with any field misfit's part."""
        return self.cost.vectors.agree(self.solution.gauss_newton_action(direction, self.spread(2 * self.weights)) / 2)

    def newton(self, direction: Array) -> Array:
        """Half the exact Hessian of the misfit, times v."""
        inside = np.abs(self.residuals * self.cost.root_weights) <= (self.cost.huber or np.inf)
        slope, curvature = self.spread(-2 * self.weights * self.residuals), self.spread(2 * self.weights * inside)
        return self.cost.vectors.agree(self.solution.hessian_action(direction, slope, curvature) / 2)

    def spread(self, values: Array) -> Array:
        """A data vector with these values in ``cost.rows``."""
        whole = np.zeros(self.cost.model.data.size)
        whole[self.cost.rows] = values
        return whole


def check_positive(name: str, value: Any) -> None:
    """None passes."""
    number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    if value is not None and not (number and 0 < value < np.inf):
        raise InputError(f"{name} must be a positive number, and is {value!r}")
