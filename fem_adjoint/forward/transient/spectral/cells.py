"""The cells of a spectral-element space, laid out for ``native/spectral.c``, and the stiffness that acts on them."""

import logging
from dataclasses import dataclass
from functools import cache
from typing import Self

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from fem_adjoint.equations.lumping import is_affine
from fem_adjoint.forms.layout import Array
from fem_adjoint.native.build import FOLDER, BuildError, build
from fem_adjoint.native.calls import Library, Struct, aligned_empty

log = logging.getLogger("fem_adjoint")
# At degree 1 the sparse product is faster. Above 8 a batch of cells would outgrow the stack.
_DEGREES = range(2, 9)
_ROUNDING = 1e-13
_FLAGS = ["-O3", "-ffp-contract=fast"]


def _lobatto_points(degree: int) -> Array:
    return np.sort(basix.make_quadrature(basix.CellType.interval, 2 * degree - 1, basix.QuadratureType.gll)[0].ravel())


@cache
def _library(dimension: int, degree: int, components: int, aligned: bool, distorted: bool) -> Library:
    points = _lobatto_points(degree)
    gaps = points[:, None] - points + np.eye(degree + 1)
    slopes = gaps.prod(axis=1)[:, None] / gaps.prod(axis=1) / gaps
    slopes -= np.diag(slopes.sum(axis=1))
    sizes = (
        f"enum {{ DIM = {dimension}, N = {degree + 1}, COMPONENTS = {components} }};\n"
        f"enum {{ ALIGNED = {aligned:d}, DISTORTED = {distorted:d} }};\n"
        f"static const double SLOPES[N][N] = {{{', '.join(map(float.hex, slopes.ravel()))}}};"
    )
    declarations, source = ((FOLDER / f"spectral.{end}").read_text("utf-8") for end in "hc")
    return build(declarations, [sizes, source], _FLAGS)


def _lexicographic(space: fem.FunctionSpace) -> NDArray[np.intp] | None:
    """The element's nodes in that order, if they are a whole grid of Gauss-Lobatto points."""
    element = space.element.basix_element
    line, points = _lobatto_points(element.degree), element.points
    places = np.abs(points[..., None] - line).argmin(axis=-1)
    whole = element.interpolation_is_identity and len(points) == len(line) ** points.shape[1]
    return np.lexsort(places.T[::-1]) if whole and np.abs(line[places] - points).max() < 1e-13 else None


def _inverse_jacobians(mesh: Mesh, cells: NDArray[np.intp], points: Array) -> Array:
    """Shaped (cell, point, reference axis, axis)."""
    shapes = mesh.ufl_domain().ufl_coordinate_element().basix_element.tabulate(1, points)[1:, :, :, 0]
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], : mesh.topology.dim]
    return np.linalg.inv(np.einsum("cnj,aqn->cqja", corners - corners[:, :1], shapes, optimize=True))


