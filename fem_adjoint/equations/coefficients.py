"""Coefficients as UFL expressions, and checks on their values."""

from collections.abc import Mapping, Sequence
from typing import Any

import basix
import numpy as np
import ufl
import ufl.classes as nodes
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_arguments
from ufl.core.expr import Expr
from ufl.finiteelement import AbstractFiniteElement

from fem_adjoint.domain.points import CellPoints
from fem_adjoint.errors import InputError
from fem_adjoint.forms.calculus import is_zero, own_quadrature
from fem_adjoint.forms.expressions import as_expression
from fem_adjoint.forms.layout import Array
from fem_adjoint.forms.pointwise import PointExpression
from fem_adjoint.forms.symbols import storage
from fem_adjoint.parallel import together
from fem_adjoint.values import holds_symbols, is_symbol, real_numbers

_CELLS_AT_ONCE = 5_000
# Just inside each corner, since a coefficient may vanish on a boundary.
_INSET = 0.001
_FINITE = "a finite number"


def as_coefficient(mesh: Mesh, name: str, value: Any, shapes: Sequence[tuple[int, ...]] = ((),)) -> Expr:
    """A UFL expression of one of these shapes. Numbers become constants, so that other numbers compile nothing."""
    value = as_expression(value, name, mesh) if holds_symbols(value) or value is None else value
    if not is_symbol(value):
        value = fem.Constant(mesh, np.zeros(value.ufl_shape) if is_zero(value) else np.array(real_numbers(value, name)))
    if extract_arguments(value):
        raise InputError(f"{name} cannot hold a test or a trial function; use LinearEquation for a form of your own")
    if not value.ufl_shape and () not in shapes and (1,) in shapes:
        value = ufl.as_vector([value])
    if value.ufl_shape not in shapes:
        raise InputError(f"{name} must have shape {' or '.join(map(str, shapes))}, not {value.ufl_shape}")
    return value


def require_positive(mesh: Mesh, coefficients: Mapping[str, Expr]) -> None:
    """Name a coefficient that is not above zero, and where. A tensor's least eigenvalue counts. Collective."""
    with together(mesh.comm):
        for name, coefficient in coefficients.items():
            if not _surely_positive(coefficient, mesh, _INSET):
                _inspect(mesh, name, coefficient, "positive")


def require_mass(mesh: Mesh, coefficients: Mapping[str, Expr]) -> None:
    """Name a lumped coefficient that vanishes at a vertex. Collective."""
    need = "positive at the nodes, or lumping gives them no mass (write a weight such as r in the coordinates)"
    with together(mesh.comm):
        for name, coefficient in coefficients.items():
            if not _surely_positive(coefficient, mesh, 0.0):
                _inspect(mesh, name, coefficient, need, inset=0.0)


def require_finite(mesh: Mesh, coefficients: Mapping[str, Expr]) -> None:
    """Name a coefficient that is NaN or infinite, and where. Collective."""
    with together(mesh.comm):
        for name, coefficient in coefficients.items():
            _inspect(mesh, name, coefficient, _FINITE)


def _surely_positive(node: Expr, mesh: Mesh, inset: float) -> bool:
    """Whether the expression's structure settles it, which saves a pass over the mesh."""
    if node.ufl_shape:
        return False
    if isinstance(node, nodes.Sum | nodes.Product | nodes.Division | nodes.Sqrt):
        return all(_surely_positive(each, mesh, inset) for each in node.ufl_operands)
    if isinstance(node, nodes.Power):
        return _surely_positive(node.ufl_operands[0], mesh, inset)
    if isinstance(node, fem.Constant) or (isinstance(node, fem.Function) and _has_positive_basis(node.ufl_element())):
        return bool((storage(node) > 0).all())
    if isinstance(node, fem.Function) and node.function_space.mesh is mesh and _is_lagrange(node.ufl_element()):
        table = node.function_space.element.basix_element.tabulate(0, _samples(mesh, inset))[0, :, :, 0]
        values = storage(node)
        return bool((values > 0).all() and (values[node.function_space.dofmap.list] @ table.T > 0).all())
    return isinstance(node, nodes.Exp) or (isinstance(node, nodes.ScalarValue) and float(node) > 0)


def _is_lagrange(element: AbstractFiniteElement) -> bool:
    return bool(element.element_family == basix.ElementFamily.P)


def _has_positive_basis(element: AbstractFiniteElement) -> bool:
    return _is_lagrange(element) and (element.degree == 0 or (element.degree == 1 and not element.discontinuous))


def _samples(mesh: Mesh, inset: float) -> Array:
    """The reference cell's centre, and its corners moved towards that."""
    corners = basix.geometry(mesh.basix_cell())
    centre = corners.mean(axis=0)
    return np.vstack([centre, corners + inset * (centre - corners)])


def _inspect(mesh: Mesh, name: str, coefficient: Expr, need: str, inset: float = _INSET) -> None:
    samples = _samples(mesh, inset) if (rule := own_quadrature(coefficient)) is None else rule[0]
    expression, owned = PointExpression(coefficient), mesh.topology.index_map(mesh.topology.dim).size_local
    for start in range(0, owned, _CELLS_AT_ONCE):
        some = np.arange(start, min(start + _CELLS_AT_ONCE, owned), dtype=np.int32)
        cells = np.repeat(some, len(samples))
        points = CellPoints(mesh, len(cells), np.arange(len(cells)), cells, np.tile(samples, (len(some), 1)))
        values = expression.values(points)
        if values.ndim == 3 and np.isfinite(values).all():
            values = np.linalg.eigvalsh(values + values.transpose(0, 2, 1))[:, 0] / 2
        values = values.reshape(len(cells), -1)
        wrong = np.argwhere(~np.isfinite(values) | ((need != _FINITE) & (values <= 0)))
        if len(wrong):
            place = ", ".join(f"{x:.6g}" for x in points.positions[wrong[0, 0]])
            raise InputError(f"{name} must be {need}, but is {values[tuple(wrong[0])]:.6g} at ({place})")
