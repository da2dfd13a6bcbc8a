"""The cost as a function of a plain array, for scipy.optimize and the like."""

import logging

import numpy as np

from fem_adjoint.arguments import checked
from fem_adjoint.errors import InputError, SolveError
from fem_adjoint.inversion.cost import Cost, Point
from fem_adjoint.inversion.optimisers.failed_solve import turn_back
from fem_adjoint.inversion.prior.joint import Priors
from fem_adjoint.inversion.vectors import Array
from fem_adjoint.model import Model
from fem_adjoint.values import real_numbers

log = logging.getLogger("fem_adjoint")


class Objective:
    """The cost J(x) = E + Σ priors and its gradient, for SciPy's optimisers.

    x is the whole model, in the order that does not depend on the ranks. Under MPI every rank runs the optimiser, and
    all see the same numbers::

        objective = fa.Objective(model, priors)
        result = scipy.optimize.minimize(objective, objective.start, jac=True, bounds=objective.bounds)
        m = objective.model_vector(result.x)

    Args:
        model: The model.
        priors: A prior, or a list of them, under the name of each unknown. An unknown that is left out has none.
        huber: Residuals beyond this many σ cost linearly, not quadratically.
        scaled: Whether x = (m − start) / scale, where each unknown's scale comes from the cost's curvature at the
            start. Use it for unknowns of unlike sizes.
    """

    @checked
    def __init__(
        self, model: Model, priors: Priors | None = None, *, huber: float | None = None, scaled: bool = False
    ) -> None:
        self._cost, self._unknowns = Cost(model, priors, huber), model.unknowns
        prior = self._cost.prior
        self._point = self._cost.at(None)
        self._best: tuple[Array, float, Array] | None = None
        self._origin = prior.start if scaled else np.zeros_like(prior.start)
        self._scale = _scales(self._point) if scaled else np.ones_like(prior.start)
        self.start, low, high = (
            self._whole((m - self._origin) / self._scale) for m in (prior.start, prior.low, prior.high)
        )
        self.bounds = np.column_stack([low, high]) if prior.bounded else None

    def model_vector(self, x: Array) -> Array:
        """Turn the optimiser's vector into a model vector.

        Args:
            x: The whole model, shape (n_unknowns,), scaled if the objective is.

        Returns:
            This rank's entries of m, shape (n_local,).
        """
        return self._origin + self._scale * self._local(x)

    def __call__(self, x: Array) -> tuple[float, Array]:
        """J and its gradient. Where the solve fails, a warning and values that make a line search step back."""
        try:
            point = self._at(x)
        except SolveError as error:
            if self._best is None:
                raise
            log.warning("turning the optimiser back from a model at which the solve fails: %s", error)
            where, value, gradient = self._best
            return turn_back(value, gradient, float(gradient @ (x - where)))
        value, gradient = point.value(1.0), self._whole(2 * point.slope(1.0) * self._scale)
        if self._best is None or value < self._best[1]:
            self._best = (np.array(x, dtype=np.float64), value, gradient.copy())
        return value, gradient

    def hessian_action(self, x: Array, direction: Array) -> Array:
        """The exact Hessian of J times a direction: SciPy's ``hessp``.

        Args:
            x: The whole model, shape (n_unknowns,), scaled if the objective is.
            direction: A change in x, shape (n_unknowns,).

        Returns:
            The product, shape (n_unknowns,).
        """
        point, change = self._at(x), self._scale * self._local(direction)
        return self._whole(2 * self._scale * (point.newton(change) + self._cost.prior.hessian(point.m, change)))

    def gauss_newton_action(self, x: Array, direction: Array) -> Array:
        """As ``hessian_action``, without the second derivatives of the data or any negative curvature of the priors.

        Args:
            x: The whole model, shape (n_unknowns,), scaled if the objective is.
            direction: A change in x, shape (n_unknowns,).

        Returns:
            The product, shape (n_unknowns,).
        """
        point, change = self._at(x), self._scale * self._local(direction)
        return self._whole(
            2 * self._scale * (point.gauss_newton(change) + self._cost.prior.convex_hessian(point.m, change))
        )

    def _at(self, x: Array) -> Point:
        m = self.model_vector(x)
        if self._cost.vectors.any(m != self._point.m):
            self._point = self._cost.at(m)
        return self._point

    def _local(self, x: Array) -> Array:
        if np.shape(x) != (self._unknowns.size,):
            raise InputError(f"the model has {self._unknowns.size} values, but the array has shape {np.shape(x)}")
        return real_numbers(x, "the array")[self._unknowns.indices]

    def _whole(self, values: Array) -> Array:
        return self._cost.vectors.agree(self._unknowns.gather(values))


def _scales(point: Point) -> Array:
    """For each unknown, the length of a step along its gradient that has unit curvature."""
    prior, vectors, slope = point.cost.prior, point.cost.vectors, point.slope(1.0)
    scales = np.ones(len(slope))
    for _, part in prior.members:
        step = np.zeros_like(slope)
        step[part] = slope[part] if vectors.any(slope[part]) else 1.0
        if (curvature := point.curvature(step) + vectors.dot(step, prior.precision(step))) > 0:
            scales[part] = np.sqrt(vectors.dot(step, step) / curvature)
    return scales
