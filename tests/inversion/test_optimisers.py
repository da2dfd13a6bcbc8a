import logging

from mpi4py import MPI

import numpy as np
import pytest
import scipy.optimize
from cases import close, shared_everything
from inversion.models import CELLS, CRUST, MATERN, METHODS, alone, crust, plate, precision, shared_plate

import fem_adjoint as fa
from fem_adjoint.inversion.sizes import Sizes

each_method = pytest.mark.parametrize("method", METHODS)
BOUNDED = {"m": [fa.Matern(1.0, 0.4), fa.Bounds(-0.3, 0.3)]}


def linear_system(model, priors):
    """M and b, with J = |M m − b|² + a constant, for a model that is linear and starts at the prior's mean of zero."""
    solution, sigma = model.solve(), model.data.sigma
    values, directions = np.linalg.eigh(precision(model, priors))
    root = np.sqrt(np.maximum(values, 0))[:, None] * directions.T
    matrix = np.vstack([model.unknowns.gather(solution.kernel()) / sigma[:, None], root])
    return matrix, np.append(solution.residuals / sigma, np.zeros(len(root)))


@each_method
@pytest.mark.parametrize("priors", [MATERN, BOUNDED, {"m": fa.Gaussian(0.5)}, {"m": fa.Smoothness(2.0)}])
def test_a_linear_problem_gives_the_least_squares_answer(method, priors):
    model = shared_plate(6, linear=True)
    bounds = (-0.3, 0.3) if priors is BOUNDED else (-np.inf, np.inf)
    expected = scipy.optimize.lsq_linear(*linear_system(model, priors), bounds, method="bvls", tol=1e-14)
    posterior = fa.invert(model, priors, method=method, tolerance=1e-12)
    assert posterior.converged and expected.active_mask.any() == (priors is BOUNDED)
    assert posterior.cost == pytest.approx(2 * expected.cost, rel=1e-8)
    close(model.unknowns.gather(posterior.m), expected.x, 1e-4)
    assert not model.unknowns.values.any()
    if method == "gauss-newton":
        assert posterior.iterations == 1


@pytest.mark.parametrize(
    ("priors", "options"),
    [
        (MATERN, {"cells": 4, "data": 40}),
        (BOUNDED, {"cells": 4, "element": CELLS}),
        ({"m": fa.TotalVariation(3.0)}, {"cells": 6}),
        ({"m": fa.TotalVariation(3.0)}, {"cells": 4, "element": CELLS}),
        ({"m": [fa.Smoothness(), fa.Bounds(high=0.3)]}, {"cells": 6}),
        ({"m": [fa.Smoothness(), fa.Bounds(high=0.3)]}, {"cells": 4, "data": 40}),
    ],
)
def test_the_three_methods_find_the_same_least_cost(priors, options):
    model = shared_plate(**options, sigma=1e-2)
    first, *others = (fa.invert(model, priors, method=method) for method in METHODS)
    for posterior in (first, *others):
        assert posterior.converged and posterior.cost == pytest.approx(first.cost, rel=1e-5)
        assert np.all(np.diff([entry["cost"] for entry in posterior.history]) < 0)


@pytest.mark.parallel
@pytest.mark.parametrize("method", [pytest.param(METHODS[0], marks=pytest.mark.parallel(three=True)), *METHODS[1:]])
def test_the_answer_is_the_same_on_any_ranks_and_in_groups(method):
    results = []
    for ranks in (alone(), fa.split_ranks(1), fa.split_ranks(MPI.COMM_WORLD.size)):
        model = plate(4, 5, sigma=4e-2, ranks=ranks)
        posterior = fa.invert(model, BOUNDED, method=method, tolerance=1e-12)
        assert model.unknowns.gather(np.abs(posterior.m)).max() == 0.3
        results.append(model.unknowns.gather(np.array([posterior.m, posterior.std(), *posterior.samples(2, seed=3)])))
    for result in results[1:]:
        close(result, results[0], 1e-4 if method == "lbfgs" else 1e-6)


