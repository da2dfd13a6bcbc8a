"""Tables of an element's basis."""

import basix
import numpy as np
import pytest

from fem_adjoint.domain.reference import tabulate


@pytest.mark.parametrize("moved", [None, 3, 1499])
def test_points_that_repeat_or_nearly_do_get_their_own_values(moved):
    element = basix.create_element(basix.ElementFamily.P, basix.CellType.quadrilateral, 2)
    points = np.tile(np.random.default_rng(0).uniform(size=(5, 2)), (300, 1))
    if moved is not None:
        points[moved, 1] /= 2
    np.testing.assert_allclose(tabulate(element, 1, points), element.tabulate(1, points), atol=1e-13)
