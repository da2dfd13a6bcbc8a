"""Spectral cells laid out for ``native/spectral.c``."""

import logging
from functools import cache

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from fem_adjoint.forms.layout import Array
from fem_adjoint.forward.transient.spectral.cells import Pairs, SpectralCells, lobatto_points
from fem_adjoint.native.build import FOLDER, BuildError, build
from fem_adjoint.native.calls import Library, Struct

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


def fastest_cells(space: fem.FunctionSpace) -> SpectralCells:
    """Compiled if that works on every rank. Collective."""
    cells, failure = None, None
    try:
        cells = CompiledCells(space)
    except BuildError as error:
        failure = str(error)
    failures = [each for each in space.mesh.comm.allgather(failure) if each is not None]
    if cells is None or failures:
        log.warning("waves are stepped by NumPy, far more slowly, since their code did not compile: %s", failures[0])
        return SpectralCells(space)
    return cells


class CompiledCells(SpectralCells):
    """In batches, with a cell in each lane of the processor's vectors."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        super().__init__(space)
        inverse, diagonal = self._inverse, np.eye(self.dimension)
        across = np.abs(inverse) * (1 - diagonal)
        aligned = bool((across <= 1e-14 * np.abs(np.diagonal(inverse, axis1=-2, axis2=-1))[..., None]).all())
        aligned = space.mesh.comm.allreduce(aligned and not self._distorted, op=MPI.LAND)
        self.library = _library(self.dimension, space.ufl_element().degree, self.block, aligned, self._distorted)
        self.lanes, nodes = self.library.call("lanes"), self.block * self._nodes
        nodes = np.pad(nodes, ((0, -len(nodes) % self.lanes), (0, 0)), "edge") if len(nodes) else nodes
        by_batch = nodes.reshape(-1, self.lanes * nodes.shape[1]).astype(np.int64)
        owned = by_batch * (by_batch < space.dofmap.index_map.size_local * self.block)
        self.finished = np.minimum.accumulate(np.append(by_batch.min(axis=1), self.size)[::-1])[::-1].copy()
        self.finished[:-1] -= self.finished[:-1] % self.lanes
        self._batches, self._inverse = len(by_batch), self._batched(inverse * diagonal if aligned else inverse)
        low, high = self._batched(nodes).astype(np.int64).reshape(-1, 2).T
        self.struct = Struct(
            self.library,
            "Cells",
            batches=self._batches,
            size=self.size,
            nodes=low | high << 32,
            inverse=self._inverse,
            alike=self.alike(self._inverse),
            reached=np.maximum.accumulate(owned.max(axis=1)) + self.block,
            finished=self.finished,
        )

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
        self.library.call("correlate_pairs", self.size, len(adjoint), adjoint, window, weights, len(sums), *lists, sums)