def test_every_kind_of_unknown_and_datum_at_once():
    model = shared_everything()
    priors = {name: fa.Gaussian(0.02) for name in model.unknowns.slices}
    priors |= {"nodes": fa.Matern(0.1, 0.5), "blocks": [fa.Smoothness(1e3), fa.Bounds(0.0)]}
    posterior = fa.invert(model, priors)
    assert posterior.converged and posterior.method == "lbfgs"
    assert posterior.history[-1]["gradient_norm"] < 1e-3 * posterior.history[0]["gradient_norm"]


@each_method
def test_unknowns_in_si_units_need_no_scaling(method):
    posterior = fa.invert(crust(), method=method)
    assert posterior.converged and posterior.iterations <= (60 if method == "lbfgs" else 10)
    np.testing.assert_allclose(posterior.m, CRUST, rtol=1e-6)


@each_method
def test_iterations_stay_flat_as_the_mesh_is_refined(method):
    posteriors = [fa.invert(plate(cells, sigma=2e-2), MATERN, method=method) for cells in (6, 12, 24, 48)]
    counts = [each.iterations for each in posteriors]
    assert all(each.converged for each in posteriors)
    assert max(counts) <= min(counts) + max(2, 0.25 * min(counts))


@each_method
def test_a_trial_step_at_which_the_solve_fails_is_shortened(method, caplog):
    """From a conductivity ten times too high, the full step makes it negative."""
    with caplog.at_level(logging.INFO, "fem_adjoint"):
        posterior = fa.invert(
            crust(30.0), {"H": fa.Gaussian(1e-12, CRUST[1]), "Q0": fa.Gaussian(1e-8, CRUST[2])}, method=method
        )
    assert "shortening a trial step: conductivity must be positive" in caplog.text
    assert posterior.converged
    np.testing.assert_allclose(posterior.m, CRUST, rtol=1e-4)


@each_method
def test_a_robust_misfit_is_hubers(method):
    model = shared_plate(6, 40, linear=True, outliers=2)
    matrix, right = linear_system(model, MATERN)

    def loss(squares):
        far = (squares > 1.5**2) & (np.arange(len(squares)) < 40)
        size = np.sqrt(np.where(far, squares, 1.0))
        return np.where(far, [3 * size - 1.5**2, 1.5 / size, 0 * size], [squares, size, 0 * size])

    start = np.zeros(model.unknowns.size)
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-14)
    expected = scipy.optimize.least_squares(lambda m: matrix @ m - right, start, lambda m: matrix, loss=loss, **tight)
    posterior = fa.invert(model, MATERN, method=method, huber=1.5, tolerance=1e-12)
    assert posterior.converged and posterior.cost == pytest.approx(2 * expected.cost, rel=1e-8)


def test_outliers_barely_move_a_robust_answer():
    clean = fa.invert(shared_plate(6, 40, linear=True), MATERN, target_chi2=1.0).m
    spoilt = shared_plate(6, 40, linear=True, outliers=2)
    robust, plain = fa.invert(spoilt, MATERN, huber=1.5, target_chi2=1.0), fa.invert(spoilt, MATERN)
    assert robust.converged and np.linalg.norm(robust.m - clean) < 0.2 * np.linalg.norm(plain.m - clean)


@each_method
@pytest.mark.parametrize("weight", [1e-3, 1e5])
def test_the_weight_is_chosen_to_meet_the_target(method, weight):
    model = shared_plate(6, 20, sigma=5e-3)
    posterior = fa.invert(model, {"m": fa.Smoothness(weight)}, method=method, target_chi2=1.2)
    assert posterior.converged and posterior.chi2 == pytest.approx(1.2, rel=0.02)
    fixed = fa.invert(model, {"m": fa.Smoothness(weight * posterior.weight)})
    assert fixed.cost == pytest.approx(posterior.cost, rel=1e-3)


@pytest.mark.parametrize("method", METHODS[:2])
def test_a_target_out_of_reach_is_reported(method):
    posterior = fa.invert(shared_plate(4, 40, linear=True, outliers=2), MATERN, method=method, target_chi2=1.0)
    assert not posterior.converged and "no weight of the prior brings chi2 below" in posterior.reason


