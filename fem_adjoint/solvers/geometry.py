"""What solvers take from the geometry of a space: where its entries lie, and the smooth modes of a vector field."""

import itertools
from typing import Any

import numpy as np

from fem_adjoint.forms.layout import Array
from fem_adjoint.parallel import total
from fem_adjoint.unknowns.ordering import at_vertices, geometry_nodes


def entry_points(space: Any) -> Array | None:
    """The position of each owned entry; None for an element whose entries are not values at points."""
    if space.ufl_element().is_mixed or not space.element.interpolation_ident:
        return None
    return _nodes(space).repeat(space.dofmap.index_map_bs, axis=0)


def _nodes(space: Any) -> Array:
    geometry, dofmap = space.mesh.geometry, space.dofmap
    if not at_vertices(space):
        return space.tabulate_dof_coordinates()[: dofmap.index_map.size_local, : geometry.dim]
    # Looking them up is several times faster.
    vertices = np.zeros(dofmap.index_map.size_local + dofmap.index_map.num_ghosts, np.int32)
    vertices[dofmap.list] = geometry_nodes(space)
    return geometry.x[vertices[: dofmap.index_map.size_local], : geometry.dim]


def rigid_body_modes(space: Any) -> Array:
    """Translations, and rotations if the field has a component for each axis, as rows of owned values."""
    owned, block, dimension = space.dofmap.index_map.size_local, space.dofmap.index_map_bs, space.mesh.geometry.dim
    modes = [np.tile(unit, owned) for unit in np.eye(block)]
    if block == dimension:
        x = _nodes(space)
        x = x - total(space.mesh.comm, x.sum(axis=0)) / space.dofmap.index_map.size_global
        for first, second in itertools.combinations(range(dimension), 2):
            rotation = np.zeros_like(x)
            rotation[:, first], rotation[:, second] = -x[:, second], x[:, first]
            modes.append(rotation.ravel())
    return np.array(modes)
