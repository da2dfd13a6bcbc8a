"""Spectral cells laid out for ``native/spectral.c``."""

import logging
from collections.abc import Callable
from functools import cache

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from fem_adjoint.forms.layout import Array, Layout
from fem_adjoint.forward.transient.spectral.cells import Pairs, SpectralCells, lobatto_points
from fem_adjoint.forward.transient.spectral.lattice import Lattice
from fem_adjoint.native.build import FOLDER, BuildError, build
from fem_adjoint.native.calls import Library, Struct
from fem_adjoint.solvers.checkpoints import least_fields

log = logging.getLogger("fem_adjoint")
_ROUNDING = 1e-13
_FLAGS = ["-O3", "-ffp-contract=fast"]


@cache
def _library(dimension: int, degree: int, components: int, aligned: bool, distorted: bool) -> Library:
    points = lobatto_points(degree)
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


def fastest_cells(space: fem.FunctionSpace, memory: float) -> SpectralCells:
    """Compiled if that works on every rank. Collective."""
    cells, failure = None, None
    try:
        cells = CompiledCells(space, memory)
    except BuildError as error:
        failure = str(error)
    failures = [each for each in space.mesh.comm.allgather(failure) if each is not None]
    if cells is None or failures:
        log.warning(
            "waves are stepped by NumPy, far more slowly, since their code did not compile. Provide a C compiler, or "
            "fill the cache on a processor of this kind; `fem-adjoint doctor` tests the compiler."
        )
        log.debug("the compiler's failure: %s", failures[0])
        return SpectralCells(space)
    if space.mesh.comm.size > 1:
        cells.sum_over_ranks = Layout.of(space).summing(cells.order.width, cells.order.of(np.arange(cells.size)))
    return cells


class CompiledCells(SpectralCells):
    """In batches, with a cell in each lane of the processor's vectors."""

    sum_over_ranks: Callable[[Array], None] | None = None

    def __init__(self, space: fem.FunctionSpace, memory: float) -> None:
        super().__init__(space)
        inverse, diagonal = self._inverse, np.eye(self.dimension)
        across = np.abs(inverse) * (1 - diagonal)
        aligned = bool((across <= 1e-14 * np.abs(np.diagonal(inverse, axis1=-2, axis2=-1))[..., None]).all())
        aligned = space.mesh.comm.allreduce(aligned and not self._distorted, op=MPI.LAND)
        self.library = _library(self.dimension, space.ufl_element().degree, self.block, aligned, self._distorted)
        lattice = Lattice.of(self._nodes, self.dimension, self.block, self.size)
        if lattice is not None and memory < 8 * least_fields(2) * lattice.order.width:
            lattice = None  # Its padding would have a tight budget refused.
        self.lanes = self.library.call("lanes")
        access = self._scattered(space) if lattice is None else self._in_planes(lattice)
        self._inverse = self._batched(inverse * diagonal if aligned else inverse)
        self.struct = Struct(
            self.library,
            "Cells",
            batches=self._batches,
            size=self.order.width,
            inverse=self._inverse,
            alike=self.alike(self._inverse),
            **access,
        )

    def _scattered(self, space: fem.FunctionSpace) -> dict[str, int | NDArray[np.int64]]:
        nodes, self._batches = self.block * self._nodes, -(-len(self._nodes) // self.lanes)
        nodes = np.pad(nodes, ((0, -len(nodes) % self.lanes), (0, 0)), "edge") if len(nodes) else nodes
        nodes = nodes.reshape(-1, self.lanes, nodes.shape[1]).transpose(0, 2, 1).astype(np.int64)
        owned = nodes * (nodes < space.dofmap.index_map.size_local * self.block)
        low, high = nodes.reshape(-1, 2).T
        reached = np.maximum.accumulate(owned.max(axis=(1, 2))) + self.block
        return {
            "nodes": low | high << 32,
            "apart": 1,
            "reached": reached,
            "finished": self._finished(nodes.min(axis=(1, 2))),
        }

    def _in_planes(self, lattice: Lattice) -> dict[str, int | NDArray[np.int64]]:
        self.order, (self._slots, starts) = lattice.order, lattice.batches(self.lanes)
        self._batches, width = len(starts), lattice.order.width
        # While one slab is at work, the next comes in at an even pace.
        reached = np.minimum(1.5 * lattice.slab + np.linspace(0, width, len(starts)), width).astype(np.int64)
        entries = {"nodes": starts, "offsets": lattice.offsets, "reached": reached, "finished": self._finished(starts)}
        return {"apart": lattice.plane, **entries}

    def _finished(self, lowest: NDArray[np.int64]) -> NDArray[np.int64]:
        finished = np.minimum.accumulate(lowest[::-1])[::-1]
        return np.append(finished - finished % self.lanes, self.order.width)

    def alike(self, packed: Array) -> NDArray[np.int32]:
        """The batch to read in place of each: the middle one, where they differ only by rounding.

        Equal cells of one material then share their numbers, which leaves the cache to the fields.
        """
        own, middle = np.arange(self._batches, dtype=np.int32), self._batches // 2
        if self._batches:
            rows = packed.reshape(self._batches, -1)
            own[(np.abs(rows - rows[middle]) <= _ROUNDING * np.abs(rows[middle])).all(axis=1)] = middle
        return own

    def subtract_forces(self, moduli: Array, field: Array, forces: Array) -> None:
        self.library.call("subtract_forces", self.struct, moduli, field, forces)

    def correlate_strains(self, adjoint: Array, fields: Array, weights: Array, sums: Array) -> None:
        self.library.call("correlate_strains", self.struct, len(adjoint), adjoint, fields, weights, sums)

    def correlate_pairs(self, adjoint: Array, window: Array, weights: Array, pairs: Pairs | None, sums: Array) -> None:
        lists = pairs or (self.library.ffi.NULL,) * 2
        self.library.call(
            "correlate_pairs", self.order.width, len(adjoint), adjoint, window, weights, len(sums), *lists, sums
        )
