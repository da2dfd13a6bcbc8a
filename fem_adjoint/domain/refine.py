"""Refine some cells of a domain, and keep its named parts."""

from functools import partial

import dolfinx
import numpy as np
from numpy.typing import NDArray

from fem_adjoint.domain.domain import Domain, domain_of
from fem_adjoint.domain.parts import Part, PartedMesh, with_ghosts
from fem_adjoint.errors import InputError


def require_refinable(mesh: dolfinx.mesh.Mesh) -> None:
    if not mesh.ufl_domain().is_piecewise_linear_simplex_domain():
        cells = "curved cells" if mesh.ufl_cell().is_simplex else f"cells of the shape {mesh.ufl_cell().cellname}"
        raise InputError(f"only straight intervals, triangles and tetrahedra can be refined, and this mesh has {cells}")


def refined(domain: Domain, cells: NDArray[np.int32]) -> Domain:
    """With every edge of these cells halved, and others as needed to conform. Each cell stays on its rank."""
    mesh, dimension = domain.mesh, domain.mesh.topology.dim
    require_refinable(mesh)
    for ends in ((dimension, 1), (1, dimension), (dimension - 1, dimension), (dimension, dimension - 1)):
        mesh.topology.create_connectivity(*ends)
    edges = cells if dimension == 1 else dolfinx.mesh.compute_incident_entities(mesh.topology, cells, dimension, 1)
    finer, parent_cells, _ = dolfinx.mesh.refine(mesh, edges)
    finer.topology.create_connectivity(dimension, dimension - 1)
    finer.topology.create_connectivity(dimension - 1, dimension)
    # The parents are listed in the order in which the new cells were made, before they were renumbered.
    index_map = finer.topology.index_map(dimension)
    parents = parent_cells[finer.topology.original_cell_index[: index_map.size_local] - index_map.local_range[0]]
    facets, parent_facets = _facets_within(mesh, finer, parents)

    def carried(part: Part, of: int, entities: NDArray[np.int32], origins: NDArray[np.int32]) -> Part:
        return Part(part.name, part.number, partial(with_ghosts, finer, of, entities[np.isin(origins, part.entities)]))

    regions = [
        carried(part, dimension, np.arange(len(parents), dtype=np.int32), parents) for part in domain._parts.regions
    ]
    boundaries = [carried(part, dimension - 1, facets, parent_facets) for part in domain._parts.boundaries]
    result = domain_of(PartedMesh(finer, regions, boundaries))
    result.unrefined = domain.unrefined or domain
    return result


def _facets_within(
    mesh: dolfinx.mesh.Mesh, finer: dolfinx.mesh.Mesh, parents: NDArray[np.int32]
) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """The new facets that lie in an old one, and that one."""
    dimension = mesh.topology.dim
    outer = mesh.geometry.x[mesh.geometry.dofmaps[0][parents]]
    inner = finer.geometry.x[finer.geometry.dofmaps[0][: len(parents)]]
    # Facet i is opposite vertex i, except that an interval's is that vertex.
    opposite = slice(None, None, -1 if dimension == 1 else 1)
    reference = (inner - outer[:, :1]) @ np.linalg.pinv(outer[:, 1:] - outer[:, :1])
    weights = np.concatenate([1 - reference.sum(axis=2, keepdims=True), reference], axis=2)
    # Each weight of a new vertex is 0, ½ or 1, so a facet's sum is 0 or at least ½.
    sums = (weights.sum(axis=1, keepdims=True) - weights)[:, opposite, opposite]
    cells, sides, parent_sides = np.nonzero(sums < 0.25)
    new, old = (
        each.topology.connectivity(dimension, dimension - 1).array.reshape(-1, dimension + 1) for each in (finer, mesh)
    )
    return new[cells, sides], old[parents[cells], parent_sides]
