"""Regions, boundaries and interfaces, on a 2 by 1 plate with a cut at x = 1 and a square ring in its right half."""

from functools import cache

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from measuring import count, integral

import fem_adjoint as fa

pytestmark = pytest.mark.parallel(three=True)


def build_plate(gmsh):
    model = gmsh.model
    shapes = [
        (2, model.occ.addRectangle(x, y, 0, side, side)) for x, y, side in ((0, 0, 1), (1, 0, 1), (1.3, 0.3, 0.4))
    ]
    model.occ.fragment(shapes, [])
    stray = model.occ.addLine(model.occ.addPoint(0.2, 0.2, 0), model.occ.addPoint(0.7, 0.6, 0))
    model.occ.synchronize()

    def group(dimension, name, x0, y0, x1, y1, number=-1):
        inside = model.getEntitiesInBoundingBox(x0 - 0.01, y0 - 0.01, -1, x1 + 0.01, y1 + 0.01, 1, dimension)
        model.addPhysicalGroup(dimension, [tag for _, tag in inside], number, name)

    group(2, "left", 0, 0, 1, 1, 1)
    group(2, "right", 1, 0, 2, 1, 2)
    group(2, "core", 1.3, 0.3, 1.7, 0.7, 3)
    group(1, "west", 0, 0, 0, 1, 11)
    group(1, "", 2, 0, 2, 1, 12)
    group(1, "cut", 1, 0, 1, 1, 13)
    group(1, "ring", 1.3, 0.3, 1.7, 0.7, 14)
    group(1, "both", 1, 0, 2, 1, 15)
    model.addPhysicalGroup(1, [stray], 16, "stray")
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.25)


@cache
def plate():
    return fa.Domain.from_gmsh(build_plate)


def test_overlapping_regions():
    domain = plate()
    assert domain.regions == ("left", "right", "core")
    assert [integral(1 * domain.dx(part)) for part in ("left", 2, "core", "all")] == pytest.approx([1, 1, 0.16, 2])
    assert integral(fa.regions(domain, [1, 10, 100]) * domain.dx()) == pytest.approx(1 + 8.4 + 16)


def test_boundaries_by_name_and_number():
    domain = plate()
    assert domain.boundaries == ("west", "12", "cut", "ring", "both", "stray")
    x = ufl.SpatialCoordinate(domain.mesh)
    assert [integral((1 + x[0]) * domain.ds(part)) for part in ("west", 12, "all")] == pytest.approx([1, 3, 12])
    assert domain.is_interior("cut") and not domain.is_interior("west")


def test_a_boundary_less_other_parts():
    domain = plate()
    lengths = [integral(1 * domain.ds("all", but)) for but in (["west"], ["west", 12, "cut"], ["all"], ["west"])]
    assert lengths == pytest.approx([5, 4, 0, 5])
    assert set(domain.facets("all", ["west"])) == set(domain.facets("all")) - set(domain.facets("west"))


def test_normals_of_open_and_closed_interfaces():
    domain = plate()
    x = ufl.SpatialCoordinate(domain.mesh)

    def flux(part, direction=None):
        return integral(ufl.dot(x, domain.interface_normal(part, direction)) * domain.dS(part))

    assert [flux("cut"), flux("cut", [-1, 0.3]), flux("ring")] == pytest.approx([1, -1, 2 * 0.16])


def test_value_on_an_interior_curve_and_flux_through_one():
    domain = plate()
    space = dolfinx.fem.functionspace(domain.mesh, ("Lagrange", 1))
    held = dolfinx.fem.Constant(domain.mesh, 3.0)
    bcs = [fa.Value(space, domain.facets(part), value) for part, value in (("west", 0.0), ("cut", held), (12, 2.0))]
    equation = fa.Diffusion(space, 1.0, bcs=bcs)
    u = equation.field
    data = [fa.PointData(u, [[0.5, 0.4], [1, 0.3], [1.5, 0.5]]), fa.Outflow(-ufl.grad(u), domain, ["cut", "ring"])]
    solution = fa.Model(equation, [held], data).solve()
    # The slope is 3 on the left and −1 on the right, and the flux through the cut is the mean of the two sides.
    np.testing.assert_allclose(solution.predicted, [1.5, 3, 2.5, -1, 0], atol=1e-11)
    np.testing.assert_allclose(solution.model.unknowns.gather(solution.kernel()).T, [[0.5, 1, 0.5, 0, 0]], atol=1e-11)


@pytest.mark.parametrize("hexahedra", [False, True])
def test_closed_surface_in_three_dimensions(hexahedra):
    mesh = fa.Domain.box([[0, 3]] * 3, 3, "hexahedron" if hexahedra else "simplex").mesh
    facets = dolfinx.mesh.locate_entities(mesh, 2, lambda x: (np.abs(x - 1.5) < 0.6).all(axis=0))
    mesh.topology.create_connectivity(2, 3)
    facets = facets[np.abs(dolfinx.mesh.compute_midpoints(mesh, 2, facets) - 1.5).max(axis=1, initial=0) > 0.49]
    domain = fa.Domain(mesh, facet_tags=dolfinx.mesh.meshtags(mesh, 2, facets, 7), names={"shell": 7})
    assert count(domain, domain.facets("shell"), facets=True) == (6 if hexahedra else 12)
    flux = ufl.dot(ufl.SpatialCoordinate(mesh), domain.interface_normal("shell"))
    assert integral(flux * domain.dS("shell")) == pytest.approx(3)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda domain: domain.ds("West"), r"did you mean 'west'.*west \(11\), 12, cut \(13\)"),
        (lambda domain: domain.dx("cut"), r"that is a boundary.*left \(1\)"),
        (lambda domain: domain.ds("cut"), "inside the mesh"),
        (lambda domain: domain.ds("both"), "partly inside"),
        (lambda domain: domain.dS("west"), "on the outer boundary"),
        (lambda domain: domain.facets("stray"), "does not follow the sides"),
        (lambda domain: domain.interface_normal("ring", [1, 0]), "is closed"),
        (lambda domain: domain.interface_normal("cut", [0, 1]), "runs along"),
    ],
)
def test_wrong_parts_are_refused(use, message):
    with pytest.raises(fa.InputError, match=message):
        use(plate())


def test_interior_integrals_refuse_a_mesh_without_ghosts():
    if MPI.COMM_WORLD.size == 1:
        pytest.skip("one rank needs no ghosts")
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4, ghost_mode=dolfinx.mesh.GhostMode.none)
    with pytest.raises(fa.InputError, match="ghosted"):
        fa.Domain(mesh).dS()
