"""From a name or a number to a part of a mesh, and what kind of part it is. Every method is collective."""

import logging
from collections.abc import Sequence
from functools import cached_property

import dolfinx
import numpy as np
from numpy.typing import NDArray

from fem_adjoint.domain.interfaces import Interface, orient
from fem_adjoint.domain.parts import Part, count_owned, look_up, unknown_part, with_ghosts
from fem_adjoint.errors import InputError

log = logging.getLogger("fem_adjoint")


class PartFinder:
    def __init__(self, mesh: dolfinx.mesh.Mesh, regions: list[Part], boundaries: list[Part]) -> None:
        self.mesh, self.regions, self.boundaries = mesh, regions, boundaries
        self._dimension: int = mesh.topology.dim
        self._interfaces: dict[Part, Interface] = {}
        self.remainders: dict[tuple[Part, frozenset[Part]], Part] = {}
        self._warned: set[Part] = set()

    @cached_property
    def whole(self) -> Part:
        cells = self.mesh.topology.index_map(self._dimension)
        return Part("all", 0, lambda: np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32))

    @cached_property
    def outside(self) -> Part:
        mesh, dimension = self.mesh, self._dimension

        def find() -> NDArray[np.int32]:
            mesh.topology.create_connectivity(dimension - 1, dimension)
            mesh.topology.create_connectivity(dimension, dimension - 1)
            return with_ghosts(mesh, dimension - 1, dolfinx.mesh.exterior_facet_indices(mesh.topology))

        return Part("all", 0, find)

    def region(self, key: str | int) -> Part:
        return self._find(key, "region", self.regions, self.boundaries, self.whole)

    def boundary(self, key: str | int) -> Part:
        return self._find(key, "boundary", self.boundaries, self.regions, self.outside)

    def remainder(self, key: str | int | None, but: Sequence[str | int]) -> Part:
        part = self.outside if key is None else self.boundary(key)
        others = [self.boundary(other) for other in ([but] if isinstance(but, str) else but)]
        if not others:
            return part
        left = np.setdiff1d(part.entities, np.concatenate([other.entities for other in others]))
        return self.remainders.setdefault((part, frozenset(others)), Part(part.name, part.number, lambda: left))

    def _find(self, key: str | int, kind: str, parts: list[Part], others: list[Part], whole: Part) -> Part:
        part = look_up(parts, key)
        if part is None:
            if key != "all":
                raise unknown_part(key, kind, parts, others)
            return whole
        if not self.mesh.comm.allreduce(len(part.entities)):
            raise InputError(f"the {kind} {part.name!r} is empty: no part of the mesh belongs to it")
        if key == "all" and part not in self._warned:
            self._warned.add(part)
            if self.mesh.comm.allreduce(int(not np.array_equal(part.entities, whole.entities))):
                log.warning("'all' means the mesh's own %s of that name, which is not the whole", kind)
        return part

    def owned_facets(self, part: Part) -> NDArray[np.int32]:
        return part.entities[part.entities < self.mesh.topology.index_map(self._dimension - 1).size_local]

    def outer_and_inner(self, part: Part) -> tuple[int, int]:
        outside = np.isin(part.entities, self.outside.entities)
        outer, inner = (
            count_owned(self.mesh, self._dimension - 1, part.entities[side]) for side in (outside, ~outside)
        )
        return outer, inner

    def interface(self, part: Part) -> Interface:
        if part not in self._interfaces:
            outer, inner = self.outer_and_inner(part)
            if outer:
                raise InputError(
                    f"{part.name!r} lies {'partly ' if inner else ''}on the outer boundary ({outer} of "
                    f"{outer + inner} facets), but an interface inside the mesh is needed here"
                )
            self.require_ghosts()
            self._interfaces[part] = orient(self.mesh, self.owned_facets(part))
        return self._interfaces[part]

    def require_ghosts(self) -> None:
        outside, topology = self.outside.entities, self.mesh.topology
        cells_per_facet = np.diff(topology.connectivity(self._dimension - 1, self._dimension).offsets)
        lone = np.setdiff1d(np.flatnonzero(cells_per_facet == 1), outside).astype(np.int32)
        if count_owned(self.mesh, self._dimension - 1, lone):
            raise InputError("integrals over interior facets need a ghosted mesh; build it with GhostMode.shared_facet")
