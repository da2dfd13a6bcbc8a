"""The prior's covariance as a stand-in for H⁻¹. It makes steps independent of the mesh and of the units."""

import numpy as np

from fem_adjoint.inversion.cost import Point
from fem_adjoint.inversion.prior.block import Block, Part
from fem_adjoint.inversion.prior.factor import Factor
from fem_adjoint.inversion.prior.general import GeneralBlock
from fem_adjoint.inversion.quadratic.floor import Floor
from fem_adjoint.inversion.vectors import Array


class Preconditioner:
    """Where the prior gives no scale, the misfit's curvature along one direction does, at one action each.

    It does not keep the point, whose stored fields may be large.
    """

    def __init__(self, point: Point, weight: float) -> None:
        self.prior, self.vectors = point.cost.prior, point.cost.vectors
        self._inverse = np.zeros(len(point.m))  # a diagonal H⁻¹ for the entries that have no prior
        self._levels: dict[int, float] = {}  # curvature per volume along a constant
        self.floor = np.zeros(len(point.m))  # added to the R of open blocks
        self._factors: dict[int, tuple[Factor, int]] = {}  # of those sums, with the block's version
        for number, (block, part) in enumerate(self.prior):
            if isinstance(block, GeneralBlock) and block.open:
                self.floor[part] = Floor(point, weight, block, part, point.gauss_newton).at(1.0)
                self._factors[number] = block.new_factor(), -1
            elif block.levels:
                self._levels[number] = curvature_along(point, block, part, np.ones(len(block.held)))
            elif block.free:
                for chosen in block.scale_sets():
                    direction = chosen * point.data_slope[part] / block.volumes
                    curvature = curvature_along(
                        point, block, part, direction if self.vectors.any(direction) else chosen.astype(np.float64)
                    )
                    self._inverse[part] += chosen / block.volumes / curvature if curvature > 0 else 0.0
        self.weight = weight

    def damping(self, direction: Array) -> Array:
        """The diagonal H of the entries that may have no prior, times v."""
        free = np.divide(direction, self._inverse, out=np.zeros_like(direction), where=self._inverse > 0)
        return free + self.weight * self.floor * direction

    def __call__(self, slope: Array) -> Array:
        result = slope * self._inverse * ~self.prior.held
        for number, (block, part) in enumerate(self.prior):
            if isinstance(block, GeneralBlock) and block.open:
                result[part] = (
                    self._floored(number, block, part).solve((slope[part] * ~block.held)[None])[0] / self.weight
                )
                continue
            if not block.levels:
                result[part] += block.covariance(slope[None, part])[0] / self.weight
                continue
            # Take the means out, so that the entry which C holds at zero is like any other.
            pieces, volumes = block.pieces, block.volumes
            sizes = self.vectors.total(pieces @ volumes)
            pull = pieces.T @ (self.vectors.total(pieces @ slope[part]) / sizes)
            rough = block.covariance((slope[part] - volumes * pull)[None])[0] / self.weight
            result[part] = rough - pieces.T @ (self.vectors.total(pieces @ (volumes * rough)) / sizes)
            if self._levels[number] > 0:
                result[part] += pull / self._levels[number]
        return self.vectors.agree(result)

    def _floored(self, number: int, block: GeneralBlock, part: Part) -> Factor:
        factor, version = self._factors[number]
        if version != block.version:
            # R may have grown since the floor was chosen, so far that rounding would hide it.
            block.load(factor, ~block.held, np.maximum(self.floor[part], 1e-11 * block.diagonal()))
            self._factors[number] = factor, block.version
        return factor


def curvature_along(point: Point, block: Block, part: Part, direction: Array) -> float:
    """vᵀ Gᵀ W G v / ∫ v², for v in one unknown."""
    vectors, whole = point.cost.vectors, np.zeros(len(point.m))
    whole[part] = direction
    norm = vectors.dot(direction * block.volumes, direction)
    return point.curvature(whole) / norm if norm > 0 else 0.0
