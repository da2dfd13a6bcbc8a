"""The posterior against dense algebra."""

from itertools import combinations

import numpy as np
import pytest
from cases import close, random_vector
from inversion.models import CELLS, MATERN, crust, precision, sensors, shared_plate

import fem_adjoint as fa
from fem_adjoint.inversion.prior import block, matern


def dense_posterior(posterior, priors):
    """√W G and the covariance, in the stable order."""
    model = posterior.model
    kernel = model.unknowns.gather(posterior.solution.kernel()) * np.sqrt(model.data.weights)[:, None]
    return kernel, np.linalg.inv(kernel.T @ kernel + posterior.weight * precision(model, priors))


@pytest.mark.parametrize(
    ("data", "priors", "options"),
    [
        pytest.param(12, MATERN, {}, marks=pytest.mark.parallel),
        (12, MATERN, {"rank": 40}),
        pytest.param(40, MATERN, {}, marks=pytest.mark.parallel(three=True)),
        (12, {"m": fa.Gaussian(0.5)}, {"target_chi2": 1.0}),
        pytest.param(12, {"m": fa.Smoothness(2.0)}, {}, marks=pytest.mark.parallel(three=True)),
        (12, {"m": fa.Smoothness(2.0)}, {"rank": 40}),
        (12, {"m": [fa.Matern(1.0, 0.4), fa.Smoothness(2.0)]}, {}),
    ],
)
def test_the_posterior_is_the_inverse_of_the_gauss_newton_matrix(data, priors, options):
    model = shared_plate(4, data, sigma=1e-2)
    posterior, gather = fa.invert(model, priors, **options), model.unknowns.gather
    kernel, covariance = dense_posterior(posterior, priors)
    resolution, vector, error = covariance @ kernel.T @ kernel, random_vector(model), 1e-7
    assert posterior.exact == ("rank" not in options)
    close(gather(posterior.std()), np.sqrt(covariance.diagonal()), error)
    close(gather(posterior.covariance_action(vector)), covariance @ gather(vector), error)
    close(gather(posterior.covariance_action(model.unknowns.scatter(kernel))), kernel @ covariance, error)
    close(gather(posterior.resolution()), resolution.diagonal(), error)
    close(gather(posterior.resolution("m", 7)), resolution[7], error)
    close(posterior.importance(), np.diag(kernel @ covariance @ kernel.T), error)
    assert posterior.variance(vector) == pytest.approx(gather(vector) @ covariance @ gather(vector), rel=error)

    if model.comm.size > 1:  # That samples are the same on any ranks has its own test.
        return
    changes = gather(posterior.samples(1500) - posterior.m)
    white = np.linalg.solve(np.linalg.cholesky(covariance), changes.T)
    np.testing.assert_allclose(white @ white.T / 1500, np.eye(len(white)), atol=0.13)


def test_a_linear_problem_takes_one_kernel_for_the_model_and_its_uncertainty():
    model = shared_plate(6, linear=True)
    before = model.solver.solves
    posterior = fa.invert(model, MATERN)
    std = posterior.std()
    assert model.solver.solves - before < 2 * model.data.size
    close(model.unknowns.gather(std), np.sqrt(dense_posterior(posterior, MATERN)[1].diagonal()), 1e-7)


def test_too_low_a_rank_warns_and_errs_on_the_large_side(caplog):
    model = shared_plate(8, 40, sigma=1e-2)
    exact, low, higher = (fa.invert(model, MATERN, rank=rank).std() for rank in (None, 8, 30))
    assert "a higher rank would narrow it" in caplog.text
    assert (low >= higher - 1e-9).all() and (higher >= exact - 1e-9).all()
    assert np.mean(higher - exact) < 0.2 * np.mean(low - exact)


@pytest.mark.parametrize("priors", [MATERN, {"m": fa.Smoothness(2.0)}])
def test_on_a_large_mesh_the_estimated_deviations_are_close(priors, monkeypatch):
    model = shared_plate(34, 30, CELLS)
    estimated = fa.invert(model, priors).std()
    for module in (block, matern):
        monkeypatch.setattr(module, "EXACT_SIZE", 10**4)
    errors = estimated / fa.invert(model, priors).std() - 1
    assert 0 < np.sqrt(np.mean(errors**2)) < 0.05 and np.abs(errors).max() < 0.2


