"""J(m) = misfit + weight · P(m), and its value at one model."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from fem_adjoint.errors import InputError, SolveError
from fem_adjoint.inversion.prior.joint import JointPrior, Priors
from fem_adjoint.inversion.vectors import Array
from fem_adjoint.model import Model


class Cost:
    """The noise on a model, plus the priors. ``huber`` makes the misfit robust."""

    def __init__(self, model: Model, priors: Priors | None, huber: float | None) -> None:
        check_positive("huber", huber)
        self.model, self.noise = model, model.data.noise.robust(huber)
        self.prior = JointPrior(model, priors)
        self.vectors, self.rows = self.prior.vectors, self.noise.rows

    def at(self, m: Array | None) -> "Point":
        """Solve at m, or at the start. Raises SolveError where that cannot be done."""
        if m is not None and (reason := self.prior.undefined(m)):
            raise SolveError(reason)
        solution = self.model.solve(m)
        residuals = self.vectors.agree(self.noise.whiten(solution.residuals))
        misfit = self.vectors.number(self.noise.misfit(residuals) + solution.field_misfit)
        if not np.isfinite(misfit):
            raise SolveError("the predicted data are not finite")
        return Point(self, self.prior.start.copy() if m is None else m, solution, residuals, misfit)


@dataclass(frozen=True, eq=False)
class Point:
    """One solved model. A slope is half a gradient and a curvature half a Hessian, as E has no factor ½.

    W is the inverse covariance of the data, with ``weights`` on the whitened ones.
    """

    cost: Cost
    m: Array
    solution: Any
    residuals: Array  # whitened
    misfit: float  # E, or its robust form

    def value(self, weight: float) -> float:
        return self.misfit + weight * self.cost.prior.value(self.m)

    def slope(self, weight: float) -> Array:
        return self.data_slope + weight * self.cost.prior.slope(self.m)

    @cached_property
    def fit(self) -> float:
        return self.fit_after(0.0)

    def fit_after(self, change: Array | float) -> float:
        """The fit once the whitened data have changed by this."""
        return self.cost.vectors.number(self.cost.noise.fit(self.residuals - change))

    @cached_property
    def weights(self) -> Array:
        return self.cost.noise.weights(self.residuals)

    @cached_property
    def data_slope(self) -> Array:
        return self.cost.vectors.agree(self.solution.gradient(self.cost.noise.slope(self.residuals)) / 2)

    def tangent(self, direction: Array) -> Array:
        """G v, whitened."""
        return self.cost.noise.whiten(self.solution.tangent(direction))

    def gauss_newton(self, direction: Array) -> Array:
        """Gᵀ W G v, with any field misfit's part."""
        curvature = partial(self.cost.noise.curvature, weights=self.weights)
        return self.cost.vectors.agree(self.solution.gauss_newton_action(direction, curvature) / 2)

    def curvature(self, direction: Array) -> float:
        """vᵀ Gᵀ W G v, which takes no adjoint solve unless a whole field is observed."""
        if self.cost.model.data.has_field_misfit:
            return self.cost.vectors.dot(direction, self.gauss_newton(direction))
        return self.cost.vectors.number(float(self.weights @ self.tangent(direction) ** 2))

    def newton(self, direction: Array) -> Array:
        """Half the exact Hessian of the misfit, times v. An outlier's cost is linear."""
        noise = self.cost.noise
        slope, curvature = noise.slope(self.residuals), partial(noise.curvature, weights=self.weights == 1)
        return self.cost.vectors.agree(self.solution.hessian_action(direction, slope, curvature) / 2)


def check_positive(name: str, value: Any) -> None:
    """None passes."""
    number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    if value is not None and not (number and 0 < value < np.inf):
        raise InputError(f"{name} must be a positive number, and is {value!r}")
