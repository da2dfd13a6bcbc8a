"""An HDF5 file that all ranks fill side by side, in the stable order, with no array gathered.

Rank 0 lays the file out with contiguous datasets, and each rank then writes its own bytes. So h5py need not be built
with MPI, and a full disk is met before any work is done.
"""

import os
import shutil
from collections.abc import Mapping
from contextlib import suppress
from errno import ENOSPC
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import h5py
import numpy as np
from numpy.typing import NDArray

from fem_adjoint.parallel import on_root, together

Shapes = Mapping[str, tuple[tuple[int, ...], type]]
_MOST_CACHED = 2**22  # bytes


class StableRange:
    """Moves entries between the ranks of a mesh, so that each holds one range of the stable order, from ``start``."""

    def __init__(self, comm: MPI.Comm, indices: NDArray[np.int64], size: int) -> None:
        self._comm, self._sent = comm, np.argsort(indices)
        edges = size * np.arange(comm.size + 1) // comm.size
        self.start, self._cuts = int(edges[comm.rank]), np.searchsorted(indices[self._sent], edges[1:-1])
        self._placed = np.argsort(self._exchange(indices)) if comm.size > 1 else None

    def _exchange(self, owned: NDArray[Any]) -> NDArray[Any]:
        parts = np.split(np.take(owned, self._sent, axis=-1), self._cuts, axis=-1)
        return np.concatenate(self._comm.alltoall(parts), axis=-1) if self._comm.size > 1 else parts[0]

    def of(self, owned: NDArray[Any]) -> NDArray[Any]:
        """This rank's range, along the last axis. Collective."""
        arrived = self._exchange(owned)
        return arrived if self._placed is None else np.take(arrived, self._placed, axis=-1)


class SlabFile:
    """Datasets of these shapes and types, and attributes by group. Making and closing it are collective.

    A failed write is kept until ``close``, where every rank learns of it.
    """

    def __init__(
        self, path: Path, world: MPI.Comm, shapes: Shapes, attributes: Mapping[str, Mapping[str, Any]]
    ) -> None:
        self._world, self._shapes, self._failure = world, shapes, list[OSError]()
        self._offsets = on_root(world, partial(_lay_out, path, shapes, attributes))
        with together(world):
            self._file, self._cached = os.open(path, os.O_WRONLY), 0

    def write(self, name: str, first: int, values: NDArray[Any]) -> None:
        """Write values from this place in the flattened dataset."""
        array: NDArray[Any] = np.ascontiguousarray(values, dtype=self._shapes[name][1]).reshape(-1)
        if not array.size or self._failure:
            return
        left, offset = array.data.cast("B"), self._offsets[name] + first * array.itemsize
        try:
            while left.nbytes:
                written = os.pwrite(self._file, left, offset)
                left, offset = left[written:], offset + written
        except OSError as error:
            self._failure.append(error)
        self._cached += array.nbytes
        if self._cached >= _MOST_CACHED and hasattr(os, "posix_fadvise"):
            # Send the pages on their way, so that the system uses them again instead of touching fresh memory.
            self._cached = 0
            with suppress(OSError):
                os.posix_fadvise(self._file, 0, 0, os.POSIX_FADV_DONTNEED)

    def write_entries(self, name: str, order: StableRange, owned: NDArray[Any]) -> None:
        """Write an array with a row for each owned entry. Collective on the mesh."""
        self.write(name, order.start * int(np.prod(owned.shape[1:])), order.of(owned.T).T)

    def close(self) -> None:
        with together(self._world):
            os.close(self._file)
            if self._failure:
                raise self._failure[0]


def _lay_out(path: Path, shapes: Shapes, attributes: Mapping[str, Mapping[str, Any]]) -> dict[str, int]:
    needed = sum(int(np.prod(shape, dtype=float)) * np.dtype(kind).itemsize for shape, kind in shapes.values())
    if needed + 2**16 > (free := shutil.disk_usage(path.parent).free):
        raise OSError(ENOSPC, f"{path.name} needs {needed / 1e9:.3g} GB, and the disk has {free / 1e9:.3g} GB free")
    offsets = {}
    # Through a Python file, so that a failure is an OSError and leaves HDF5 itself in good order.
    with path.open("w+b") as raw, h5py.File(raw, "w") as file:
        for name, (shape, kind) in shapes.items():
            properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            offsets[name] = file.create_dataset(name, shape, kind, dcpl=properties).id.get_offset()
        for group, values in attributes.items():
            file.require_group(group).attrs.update(values)
    return offsets
