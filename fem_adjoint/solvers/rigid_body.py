"""The smooth modes of a vector field, for multigrid."""

import itertools
from typing import Any

import numpy as np

from fem_adjoint.forms.layout import Array
from fem_adjoint.parallel import total
from fem_adjoint.unknowns.points import node_points


def rigid_body_modes(space: Any) -> Array:
    """Translations, and rotations if the field has a component for each axis, as rows of owned values."""
    owned, block, dimension = space.dofmap.index_map.size_local, space.dofmap.index_map_bs, space.mesh.geometry.dim
    modes = [np.tile(unit, owned) for unit in np.eye(block)]
    if block == dimension:
        x = node_points(space)
        x = x - total(space.mesh.comm, x.sum(axis=0)) / space.dofmap.index_map.size_global
        for first, second in itertools.combinations(range(dimension), 2):
            rotation = np.zeros_like(x)
            rotation[:, first], rotation[:, second] = -x[:, second], x[:, first]
            modes.append(rotation.ravel())
    return np.array(modes)
