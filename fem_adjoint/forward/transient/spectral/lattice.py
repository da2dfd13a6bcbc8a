"""Cells that are joined as those of a box are, whatever their shapes, in an order that needs no gathering.

The box is cut into slabs one cell thick. A slab has a *plane* of entries for each component of each node that a cell
owns, with the slab's cells side by side in it. So one node of a batch of cells is one vector in memory. Planes are
padded for the nodes on the far sides, and the cells that this adds have no stiffness.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from fem_adjoint.forms.layout import unroll
from fem_adjoint.forward.transient.order import RowOrder

Indices = NDArray[np.intp]
# Beyond this, the padding costs more time and memory than gathering would.
_MOST_PADDED = 1.2
_LINE = 8  # doubles in a cache line, and in the widest vector


@dataclass(frozen=True, eq=False)
class Lattice:
    """Component c of a cell's node is entry ``layer[cell] * slab + side[cell] + offsets[node] + c * plane``."""

    order: RowOrder
    layer: Indices
    side: Indices
    offsets: Indices
    plane: int
    slab: int

    @classmethod
    def of(cls, nodes: NDArray[np.int32], dimension: int, block: int, size: int) -> Self | None:
        """From each cell's nodes in lexicographic order. None if they are no box, or too thin a one."""
        degree = round(nodes.shape[1] ** (1 / dimension)) - 1
        if (grid := _grid(nodes, dimension, degree)) is None:
            return None
        planes = [_plane_length(np.delete(grid.shape, axis)) for axis in range(dimension)]
        across = int(np.argmin([plane * (degree * count + 1) for plane, count in zip(planes, grid.shape, strict=True)]))
        grid, plane = np.moveaxis(grid, across, 0), planes[across]
        slab, padded = block * plane * degree**dimension, np.add(grid.shape[1:], 1)
        used = len(grid) * slab + slab // degree
        if used > _MOST_PADDED * size:
            return None

        within = np.indices((degree + 1,) * dimension).reshape(dimension, -1)
        beyond, own = np.divmod(within[[across, *np.delete(np.arange(dimension), across)]], degree)
        offsets = beyond[0] * slab + np.ravel_multi_index(own, (degree,) * dimension) * block * plane
        offsets += np.ravel_multi_index(beyond[1:], padded)
        layer, *beside = np.indices(grid.shape).reshape(dimension, -1)[:, np.argsort(grid.ravel())]
        side = np.ravel_multi_index(beside, padded)
        entries = (layer * slab + side)[:, None, None] + offsets[:, None] + plane * np.arange(block)
        places, dofs = np.full(size, -1), unroll(nodes, block).reshape(entries.shape)
        places[dofs] = entries
        # Each entry must stand for one degree of freedom, and each degree of freedom have one entry.
        expected = block * np.prod(degree * np.array(grid.shape) + 1)
        if not np.array_equal(places[dofs], entries) or np.count_nonzero(places >= 0) != expected:
            return None
        # The last batch reaches a little past its plane. Then come the entries of other ranks' cells.
        places[places < 0] = used + _LINE + np.arange(size - expected)
        order = RowOrder(_whole_lines(used + _LINE + size - expected), places)
        return cls(order, layer, side, offsets, plane, slab)

    def batches(self, lanes: int) -> tuple[Indices, Indices]:
        """Each cell's place, counted through the lanes of all the batches; and each batch's first entry."""
        across = np.arange(0, self.side.max() + 1, lanes)
        starts = self.slab * np.arange(self.layer.max() + 1)[:, None] + across
        return self.layer * len(across) * lanes + self.side, starts.ravel()


def _whole_lines(length: int) -> int:
    return int(length + -length % _LINE)


def _plane_length(counts: NDArray[np.intp]) -> int:
    """Planes a large power of two apart would crowd into a few sets of the cache."""
    length = _whole_lines(int(np.prod(counts + 1)))
    return length + _LINE * (length % (8 * _LINE) == 0)


def _grid(nodes: NDArray[np.int32], dimension: int, degree: int) -> Indices | None:
    """The cells' numbers, with an axis for each of theirs, if stepping from corner to corner reaches each just once."""
    if not len(nodes):
        return None
    starting_at = np.full(nodes.max() + 1, -1)
    starting_at[nodes[:, 0]] = np.arange(len(nodes))
    following = starting_at[nodes[:, degree * (degree + 1) ** np.arange(dimension)[::-1]]]
    grid = np.setdiff1d(np.arange(len(nodes)), following)
    if len(grid) != 1:
        return None
    grid = grid[0]
    for axis in range(dimension):
        layers = [grid]
        while (after := following[layers[-1], axis]).min() >= 0 and len(layers) * after.size < len(nodes):
            layers.append(after)
        grid = np.stack(layers, axis=-1)
    return grid if np.array_equal(np.sort(grid, axis=None), np.arange(len(nodes))) else None
