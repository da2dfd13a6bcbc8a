"""Design problems: the least of a functional, within bounds and limits.

SciPy's L-BFGS-B keeps the bounds. Around it, the method of multipliers (an augmented Lagrangian) keeps the limits. So
an evaluation is one solve and one adjoint solve however many limits there are, and no dense matrix is formed.
"""

import logging
import os
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from fem_adjoint.arguments import checked
from fem_adjoint.errors import InputError, SolveError
from fem_adjoint.inversion.cost import Cost, Point, check_positive
from fem_adjoint.inversion.limits import Limit, constraint
from fem_adjoint.inversion.optimisers.failed_solve import turn_back
from fem_adjoint.inversion.prior.joint import Priors
from fem_adjoint.inversion.restart import RestartFile, check_resume, problem_of
from fem_adjoint.inversion.vectors import Array
from fem_adjoint.model import Model, Solution
from fem_adjoint.values import real_numbers

log = logging.getLogger("fem_adjoint")
STIFFNESS = (30.0, 1e9)  # of the limits' penalty at first and at most, where cost and limits have unit gradients
ROUNDS = 100


@dataclass(frozen=True, eq=False)
class Design:
    """What ``minimise`` found.

    Attributes:
        m: the design, as a model vector; ``solution`` is the model solved there, and ``cost`` its cost.
        limits: for each limit, its values at the design.
        multipliers: for each limit, how fast the least cost falls as its ends rise; 0 where neither is reached.
        reason: why it did not converge; empty if it did.
        history: for the start and each iteration, its iteration, cost and violation (the worst, as a fraction).
    """

    m: Array = field(repr=False)
    solution: Solution = field(repr=False)
    cost: float
    converged: bool
    reason: str
    iterations: int
    limits: list[Array] = field(repr=False)
    multipliers: list[Array] = field(repr=False)
    history: list[dict[str, float]] = field(repr=False)


@checked
def minimise(
    model: Model,
    objective: str | Mapping[str, Any] | None = None,
    priors: Priors | None = None,
    limits: Limit | Sequence[Limit] = (),
    *,
    max_iterations: int = 2000,
    tolerance: float = 1e-4,
    restart: str | os.PathLike[str] | None = None,
    resume: bool = False,
) -> Design:
    """Minimise objective + E + Σ priors, starting from the unknowns' values, which are left as they were. Collective.

    Args:
        model: the equation, its unknowns and its data.
        objective: the name of a data set, for the sum of its predicted values; or a dictionary from names to factors,
            each one number or one for each value. A negative factor maximises. Data with values add their misfit E.
        priors: as for ``invert``. ``Bounds`` hold at every design tried.
        limits: constraints, which hold at the end. The start need not meet them.
        max_iterations: of L-BFGS-B, in all.
        tolerance: stop when bounds and limits balance the cost's gradient to within this fraction of it, and each
            limit is met to a hundredth of this fraction.
        restart: a file to which the state is saved at each iteration.
        resume: whether to continue from that file. L-BFGS-B then learns the curvature afresh.

    Returns:
        The design, with ``converged`` and ``reason``.

    Raises:
        InputError: If there is nothing to minimise, a limit or its slope is not finite, or the restart file belongs
            to another problem.
    """
    check_positive("tolerance", tolerance)
    if not (isinstance(max_iterations, int | np.integer) and max_iterations >= 0):
        raise InputError(f"max_iterations must be a whole number of at least 0, and is {max_iterations!r}")
    check_resume(restart, resume)
    cost = Cost(model, priors, None)
    factors = _factors(model, objective)
    if not (factors.any() or len(cost.rows) or model.data.has_field_misfit or cost.prior.has_terms):
        raise InputError(f"there is nothing to minimise; name a data set as the objective: {list(model.data.sets)}")
    search = _Search(cost, factors, list(limits) if isinstance(limits, Sequence) else [limits], max_iterations)
    if restart is not None:
        search.keep_in(restart, resume)
    if reason := search.run(tolerance):
        log.warning("the design did not converge: %s", reason)
    point, parts = search.point, search.parts
    values, multipliers = ([each[part] for part in parts] for each in (search.values(point), search.multipliers))
    count = len(search.history) - 1
    return Design(
        point.m, point.solution, search.value(point), not reason, reason, count, values, multipliers, search.history
    )


