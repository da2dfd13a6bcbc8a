"""Maps between many cells and their reference cell, all at once."""

from typing import Any

import basix
import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
_FEW_POINTS = 1000


def tabulate(element: Any, order: int, reference: Array) -> Array:
    """A Basix element's basis and its derivatives, shaped (derivative, point, function, component)."""
    if len(reference) == 0:
        return element.tabulate(order, np.zeros((1, reference.shape[1])))[:, :0]
    if (period := _period(reference)) < len(reference):
        return np.tile(tabulate(element, order, reference[:period]), (1, len(reference) // period, 1, 1))
    table = element.tabulate(order, np.ascontiguousarray(reference))
    # Exact zeros and ones keep a sensor at a node on that node alone.
    whole = np.round(table)
    return np.where(np.abs(table - whole) < 1e-14, whole, table)


def _period(reference: Array) -> int:
    """After how many points a long list repeats, as it does when every cell has the same ones."""
    if len(reference) > _FEW_POINTS:
        period = 1 + int((reference[1:_FEW_POINTS] == reference[0]).all(axis=1).argmax())
        if len(reference) % period == 0 and np.array_equal(reference[period:], reference[:-period]):
            return period
    return len(reference)


class CellMaps:
    """The maps x(X) of the listed cells. Positions are kept relative to each cell, for map coordinates."""

    def __init__(self, mesh: Any, cells: NDArray[np.int32]) -> None:
        self.element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        self.cell_type = mesh.basix_cell()
        self.corners = basix.geometry(self.cell_type)
        self.simplex = len(self.corners) == mesh.topology.dim + 1
        self.affine = self.simplex and self.element.degree == 1
        nodes = mesh.geometry.x.take(mesh.geometry.dofmaps[0].take(cells, axis=0), axis=0)[..., : mesh.geometry.dim]
        self.origin = nodes[:, 0]
        self.nodes = nodes - self.origin[:, None]

    def offsets(self, reference: Array) -> Array:
        """x(X) less the cell's first node, for one reference point a cell."""
        return np.einsum("pn,png->pg", tabulate(self.element, 0, reference)[0, :, :, 0], self.nodes)

    def pull_back(self, positions: Array, entity: list[int] | None = None) -> tuple[Array, Array]:
        """Reference points that map nearest the positions, and the distances left.

        The search runs over the whole plane of the cell, or of its face, edge or vertex with these corners.
        """
        corners = self.corners if entity is None else self.corners[entity]
        spanning = corners[1:] if self.simplex else corners[[i for i in (1, 2, 4) if i < len(corners)]]
        axes = spanning - corners[0]
        reference = np.tile(corners.mean(axis=0), (len(positions), 1))
        target = positions - self.origin
        for _ in range(0 if len(axes) == 0 else 1 if self.affine else 30):
            table = tabulate(self.element, 1, reference)[..., 0]
            miss = target - np.einsum("pn,png->pg", table[0], self.nodes)
            jacobian = np.einsum("tpn,png->pgt", table[1:], self.nodes) @ axes.T
            step = _least_squares(jacobian, miss) @ axes
            # Far outside its cell a curved map folds, so the search stays close.
            reference = reference + step if self.affine else np.clip(reference + step, -0.5, 1.5)
            moving = (np.abs(step).max(axis=1) > 1e-13) & (np.abs(reference - 0.5).max(axis=1) < 1)
            if not moving.any():
                break
        return reference, np.linalg.norm(target - self.offsets(reference), axis=1)

    def excess(self, reference: Array) -> Array:
        """How far each point is outside the reference cell; negative inside."""
        far = reference.sum(axis=1) if self.simplex else reference.max(axis=1)
        return np.maximum(-reference.min(axis=1), far - 1)

    def nearest(self, positions: Array) -> tuple[Array, Array]:
        """The point on each cell's surface that is nearest its position, and the distance."""
        best, distance = np.zeros_like(positions), np.full(len(positions), np.inf)
        for entities in basix.topology(self.cell_type)[: positions.shape[1]]:
            for entity in entities:
                reference, gap = self.pull_back(positions, entity)
                closer = (self.excess(reference) < 1e-12) & (gap < distance)
                best[closer], distance[closer] = (self.origin + self.offsets(reference))[closer], gap[closer]
        return best, distance


def _least_squares(matrices: Array, vectors: Array) -> Array:
    if matrices.shape[1] == matrices.shape[2]:
        try:
            return np.linalg.solve(matrices, vectors[..., None])[..., 0]
        except np.linalg.LinAlgError:
            pass
    return (np.linalg.pinv(matrices) @ vectors[..., None])[..., 0]
