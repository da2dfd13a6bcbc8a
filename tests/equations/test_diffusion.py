import numpy as np
import pytest
import ufl
from cases import close, function
from dolfinx import fem

import fem_adjoint as fa


def error_of_manufactured_solution(dimension, shape, degree, cells):
    """Advection, reaction and all three kinds of boundary, against u = exp(x) cos(y + z)."""
    domain = fa.Domain.box([[0, 1]] * dimension, cells, shape)
    space, x = fem.functionspace(domain.mesh, ("Lagrange", degree)), ufl.SpatialCoordinate(domain.mesh)
    exact = ufl.exp(x[0]) * ufl.cos(sum(x[i] for i in range(1, dimension)))
    k, velocity = 1 + x[0], ufl.as_vector([2.0, -1.0, 0.5][:dimension])
    inflow = k * ufl.dot(ufl.grad(exact), ufl.FacetNormal(domain.mesh))
    bcs = [fa.Value(space, domain.facets("xmin"), exact), fa.Transfer(domain.ds("xmax"), 4.0, exact + inflow / 4)]
    bcs += [fa.Inflow(domain.ds("all", ["xmin", "xmax"]), inflow)] if dimension > 1 else []
    source = -ufl.div(k * ufl.grad(exact)) + ufl.dot(velocity, ufl.grad(exact)) + 3 * exact
    equation = fa.Diffusion(space, k, velocity, 3.0, source, bcs)
    misfit = fa.FieldData(equation.field, exact, measure=ufl.dx(degree=2 * degree + 2))
    return np.sqrt(fa.Model(equation, [], [misfit]).solve().misfit)


@pytest.mark.parametrize(
    ("dimension", "shape", "degree", "cells"),
    [
        (1, "simplex", 4, 2),
        pytest.param(2, "simplex", 2, 4, marks=pytest.mark.parallel),
        (2, "quadrilateral", 3, 2),
        (3, "simplex", 1, 6),
        (3, "hexahedron", 1, 4),
    ],
)
def test_the_error_falls_at_the_rate_of_the_degree(dimension, shape, degree, cells):
    coarse, fine = (error_of_manufactured_solution(dimension, shape, degree, n) for n in (cells, 2 * cells))
    assert np.log2(coarse / fine) == pytest.approx(degree + 1, abs=0.25)


@pytest.fixture(scope="module")
def square():
    domain = fa.Domain.box([[0, 1], [0, 1]], [6, 6])
    return domain, fem.functionspace(domain.mesh, ("Lagrange", 1))


@pytest.mark.parallel(three=True)
@pytest.mark.parametrize("kind", ["Value", "constant", "function"])
def test_a_sensor_on_a_fixed_boundary_has_a_derivative_of_exactly_one(square, kind):
    domain, space = square
    dofs = fem.locate_dofs_topological(space, 1, domain.facets("xmin"))
    value = fem.Function(space) if kind == "function" else fem.Constant(domain.mesh, 2.0)
    if kind == "Value":
        condition = fa.Value(space, domain.facets("xmin"), value)
    else:
        condition = fem.dirichletbc(value, dofs, *([space] if kind == "constant" else []))
    equation = fa.Diffusion(space, reaction=4.0, bcs=[condition])
    model = fa.Model(equation, [value], [fa.PointData(equation.field, [[0, 0.5], [0, 1], [1, 0.5]])])
    kernel = model.unknowns.gather(model.solve().kernel()).sum(axis=1)
    assert kernel[:2].tolist() == [1.0, 1.0]
    assert kernel[2] == pytest.approx(1 / np.cosh(2), rel=0.03)


def test_a_tensor_conductivity_carries_flux_across_the_gradient(square):
    domain, space = square
    k = fem.Constant(domain.mesh, np.array([[2.0, 0.5], [0.5, 1.0]]))
    equation = fa.Diffusion(
        space, k, bcs=[fa.Value(space, domain.facets("all"), ufl.SpatialCoordinate(domain.mesh)[0])]
    )
    model = fa.Model(equation, [k], [fa.Outflow(-k * ufl.grad(equation.field), domain, "ymax")])
    solution = model.solve()
    close(solution.predicted, [-0.5], 1e-12)
    close(solution.kernel(), [[0, 0, -1, 0]], 1e-12)


@pytest.mark.parallel
def test_a_conductivity_that_is_not_positive_is_named_with_its_place(square):
    domain, space = square
    k = function(domain.mesh, ("Lagrange", 1), lambda x: 1.9 - x[0] - x[1])
    equation = fa.Diffusion(space, k, reaction=4.0)
    model = fa.Model(equation, [k], [fa.PointData(equation.field, [0.5, 0.5])])
    with pytest.raises(fa.InputError, match=r"conductivity must be positive, but is -0\.\d+ at \(0\.99"):
        model.solve()
    with pytest.raises(fa.SolveError):
        model.solve(model.unknowns.values)


def test_an_unknown_that_appears_nowhere_is_refused(square):
    domain, space = square
    equation = fa.Diffusion(space, reaction=4.0)
    with pytest.raises(fa.InputError, match="the unknown idle appears nowhere"):
        fa.Model(equation, {"idle": fem.Constant(domain.mesh, 1.0)}, [fa.PointData(equation.field, [0.5, 0.5])])


def test_a_conductivity_that_dips_below_zero_between_its_nodes_is_refused():
    domain = fa.Domain.box([[0, 1]], 1)
    space, k = fem.functionspace(domain.mesh, ("Lagrange", 1)), fem.Function(fem.functionspace(domain.mesh, ("P", 3)))
    equation = fa.Diffusion(space, k, source=1.0, bcs=[fa.Value(space, domain.facets("xmin"), 0.0)])
    model = fa.Model(equation, [k], [fa.PointData(equation.field, [[0.5]])])
    k.interpolate(lambda x: (x[0] - 0.5) ** 2 + 0.01)
    assert model.solve().predicted > 0
    k.x.array[:] -= 0.02
    assert (k.x.array > 0).all()
    with pytest.raises(fa.InputError, match=r"must be positive, but is -0.01 at \(0.5\)"):
        model.solve()
