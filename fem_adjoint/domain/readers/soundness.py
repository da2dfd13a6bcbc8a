"""Refuse cells on which no equation can be solved."""

import logging

import basix
import numpy as np
from numpy.typing import NDArray

from fem_adjoint.domain.readers.elements import Elements
from fem_adjoint.errors import InputError

log = logging.getLogger("fem_adjoint")

_CHUNK = 20_000


def check_cells(points: NDArray[np.float64], cells: Elements, name: str) -> None:
    bad = np.concatenate([_degenerate(points, cells, start) for start in range(0, len(cells.nodes), _CHUNK)])
    if bad.any():
        size = ("length", "area", "volume")[cells.dimension - 1]
        raise InputError(f"{_describe(points, cells, bad)} is degenerate: it has no {size}, or folds over itself")
    if (crowded := _crowded(len(points), cells)).any():
        raise InputError(f"{_describe(points, cells, crowded)} overlaps others: three or more cells share one facet")
    in_order = points[np.lexsort(points.T)]
    if (twins := (in_order[1:] == in_order[:-1]).all(axis=1)).any():
        log.warning(
            "%s: %d node(s) lie on top of others, as at %s, so the cells there are not joined "
            "(in Gmsh, BooleanFragments or Coherence joins them)",
            *(name, twins.sum(), _place(in_order[twins.argmax()])),
        )


def _degenerate(points: NDArray[np.float64], cells: Elements, start: int) -> NDArray[np.bool_]:
    """Where the Jacobian's determinant is lost in round-off, or changes sign. Thin and clockwise cells are sound."""
    element = cells.element()
    affine = cells.nodes.shape[1] == cells.dimension + 1
    inside, _ = basix.make_quadrature(element.cell_type, 1 if affine else 4)
    x = points[cells.nodes[start : start + _CHUNK]]
    jacobian = element.tabulate(1, inside)[1:, :, :, 0].transpose(1, 0, 2) @ (x - x[:, :1])[:, None]
    sides = np.linalg.norm(jacobian, axis=3)
    blur = 1e-13 * sides + 4 * np.spacing(np.abs(x).max(axis=(1, 2)))[:, None, None]
    noise = (sides + blur).prod(axis=2) - sides.prod(axis=2)
    determinant = np.linalg.det(jacobian)
    repeated = (np.diff(np.sort(cells.corners[start : start + _CHUNK], axis=1)) == 0).any(axis=1)
    return repeated | ~((determinant > noise).all(axis=1) | (determinant < -noise).all(axis=1))


def _crowded(nodes: int, cells: Elements) -> NDArray[np.bool_]:
    """Cells with a facet that two others have too. A sum of random 64-bit numbers stands for a set of vertices."""
    keys = np.random.default_rng(0).integers(0, 2**64, nodes, dtype=np.uint64)
    sides = basix.topology(basix.CellType[cells.shape])[cells.dimension - 1]
    facets = np.stack([keys[cells.nodes[:, side]].sum(axis=1) for side in sides], axis=1)
    in_order = np.sort(facets, axis=None)
    return np.isin(facets, in_order[2:][in_order[2:] == in_order[:-2]]).any(axis=1)


def _describe(points: NDArray[np.float64], cells: Elements, which: NDArray[np.bool_]) -> str:
    first, others = which.argmax(), which.sum() - 1
    centre = _place(points[cells.corners[first]].mean(axis=0))
    return f"element {cells.labels[first]}, a {cells.shape} at {centre}{f' (and {others} more)' if others else ''},"


def _place(point: NDArray[np.float64]) -> str:
    return f"({', '.join(f'{x:.9g}' for x in point)})"
