"""Orient an interior curve or surface in the same way on any number of ranks."""

from dataclasses import dataclass

import basix
import dolfinx
import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Interface:
    """``sides`` has a row (cell, local facet, cell, local facet) for each owned facet; the normal leaves the first.

    ``areas`` (pieces, dimension) is the integral of that normal over each connected piece, and ``closed`` says which
    pieces enclose a volume.
    """

    sides: NDArray[np.int32]
    areas: NDArray[np.float64]
    closed: NDArray[np.bool_]


def orient(mesh: dolfinx.mesh.Mesh, facets: NDArray[np.int32]) -> Interface:
    """Point the normal out of each closed piece, and up the dominant axis on each open one."""
    comm, dimension = mesh.comm, mesh.topology.dim
    sides = dolfinx.fem.compute_integration_domains(dolfinx.fem.IntegralType.interior_facet, mesh.topology, facets)
    sides = np.array(sides, dtype=np.int32).reshape(-1, 4)
    corners = np.array(basix.topology(mesh.basix_cell())[dimension - 1])
    if corners.shape[1] == 4:
        corners = corners[:, [0, 1, 3, 2]]  # around the quadrilateral
    cell_nodes = mesh.geometry.dofmaps[0][sides[:, 0], : len(basix.geometry(mesh.basix_cell()))]
    nodes = np.take_along_axis(cell_nodes, corners[sides[:, 1]], axis=1)
    x = mesh.geometry.x[:, :dimension]
    outward = x[nodes].mean(axis=1) - x[cell_nodes].mean(axis=1)
    leaves = np.sign(np.einsum("ij,ij->i", _areas(x[nodes]), outward))

    # An interface is small beside its mesh, so every rank orients the whole of it.
    gathered = comm.allgather((np.asarray(mesh.geometry.input_global_indices)[nodes], x[nodes]))
    vertices, points = (np.concatenate(arrays) for arrays in zip(*gathered, strict=True))
    signs, piece, closed = _agree(vertices)
    facet_areas = signs[:, None] * _areas(points)
    areas = np.stack([np.bincount(piece, column) for column in facet_areas.T], axis=1)
    volumes = np.bincount(piece, np.einsum("ij,ij->i", facet_areas, points.mean(axis=1) - points[0, 0]))
    turn = np.where(closed, np.sign(volumes), _towards_dominant_axis(areas, closed))

    start = sum(len(held) for held, _ in gathered[: comm.rank])
    backward = (signs * turn[piece])[start : start + len(sides)] != leaves
    sides[backward] = sides[backward][:, [2, 3, 0, 1]]
    return Interface(sides, turn[:, None] * areas, closed)


def _areas(points: NDArray[np.float64]) -> NDArray[np.float64]:
    """Area times right-handed normal, of facets with corners (facets, corners, dimension) in cyclic order."""
    if points.shape[2] == 1:
        return np.ones((len(points), 1))
    if points.shape[2] == 2:
        return (points[:, 1] - points[:, 0])[:, ::-1] * [1.0, -1.0]
    return np.cross(points[:, 2] - points[:, 0], points[:, -1] - points[:, 1]) / 2


def _agree(vertices: NDArray[np.int64]) -> tuple[NDArray[np.float64], NDArray[np.intp], NDArray[np.bool_]]:
    """Signs that make neighbouring facets agree, the piece of each facet, and whether each piece is closed."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    count, corners = vertices.shape
    if corners == 1:
        return np.ones(count), np.arange(count), np.zeros(count, dtype=bool)
    if corners == 2:
        ridges, forward = vertices.reshape(-1, 1), np.tile([False, True], count)
    else:
        edges = np.stack([vertices, np.roll(vertices, -1, axis=1)], axis=2).reshape(-1, 2)
        ridges, forward = np.sort(edges, axis=1), edges[:, 0] < edges[:, 1]
    _, ridge, sharing = np.unique(ridges, axis=0, return_inverse=True, return_counts=True)
    ridge = ridge.ravel()
    order = np.argsort(ridge, kind="stable")
    first, second = order[sharing[ridge[order]] == 2].reshape(-1, 2).T

    # Each facet has two faces. Neighbours agree when they run along their ridge in opposite senses.
    clash = forward[first] == forward[second]
    here = np.concatenate([first // corners, first // corners + count])
    there = np.concatenate([second // corners + count * clash, second // corners + count * ~clash])
    _, face = connected_components(coo_array((np.ones(len(here)), (here, there)), (2 * count,) * 2), directed=False)
    _, piece = np.unique(np.minimum(face[:count], face[count:]), return_inverse=True)
    loose_ridges = np.bincount(np.repeat(piece, corners), sharing[ridge] != 2)
    return np.where(face[:count] <= face[count:], 1.0, -1.0), piece, loose_ridges == 0


def _towards_dominant_axis(areas: NDArray[np.float64], closed: NDArray[np.bool_]) -> NDArray[np.float64]:
    def dominant(sizes: NDArray[np.float64]) -> NDArray[np.intp]:  # ties go to the first axis, whatever the round-off
        return np.argmax(sizes >= (1 - 1e-9) * sizes.max(axis=-1, keepdims=True), axis=-1)

    sizes = np.abs(areas)
    common = dominant(sizes[~closed].sum(axis=0))
    axis = np.where(sizes[:, common] > 1e-9 * sizes.max(axis=1), common, dominant(sizes))
    return np.where(areas[np.arange(len(areas)), axis] < 0, -1.0, 1.0)
