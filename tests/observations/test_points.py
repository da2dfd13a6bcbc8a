from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import close, conduction, function
from dolfinx import fem, jit
from hypothesis import given, settings
from hypothesis import strategies as st

import fem_adjoint as fa
from fem_adjoint.domain.points import Points
from fem_adjoint.forms import compile as compiler

pytestmark = pytest.mark.parallel(three=True)
SHAPES = [(1, "simplex"), (2, "simplex"), (2, "quadrilateral"), (3, "simplex"), (3, "hexahedron")]


@pytest.mark.parametrize(("dimension", "shape"), SHAPES)
def test_sensors_on_vertices_facets_and_the_outer_boundary_count_once(dimension, shape):
    mesh = fa.Domain.box([[0, 1]] * dimension, 3, shape).mesh
    slope = np.array([1.0, 2.0, 4.0])[:dimension]
    u = function(mesh, ("Lagrange", 1), lambda x: 1 + slope @ x[:dimension])
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, 7)] * dimension), axis=-1).reshape(-1, dimension)
    close(fa.evaluate(u, points), 1 + points @ slope, 1e-14)
    close(fa.evaluate(ufl.grad(u), points), np.tile(slope, (len(points), 1)), 1e-13)


def test_a_derivative_on_a_facet_or_vertex_is_the_mean_over_the_touching_cells():
    mesh = fa.Domain.box([[0, 1], [0, 1]], [6, 2], "quadrilateral").mesh
    u = function(mesh, ("Lagrange", 1), lambda x: np.maximum(x[0] - 0.5, 0))
    close(fa.evaluate(u.dx(0), [[0.5, 0.3], [0.5, 0.5], [0.5, 1.0], [0.6, 0.5]]), [0.5, 0.5, 0.5, 1.0], 1e-13)


@pytest.mark.parametrize(("origin", "size"), [(0.0, 1e-6), (0.0, 1.0), (4.5e6, 100.0)])
def test_a_point_just_outside_has_no_owner_at_any_scale(origin, size):
    mesh = fa.Domain.box([[origin, origin + size]] * 3, 3).mesh
    inside = origin + size * np.array([[1, 1, 1], [0, 0.3, 0.4], [1 / 3, 2 / 3, 1 / 3]])
    outside = origin + size * np.array([[1 + 1e-6, 0.5, 0.5], [0.2, -1e-6, 0.1]])
    assert Points(mesh, np.vstack([inside, outside]), required=False).found.tolist() == [True] * 3 + [False] * 2


def test_a_sensor_outside_is_named_with_its_distance_and_can_be_snapped():
    u = function(fa.Domain.box([[0, 1], [0, 1]], 4).mesh, ("Lagrange", 1), lambda x: x[0] + 2 * x[1])
    points, labels = [[0.5, 0.5], [0.3, 1.02]], ["row 2", "row 3"]
    with pytest.raises(fa.InputError, match=r"row 3 at \(0.3, 1.02\) is outside the mesh, at a distance of 0.02.*snap"):
        fa.PointData(u, points, labels=labels)
    with pytest.raises(fa.InputError, match="beyond snap = 0.01"):
        fa.PointData(u, points, snap=0.01)
    close(MPI.COMM_WORLD.allreduce(fa.PointData(u, points, snap=0.05).terms.values()), [1.5, 2.3], 1e-13)


@settings(derandomize=True, max_examples=25, deadline=None, database=None)
@given(st.sampled_from(SHAPES), st.integers(-6, 6), st.sampled_from([0.0, -3.0, 1e4]), st.integers(0, 1000))
def test_a_point_is_found_if_and_only_if_it_is_inside(kind, exponent, shift, seed):
    (dimension, shape), size, random = kind, 10.0**exponent, np.random.default_rng(seed)
    mesh = fa.Domain.box([[shift * size, (shift + 1) * size]] * dimension, 2, shape, MPI.COMM_SELF).mesh
    unit = np.vstack([random.uniform(-0.2, 1.2, (20, dimension)), random.integers(0, 5, (10, dimension)) / 4])
    points = Points(mesh, (shift + unit) * size, required=False)
    assert points.found.tolist() == ((unit >= 0) & (unit <= 1)).all(axis=1).tolist()
    close(np.bincount(points.index, points.share, len(unit)), 1.0 * points.found, 1e-14)
    close(points.maps.offsets(points.reference) + points.maps.origin, points.positions, 1e-11)


@pytest.mark.parametrize("element", [("Lagrange", 3), ("RT", 2), ("N1curl", 1), ("DG", 1, (2,))])
def test_point_values_are_those_of_dolfinx(element):
    mesh = fa.Domain.box([[0, 2], [0, 1]], [3, 2], comm=MPI.COMM_SELF).mesh
    u = fem.Function(fem.functionspace(mesh, element))
    u.x.array[:] = np.random.default_rng(0).standard_normal(len(u.x.array))
    points = Points(mesh, np.random.default_rng(1).random((20, 2)))
    expected = u.eval(np.pad(points.positions, ((0, 0), (0, 1))), points.cells)
    close(fa.evaluate(u, points.coordinates).reshape(20, -1), expected, 1e-12)


def test_ten_thousand_sensors_compile_nothing(monkeypatch):
    model = conduction()
    model.solve().gradient()
    for module, name in ((compiler, "_compile"), (jit, "ffcx_jit")):
        monkeypatch.setattr(module, name, lambda *_, **__: pytest.fail("a form was compiled"))
    u, m, points = model.equation.field, model.unknowns["m"].symbol, np.random.default_rng(0).random((10_000, 2))
    many = model.with_observations([fa.PointData(-ufl.exp(m) * u.dx(0), points, np.zeros(10_000))]).solve()
    close(many.predicted, -np.exp(fa.evaluate(m, points)) * fa.evaluate(ufl.grad(u), points)[:, 0], 1e-12)
    assert many.model.unknowns.dot(many.gradient(), many.gradient()) > 0


def test_ranks_with_no_sensor_and_no_tagged_facet_take_part():
    model, alone = (conduction(comm, 12, [[0.01, 0.01]]) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF))
    close(model.unknowns.gather(model.solve().kernel()), alone.unknowns.gather(alone.solve().kernel()), 1e-11)


def test_values_and_sigma_are_checked():
    u = function(fa.Domain.box([[0, 1]], 4).mesh, ("Lagrange", 1), lambda x: x[0])
    for keys, cause in (({"sigma": [1, 0]}, "sigma must be positive"), ({"values": [1]}, "2 data but 1 values")):
        with pytest.raises(fa.InputError, match=cause):
            fa.PointData(u, [0.1, 0.2], **keys)
