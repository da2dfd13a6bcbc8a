"""A mesh with named parts."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from numpy.typing import ArrayLike, NDArray

from fem_adjoint.arguments import checked
from fem_adjoint.domain.box import build_box
from fem_adjoint.domain.finder import PartFinder
from fem_adjoint.domain.parts import (
    PartedMesh,
    Subdomains,
    count_owned,
    look_up,
    tagged_parts,
)
from fem_adjoint.domain.submeshes import submesh_of
from fem_adjoint.errors import InputError
from fem_adjoint.values import real_numbers


class Domain:
    """A DOLFINx mesh with named regions, boundaries and interfaces.

    A part is given by its name or its number, and ``"all"`` is the whole mesh or its whole outer boundary. Every method
    is collective on the mesh's communicator. ``box`` and ``read`` are the usual ways to make one.

    Args:
        mesh: The DOLFINx mesh.
        cell_tags: The tags that mark regions.
        facet_tags: The tags that mark boundaries and interfaces.
        names: Maps each name to its tag, or to (dimension, tag) as DOLFINx's Gmsh reader gives them.

    Raises:
        InputError: If the tags mark entities of the wrong dimension.
    """

    @checked
    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        cell_tags: dolfinx.mesh.MeshTags | None = None,
        facet_tags: dolfinx.mesh.MeshTags | None = None,
        names: Mapping[str, int | tuple[int, int]] | None = None,
    ) -> None:
        self.mesh = mesh
        self.unrefined: Domain | None = None  # the first domain, for one that was made by refining it
        self._dimension: int = mesh.topology.dim
        for label, tags, dimension in (
            ("cell", cell_tags, self._dimension),
            ("facet", facet_tags, self._dimension - 1),
        ):
            if tags is not None and tags.dim != dimension:
                raise InputError(f"{label}_tags must mark entities of dimension {dimension}, not {tags.dim}")
        self._parts = PartFinder(mesh, *(tagged_parts(mesh, tags, names or {}) for tags in (cell_tags, facet_tags)))
        self._subdomains = {kind: Subdomains() for kind in ("dx", "ds", "dS")}

    @classmethod
    @checked
    def box(
        cls,
        intervals: ArrayLike,
        cells: Sequence[int] | int,
        shape: str = "simplex",
        comm: MPI.Intracomm = MPI.COMM_WORLD,
    ) -> "Domain":
        """A box of 1 to 3 intervals, with sides xmin, xmax, ymin, ... Cells and vertices are numbered x fastest.

        Args:
            intervals: The ends along each axis, shape (dimension, 2).
            cells: The number of cells along each axis, or one number for all.
            shape: "simplex", "quadrilateral" or "hexahedron".
            comm: The MPI communicator of the ranks that share the mesh.

        Returns:
            The domain.

        Raises:
            InputError: If an interval is empty, or the counts or the shape do not suit the dimension.
        """
        mesh, sides = build_box(intervals, cells, shape, comm)
        return domain_of(PartedMesh(mesh, [], sides))

    @classmethod
    @checked
    def read(cls, path: str | PathLike[str], comm: MPI.Intracomm = MPI.COMM_WORLD) -> "Domain":
        """Read a .msh or .xdmf file, or any that meshio reads, or have Gmsh run a .geo file.

        Args:
            path: The file.
            comm: The MPI communicator of the ranks that share the mesh.

        Returns:
            The domain, with the file's named groups as its parts.

        Raises:
            InputError: If the file is missing or damaged.
        """
        from fem_adjoint.domain.source import MeshSource

        return domain_of(MeshSource.read(path, comm).distribute())

    @classmethod
    @checked
    def from_gmsh(cls, build: Callable[[Any], object], comm: MPI.Intracomm = MPI.COMM_WORLD) -> "Domain":
        """Call ``build(gmsh)`` on rank 0 with an empty model, and mesh what it leaves, unless it has done so.

        Args:
            build: A function that takes the ``gmsh`` module, and adds geometry and physical groups.
            comm: The MPI communicator of the ranks that share the mesh.

        Returns:
            The domain, with the physical groups as its parts.
        """
        from fem_adjoint.domain.source import MeshSource

        return domain_of(MeshSource.from_gmsh(build, comm).distribute())

    @property
    def regions(self) -> tuple[str, ...]:
        """Names of the groups of cells, in the order of their numbers. A group with no name goes by its number."""
        return tuple(part.name for part in self._parts.regions)

    @property
    def boundaries(self) -> tuple[str, ...]:
        """Names of the groups of facets, interior ones included, in the order of their numbers."""
        return tuple(part.name for part in self._parts.boundaries)

    @checked
    def cells(self, part: str | int) -> NDArray[np.int32]:
        """The cells of a region.

        Args:
            part: The part's name or number.

        Returns:
            Their local indices, ghosts included, shape (n_cells,).
        """
        return self._parts.region(part).entities

    @checked
    def facets(self, part: str | int, but: Sequence[str | int] = ()) -> NDArray[np.int32]:
        """The facets of a boundary or an interface, as ``Value`` takes them.

        Args:
            part: The part's name or number.
            but: Names or numbers of parts to leave out.

        Returns:
            Their local indices, ghosts included, shape (n_facets,).
        """
        return self._parts.remainder(part, but).entities

    @checked
    def is_region(self, part: str | int) -> bool:
        """Tell a group of cells from a group of facets.

        Args:
            part: The part's name or number.

        Returns:
            False if only a group of facets has this name or number, and otherwise True.
        """
        return (
            part == "all"
            or look_up(self._parts.regions, part) is not None
            or look_up(self._parts.boundaries, part) is None
        )

    @checked
    def is_interior(self, part: str | int) -> bool:
        """Tell an interface from a boundary.

        Args:
            part: The part's name or number.

        Returns:
            Whether all of the group's facets lie inside the mesh.
        """
        return self._parts.outer_and_inner(self._parts.boundary(part))[0] == 0

    @checked
    def submesh(self, part: str | int) -> "Domain":
        """A region, a boundary or an interface as a mesh of its own, for an unknown or an equation that lives there.

        Args:
            part: its name or number.

        Returns:
            The domain. That of a region keeps the names of the regions and boundaries that it has a share of.

        Raises:
            InputError: If the part is a point.
        """
        dimension = self._dimension - (not self.is_region(part))
        entities = self.cells(part) if dimension == self._dimension else self.facets(part)
        if dimension == 0:
            raise InputError(f"{part!r} is a point, and has no mesh; use a Constant for an unknown there")
        return domain_of(
            submesh_of(PartedMesh(self.mesh, self._parts.regions, self._parts.boundaries), dimension, entities)
        )

    def region_index(self) -> NDArray[np.int32]:
        """For each local and ghost cell, the place in ``regions`` of the smallest region that holds it, or -1."""
        index = np.full(len(self._parts.whole.entities), -1, dtype=np.int32)
        sizes = [count_owned(self.mesh, self._dimension, part.entities) for part in self._parts.regions]
        for place in np.argsort(sizes, kind="stable")[::-1]:
            index[self._parts.regions[place].entities] = place
        return index

    @checked
    def dx(self, part: str | int | None = None) -> ufl.Measure:
        """The measure for integrals over cells.

        Args:
            part: A region's name or number. By default, the whole mesh.

        Returns:
            The UFL measure.
        """
        if part is None or (region := self._parts.region(part)) is self._parts.whole:
            return self._measure("dx")
        owned = region.entities[region.entities < self.mesh.topology.index_map(self._dimension).size_local]
        return self._measure("dx", self._parts.regions.index(region) + 1, owned)

    @checked
    def ds(self, part: str | int | None = None, but: Sequence[str | int] = ()) -> ufl.Measure:
        """The measure for integrals over the outer boundary.

        Args:
            part: A boundary's name or number. By default, the whole outer boundary.
            but: Names or numbers of parts to leave out.

        Returns:
            The UFL measure.

        Raises:
            InputError: If the part lies inside the mesh.
        """
        if (boundary := self._parts.remainder(part, but)) is self._parts.outside:
            return self._measure("ds")
        outer, inner = self._parts.outer_and_inner(boundary)
        if inner:
            raise InputError(
                f"{boundary.name!r} lies {'partly ' if outer else ''}inside the mesh ({inner} of {outer + inner} "
                "facets), but the outer boundary is needed here"
            )
        pairs = dolfinx.fem.compute_integration_domains(
            dolfinx.fem.IntegralType.exterior_facet, self.mesh.topology, self._parts.owned_facets(boundary)
        )
        return self._measure(
            "ds", [*self._parts.boundaries, *self._parts.remainders.values()].index(boundary) + 1, pairs
        )

    def dS(self, part: str | int | None = None) -> ufl.Measure:
        """The measure for integrals over interior facets.

        Args:
            part: An interface's name or number. By default, all interior facets.

        Returns:
            The UFL measure. An interface's '+' side is the one that its normal leaves.

        Raises:
            InputError: If the part lies on the outer boundary.
        """
        if part is None:
            self._parts.require_ghosts()
            return self._measure("dS")
        boundary = self._parts.boundary(part)
        sides = self._parts.interface(boundary).sides
        return self._measure("dS", self._parts.boundaries.index(boundary) + 1, sides.ravel())

    def interface_normal(self, part: str | int, direction: ArrayLike | None = None) -> ufl.core.expr.Expr:
        """The unit normal to integrate over ``dS(part)``. It points out of a closed interface.

        Args:
            part: The part's name or number.
            direction: For an open interface, the way that the normal points, shape (dimension,). By default, up the
                axis that the interface faces most.

        Returns:
            A UFL vector, shape (dimension,).

        Raises:
            InputError: If the direction runs along the interface, or is given for a closed one.
        """
        boundary = self._parts.boundary(part)
        interface, normal = self._parts.interface(boundary), ufl.FacetNormal(self.mesh)("+")
        if direction is None:
            return normal
        towards = np.atleast_1d(real_numbers(direction, "a direction"))
        if towards.shape != (self._dimension,) or not np.isfinite(towards).all():
            raise InputError(f"the direction through {boundary.name!r} needs {self._dimension} number(s)")
        if interface.closed.any():
            raise InputError(f"{boundary.name!r} is closed, so its normal points outward; give no direction")
        along = interface.areas @ towards
        if (np.abs(along) <= 1e-9 * np.linalg.norm(interface.areas, axis=1) * np.linalg.norm(towards)).any():
            raise InputError(f"the direction {towards.tolist()} runs along {boundary.name!r}, not through it")
        if (along > 0).all() or (along < 0).all():
            return normal if along[0] > 0 else -normal
        return ufl.sign(ufl.dot(normal, ufl.as_vector(towards.tolist()))) * normal

    def _measure(self, kind: str, number: int | None = None, entities: NDArray[np.int32] | None = None) -> ufl.Measure:
        subdomains = self._subdomains[kind]
        if number is not None and all(number != known for known, _ in subdomains):
            subdomains.append((number, np.array(entities, dtype=np.int32)))
        return ufl.Measure(kind, self.mesh, "everywhere" if number is None else number, subdomain_data=subdomains)


def domain_of(parted: PartedMesh) -> Domain:
    domain = Domain(parted.mesh)
    domain._parts = PartFinder(parted.mesh, parted.regions, parted.boundaries)
    return domain
