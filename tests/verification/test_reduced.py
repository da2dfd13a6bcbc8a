import numpy as np
import pyadjoint
import pytest
from cases import close, conduction, random_vector, shared_everything

import fem_adjoint as fa

pytestmark = pytest.mark.parallel


def test_pyadjoints_taylor_test_finds_second_and_third_order():
    model = shared_everything()
    functional = fa.reduced_functional(model)
    control = functional.controls[0].control
    rates = pyadjoint.taylor_to_dict(functional, control, control.like(0.01 * random_vector(model)))
    assert min(rates["R1"]["Rate"]) > 1.9 and min(rates["R2"]["Rate"]) > 2.9
    assert pyadjoint.taylor_test(functional, control, control.like(0.01 * random_vector(model, 1))) > 1.9


@pytest.mark.parametrize("method", ["L-BFGS-B", "Newton-CG"])
def test_pyadjoints_optimisers_fit_the_data(method):
    model = conduction(sensors=[[0.31, 0.22], [0.5, 0.5], [0.83, 0.71]])
    found = pyadjoint.minimize(fa.reduced_functional(model), method=method, options={"maxiter": 60})
    assert model.solve(found.array).misfit < 1e-6 * model.solve().misfit


def test_pyadjoints_tao_solver_fits_the_data():
    model = conduction(sensors=[[0.31, 0.22], [0.5, 0.5], [0.83, 0.71]])
    functional = fa.reduced_functional(model)
    problem = pyadjoint.MinimizationProblem(functional)
    found = pyadjoint.TAOSolver(problem, {"tao_type": "lmvm", "tao_gatol": 1e-6}, comm=model.comm).solve()
    close(model.solve(found.array).predicted, np.full(3, 0.2), 1e-5)
