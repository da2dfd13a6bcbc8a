"""The least of a quadratic within bounds."""

import numpy as np

from fem_adjoint.inversion.quadratic.base import Quadratic
from fem_adjoint.inversion.vectors import Array


def hold_pushed(quadratic: Quadratic) -> None:
    quadratic.prior.hold(quadratic.prior.pushed(quadratic.point.m, quadratic.slope()))


def bounded_step(quadratic: Quadratic, rounds: int) -> Array:
    """A step by the primal-dual active set method: hold what crosses a bound, release what pulls away from one.

    Simply cutting a step off at a bound would put a kink in a smooth field, at great cost under its prior. If the
    set has not settled in time, the result is the best step seen that descends; it may then cross bounds.
    """
    prior, vectors, m = quadratic.prior, quadratic.vectors, quadratic.point.m
    if not prior.bounded:
        return quadratic.minimise(np.zeros_like(m))
    low, high, slope = prior.low - m, prior.high - m, quadratic.slope()
    pushed = prior.pushed(m, slope)
    at_low = pushed & (low >= 0)
    at_high = pushed & ~at_low
    steps = []
    for _ in range(rounds):
        held = at_low | at_high
        prior.hold(held)
        step = quadratic.minimise(np.where(at_low, low, np.where(at_high, high, 0.0)))
        steps.append(step)
        after = quadratic.slope_after(step)
        next_low = np.where(held, at_low & (after > 0), step < low) | (low == high)
        next_high = np.where(held, at_high & (after < 0), step > high) & ~next_low
        if not vectors.any((next_low != at_low) | (next_high != at_high)):
            if quadratic.decrease(step) >= 0:
                return step
            break
        at_low, at_high = next_low, next_high
    clipped = [np.clip(step, low, high) for step in steps[-3:]]
    decreases = [quadratic.decrease(step) for step in clipped]
    # The first step is the projected Newton direction, along which a short enough step always descends.
    good = max(decreases) > 0.05 * quadratic.decrease(steps[0])
    return clipped[int(np.argmax(decreases))] if good else steps[0]
