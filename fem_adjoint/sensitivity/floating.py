"""Pieces of a mesh on which nothing settles the field's constant. An iteration would not notice them."""

from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from fem_adjoint.forms.layout import Layout, unroll


def has_floating_piece(space: Any, layout: Layout, anchored: NDArray[np.bool_]) -> bool:
    """Whether some connected piece of a continuous space has none of the owned entries marked. Collective."""
    dofs = unroll(space.dofmap.list, space.dofmap.bs)
    links = np.repeat(dofs[:, 0], dofs.shape[1]), dofs.ravel()
    graph = sparse.coo_array((np.ones(dofs.size, bool), links), shape=(layout.local,) * 2)
    count, piece = connected_components(graph, directed=False)
    while True:
        reached = np.bincount(piece, layout.spread(anchored), count)[piece] > 0
        before, anchored = anchored, layout.collect(reached, np.logical_or)
        if layout.comm.allreduce(np.array_equal(before, anchored), op=MPI.LAND):
            return bool(layout.comm.allreduce(not anchored.all(), op=MPI.LOR))
