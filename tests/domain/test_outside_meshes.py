"""Other people's Gmsh files, against the sizes that Gmsh measures."""

import pytest
from measuring import count, integral

import fem_adjoint as fa

MESHES = {
    "circle_in_square": (232, 16.0),
    "square_binary": (2, 1.0),
    "square_with_embedded_line": (250, 1.0),
    "square_bin_physnames": (242, 1.0),
    "cuubat": (1391, 2.0),
    "tagged_gmsh4": (80, 0.55),
    "cube_hex": (768, 1.0),
    "quadratic_tri": (119, 0.785389070712),
    "quadratic_sphere_tet": (722, 0.523518637745),
    "mixedtriquad": (16 + 2 * 36, 0.386444076504),
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", MESHES)
def test_loads_with_its_size_and_every_group(outside_data, name):
    domain = fa.Domain.read(outside_data / "meshes" / f"{name}.msh")
    cells, size = MESHES[name]
    assert count(domain, domain.cells("all")) == cells
    assert integral(1 * domain.dx()(degree=4)) == pytest.approx(size, rel=1e-11)
    assert all(count(domain, domain.cells(region)) for region in domain.regions)
    assert all(count(domain, domain.facets(boundary), facets=True) for boundary in domain.boundaries)
