"""Coefficients as UFL expressions, and checks on their values."""

from collections.abc import Mapping, Sequence
from typing import Any

import basix
import numpy as np
import ufl
import ufl.classes as nodes
from dolfinx import fem

from fem_adjoint.domain.points import CellPoints
from fem_adjoint.errors import InputError
from fem_adjoint.forms.calculus import is_zero
from fem_adjoint.forms.pointwise import PointExpression
from fem_adjoint.forms.symbols import storage
from fem_adjoint.parallel import together

_CELLS_AT_ONCE = 50_000


def as_coefficient(mesh: Any, name: str, value: Any, shapes: Sequence[tuple[int, ...]] = ((),)) -> Any:
    """A UFL expression of one of these shapes. Numbers become constants, so that other numbers compile nothing."""
    if isinstance(value, list | tuple) and any(isinstance(part, ufl.core.expr.Expr) for part in value):
        value = ufl.as_vector(value)
    if not isinstance(value, ufl.core.expr.Expr) or isinstance(value, ufl.classes.ScalarValue | ufl.classes.Zero):
        try:
            numbers = np.zeros(value.ufl_shape) if is_zero(value) else np.asarray(_plain(value), dtype=np.float64)
        except (TypeError, ValueError, AttributeError):
            raise InputError(f"{name} must be a number or a UFL expression, not {value!r}") from None
        value = fem.Constant(mesh, numbers)
    if not value.ufl_shape and () not in shapes and (1,) in shapes:
        value = ufl.as_vector([value])
    if value.ufl_shape not in shapes:
        raise InputError(f"{name} must have shape {' or '.join(map(str, shapes))}, not {value.ufl_shape}")
    return value


def _plain(value: Any) -> Any:
    return float(value) if isinstance(value, ufl.classes.ScalarValue) else value


def require_positive(mesh: Any, coefficients: Mapping[str, Any]) -> None:
    """Name a coefficient that is not above zero, and where. A tensor's least eigenvalue counts. Collective."""
    with together(mesh.comm):
        for name, coefficient in coefficients.items():
            if not _surely_positive(coefficient):
                _inspect(mesh, name, coefficient, positive=True)


def require_finite(mesh: Any, coefficients: Mapping[str, Any]) -> None:
    """Name a coefficient that is NaN or infinite, and where. Collective."""
    with together(mesh.comm):
        for name, coefficient in coefficients.items():
            _inspect(mesh, name, coefficient, positive=False)


def _surely_positive(node: Any) -> bool:
    """Whether the expression's structure settles it, which saves a pass over the mesh."""
    if node.ufl_shape:
        return False
    if isinstance(node, nodes.Sum | nodes.Product | nodes.Division | nodes.Sqrt):
        return all(map(_surely_positive, node.ufl_operands))
    if isinstance(node, nodes.Power):
        return _surely_positive(node.ufl_operands[0])
    if isinstance(node, fem.Constant) or (isinstance(node, fem.Function) and node.ufl_element().degree <= 1):
        return bool((storage(node) > 0).all())
    return isinstance(node, nodes.Exp) or (isinstance(node, nodes.ScalarValue) and float(node) > 0)


def _inspect(mesh: Any, name: str, coefficient: Any, positive: bool) -> None:
    corners = basix.geometry(mesh.basix_cell())
    centre = corners.mean(axis=0)
    # Just inside each corner, since a coefficient may vanish on a boundary.
    samples = np.vstack([centre, 0.999 * corners + 0.001 * centre])
    expression, owned = PointExpression(coefficient), mesh.topology.index_map(mesh.topology.dim).size_local
    for start in range(0, owned, _CELLS_AT_ONCE):
        some = np.arange(start, min(start + _CELLS_AT_ONCE, owned), dtype=np.int32)
        cells = np.repeat(some, len(samples))
        points = CellPoints(mesh, len(cells), np.arange(len(cells)), cells, np.tile(samples, (len(some), 1)))
        values = expression.values(points)
        if values.ndim == 3 and np.isfinite(values).all():
            values = np.linalg.eigvalsh(values + values.transpose(0, 2, 1))[:, 0] / 2
        values = values.reshape(len(cells), -1)
        wrong = np.argwhere(~np.isfinite(values) | (positive & (values <= 0)))
        if len(wrong):
            place = ", ".join(f"{x:.6g}" for x in points.positions[wrong[0, 0]])
            need = "positive" if positive else "a finite number"
            raise InputError(f"{name} must be {need}, but is {values[tuple(wrong[0])]:.6g} at ({place})")