@pytest.mark.parametrize("method", METHODS[:2])
def test_a_prior_that_fits_by_itself_is_reported(method, caplog):
    posterior = fa.invert(shared_plate(6, sigma=1.0), MATERN, method=method, target_chi2=5.0)
    assert posterior.converged and "the prior alone fits the data" in caplog.text


@each_method
def test_the_limit_on_iterations_is_kept_and_each_is_logged(method, caplog):
    with caplog.at_level(logging.INFO, "fem_adjoint"):
        posterior = fa.invert(shared_plate(), MATERN, method=method, max_iterations=2)
    assert (posterior.converged, posterior.iterations) == (False, 2) and "limit of 2" in posterior.reason
    assert sum(line.startswith("iteration") for line in caplog.messages) == 3


@pytest.mark.parametrize(
    ("data", "unknowns", "bounded", "method", "in_data_space"),
    [
        (1_000, 30_000, True, "gauss-newton", True),
        (25_000, 10, False, "gauss-newton", False),
        (1_000, 10**8, False, "newton-cg", False),
        (1_000, 10**8, True, "lbfgs", False),
        (100_000, 3_000, False, "lbfgs", False),
    ],
)
def test_the_default_method_follows_from_the_sizes(data, unknowns, bounded, method, in_data_space):
    sizes = Sizes(data, unknowns, False, 8 * data * unknowns, 16 * 10**9)
    assert (sizes.method(bounded, False), sizes.in_data_space) == (method, in_data_space)


@pytest.mark.parametrize("method", [pytest.param("L-BFGS-B", marks=pytest.mark.parallel), "trust-ncg"])
def test_scipy_can_do_the_minimising(method):
    model, priors = shared_plate(4, sigma=2e-2), BOUNDED if method == "L-BFGS-B" else MATERN
    objective = fa.Objective(model, priors)
    extra = {"bounds": objective.bounds} if method == "L-BFGS-B" else {"hessp": objective.hessian_action}
    result = scipy.optimize.minimize(objective, objective.start, jac=True, method=method, **extra)
    posterior = fa.invert(model, priors)
    assert result.fun == pytest.approx(posterior.cost, rel=1e-6)
    close(result.x, model.unknowns.gather(posterior.m), 1e-2)


def test_scipy_gets_a_gradient_and_a_hessian_that_match_the_cost():
    objective = fa.Objective(shared_plate(6, outliers=2), {"m": [fa.Matern(1.0, 0.4), fa.TotalVariation()]}, huber=5.0)
    x, v = 0.2 * np.random.default_rng(0).standard_normal((2, 49))
    (value, gradient), curvature = objective(x), v @ objective.hessian_action(x, v)
    steps = 2e-3 / 2 ** np.arange(3)
    left = [objective(x + h * v)[0] - value - h * gradient @ v - h**2 / 2 * curvature for h in steps]
    np.testing.assert_allclose(-np.diff(np.log2(np.abs(left))), 3, atol=0.1)


def test_scipy_is_given_scales_and_is_turned_back_from_a_failed_solve(caplog):
    objective = fa.Objective(crust(30.0), scaled=True)
    result = scipy.optimize.minimize(objective, objective.start, jac=True, method="BFGS")
    np.testing.assert_allclose(objective.model_vector(result.x), CRUST, rtol=1e-4)
    assert "turning the optimiser back" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "newton"}, "method must be one of"),
        ({"huber": -1}, "huber must be a positive number"),
        ({"max_iterations": 2.5}, "whole number"),
        ({"resume": True}, "resume needs restart"),
        ({"target_chi2": 1.0}, "no unknown has a prior"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(fa.InputError, match=message):
        fa.invert(shared_plate(), **options)


def test_a_number_cannot_be_smooth():
    with pytest.raises(fa.InputError, match="give it a Gaussian prior"):
        fa.invert(crust(), {"k": fa.Smoothness()})