class SpectralCells:
    """This rank's own cells. ``apart`` is a scalar space with an entry for each node of each cell."""

    def __init__(self, space: fem.FunctionSpace, order: NDArray[np.intp]) -> None:
        mesh, element, index_map = space.mesh, space.element.basix_element, space.dofmap.index_map
        self.block, self.dimension = space.dofmap.index_map_bs, mesh.topology.dim
        self.size = (index_map.size_local + index_map.num_ghosts) * self.block
        family = element.family, element.cell_type, element.degree, element.lagrange_variant
        self.apart = fem.functionspace(mesh, basix.ufl.element(*family, discontinuous=True))
        nodes = space.dofmap.list[: mesh.topology.index_map(self.dimension).size_local, order]
        # In the order of the nodes inside them, so that a step sweeps once through memory.
        cells = np.argsort(space.dofmap.list[: len(nodes), -1])
        self._places, nodes = self.apart.dofmap.list[cells][:, _lexicographic(self.apart)], self.block * nodes[cells]
        distorted = not is_affine(mesh)
        points = element.points[order] if distorted else element.points.mean(axis=0, keepdims=True)
        inverse = _inverse_jacobians(mesh, cells, points)
        across = np.abs(inverse) * (1 - np.eye(self.dimension))
        aligned = bool((across <= 1e-14 * np.abs(np.diagonal(inverse, axis1=-2, axis2=-1))[..., None]).all())
        aligned = mesh.comm.allreduce(aligned and not distorted, op=MPI.LAND)
        if aligned:
            inverse *= np.eye(self.dimension)
        self.library = _library(self.dimension, element.degree, self.block, aligned, distorted)
        self._lanes = self.library.call("lanes")
        nodes = np.pad(nodes, ((0, -len(nodes) % self._lanes), (0, 0)), "edge") if len(nodes) else nodes
        by_batch = nodes.reshape(-1, self._lanes * len(order)).astype(np.int64)
        owned = by_batch * (by_batch < index_map.size_local * self.block)
        self.finished = np.minimum.accumulate(np.append(by_batch.min(axis=1), self.size)[::-1])[::-1].copy()
        self.finished[:-1] -= self.finished[:-1] % self._lanes
        self._batches, inverse = len(by_batch), self._batched(inverse)
        low, high = self._batched(nodes).astype(np.int64).reshape(-1, 2).T
        self.struct = Struct(
            self.library,
            "Cells",
            batches=self._batches,
            size=self.size,
            nodes=low | high << 32,
            inverse=inverse,
            alike=self.alike(inverse),
            reached=np.maximum.accumulate(owned.max(axis=1)) + self.block,
            finished=self.finished,
        )

    @classmethod
    def of(cls, space: fem.FunctionSpace) -> Self | None:
        """None for other elements, and where there is no compiler. Collective."""
        mesh, degree = space.mesh, space.ufl_element().degree
        fits = mesh.ufl_cell().cellname in ("quadrilateral", "hexahedron") and mesh.topology.dim == mesh.geometry.dim
        if not fits or degree not in _DEGREES or (order := _lexicographic(space)) is None:
            return None
        try:
            cells = cls(space, order)
        except BuildError as error:
            log.info("waves are stepped with sparse matrices, since their own code did not compile: %s", error)
            cells = None
        return cells if mesh.comm.allreduce(cells is not None, op=MPI.LAND) else None

    def _batched(self, by_cell: NDArray[np.generic]) -> Array:
        """From (cell, ...) to (batch, ..., lane), flat. The cells that fill the last batch are zeros."""
        count, each = len(by_cell), int(np.prod(by_cell.shape[1:]))
        padded = np.pad(by_cell.reshape(count, each), ((0, -count % self._lanes), (0, 0)))
        result = aligned_empty(padded.size)
        result.reshape(-1, each, self._lanes)[:] = padded.reshape(-1, self._lanes, each).transpose(0, 2, 1)
        return result

    def alike(self, packed: Array) -> NDArray[np.int32]:
        """The batch to read in place of each: the middle one, where they differ only by rounding.

        Equal cells of one material then share their numbers, which leaves the cache to the fields.
        """
        own, middle = np.arange(self._batches, dtype=np.int32), self._batches // 2
        if self._batches:
            rows = packed.reshape(self._batches, -1)
            own[(np.abs(rows - rows[middle]) <= _ROUNDING * np.abs(rows[middle])).all(axis=1)] = middle
        return own

    def pack(self, moduli: list[Array]) -> Array:
        """From a vector of ``apart`` for each modulus."""
        return self._batched(np.stack([each[self._places] for each in moduli], axis=-1))

    def unpack(self, packed: Array, count: int) -> Array:
        """The transpose of ``pack``, for so many moduli."""
        cells, nodes = self._places.shape
        by_cell = packed.reshape(-1, nodes, count, self._lanes).transpose(2, 0, 3, 1).reshape(count, -1, nodes)
        moduli = np.zeros((count, self.apart.dofmap.list.size))
        moduli[:, self._places] = by_cell[:, :cells]
        return moduli

    def zeros(self, count: int) -> Array:
        """Packed moduli."""
        return self._batched(np.zeros((*self._places.shape, count)))


@dataclass(frozen=True, eq=False)
class Stiffness:
    """K for some packed moduli, as a local and unsummed matrix. Rows that are not ``free`` are zero."""

    cells: SpectralCells
    moduli: Array
    free: NDArray[np.bool_] | bool = True
    __array_ufunc__ = None  # NumPy then leaves ``array @ self`` to us.

    def _times(self, field: Array) -> Array:
        forces = np.zeros(self.cells.size)
        self.cells.library.call("subtract_forces", self.cells.struct, self.moduli, np.ascontiguousarray(field), forces)
        return np.negative(forces, out=forces)

    def __matmul__(self, field: Array) -> Array:
        return self._times(field) * self.free

    def __rmatmul__(self, rows: Array) -> Array:
        return np.array([self._times(row * self.free) for row in rows]).reshape(rows.shape)
