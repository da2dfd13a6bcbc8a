"""Where the degrees of freedom of a space lie."""

from typing import Any

import numpy as np

from fem_adjoint.forms.layout import Array
from fem_adjoint.unknowns.ordering import at_vertices, geometry_nodes


def entry_points(space: Any) -> Array | None:
    """The position of each owned entry; None for an element whose entries are not values at points."""
    if space.ufl_element().is_mixed or not space.element.interpolation_ident:
        return None
    return node_points(space).repeat(space.dofmap.index_map_bs, axis=0)


def node_points(space: Any) -> Array:
    """The position of each owned block of entries."""
    geometry, dofmap = space.mesh.geometry, space.dofmap
    if not at_vertices(space):
        return space.tabulate_dof_coordinates()[: dofmap.index_map.size_local, : geometry.dim]
    # Looking them up is several times faster.
    vertices = np.zeros(dofmap.index_map.size_local + dofmap.index_map.num_ghosts, np.int32)
    vertices[dofmap.list] = geometry_nodes(space)
    return geometry.x[vertices[: dofmap.index_map.size_local], : geometry.dim]
