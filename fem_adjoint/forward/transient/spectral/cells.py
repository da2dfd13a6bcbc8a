"""The cells of a spectral-element space, and the stiffness that acts on them.

The arithmetic here is NumPy's, which serves a node that has cached forms and no compiler. ``compiled`` replaces it.
"""

from dataclasses import dataclass

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fem_adjoint.equations.lumping import is_affine
from fem_adjoint.forms.layout import Array, unroll
from fem_adjoint.forward.transient.order import RowOrder
from fem_adjoint.native.calls import aligned_zeros

# At degree 1 the sparse product is faster. Above 8 a batch of cells would outgrow the stack.
_DEGREES = range(2, 9)
Pairs = tuple[NDArray[np.int32], NDArray[np.int32]]


def lobatto_points(degree: int) -> Array:
    return np.sort(basix.make_quadrature(basix.CellType.interval, 2 * degree - 1, basix.QuadratureType.gll)[0].ravel())


def _lexicographic(space: fem.FunctionSpace) -> NDArray[np.intp] | None:
    """The element's nodes in that order, if they are a whole grid of Gauss-Lobatto points."""
    element = space.element.basix_element
    line, points = lobatto_points(element.degree), element.points
    places = np.abs(points[..., None] - line).argmin(axis=-1)
    whole = element.interpolation_is_identity and len(points) == len(line) ** points.shape[1]
    return np.lexsort(places.T[::-1]) if whole and np.abs(line[places] - points).max() < 1e-13 else None


def is_spectral(space: fem.FunctionSpace) -> bool:
    mesh = space.mesh
    fits = mesh.ufl_cell().cellname in ("quadrilateral", "hexahedron") and mesh.topology.dim == mesh.geometry.dim
    return fits and space.ufl_element().degree in _DEGREES and _lexicographic(space) is not None


def _inverse_jacobians(mesh: Mesh, cells: NDArray[np.intp], points: Array) -> Array:
    """Shaped (cell, point, reference axis, axis)."""
    shapes = mesh.ufl_domain().ufl_coordinate_element().basix_element.tabulate(1, points)[1:, :, :, 0]
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], : mesh.topology.dim]
    return np.linalg.inv(np.einsum("cnj,aqn->cqja", corners - corners[:, :1], shapes, optimize=True))


