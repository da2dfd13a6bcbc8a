import pytest
import ufl
from cases import function

import fem_adjoint as fa
from fem_adjoint.forms.assemble import Integral


@pytest.mark.parametrize("measure", [ufl.dx, ufl.ds])
def test_a_one_point_rule_does_not_spoil_another_in_the_same_form(measure):
    u = function(fa.Domain.box([[0, 1], [0, 1]], 1).mesh, ("Lagrange", 1), lambda x: x[0])
    linear, square = {"cell": (1 / 2, 1 / 3), "exterior_facet": (2, 5 / 3)}[measure.integral_type()]
    assert Integral(u * measure(degree=1) + u**2 * measure(degree=2)).scalar() == pytest.approx(linear + square)


def test_reduced_integration_keeps_its_one_point():
    u = function(fa.Domain.box([[0, 1]], 1).mesh, ("Lagrange", 1), lambda x: x[0])
    assert Integral(u**3 * ufl.dx(degree=1) + u**2 * ufl.dx(degree=2)).scalar() == pytest.approx(1 / 8 + 1 / 3)
