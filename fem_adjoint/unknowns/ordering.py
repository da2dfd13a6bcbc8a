"""An order of degrees of freedom that does not depend on the number of ranks.

Cells and vertices keep the order of the mesh as it was made or read. Other degrees of freedom follow the first
cell that has them.
"""

from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from fem_adjoint.forms.layout import Layout, unroll

Keys = NDArray[np.int64]


def at_vertices(space: Any) -> bool:
    """Whether the space has one block of degrees of freedom at each vertex, and no others."""
    layout, corners = space.dofmap.dof_layout, space.mesh.ufl_cell().num_vertices
    return layout.num_dofs == corners and len(layout.entity_dofs(0, 0)) == 1


def geometry_nodes(space: Any) -> NDArray[np.int32]:
    """For a space ``at_vertices``: the mesh's node at each entry of its dofmap. Elements differ in corner order."""
    geometry, corners = space.mesh.geometry, range(space.dofmap.dof_layout.num_dofs)
    layouts = space.dofmap.dof_layout, geometry.cmaps[0].create_dof_layout()
    own, of_mesh = (np.array([layout.entity_dofs(0, corner)[0] for corner in corners]) for layout in layouts)
    return geometry.dofmaps[0].take(of_mesh[np.argsort(own)], axis=1)


def stable_indices(space: Any, layout: Layout) -> Keys:
    """The place of each owned degree of freedom in the stable order. Collective."""
    mesh, dofs = space.mesh, space.dofmap.list
    if at_vertices(space):
        keys = np.asarray(mesh.geometry.input_global_indices)[geometry_nodes(space)]
    else:
        keys = unroll(np.asarray(mesh.topology.original_cell_index)[:, None], dofs.shape[1])
    keys = keys.astype(np.int64)  # DOLFINx's are "long long", which sends NumPy's `at` down a path 15 times slower.
    first = np.full(layout.local, np.iinfo(np.int64).max)
    np.minimum.at(first, unroll(dofs, space.dofmap.bs).ravel(), unroll(keys, space.dofmap.bs).ravel())
    return _ranking(layout.comm, layout.collect(first, np.minimum))


def _ranking(comm: MPI.Intracomm, keys: Keys) -> Keys:
    """Where each of these distinct keys comes among those of all ranks. Each rank sorts one range of keys."""
    order = np.argsort(keys)
    span = comm.allreduce(int(keys.max(initial=0)), op=MPI.MAX) // comm.size + 1
    received = comm.alltoall(np.split(keys[order], np.searchsorted(keys[order], span * np.arange(1, comm.size))))
    mine = np.sort(np.concatenate(received))
    before = comm.exscan(len(mine)) or 0
    places = np.empty_like(keys)
    places[order] = np.concatenate(comm.alltoall([before + np.searchsorted(mine, part) for part in received]))
    return places
