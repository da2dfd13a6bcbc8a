"""The degrees of freedom that boundary values fix, u = g(m), and ∂g/∂m."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse
from dolfinx import fem
from numpy.typing import NDArray

from fem_adjoint.domain.points import CellPoints
from fem_adjoint.equations.boundary import Value
from fem_adjoint.errors import InputError
from fem_adjoint.forms.calculus import add
from fem_adjoint.forms.expressions import as_expression
from fem_adjoint.forms.layout import Array, Layout
from fem_adjoint.forms.symbols import storage
from fem_adjoint.forms.terms import PointTerms, Variable
from fem_adjoint.forms.views import holds


class FixedValues:
    """A list of ``Value`` and DOLFINx conditions as one.

    ``mask`` marks the fixed local degrees of freedom. ``terms`` give g for each ``Value``, one term for each local
    degree of freedom. ``copies`` pair the stored value of each DOLFINx condition with the matrix that places it.
    """

    def __init__(self, space: fem.FunctionSpace, conditions: Sequence[Any]) -> None:
        self.layout = Layout.of(space)
        self.mask = np.zeros(self.layout.local, bool)
        self.terms: list[PointTerms] = []
        self.copies: list[tuple[Any, sparse.csr_array]] = []
        for condition in reversed(conditions):
            if isinstance(condition, Value):
                self._add_value(space, condition)
            elif isinstance(condition, fem.DirichletBC):
                self._add_dolfinx(space, condition)
            else:
                raise InputError(f"this equation takes no boundary condition of type {type(condition).__name__}")
        self.free = ~self.mask[: self.layout.owned]
        self._latest: tuple[list[bytes], Array] | None = None

    def _claim(self, dofs: NDArray[np.int32]) -> Array:
        """Fix these degrees of freedom, and count how often all ranks name each; 0 if it was fixed before."""
        named = self.layout.summed(np.bincount(dofs, minlength=self.layout.local).astype(np.float64))
        if not self.layout.comm.allreduce(bool(named.any())):
            raise InputError("a boundary value is set on no degrees of freedom; check the facets that it is given")
        named[self.mask] = 0
        self.mask |= named > 0
        return named

    def _add_value(self, space: fem.FunctionSpace, condition: Value) -> None:
        part, value = condition.space, as_expression(condition.value, "a boundary value")
        if not space.contains(part) or part.value_shape or value.ufl_shape or part.ufl_element().discontinuous:
            raise InputError(
                "Value needs a scalar expression and a continuous scalar (sub)space of the field; "
                "use dolfinx.fem.dirichletbc for other spaces"
            )
        cells, nodes = _nodes_on_facets(part, np.asarray(condition.facets, dtype=np.int32))
        dofs = part.dofmap.list[cells, nodes]
        touching = self._claim(dofs)
        cells, nodes, dofs = (each[touching[dofs] > 0] for each in (cells, nodes, dofs))
        points = CellPoints(space.mesh, self.layout.local, dofs, cells, part.element.interpolation_points[nodes])
        points.share = 1 / touching[dofs]
        self.terms.append(PointTerms(value, points))

    def _add_dolfinx(self, space: fem.FunctionSpace, condition: fem.DirichletBC) -> None:
        if not space._cpp_object.contains(condition.function_space):
            raise InputError("a Dirichlet condition is on another function space than the field")
        dofs = np.unique(condition.dof_indices()[0])
        ranks = self._claim(dofs)
        dofs = dofs[ranks[dofs] > 0]
        # DOLFINx does not say which stored value goes where, so send each value's own index through.
        stored, origin = storage(condition.g), np.zeros(self.layout.local)
        kept = stored.copy()
        stored[:] = np.arange(len(stored))
        condition.set(origin)
        stored[:] = kept
        entries = 1 / ranks[dofs], (dofs, origin[dofs].astype(np.intp))
        self.copies.append((condition.g, sparse.csr_array(entries, shape=(len(origin), len(stored)))))

    @property
    def symbols(self) -> list[Any]:
        return [symbol for terms in self.terms for symbol in terms.symbols] + [held for held, _ in self.copies]

    def values(self) -> Array:
        """g as a local array, zero at free degrees of freedom."""
        return self.layout.summed(sum((place @ storage(held) for held, place in self.copies), self._evaluated()))

    @cached_property
    def _constants(self) -> list[fem.Constant] | None:
        """All that the expressions read, unless that includes functions."""
        symbols = [symbol for terms in self.terms for symbol in terms.symbols]
        return symbols if all(isinstance(symbol, fem.Constant) for symbol in symbols) else None

    def _evaluated(self) -> Array:
        """This rank's share of the expressions. They are evaluated again only if a constant in them has changed."""
        key = [each.value.tobytes() for each in self._constants or ()]
        if self._constants is None or self._latest is None or self._latest[0] != key:
            self._latest = key, sum((terms.values() for terms in self.terms), np.zeros(self.layout.local))
        return self._latest[1].copy()

    def jacobian(self, variable: Variable) -> sparse.csr_array | None:
        """∂g/∂variable, local and unsummed."""
        parts = [terms.jacobian(variable) for terms in self.terms]
        parts += [place for held, place in self.copies if holds(held, variable.symbol)]
        return add(parts)


def _nodes_on_facets(space: fem.FunctionSpace, facets: NDArray[np.int32]) -> tuple[Any, Any]:
    """Each owned cell on one of the facets, once for each of its nodes there, with the node's number in the cell."""
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim, topology.dim - 1)
    sides = [
        space.dofmap.dof_layout.entity_closure_dofs(topology.dim - 1, i)
        for i in range(space.mesh.ufl_cell().num_facets)
    ]
    cell_facets = topology.connectivity(topology.dim, topology.dim - 1).array.reshape(-1, len(sides))
    index_map = topology.index_map(topology.dim - 1)
    # A facet may be listed on one rank and touch a cell of another.
    layout = Layout(space.mesh.comm, index_map.size_local, index_map.ghosts, index_map.owners)
    marked = layout.summed(np.bincount(facets, minlength=layout.local)) > 0
    cells, side = np.nonzero(marked[cell_facets[: topology.index_map(topology.dim).size_local]])
    return np.repeat(cells, len(sides[0])).astype(np.int32), np.array(sides)[side].ravel()
