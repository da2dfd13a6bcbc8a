"""Who owns each entry of a distributed vector.

An *owned* array has this rank's entries along its last axis. A *local* array has the ghosts after them. Several
vectors are the rows of one array.
"""

from collections.abc import Callable
from typing import Any, Self

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

Array = NDArray[np.float64]


class Layout:
    """``owned`` entries on this rank, then ghosts given by their global index and owner."""

    def __init__(
        self, comm: MPI.Intracomm, owned: int, ghosts: NDArray[np.intp], owners: NDArray[np.signedinteger]
    ) -> None:
        self.comm, self.owned, self.local = comm, owned, owned + len(ghosts)
        self.start = comm.exscan(owned) or 0
        self.size: int = comm.allreduce(owned)
        self._ghosts = {int(rank): owned + np.flatnonzero(owners == rank) for rank in np.unique(owners)}
        wanted = [ghosts[self._ghosts[rank] - owned] if rank in self._ghosts else None for rank in range(comm.size)]
        self._shared = {
            rank: asked - self.start for rank, asked in enumerate(comm.alltoall(wanted)) if asked is not None
        }

    @classmethod
    def of(cls, space: Any) -> Self:
        """The layout of a function space's degrees of freedom."""
        index_map, block = space.dofmap.index_map, space.dofmap.index_map_bs
        ghosts = unroll(index_map.ghosts, block)
        return cls(space.mesh.comm, index_map.size_local * block, ghosts, np.repeat(index_map.owners, block))

    @classmethod
    def on_root(cls, comm: MPI.Intracomm, size: int) -> Self:
        """A short vector that rank 0 owns and every rank sees."""
        ghosts = np.arange(size if comm.rank else 0)
        return cls(comm, size - len(ghosts), ghosts, np.zeros_like(ghosts))

    def spread(self, owned: NDArray[Any]) -> NDArray[Any]:
        """The local array with these owned entries. On one rank it is the same array, not a copy."""
        if not self._ghosts and not self._shared:
            return owned
        local = np.empty((*owned.shape[:-1], self.local), owned.dtype)
        local[..., : self.owned] = owned
        for places, values in self._exchange(owned, self._shared, self._ghosts):
            local[..., places] = values
        return local

    def collect(self, local: NDArray[Any], combine: np.ufunc = np.add) -> NDArray[Any]:
        """Owned entries with every rank's contribution combined. On one rank it is the same array."""
        if not self._ghosts and not self._shared:
            return local
        owned = local[..., : self.owned].copy()
        for places, values in self._exchange(local, self._ghosts, self._shared):
            owned[..., places] = combine(owned[..., places], values)
        return owned

    def summed(self, local: NDArray[Any]) -> NDArray[Any]:
        """The local array with every rank's contribution added, in the ghosts too."""
        return self.spread(self.collect(local))

    def summing(self, width: int, places: NDArray[np.signedinteger]) -> Callable[[Array], None]:
        """``summed`` in place, for each step of a run. Local entry i is ``places[i]`` of a row. Collective."""
        owners = self.spread(np.array([np.full(self.owned, self.comm.rank), places[: self.owned]]))
        graph = (each.astype(PETSc.IntType) for each in (places[self.owned :], owners[:, self.owned :].T.ravel()))
        forest = PETSc.SF().create(self.comm)
        forest.setGraph(width, *graph)

        def sum_in_place(row: Array) -> None:
            for half in (forest.reduceBegin, forest.reduceEnd):
                half(MPI.DOUBLE, row, row, MPI.SUM)
            for half in (forest.bcastBegin, forest.bcastEnd):
                half(MPI.DOUBLE, row, row, MPI.REPLACE)

        return sum_in_place

    def _exchange(
        self, array: NDArray[Any], sent: dict[int, NDArray[Any]], received: dict[int, NDArray[Any]]
    ) -> list[tuple[NDArray[Any], NDArray[Any]]]:
        inbox = {rank: np.empty((*array.shape[:-1], len(places)), array.dtype) for rank, places in received.items()}
        outbox = {rank: np.ascontiguousarray(array[..., places]) for rank, places in sent.items()}
        requests = [self.comm.Irecv(buffer, rank) for rank, buffer in inbox.items()]
        MPI.Request.Waitall(requests + [self.comm.Isend(buffer, rank) for rank, buffer in outbox.items()])
        return [(received[rank], buffer) for rank, buffer in inbox.items()]


def unroll(blocks: NDArray[np.signedinteger], size: int) -> NDArray[np.signedinteger]:
    """Indices of the entries of these blocks, along the last axis."""
    if size == 1:
        return blocks
    entries = blocks[..., None] * size + np.arange(size, dtype=blocks.dtype)
    return entries.reshape(*blocks.shape[:-1], blocks.shape[-1] * size)
