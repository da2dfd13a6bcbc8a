"""Points located in a distributed mesh.

Whether a cell holds a point is decided in reference coordinates, so the mesh's scale and origin do not matter.
A point on a facet or a vertex belongs in equal shares to all the cells that touch it, whichever ranks own them.
"""

import itertools
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray

from fem_adjoint.domain.reference import Array, CellMaps, tabulate
from fem_adjoint.errors import InputError
from fem_adjoint.parallel import total
from fem_adjoint.values import real_numbers

Indices = NDArray[np.int32]
REFERENCE_TOLERANCE = 1e-9


class CellPoints:
    """Pairs of a point and an owned cell that holds it.

    Pair p puts point ``index[p]``, of ``count``, at ``reference[p]`` in ``cells[p]``, with weight ``share[p]``.
    """

    def __init__(
        self, mesh: Mesh, count: int, index: NDArray[np.signedinteger], cells: Indices, reference: Array
    ) -> None:
        self.mesh, self.count, self.cells = mesh, count, cells
        self.share = np.ones(len(cells))
        self.maps = CellMaps(self.mesh, cells)
        self.move_within_cells(index, reference)

    def move_within_cells(self, index: NDArray[np.signedinteger], reference: Array) -> None:
        """Put other points in the same cells, whose maps are kept."""
        self.index, self.reference = index, reference
        self.positions = self.maps.origin + self.maps.offsets(reference)
        self._tables: dict[tuple[int, int], Array] = {}
        self.placement = object()  # another after every move, for those who keep work done at these points

    def table(self, element: Any, order: int) -> Array:
        """A Basix element's basis at the pairs, shaped (derivative, pair, function, component)."""
        key = (element.hash(), order)
        if key not in self._tables:
            self._tables[key] = tabulate(element, order, self.reference)
        return self._tables[key]


class Points(CellPoints):
    """The same list of points, shaped (n, dimension), on every rank.

    A point outside the mesh moves onto the surface if it is within ``snap``, which is one distance or one for each.
    Otherwise it is an error that names it by its label, or, with ``required=False``, is marked false in ``found``.
    """

    def __init__(
        self,
        mesh: Mesh,
        coordinates: ArrayLike,
        snap: ArrayLike = 0.0,
        labels: Sequence[str] | None = None,
        required: bool = True,
    ) -> None:
        self.mesh, self._snap, self._labels, self._required = mesh, real_numbers(snap, "snap"), labels, required
        self.move(coordinates)

    def move(self, coordinates: ArrayLike) -> None:
        """Locate the points anew. Collective."""
        coordinates = as_points(coordinates, self.mesh.geometry.dim)
        if not np.isfinite(coordinates).all():
            first = int(np.flatnonzero(~np.isfinite(coordinates).all(axis=1))[0])
            raise InputError(f"{self._label(first)} has a coordinate that is not a finite number")
        index, cells, reference, touching = _locate(self.mesh, coordinates)
        if self._snap.any() and not touching.all():
            outside = np.flatnonzero(touching == 0)
            nearest, distance = _nearest_on_surface(self.mesh, coordinates[outside], self._snap.max())
            near = distance <= np.broadcast_to(self._snap, len(coordinates))[outside]
            coordinates[outside[near]] = nearest[near]
            index, cells, reference, touching = _locate(self.mesh, coordinates)
        if self._required and not touching.all():
            raise InputError(self._describe_outside(coordinates, np.flatnonzero(touching == 0)))
        super().__init__(self.mesh, len(coordinates), index, cells, reference)
        self.coordinates, self.found = coordinates, touching > 0
        self.share, self.positions = 1 / touching[index], coordinates[index]

    def _label(self, point: int) -> str:
        return self._labels[point] if self._labels is not None else f"point {point} (counted from 0)"

    def _describe_outside(self, coordinates: Array, outside: NDArray[np.intp]) -> str:
        point = coordinates[outside[0]]
        nodes = self.mesh.geometry.x[:, : len(point)]
        reach = self.mesh.comm.allreduce(np.linalg.norm(nodes - point, axis=1).min(initial=np.inf), op=MPI.MIN)
        distance = min(reach, _nearest_on_surface(self.mesh, point[None], 1.001 * reach)[1][0])
        others = f" ({len(outside) - 1} more are outside too)" if len(outside) > 1 else ""
        snap = np.broadcast_to(self._snap, len(coordinates))[outside[0]]
        beyond = f", which is beyond snap = {snap:g}" if snap > 0 else ""
        return (
            f"{self._label(outside[0])} at ({', '.join(f'{x:.12g}' for x in point)}) is outside the mesh, "
            f"at a distance of {distance:.6g}{beyond}{others}. "
            "To move such points onto the surface, set snap to the largest distance to accept."
        )


def as_points(coordinates: ArrayLike, dimension: int) -> Array:
    """A copy shaped (n, dimension). Takes one bare point, bare numbers in 1-D, and DOLFINx's padding with zeros."""
    points = np.array(real_numbers(coordinates, f"points, shaped (n, {dimension}),"))
    if points.ndim < 2:
        points = points.reshape(-1, dimension if dimension == 1 or points.size == 0 else points.size)
    if points.ndim == 2 and points.shape[1] == 3 and not points[:, dimension:].any():
        points = np.ascontiguousarray(points[:, :dimension])
    if points.ndim != 2 or points.shape[1] != dimension:
        raise InputError(f"points on this mesh must be shaped (n, {dimension}), not {points.shape}")
    return points


