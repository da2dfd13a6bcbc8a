"""Time schemes, as the weights that make each time derivative from three successive fields.

A run is an array of *rows*: row 0 is u̇ at t = 0, and row k + 1 is u after k steps. Row k ≥ 2 solves

    Σₙ Aₙ (wₙ[k] · rows k − 2, k − 1, k) = w₀[k] · (f at the times of those rows)

where Aₙ acts on the n-th derivative. A forward *window* is a run of rows after the two that precede it, and a backward
window is a run of rows before the two that follow it.
"""

import numpy as np
import scipy.sparse as sparse

from fem_adjoint.forms.layout import Array

_NEWMARK_BETA = {"explicit": 0.0, "implicit": 0.25}
_THETA = {"backward-euler": 1.0, "crank-nicolson": 0.5}


def _stencils(name: str, step: float) -> dict[int, Array]:
    """For each derivative, the weights of the first step and of every later one. They agree on the newest field."""
    if name in _THETA:
        return {0: np.array([[0, 1 - _THETA[name], _THETA[name]]] * 2), 1: np.array([[0, -1, 1]] * 2) / step}
    beta = _NEWMARK_BETA[name]
    # The first step takes the later half of each centred stencil, which keeps the second order.
    return {
        0: np.array([[0, 0.5 - beta, beta], [beta, 1 - 2 * beta, beta]]),
        1: np.array([[0, -1, 1], [-1, 0, 1]]) / (2 * step),
        2: np.array([[-step, -1, 1], [1, -2, 1]]) / step**2,
    }


class Scheme:
    """``steps`` equal steps from 0 to ``end``. ``weights[n]`` is shaped (rows, 3)."""

    def __init__(self, name: str, end: float, steps: int) -> None:
        self.name, self.steps, self.step, self.rows = name, steps, end / steps, steps + 2
        self.times = np.linspace(0, end, steps + 1)
        self.stencils = _stencils(name, self.step)
        self.weights = {
            order: np.vstack([np.zeros((2, 3)), first, np.tile(later, (steps - 1, 1))])
            for order, (first, later) in self.stencils.items()
        }
        # Column k + 2 is row k, so that windows need no special case at either end.
        self._matrices = {
            order: sparse.diags_array(
                [np.pad(weights[:, j], (0, 2 - j)) for j in range(3)], offsets=[0, 1, 2], format="csr"
            )
            for order, weights in self.weights.items()
        }

    def derivative(self, order: int, window: Array, first: int) -> Array:
        """A time derivative in the equation of each row of a forward window, which starts at row ``first``."""
        last = first + len(window) - 2
        return self._matrices[order][first:last, first : last + 2] @ window

    def transposed(self, order: int, window: Array, first: int) -> Array:
        """The transpose of ``derivative``, for each row of a backward window."""
        last = first + len(window) - 2
        return self._matrices[order][first : last + 2, first + 2 : last + 2].T @ window

    @property
    def load_weights(self) -> sparse.csr_array:
        """How a load at each time enters each row, shaped (rows, times)."""
        return self._matrices[0][: self.rows, 3:]

    @property
    def value_weights(self) -> sparse.csr_array:
        """Which row holds each time, shaped (rows, times)."""
        return sparse.eye_array(self.rows, self.steps + 1, k=-1, format="csr")
