"""Values of an expression at points, for users."""

from typing import Any

import ufl
from numpy.typing import ArrayLike

from fem_adjoint.domain.points import Points
from fem_adjoint.errors import InputError
from fem_adjoint.forms.layout import Array
from fem_adjoint.forms.pointwise import PointExpression
from fem_adjoint.parallel import total


def evaluate(expression: Any, points: ArrayLike) -> Array:
    """A function, or a UFL expression in functions, at points: shaped (points, *its own shape) on every rank.

    On a facet or a vertex the value is the mean over the cells that touch it. Collective.
    """
    functions = ufl.algorithms.extract_coefficients(expression) if isinstance(expression, ufl.core.expr.Expr) else []
    if not functions:
        raise InputError("evaluate needs a DOLFINx function, or a UFL expression that holds one")
    mesh = functions[0].function_space.mesh
    return total(mesh.comm, PointExpression(expression).values(Points(mesh, points)))
