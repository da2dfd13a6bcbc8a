"""The cost at one model."""

import numpy as np
import pytest
from cases import conduction, random_vector

from fem_adjoint.inversion.cost import Cost


@pytest.mark.parallel
@pytest.mark.parametrize("huber", [None, 1e-3])
def test_the_curvature_from_a_tangent_is_that_of_the_gauss_newton_action(huber):
    model = conduction()
    point, direction = Cost(model, None, huber).at(None), random_vector(model)
    expected = point.cost.vectors.dot(direction, point.gauss_newton(direction))
    assert expected > 0 and (huber is None) == (point.weights == 1).all()
    np.testing.assert_allclose(point.curvature(direction), expected, rtol=1e-9)