def _locate(mesh: Mesh, coordinates: Array) -> tuple[NDArray[Any], Indices, Array, Array]:
    index, cells, reference = cells_holding(mesh, coordinates)
    touching = total(mesh.comm, np.bincount(index, minlength=len(coordinates)).astype(np.float64))
    return index, cells, reference, touching


def cells_holding(mesh: Mesh, coordinates: Array) -> tuple[NDArray[Any], Indices, Array]:
    """Pairs of a point and an owned cell that holds it, with the reference coordinates. This rank's work alone."""
    index, cells = _candidates(mesh, coordinates, 0.0)
    maps = CellMaps(mesh, cells)
    reference, gap = maps.pull_back(coordinates[index])
    size = np.abs(maps.nodes).max(axis=(1, 2))
    thickness = np.ptp(maps.nodes, axis=1).min(axis=1) if mesh.geometry.dim == mesh.topology.dim else size
    # A coordinate in the millions carries an error that a small cell can see.
    tolerance = REFERENCE_TOLERANCE + 8 * np.spacing(np.abs(maps.origin).max(axis=1)) / thickness
    inside = (maps.excess(reference) <= tolerance) & (gap <= tolerance * size)
    whole = np.round(reference)
    reference = np.where(np.abs(reference - whole) < 1e-13, whole, reference)
    return index[inside], cells[inside], reference[inside]


def cells_near(mesh: Mesh, coordinates: Array, reach: float) -> tuple[NDArray[Any], Indices, Array, Array]:
    """Pairs of an outside point and an owned cell that may be within reach, the cell's nearest point, and how far."""
    index, cells = _candidates(mesh, coordinates, reach)
    return index, cells, *CellMaps(mesh, cells).nearest(coordinates[index])


def _candidates(mesh: Mesh, coordinates: Array, reach: float) -> tuple[NDArray[Any], Indices]:
    """Pairs of a point and an owned cell whose bounding box comes within ``reach`` of it."""
    nothing = np.zeros(0, np.intp), np.zeros(0, np.int32)
    nodes = mesh.geometry.dofmaps[0][: mesh.topology.index_map(mesh.topology.dim).size_local]
    if len(nodes) == 0 or len(coordinates) == 0:
        return nothing
    low, high = np.empty((2, coordinates.shape[1], len(nodes)))
    by_node = np.ascontiguousarray(nodes.T, np.intp)  # so that each reduction runs along whole rows
    for axis in range(len(low)):
        along = np.ascontiguousarray(mesh.geometry.x[:, axis])[by_node]
        along.min(axis=0, out=low[axis])
        along.max(axis=0, out=high[axis])
    # A curved cell bulges past its nodes.
    bulge = 0.25 if mesh.geometry.cmaps[0].degree > 1 else 100 * REFERENCE_TOLERANCE
    padding = reach + bulge * (high - low).max(axis=0) + 16 * np.spacing(np.abs(mesh.geometry.x).max())
    near = np.flatnonzero(_may_hold(low - padding, high + padding, coordinates)).astype(np.int32)
    if len(near) == 0:
        return nothing
    tree = geometry.bb_tree(mesh, mesh.topology.dim, padding=float(padding[near].max()), entities=near)
    hits = geometry.compute_collisions_points(tree, np.pad(coordinates, ((0, 0), (0, 3 - len(low)))))
    index, cells = np.repeat(np.arange(len(coordinates)), np.diff(hits.offsets)), hits.array
    gap = np.maximum(low[:, cells] - coordinates[index].T, coordinates[index].T - high[:, cells])
    keep = np.linalg.norm(np.maximum(gap, 0), axis=0) <= padding[cells]
    return index[keep], cells[keep]


def _may_hold(low: Array, high: Array, coordinates: Array) -> NDArray[np.bool_]:
    """Which boxes overlap a grid bin that has a point. Cheaper than a search tree over every cell."""
    dimension = len(low)
    bins = int(low.shape[1] ** (1 / dimension)) + 1
    start = low.min(axis=1, keepdims=True)
    scale = bins / (high.max(axis=1, keepdims=True) - start)

    def binned(x: Array) -> NDArray[np.int32]:
        return np.clip((x - start) * scale, 0, bins - 1).astype(np.int32)

    counts = np.zeros((bins + 1,) * dimension, np.int32)
    counts[tuple(binned(coordinates.T) + 1)] = 1
    for axis in range(dimension):
        counts = counts.cumsum(axis=axis, dtype=np.int32)
    ends = binned(low), binned(high) + 1
    occupied = np.zeros(low.shape[1], np.int32)
    for corner in itertools.product((0, 1), repeat=dimension):
        occupied += (-1) ** sum(corner) * counts[tuple(ends[side][axis] for axis, side in enumerate(corner))]
    return occupied != 0


def _nearest_on_surface(mesh: Mesh, coordinates: Array, reach: float) -> tuple[Array, Array]:
    """For points outside the mesh, the nearest point of it and the distance: infinite if well out of reach."""
    index, _, nearest, distance = cells_near(mesh, coordinates, reach)
    best = _first_of_each(np.column_stack([index, distance, nearest]))
    best = _first_of_each(np.vstack(mesh.comm.allgather(best)))
    result = np.full((len(coordinates), 1 + coordinates.shape[1]), np.inf)
    result[best[:, 0].astype(int)] = best[:, 1:]
    return result[:, 1:], result[:, 0]


def _first_of_each(rows: Array) -> Array:
    """The least row, in dictionary order, for each value in the first column."""
    rows = rows[np.lexsort(rows.T[::-1])]
    return rows[np.unique(rows[:, 0], return_index=True)[1]]
