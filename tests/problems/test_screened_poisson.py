from pathlib import Path

import pytest

import fem_adjoint as fa

PROBLEM = Path(__file__).parents[2] / "problems" / "screened_poisson" / "problem.toml"
CONTINUOUS = [
    "mesh.cells=[1000]",
    "equation.degree=3",
    "equation.lumped=false",
    "data.0={kind='field', values='exp(-sqrt(0.3) * abs(x - 50)) / (2 * sqrt(0.3))'}",
]


@pytest.mark.parallel
def test_the_discrete_reference_values():
    problem = fa.load(PROBLEM)
    model, solution = problem.model, problem.model.solve()
    assert solution.misfit == pytest.approx(0.2146405218, abs=1e-10)
    assert model.unknowns.gather(solution.gradient()) == pytest.approx([-6.129179459], abs=1e-9)
    assert (model.solve(solution.m + 1e-4).misfit - solution.misfit) / 1e-4 == pytest.approx(-6.122143354, abs=1e-9)
    assert model.unknowns.gather(fa.invert(model, problem.priors).m) == pytest.approx([0.3], abs=1e-6)


def test_the_continuous_reference_value():
    assert fa.load(PROBLEM, CONTINUOUS).model.solve().gradient() == pytest.approx([-6.0940498], abs=1e-7)
