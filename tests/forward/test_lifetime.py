"""What a model keeps from one solve to the next, and what it lets go."""

import gc
import weakref

import numpy as np
import pytest
import ufl
from cases import conduction
from dolfinx import fem

import fem_adjoint as fa


def test_a_dropped_solution_frees_its_state_at_once():
    model = conduction()
    gc.disable()
    try:
        solution = model.solve(model.unknowns.values)
        solution.gradient()
        state = weakref.ref(solution.state)
        del solution
        assert state() is None
    finally:
        gc.enable()


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["constant", "function"])
def test_a_boundary_value_follows_what_it_holds(kind):
    domain = fa.Domain.box([[0, 1]] * 2, 4)
    space, x = fem.functionspace(domain.mesh, ("Lagrange", 1)), ufl.SpatialCoordinate(domain.mesh)
    level = fem.Constant(domain.mesh, 0.0) if kind == "constant" else fem.Function(space)
    sides = [fa.Value(space, domain.facets(side), level + x[0]) for side in ("xmin", "xmax")]
    equation = fa.Diffusion(space, 1.0, bcs=sides)
    model = fa.Model(equation, [], [fa.PointData(equation.field, [[0.3, 0.6]])])
    for value in (2.0, 2.0, -1.0, 2.0):
        (level.value if kind == "constant" else level.x.array)[...] = value
        np.testing.assert_allclose(model.solve().predicted, [value + 0.3])
