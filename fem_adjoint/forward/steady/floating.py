"""Pieces of a mesh on which nothing settles the field's constant. An iteration would not notice them."""

from mpi4py import MPI

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray

from fem_adjoint.forms.layout import Layout


def pieces_of(local: sparse.csr_array) -> NDArray[np.int32]:
    """The piece that each entry is in, of those that the pattern of a local matrix connects."""
    # The cells' pattern is symmetric, so its strong components are the pieces, and SciPy need not transpose it.
    return sparse.csgraph.connected_components(local, connection="strong")[1]


def has_floating_piece(piece: NDArray[np.int32], layout: Layout, anchored: NDArray[np.bool_]) -> bool:
    """Whether some piece has no owned entry marked. Collective."""
    while True:
        reached = np.bincount(piece, layout.spread(anchored))[piece] > 0
        before, anchored = anchored, layout.collect(reached, np.logical_or)
        if layout.comm.allreduce(np.array_equal(before, anchored), op=MPI.LAND):
            return bool(layout.comm.allreduce(not anchored.all(), op=MPI.LOR))
