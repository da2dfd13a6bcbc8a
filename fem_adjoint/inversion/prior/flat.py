"""Z: the directions about which the prior says nothing."""

import numpy as np

from fem_adjoint.inversion.prior.block import SPATIAL, Block
from fem_adjoint.inversion.prior.joint import JointPrior
from fem_adjoint.inversion.vectors import Array


class Flat:
    """Coefficients of Z are spread over ranks: a free entry is its owner's, and a piece's level is rank 0's."""

    def __init__(self, prior: JointPrior) -> None:
        self._vectors, self._length = prior.vectors, len(prior.start)
        self._parts: list[tuple[Block, slice, slice]] = []
        self.local_size = 0
        for block, part in prior:
            if block.free or block.levels:
                count = len(block.held) if block.free else block.pieces.shape[0] * (self._vectors.comm.rank == 0)
                self._parts.append((block, part, slice(self.local_size, self.local_size + count)))
                self.local_size += count
        self.size = round(self._vectors.sum(self.local_size))

    def reduce(self, rows: Array) -> Array:
        """rows · Z, (k × local coefficients)."""
        reduced = np.zeros((len(rows), self.local_size))
        for block, part, place in self._parts:
            if block.free:
                reduced[:, place] = rows[:, part] * ~block.held
            else:
                sums = self._vectors.total((block.pieces @ rows[:, part].T).T)
                reduced[:, place] = sums[:, : place.stop - place.start]
        return reduced

    def expand(self, coefficients: Array) -> Array:
        """coefficients · Zᵀ, (k × local entries)."""
        rows = np.zeros((len(coefficients), self._length))
        for block, part, place in self._parts:
            if block.free:
                rows[:, part] = coefficients[:, place] * ~block.held
            else:
                rows[:, part] = (block.pieces.T @ self._vectors.comm.bcast(coefficients[:, place]).T).T
        return rows

    def metric(self, curvature: Array) -> Array:
        """A norm for the coefficients that has no units, from the misfit's curvature along each.

        The values of a field share one scale, so that the least change that fits the data is least in L².
        """
        metric = curvature.copy()
        for block, _, place in self._parts:
            if block.free and block.unknown.kind in SPATIAL:
                metric[place] = block.volumes * self._vectors.sum(curvature[place] / block.volumes)
        return metric
