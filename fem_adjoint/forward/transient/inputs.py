"""Everything that drives a run: loads, point sources, boundary values and the initial state.

Each is a signal, a matrix that places its items on the degrees of freedom, and weights that place its times in the
rows of a run.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import islice
from typing import Any

import numpy as np
import scipy.sparse as sparse
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr

from fem_adjoint.domain.points import CellPoints
from fem_adjoint.equations.fixed import FixedValues
from fem_adjoint.equations.in_time import EquationInTime
from fem_adjoint.equations.transient import TransientEquation
from fem_adjoint.errors import InputError
from fem_adjoint.forms.calculus import is_zero
from fem_adjoint.forms.layout import Array, Layout, unroll
from fem_adjoint.forms.pointwise import PointExpression
from fem_adjoint.forward.transient.order import RowOrder
from fem_adjoint.forward.transient.paths import Path, PathSignal
from fem_adjoint.forward.transient.signals import FormSignal, Signal, Stored
from fem_adjoint.solvers.schemes import Timeline
from fem_adjoint.unknowns.vector import Unknowns


class Placement:
    """A sparse matrix from items to degrees of freedom, which touches only the columns that it has to."""

    def __init__(self, matrix: sparse.sparray) -> None:
        self.whole = matrix = sparse.csr_array(matrix)
        used = np.unique(matrix.indices)
        self.items = matrix.shape[0]
        self.support: Any = used if 4 * len(used) < matrix.shape[1] else slice(None)
        self.matrix = matrix if isinstance(self.support, slice) else matrix[:, self.support]
        self._transposed = self.matrix.T

    def in_order(self, order: RowOrder) -> "Placement":
        """On the rows of a run."""
        return self if order.places is None else Placement(order.acting(self.whole))

    def spread(self, amounts: Array) -> Array:
        """From (row, item) to (row, column of the support)."""
        return (self._transposed @ amounts.T).T

    def add(self, rows: Array, amounts: Array) -> None:
        rows[:, self.support] += self.spread(amounts)

    def read(self, rows: Array) -> Array:
        return (self.matrix @ rows[:, self.support].T).T


@dataclass(frozen=True, eq=False)
class Input:
    """``place()`` gives the placement, and the shot of each item if they are not in every shot.

    ``role`` is "load", "boundary", or the number of a field of the initial state.
    """

    name: str
    signal: Signal | Stored
    role: str | int
    place: Callable[[], tuple[Placement, NDArray[Any] | None]]

    def weights(self, scheme: Timeline) -> sparse.csr_array:
        if isinstance(self.role, str):
            return scheme.load_weights if self.role == "load" else scheme.boundary_weights
        return sparse.csr_array(([1.0], ([scheme.depth - 1 - self.role], [0])), shape=(scheme.rows, len(scheme.times)))

    def depends_on(self, unknowns: Unknowns) -> bool:
        return any(self.signal.by(each) for each in unknowns)

    def along(self, unknowns: Unknowns) -> "Input | None":
        changed = self.signal.along(list(unknowns))
        return None if changed is None else replace(self, signal=changed)


def _always(matrix: sparse.sparray) -> Callable[[], tuple[Placement, None]]:
    return cache(lambda: (Placement(matrix), None))


def load_inputs(equation: TransientEquation, fixed: FixedValues) -> Iterator[Input]:
    free, time = 1.0 * ~fixed.mask, equation.time
    for load in equation.loads:
        points = load.points(equation.mesh)
        rows = PointExpression(load.part(equation.test)).rows(points).multiply(free)
        yield Input(f"the {load.name}", Signal(load.amount, time, points), "load", _always(rows))
    integrals = () if equation.load is None else equation.load.integrals()
    for varies in (False, True):
        if part := [each for each in integrals if equation.changes_in_time(each.integrand()) == varies]:
            yield Input("the load", FormSignal(ufl.Form(part), time, None), "load", _always(sparse.diags_array(free)))


def source_inputs(equation: EquationInTime, fixed: FixedValues) -> Iterator[Input]:
    free, shots = 1.0 * ~fixed.mask, 0
    for sources in equation.sources:
        load, first_shot = sources.terms(equation.test).sources[0], shots if sources.separate else None
        shots += sources.count * sources.separate
        signal = Signal(load, equation.time, sources.points)
        if equation.changes_in_time(sources.position):
            signal = PathSignal(load, equation.time, Path(sources, equation))
        place = partial(_place_sources, equation.space, signal.points, free, first_shot)
        yield Input("the strength of a point source", signal, "load", place)


def boundary_inputs(equation: EquationInTime, fixed: FixedValues) -> Iterator[Input]:
    for terms in fixed.terms:
        if not is_zero(terms.sources[0]):
            signal, points = Signal(terms.sources[0], equation.time, terms.points), terms.points
            placing = _one_each(points.share, points.index, fixed.layout.local)
            yield Input("a boundary value", signal, "boundary", _always(placing))
    for held, matrix in fixed.copies:
        yield Input("a boundary value", Stored(held), "boundary", _always(matrix.T))


def start_inputs(equation: EquationInTime, layout: Layout, overridden: NDArray[np.bool_]) -> Iterator[Input]:
    """``overridden`` marks the entries of u at t = 0 that boundary values give."""
    for number, value in equation.starts.items():
        kept = ~overridden | (number > 0)
        if is_function_of(equation.space, value):
            placing = sparse.diags_array(1.0 * kept * (np.arange(layout.local) < layout.owned))
            yield Input("the initial state", Stored(value), number, _always(placing))
            continue
        for component, points in at_nodes(equation.space, value, layout):
            placing = _one_each(points.share * kept[points.index], points.index, layout.local)
            yield Input("the initial state", Signal(component, equation.time, points), number, _always(placing))


def is_function_of(space: fem.FunctionSpace, value: Expr) -> bool:
    return isinstance(value, fem.Function) and value.function_space == space


def at_nodes(space: fem.FunctionSpace, value: Expr, layout: Layout) -> Iterator[tuple[Expr, CellPoints]]:
    """Each component that is not zero, with its nodes: points that have the numbers of their degrees of freedom."""
    components = iter([value[index] if index else value for index in np.ndindex(value.ufl_shape)])
    owned = space.mesh.topology.index_map(space.mesh.topology.dim).size_local
    for part in _leaves(space):
        own = list(islice(components, math.prod(part.value_shape)))
        if all(map(is_zero, own)):
            continue
        if len(own) > 1 or not part.element.interpolation_ident:
            raise InputError(
                "this element has no values at nodes, so give the initial state as a function of its space"
            )
        reference = part.element.interpolation_points
        dofs, cells = part.dofmap.list[:owned].ravel(), np.repeat(np.arange(owned, dtype=np.int32), len(reference))
        points = CellPoints(space.mesh, layout.local, dofs, cells, np.tile(reference, (owned, 1)))
        points.share = 1 / layout.summed(1.0 * np.bincount(dofs, minlength=layout.local))[dofs]
        yield own[0], points


def _leaves(space: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    if space.num_sub_spaces == 0 or space.ufl_element().is_symmetric:
        return [space]
    return [leaf for number in range(space.num_sub_spaces) for leaf in _leaves(space.sub(number))]


def _one_each(values: Array, dofs: NDArray[np.int32], width: int) -> sparse.csr_array:
    return sparse.csr_array((values, dofs, np.arange(len(dofs) + 1)), shape=(len(dofs), width))


def _place_sources(
    space: fem.FunctionSpace, points: CellPoints, free: Array, first_shot: int | None
) -> tuple[Placement, Any]:
    dofs = unroll(space.dofmap.list[points.cells], space.dofmap.bs)
    placement = Placement(_one_each((points.share[:, None] * free[dofs]).ravel(), dofs.ravel(), len(free)))
    return placement, None if first_shot is None else np.repeat(first_shot + points.index, dofs.shape[1])