def test_a_misfit_on_a_whole_field_has_a_posterior():
    model = shared_plate(4, linear=True)
    model = model.with_observations([fa.FieldData(model.equation.field, 0.1, sigma=0.01)])
    objective = fa.Objective(model, MATERN)
    hessian = np.array([objective.hessian_action(objective.start, unit) / 2 for unit in np.eye(25)])
    for rank in (None, 40):
        posterior = fa.invert(model, MATERN, rank=rank)
        close(model.unknowns.gather(posterior.std()), np.sqrt(np.linalg.inv(hessian).diagonal()), 1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("rank", [None, 5])
def test_what_nothing_constrains_is_infinitely_uncertain(rank, caplog):
    """Heat flow says nothing of the conductivity."""
    model = crust().with_observations(crust().observations[1:])
    posterior = fa.invert(model, {"H": fa.Gaussian(1e-6), "Q0": fa.Gaussian(0.01)}, rank=rank)
    m, std = model.unknowns.gather(np.array([posterior.m, posterior.std()]))
    assert m[0] == 3.0 and std[0] == np.inf and (std[1:] < [1e-6, 0.01]).all()
    assert "the data do not determine 'k'" in caplog.text


def test_with_no_prior_the_deviations_are_those_of_least_squares():
    posterior = fa.invert(crust())
    kernel = posterior.solution.kernel() / crust().data.sigma[:, None] * posterior.m
    np.testing.assert_allclose(posterior.std() / posterior.m, np.sqrt(np.linalg.inv(kernel.T @ kernel).diagonal()))


def test_95_percent_of_true_values_lie_within_two_deviations():
    blank, random, trials = shared_plate(6, linear=True), np.random.default_rng(0), 100
    points, field, unknowns = sensors(12), blank.equation.field, blank.unknowns
    root, kernel = np.linalg.cholesky(np.linalg.inv(precision(blank, MATERN))), blank.solve().kernel()
    errors = []
    for _ in range(trials):
        truth = unknowns.scatter(root @ random.standard_normal(49))
        values = kernel @ truth + 2e-3 * random.standard_normal(12)
        posterior = fa.invert(blank.with_observations([fa.PointData(field, points, values, 2e-3)]), MATERN)
        errors.append((posterior.m - truth) / posterior.std())
    assert np.mean(np.abs(errors) < 2) == pytest.approx(0.954, abs=0.012)
    assert np.mean(np.abs(errors) < 1) == pytest.approx(0.683, abs=0.025)


@pytest.mark.parametrize("rank", [None, pytest.param(40, marks=pytest.mark.parallel)])
def test_candidates_are_ranked_and_chosen_by_information(rank):
    model = shared_plate(4, 5, sigma=1e-2)
    posterior, u = fa.invert(model, MATERN, rank=rank), model.equation.field
    points = np.vstack([sensors(5, seed=7)] * 2)
    candidates = [fa.PointData(u, points, sigma=2e-3), fa.PointData(u.dx(0), points[:3], sigma=0.1, name="slope")]
    other = model.with_observations(candidates)
    kernel = model.unknowns.gather(other.solve(posterior.m).kernel())
    covariance = kernel @ dense_posterior(posterior, MATERN)[1] @ kernel.T
    close(posterior.variance(candidates), covariance.diagonal(), 1e-7)

    def information(rows):
        scaled = covariance / np.outer(other.data.sigma, other.data.sigma)
        return np.linalg.slogdet(np.eye(len(rows)) + scaled[np.ix_(rows, rows)])[1] / 2

    ranked, chosen = posterior.rank_candidates(candidates), posterior.choose_candidates(candidates, 3)
    close(ranked.gain, [information([row]) for row in ranked.rows], 1e-7)
    assert (np.diff(ranked.gain) < 1e-7).all() and ranked.sets == [
        "slope" if row > 9 else "points" for row in ranked.rows
    ]
    for count in (1, 2, 3):
        before = list(chosen.rows[: count - 1])
        best = max(information([*before, row]) for row in range(13) if row not in before)
        assert information(chosen.rows[:count]) == pytest.approx(best) == chosen.gain[:count].sum()
    # The best two alone are one place twice, so the greedy choice does better.
    assert chosen.gain.sum() > information(ranked.rows[:3]) + 0.1
    assert chosen.gain.sum() > (1 - 1 / np.e) * max(map(information, combinations(range(13), 3)))


def test_bad_questions_are_named():
    model = shared_plate(4, 5, sigma=1e-2)
    posterior, candidates = fa.invert(model, MATERN), fa.PointData(model.equation.field, sensors(2))
    for ask, message in [
        (lambda: posterior.choose_candidates(candidates, 3), "cannot choose 3 of 2"),
        (lambda: posterior.resolution("k"), "there is no unknown 'k'"),
        (lambda: posterior.resolution("m", 25), "none at index 25"),
        (lambda: posterior.variance(np.ones(3)), "expected a model vector"),
        (lambda: posterior.samples(-1), "whole numbers"),
    ]:
        with pytest.raises(fa.InputError, match=message):
            ask()