class SpectralCells:
    """This rank's own cells. ``apart`` is a scalar space with an entry for each node of each cell.

    Fields and forces here are rows of a run, in ``order``.
    """

    lanes = 1

    def __init__(self, space: fem.FunctionSpace) -> None:
        mesh, element, index_map = space.mesh, space.element.basix_element, space.dofmap.index_map
        self.block, self.dimension, order = space.dofmap.index_map_bs, mesh.topology.dim, _lexicographic(space)
        self.size = (index_map.size_local + index_map.num_ghosts) * self.block
        family = element.family, element.cell_type, element.degree, element.lagrange_variant
        self.apart = fem.functionspace(mesh, basix.ufl.element(*family, discontinuous=True))
        # In the order of the nodes inside them, so that a step sweeps once through memory.
        cells = np.argsort(space.dofmap.list[: mesh.topology.index_map(self.dimension).size_local, -1])
        self._places = self.apart.dofmap.list[cells][:, _lexicographic(self.apart)]
        self._nodes, self._distorted = space.dofmap.list[cells][:, order], not is_affine(mesh)
        points = element.points[order]
        self._inverse = _inverse_jacobians(mesh, cells, points if self._distorted else points.mean(0, keepdims=True))
        self._slopes = element.tabulate(1, points)[1:, :, order, 0]
        self.order, self._slots, self._batches = RowOrder(self.size), np.arange(len(cells)), len(cells)

    def _batched(self, by_cell: NDArray[np.generic]) -> Array:
        """From (cell, ...) to (batch, ..., lane), flat. Lanes that hold no cell are zeros."""
        each, (batch, lane) = int(np.prod(by_cell.shape[1:])), np.divmod(self._slots, self.lanes)
        result = aligned_zeros(self._batches * each * self.lanes)
        result.reshape(-1, each, self.lanes)[batch, :, lane] = by_cell.reshape(-1, each)
        return result

    def pack(self, moduli: list[Array]) -> Array:
        """From a vector of ``apart`` for each modulus."""
        return self._batched(np.stack([each[self._places] for each in moduli], axis=-1))

    def unpack(self, packed: Array, count: int) -> Array:
        """The transpose of ``pack``, for so many moduli."""
        batch, lane = np.divmod(self._slots, self.lanes)
        by_cell = packed.reshape(-1, self._places.shape[1], count, self.lanes)[batch, :, :, lane]
        moduli = np.zeros((count, self.apart.dofmap.list.size))
        moduli[:, self._places] = by_cell.transpose(2, 0, 1)
        return moduli

    def zeros(self, count: int) -> Array:
        """Packed moduli."""
        return aligned_zeros(self._batches * self._places.shape[1] * count * self.lanes)

    def _gradients(self, field: Array) -> Array:
        """Shaped (cell, node, component, axis)."""
        values = field.reshape(-1, self.block)[self._nodes]
        return np.einsum("aqn,enc->eqca", self._slopes, values, optimize=True) @ self._inverse

    def _unit_stresses(self, field: Array) -> Array:
        """For a unit stiffness, or for unit λ and μ in turn. Shaped (cell, node, modulus, component, axis)."""
        gradient = self._gradients(field)
        if self.block == 1:
            return gradient[:, :, None]
        volume = np.einsum("eqcc,ij->eqij", gradient, np.eye(self.block))
        return np.stack([volume, gradient + gradient.swapaxes(2, 3)], axis=2)

    def subtract_forces(self, moduli: Array, field: Array, forces: Array) -> None:
        """Take K u from ``forces``."""
        units = self._unit_stresses(field)
        flux = np.einsum("eqm,eqmcj->eqcj", moduli.reshape(units.shape[:3]), units) @ self._inverse.swapaxes(2, 3)
        by_cell = np.einsum("aqn,eqca->enc", self._slopes, flux, optimize=True)
        forces -= np.bincount(unroll(self._nodes, self.block).ravel(), by_cell.ravel(), self.size)

    def correlate_strains(self, adjoint: Array, fields: Array, weights: Array, sums: Array) -> None:
        """Take from packed sums what multiplies each modulus in Σ weight (λ, K u), over the rows of ``adjoint``."""
        for left, right, weight in zip(adjoint, fields, weights, strict=False):
            sums -= weight * np.einsum("eqcj,eqmcj->eqm", self._gradients(left), self._unit_stresses(right)).ravel()

    def correlate_pairs(self, adjoint: Array, window: Array, weights: Array, pairs: Pairs | None, sums: Array) -> None:
        """The same for pairs of entries, or the diagonal, of λ and of a derivative with three weights in each row."""
        left, right = pairs or (slice(None), slice(None))
        for row, weight in enumerate(weights):
            sums -= adjoint[row, left] * (weight @ window[row : row + 3, right])


@dataclass(frozen=True, eq=False)
class Stiffness:
    """K for some packed moduli, unsummed, on the rows of a run. Entries that are not ``free`` feel no force."""

    cells: SpectralCells
    moduli: Array
    free: NDArray[np.bool_] | bool = True
    __array_ufunc__ = None  # NumPy then leaves ``array @ self`` to us.

    def _times(self, field: Array) -> Array:
        forces = aligned_zeros(self.cells.order.width)
        self.cells.subtract_forces(self.moduli, np.ascontiguousarray(field), forces)
        return np.negative(forces, out=forces)

    def __matmul__(self, field: Array) -> Array:
        return self._times(field) * self.free

    def __rmatmul__(self, rows: Array) -> Array:
        return np.array([self._times(row * self.free) for row in rows]).reshape(rows.shape)


@dataclass(frozen=True, eq=False)
class LocalStiffness:
    """The same K, whole, on local arrays."""

    on_rows: Stiffness
    __array_ufunc__ = None

    def __matmul__(self, field: Array) -> Array:
        order = self.on_rows.cells.order
        return order.local(self.on_rows @ order.rows(field))

    def __rmatmul__(self, rows: Array) -> Array:
        return np.array([self @ row for row in rows]).reshape(rows.shape)
