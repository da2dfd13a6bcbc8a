from mpi4py import MPI

import numpy as np
import pytest
from measuring import count, integral

import fem_adjoint as fa
from fem_adjoint.domain.partition import bisect

INTERVALS, CELLS = [[-1, 2], [0, 0.5], [4e6, 4e6 + 2]], [3, 2, 4]


@pytest.mark.parallel(three=True)
@pytest.mark.parametrize(
    ("dimension", "shape", "per_block"),
    [(1, "simplex", 1), (2, "simplex", 2), (2, "quadrilateral", 1), (3, "simplex", 6), (3, "hexahedron", 1)],
)
def test_size_sides_and_order(dimension, shape, per_block):
    intervals, cells = np.array(INTERVALS[:dimension]), np.array(CELLS[:dimension])
    domain = fa.Domain.box(intervals, cells, shape)
    assert count(domain, domain.cells("all")) == per_block * cells.prod()
    assert integral(1 * domain.dx()) == pytest.approx(np.ptp(intervals, axis=1).prod())
    assert domain.boundaries == ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")[: 2 * dimension]
    sides = [count(domain, domain.facets(side), facets=True) for side in domain.boundaries]
    assert sides == list(np.repeat(cells.prod() // cells, 2) * (2 if per_block == 6 else 1))
    assert count(domain, domain.facets("all"), facets=True) == sum(sides)

    geometry = domain.mesh.geometry
    places = np.column_stack(np.unravel_index(geometry.input_global_indices, cells + 1, order="F"))
    np.testing.assert_allclose(geometry.x[:, :dimension], intervals[:, 0] + places * np.ptp(intervals, axis=1) / cells)


@pytest.mark.parallel(three=True)
def test_more_ranks_than_cells():
    domain = fa.Domain.box([[0, 1]], 1)
    assert count(domain, domain.facets("xmax"), facets=True) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1, 0]], 4), "low < high"),
        (([[0, np.inf]], 4), "finite"),
        (([[0, 1]] * 4, 2), "1 to 3 intervals"),
        (([[0, 1], [0, 1]], [4]), "2 whole number"),
        (([[0, 1]], 2.5), "whole number"),
        (([[0, 1]], 0), "1 or more"),
        (([[0, 1], [0, 1]], 2, "hexahedron"), "'quadrilateral'"),
        (([[0, 1]] * 3, 10_000), "the limit is"),
        (([[1e15, 1e15 + 1]], 100), "too small to tell apart"),
    ],
)
def test_bad_boxes_are_refused(arguments, message):
    with pytest.raises(fa.InputError, match=message):
        fa.Domain.box(*arguments, comm=MPI.COMM_SELF)


@pytest.mark.parametrize("parts", [1, 2, 3, 7])
def test_bisection_is_balanced(parts):
    sizes = np.bincount(bisect(np.random.default_rng(0).random((100, 2)) ** 4, parts), minlength=parts)
    assert sizes.max() - sizes.min() <= 1
