"""Solves with a singular matrix whose null space is known on at least one side.

With N and W the null vectors of A and of Aᵀ, the answer to b is the x of

    A x + Z c = b,    Cᵀ x = 0

where C is the gauge, and the sink Z takes up the part of b that no x can give. With C = M N and Z = M W, for a mass
matrix M, that is the pseudo-inverse. Adding to one diagonal entry for each mode makes A regular and keeps it sparse,
and changes no answer to a balanced b except by a null vector.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sparse

from fem_adjoint.errors import InputError
from fem_adjoint.forms.layout import Array
from fem_adjoint.parallel import total

# The share of a source that may be out of balance, for the sake of quadrature.
IMBALANCE = 1e-6


class GaugedSolver:
    """``solver`` for a singular matrix. Modes, gauge and vectors are rows of owned entries; ``weigh`` applies M.

    ``conserves`` says whether the modes are those of Aᵀ. If so, or with ``balance``, the sink is M times the modes.
    """

    def __init__(
        self, solver: Any, modes: Array, weigh: Callable[[Array], Array], gauge: Array | None, balance: bool
    ) -> None:
        self.solver, self.comm, self.modes, self._weigh, self._balance = solver, solver.comm, modes, weigh, balance
        self._weighed = weigh(modes)
        self.gauge = self._weighed if gauge is None else gauge
        self.right = self.left = modes
        self.sink = self._weighed
        self._own_gauge, self._perturbing, self._frozen = gauge is not None, False, False
        self.conserves = False
        self._start = self.comm.exscan(modes.shape[1]) or 0
        overlap = self._dot(modes, self.gauge)
        lengths = np.sqrt(np.abs(overlap.diagonal()))
        if not (lengths > 0).all() or np.linalg.cond(overlap / np.outer(lengths, lengths)) > 1e13:
            raise InputError("the modes of the gauge must be finite and independent of each other where it integrates")
        self.pins = self._choose_pins()
        self._shift = np.zeros(modes.shape[1])

    @property
    def self_adjoint(self) -> bool:
        return self.solver.symmetric and not self._own_gauge

    def _dot(self, first: Array, second: Array) -> Array:
        return total(self.comm, first @ second.T)

    def _largest(self, rows: Array) -> Array:
        return np.max(self.comm.allgather(np.abs(rows).max(axis=1, initial=0)), axis=0)

    def _choose_pins(self) -> Array:
        """One unit vector for each mode, where both null spaces are large: elimination with pivoting."""
        sides = [side / self._largest(side)[:, None] for side in (self.right, self.left)]
        pins = np.zeros_like(self.modes)
        for pin in pins:
            score = np.linalg.norm(sides[0], axis=0) * np.linalg.norm(sides[1], axis=0)
            owner = int(np.argmax(self.comm.allgather(score.max(initial=-1))))
            if self.comm.rank == owner:
                pin[np.argmax(score)] = 1
            for side in sides:
                there = self._dot(side, pin)
                side -= np.outer(there, there @ side) / (there @ there)
        return pins

    def factorise(self, matrix: sparse.csr_array, diagonal: Array | None = None) -> None:
        """``diagonal`` is what to add at a pin, where the row's norm is not of the right sign or size."""
        norms = abs(matrix).sum(axis=1)
        self._factorise_pinned(matrix, norms if diagonal is None else diagonal)
        known = [self._annihilates(norms, transpose) for transpose in (False, True)]
        if not any(known):
            raise InputError(
                "the gauge's modes are in the null space of neither the operator nor its adjoint. If a boundary "
                "value, an open side, a transfer or a reaction already settles the field, give no gauge"
            )
        self.conserves = known[1]
        self._find_null_spaces(known)
        if not all(known) and self._largest((self.left * self.right)[:, self._shift != 0]).min() < 1e-3:
            # Strong advection makes a null vector so small in places that a pin there holds almost nothing.
            self.pins = self._choose_pins()
            self._factorise_pinned(matrix, norms if diagonal is None else diagonal)
            self._find_null_spaces(known)
        if not self._frozen:
            self.sink = self._weighed if self._balance or self.conserves else self._weigh(self.left)

    def _factorise_pinned(self, matrix: sparse.csr_array, diagonal: Array) -> None:
        self._shift = self.pins.sum(axis=0) * np.where(diagonal == 0, 1, diagonal)
        pinned = matrix.copy()
        for row in np.flatnonzero(self._shift):
            pinned[row, self._start + row] += self._shift[row]
        self.solver.factorise(pinned)

    def _annihilates(self, norms: Array, transpose: bool) -> bool:
        modes = self.modes / self._largest(self.modes)[:, None]
        remainders = np.array([self.multiply(mode, transpose) for mode in modes])
        return bool(self.comm.allreduce((np.abs(remainders) <= 1e-11 * norms).all(), op=MPI.LAND))

    def _find_null_spaces(self, known: list[bool]) -> None:
        sides = [self.modes if known[side] else self.solver.solve(self.pins, bool(side)) for side in (0, 1)]
        self.right, self.left = (side / self._largest(side)[:, None] for side in sides)

    def multiply(self, vector: Array, transpose: bool = False) -> Array:
        return self.solver.multiply(vector, transpose) - self._shift * vector

    def _without(self, vectors: Array, along: Array, tested: Array) -> Array:
        """The vectors, less the multiple of ``along`` that leaves them orthogonal to ``tested``."""
        return vectors - self._dot(vectors, tested) @ np.linalg.solve(self._dot(along, tested), along)

    def balanced(self, right: Array) -> Array:
        return self._without(right, self.sink, self.left)

    def gauged(self, field: Array, mean: float = 0.0) -> Array:
        """The field plus the null vector that makes it meet the gauge."""
        offset = mean * self.modes[0]
        return offset + self._without(field - offset, self.right, self.gauge)

    def solve(self, right: Any, transpose: bool = False) -> Array:
        right = right.toarray() if sparse.issparse(right) else right
        if not transpose:
            return self.gauged(self.solver.solve(self.balanced(right)))
        answer = self.solver.solve(self._without(right, self.gauge, self.right), True)
        return self._without(answer, self.left, self.sink)

    def imbalance(self, right: Array, sizes: Array) -> tuple[Array, Array]:
        """Wᵀb, and the size of the terms in that sum, given those of the terms in b."""
        return self._dot(right, self.left), self._dot(sizes, np.abs(self.left))

    def require_balance(self, net: Array, gross: Array, what: str = "the sources and inflows") -> None:
        """Refuse a source whose ``imbalance`` is more than rounding and quadrature explain."""
        if self._balance or self._frozen or (np.abs(net) <= IMBALANCE * gross).all():
            return
        worst = np.argmax(np.abs(net).ravel() - IMBALANCE * gross.ravel())
        raise InputError(
            f"the source is incompatible with the singular operator, so there is no solution: {what} must balance, "
            f"but their net is {net.flat[worst]:.3g} of {gross.flat[worst]:.3g} in all. Balance them, open part of "
            "the boundary, or set the gauge's balance to true, which spreads the excess evenly as a sink"
        )

    def solved(self) -> None:
        """Note that a forward problem has passed its checks."""
        self._frozen = self._perturbing

    @contextmanager
    def perturbations(self) -> Iterator[None]:
        """After the first forward solve inside, keep its sink and let that take up any imbalance."""
        self._perturbing = True
        try:
            yield
        finally:
            self._perturbing = self._frozen = False