def _factors(model: Model, objective: str | Mapping[str, Any] | None) -> Array:
    """∂objective/∂d."""
    factors, named = np.zeros(model.data.size), {objective: 1.0} if isinstance(objective, str) else objective
    if not isinstance(named, Mapping | None) or not all(isinstance(name, str) for name in named or ()):
        raise InputError(
            "the objective is the name of a data set, or a dictionary of factors by name; give a form as IntegralData"
        )
    for name, given in (named or {}).items():
        rows, values = model.data.rows(name), real_numbers(given, f"the objective's factor on {name!r}")
        if values.shape not in ((), rows.shape) or not np.isfinite(values).all():
            raise InputError(f"the objective's factor on {name!r} must be one finite number, or one for each value")
        factors[rows] = values
    return factors


class _Round(NamedTuple):
    stiffness: float
    goal: float  # for the imbalance
    missed: float = np.inf  # by how much the last round missed the limits


class _Search:
    """Each round rescales the problem, minimises the augmented Lagrangian, and updates the multipliers.

    L-BFGS-B sees x = m / unit, whose length is the root mean square of m over its range. So neither the mesh nor the
    units change the steps. Every rank runs it on the whole of x.
    """

    def __init__(self, cost: Cost, factors: Array, limits: list[Limit], most: int) -> None:
        self._cost, self._factors, self._most, self._vectors = cost, factors, most, cost.vectors
        self._constraints = [constraint(cost, limit, number) for number, limit in enumerate(limits)]
        ends = np.cumsum([0, *(len(each.low) for each in self._constraints)])
        self.parts = [slice(*pair) for pair in zip(ends, ends[1:], strict=False)]
        self._low, self._high = (
            np.concatenate([[], *(getattr(c, end) for c in self._constraints)]) for end in ("low", "high")
        )
        self.point, self.multipliers, self.history = cost.at(None), np.zeros(ends[-1]), list[dict[str, float]]()
        self._first_gradient, self._magnitudes = self._gradient(self.point, self.multipliers), np.zeros(ends[-1])
        self._round = _Round(STIFFNESS[0], 1e-2 if limits else 0.0)
        self._file: RestartFile | None = None

    def keep_in(self, path: str | os.PathLike[str], resume: bool) -> None:
        """Save to this restart file from now on."""
        stated = {"the objective": self._factors, "the limits": np.append(self._low, self._high)}
        problem = problem_of(self._cost, None, "") | {name: str(zlib.crc32(each.data)) for name, each in stated.items()}
        self._file = file = RestartFile(path, self._cost.model, problem)
        if resume and not file.exists():
            log.warning("there is no restart file at %s, so the design starts from the beginning", file.path)
        elif resume:
            m, saved = file.load()
            self.point, self.history, self._round = self._cost.at(m), saved["history"], _Round(**saved["round"])
            self.multipliers, self._magnitudes = np.array(saved["multipliers"]), np.array(saved["magnitudes"])
            now = np.append(self.values(self.point), self.value(self.point))
            sizes = np.append(self._magnitudes, abs(self.history[0]["cost"])) + np.abs(now)
            if (np.abs(now - saved["values"]) > 1e-6 * sizes).any():
                raise file.changed("the equation, the objective or a limit, which now give other values")
            log.info("resuming after iteration %d", len(self.history) - 1)

    def value(self, point: Point) -> float:
        return self._vectors.number(point.value(1.0) + self._factors @ point.solution.predicted)

    def values(self, point: Point) -> Array:
        return np.concatenate([[], *(each.values(point) for each in self._constraints)])

    def run(self, tolerance: float) -> str:
        """Why it did not converge; empty if it did."""
        self._rescale(self._round.stiffness)
        if not self.history:
            self._record(self.point)
        for _ in range(ROUNDS):
            iterations, (stiffness, goal, before) = len(self.history), self._round
            self._descend(goal := max(goal, tolerance / 2))
            pulls = self._pulls(self.values(self.point))
            # This is the violation, or how far a limit that was pulling has been left behind.
            missed = float(np.max(np.abs(pulls - self.multipliers) / self._springs / self._scales, initial=0.0))
            self.multipliers, imbalance = pulls, self._imbalance(self.point, self._gradient(self.point, pulls))
            met = missed <= tolerance / 100
            if met and imbalance <= tolerance:
                return ""
            if len(self.history) > self._most:
                return f"it reached the limit of {self._most} iterations"
            if met and goal <= tolerance and len(self.history) == iterations:
                return f"no step lowers the cost, though {imbalance:.1g} of its gradient is left; run the check"
            if not met and missed > before / 2:
                stiffness *= 10
            if stiffness > STIFFNESS[1]:
                break
            self._round = _Round(stiffness, goal / 4, missed)
            self._rescale(stiffness)
        violations = self._violations(self.point)
        worst = [
            each.label
            for each, part in zip(self._constraints, self.parts, strict=True)
            if violations[part].max() > tolerance / 100
        ]
        return (
            f"no design was found that meets {' and '.join(worst)}"
            if worst
            else f"it did not settle in {ROUNDS} rounds"
        )

    def _gradient(self, point: Point, multipliers: Array) -> Array:
        """Of the cost plus multipliers · limits."""
        by_model, by_data = 2 * self._cost.prior.slope(point.m), self._cost.noise.slope(point.residuals) + self._factors
        for each, part in zip(self._constraints, self.parts, strict=True):
            each.add_slope(point, multipliers[part], by_model, by_data)
        return self._vectors.agree(by_model + point.solution.gradient(by_data))

    def _pulls(self, values: Array) -> Array:
        """The multipliers that these values of the limits imply."""
        shifted = values + self.multipliers / self._springs
        return self._springs * (shifted - np.clip(shifted, self._low, self._high))

    def _violations(self, point: Point) -> Array:
        values = self.values(point)
        return np.abs(values - np.clip(values, self._low, self._high)) / self._scales

    def _imbalance(self, point: Point, gradient: Array) -> float:
        """The length in x of a step down the gradient, cut off at the bounds, where the cost's own gradient is 1."""
        prior = self._cost.prior
        step = np.clip(-gradient * self._unit**2 / self._steepness, prior.low - point.m, prior.high - point.m)
        return float(np.sqrt(self._vectors.sum((step / self._unit) ** 2)))

    def _rescale(self, stiffness: float) -> None:
        point, vectors = self.point, self._vectors
        gradient = self._gradient(point, np.zeros(len(self.multipliers)))
        self._unit = _units(point, self._first_gradient, abs(self.value(point)))
        now, first = (np.sqrt(vectors.sum((each * self._unit) ** 2)) for each in (gradient, self._first_gradient))
        # Where nothing holds the design back, the gradient vanishes.
        self._steepness = max(now, 0.01 * first) or 1.0
        sizes = np.hstack([np.zeros((2, 0)), *(each.sizes(point, self._unit) for each in self._constraints)])
        for each, part in zip(self._constraints, self.parts, strict=True):
            if not (np.isfinite(sizes[:, part]).all() and np.isfinite(each.values(point)).all()):
                raise InputError(f"{each.label} or its slope is not a finite number")
        self._magnitudes = np.maximum(self._magnitudes, sizes[1])
        # A violation is measured against the least of the limit's ends and of what m adds to it, zeros aside.
        slopes, known = np.sqrt(sizes[0]), np.abs([self._low, self._high, self._magnitudes])
        least = np.where(known > 1e-6 * self._magnitudes, known, np.inf).min(axis=0)
        self._scales = np.where(least < np.inf, least, np.where(slopes > 0, slopes, 1.0))
        self._springs = stiffness * self._steepness / np.maximum(slopes, np.where(slopes > 0, 0.0, self._scales)) ** 2

    def _descend(self, goal: float) -> None:
        """Lower the augmented Lagrangian until ``_imbalance`` is at most the goal."""
        prior, unknowns, vectors, origin = self._cost.prior, self._cost.model.unknowns, self._vectors, self.point.m

        def whole(values: Array) -> Array:
            return vectors.agree(unknowns.gather(values))

        def lagrangian(point: Point) -> tuple[Point, float, Array]:
            pulls = self._pulls(self.values(point))
            value, gradient = self.value(point) + np.sum(pulls**2 / self._springs) / 2, self._gradient(point, pulls)
            if not np.isfinite(value + vectors.sum(gradient)):
                raise SolveError("a limit or its slope is not a finite number")
            return point, float(value), gradient

        first = accepted = latest = lagrangian(self.point)
        low, high = ((end - origin) / self._unit for end in (prior.low, prior.high))

        def evaluate(x: Array) -> tuple[float, Array]:
            nonlocal latest
            own = x[unknowns.indices]
            m = np.clip(origin + own * self._unit, prior.low, prior.high)
            m = np.where(own <= low, prior.low, np.where(own >= high, prior.high, m))
            try:
                latest = lagrangian(self._cost.at(m)) if vectors.any(m != latest[0].m) else latest
                value, gradient = latest[1:]
            except SolveError as error:
                log.info("shortening a trial step: %s", error)
                value, gradient = turn_back(*accepted[1:], vectors.dot(accepted[2], m - accepted[0].m))
            return (value - first[1]) / self._steepness, whole(gradient * self._unit) / self._steepness

        def done() -> bool:
            return len(self.history) > self._most or self._imbalance(accepted[0], accepted[2]) <= goal

        def accept(_: Array) -> None:
            nonlocal accepted
            if not latest[1] < accepted[1]:
                raise StopIteration
            accepted = latest
            self._record(accepted[0])
            if done():
                raise StopIteration

        if not done():
            scipy.optimize.minimize(
                evaluate,
                np.zeros(unknowns.size),
                jac=True,
                method="L-BFGS-B",
                bounds=scipy.optimize.Bounds(whole(low), whole(high)),
                callback=accept,
                options={"maxcor": 30, "ftol": 0.0, "gtol": 0.0, "maxiter": 2**30, "maxfun": 2**30},
            )

    def _record(self, point: Point) -> None:
        self.point, violation = point, float(self._violations(point).max(initial=0.0))
        self.history.append({"iteration": len(self.history), "cost": self.value(point), "violation": violation})
        log.info("iteration %(iteration)3d  cost %(cost).6e  violation %(violation).1e", self.history[-1])
        if self._file is not None:
            values = np.append(self.values(point), self.value(point))
            arrays = {"multipliers": self.multipliers, "magnitudes": self._magnitudes, "values": values}
            state = {name: self._vectors.agree(each).tolist() for name, each in arrays.items()}
            self._file.save(point.m, state | {"history": self.history, "round": self._round._asdict()})


def _units(point: Point, gradient: Array, cost: float) -> Array:
    """For each entry, its unknown's range over the root of the entry's share of the volume.

    The range is the width of the bounds. With none, it is the change along the gradient whose curvature alone costs as
    much as the design does, or else the size of m.
    """
    prior, vectors, units = point.cost.prior, point.cost.vectors, np.ones(len(point.m))
    for block, part in prior.members:
        for chosen in block.scale_sets():
            own = np.arange(len(units))[part][chosen]
            shares = block.volumes[chosen] / vectors.sum(block.volumes[chosen])
            width, size = (np.sqrt(vectors.dot(shares, each[own] ** 2)) for each in (prior.high - prior.low, point.m))
            direction = np.zeros(len(units))
            direction[own] = gradient[own] / shares
            unbounded = width == np.inf
            curvature = unbounded and point.curvature(direction) + vectors.dot(direction, prior.precision(direction))
            reach = np.sqrt(cost * vectors.dot(shares, direction[own] ** 2) / curvature) if curvature > 0 else 0.0
            units[own] = (((reach or size) if unbounded else width) or 1.0) / np.sqrt(shares)
    return units
