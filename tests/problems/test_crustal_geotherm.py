from pathlib import Path

import numpy as np
import pytest

import fem_adjoint as fa

PROBLEM = Path(__file__).parents[2] / "problems" / "crustal_geotherm" / "problem.toml"
D, START, SIGMA = 10e3, np.array([3.0, 2e-6, 0.03]), np.array([0.5, 1e-6, 0.01])
DEPTHS = np.array([1000, 2000, 3000])


def temperature(k, H, Q0):
    return 10 + Q0 * DEPTHS / k + H * D**2 / k * (1 - np.exp(-DEPTHS / D))


@pytest.fixture(scope="module")
def problem():
    return fa.load(PROBLEM)


def test_temperature_and_heat_flow_equal_the_closed_form(problem):
    predicted = problem.model.solve().predicted
    assert predicted[0] == pytest.approx(0.03 + 2e-6 * D, rel=1e-6)
    assert predicted[1:] == pytest.approx(temperature(*START), rel=1e-9)


def test_the_heat_flows_kernel_by_tangent_linear_and_adjoint(problem):
    solution = problem.model.solve()
    tangent = [solution.tangent(unit)[0] for unit in np.eye(3)]
    for row in (tangent, solution.adjoint([1, 0, 0, 0]), solution.kernel()[0]):
        assert row == pytest.approx([0, D, 1], rel=2e-6, abs=1e-11)
        assert row == pytest.approx(tangent, rel=1e-9, abs=1e-11)


def test_the_posterior_equals_the_closed_form_and_leaves_k_at_its_prior(problem):
    kernel, prior = np.array([0, D, 1]), np.diag(SIGMA**2)
    gain = prior @ kernel / (kernel @ prior @ kernel + 0.005**2)
    posterior = fa.invert(problem.model, problem.priors)
    assert posterior.m == pytest.approx(START + gain * (0.06 - kernel @ START), rel=1e-5)
    assert posterior.std() == pytest.approx(np.sqrt(np.diag(prior - np.outer(gain, kernel @ prior))), rel=1e-5)
    assert (posterior.m[0], posterior.std()[0]) == pytest.approx((3.0, 0.5), rel=1e-8)


def test_temperatures_constrain_k():
    problem = fa.load(PROBLEM, [f"data.temperature.values={temperature(2.5, 2.5e-6, 0.035).round(1).tolist()}"])
    posterior = fa.invert(problem.model, problem.priors)
    assert posterior.std()[0] < 0.2
    assert posterior.m[0] == pytest.approx(2.5, abs=0.1)
