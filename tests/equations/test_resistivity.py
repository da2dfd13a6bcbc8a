from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import central_difference, close, random_vector
from dolfinx import fem
from surveys import arrays, half_space, line, resistances, survey_text, two_layers

import fem_adjoint as fa

GRID = np.array([[2.5 * i, 2.5 * j, 0] for j in range(2) for i in range(6)])
GRID_ROWS = np.vstack([arrays(range(1, 7)), [[1, 7, 3, 9], [1, 8, 12, 5], [6, 0, 7, 0]]])
LAYOUTS = {2: (line(12), arrays(range(1, 13))), 3: (GRID, GRID_ROWS)}


def load(folder, text, start=100.0, mesh="", data='quantity = "r"', rest=""):
    """The resistivity is exp(m) in every cell, so that one compiled form serves each earth."""
    if MPI.COMM_WORLD.rank == 0:
        (folder / "survey.dat").write_text(text)
        (folder / "problem.toml").write_text(
            f"[mesh]\n{mesh if 'box' in mesh else f'around = "electrodes"\n{mesh}'}\n"
            '[equation]\ntype = "resistivity"\nresistivity = "exp(m)"\n'
            f'[unknowns]\nm = {{ on = "cells", start = "log({start})", sigma = 1 }}\n'
            f'[[data]]\nkind = "survey"\nfile = "survey.dat"\n{data}\n{rest}\n'
        )
    return fa.load(folder / "problem.toml")


def within(percent, problem, expected):
    np.testing.assert_allclose(problem.model.solve().predicted, expected, rtol=percent / 100)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(("lower", "thickness"), [(100, None), (10, 3.0), (1000, 3.0), (10, 1.0)])
def test_a_half_space_and_two_layers_are_right_to_one_percent(tmp_path, dimension, lower, thickness):
    electrodes, rows = LAYOUTS[dimension]
    start = f"where(z > -{thickness}, 100, {lower})" if thickness else 100
    problem = load(tmp_path, survey_text(electrodes, rows), start)
    assert problem.domain.mesh.geometry.dim == dimension
    within(1, problem, resistances(electrodes, rows, two_layers(100, lower, thickness or 1)))


@pytest.mark.parametrize("dimension", [2, 3])
def test_buried_electrodes_in_map_coordinates(tmp_path, dimension):
    holes = [[x, y, -depth] for x, y in ((0, 0), (5, 3 * (dimension - 2))) for depth in (2, 4, 6)]
    electrodes = np.array([*holes, [2, -2 * (dimension - 2), 0]], float)
    rows = [[1, 2, 4, 5], [3, 0, 4, 6], [1, 0, 6, 0], [7, 3, 5, 6], [1, 4, 2, 5]]
    text = survey_text(electrodes + [450e3, 5600e3, 320], rows)
    within(1, load(tmp_path, text), resistances(electrodes, rows, half_space(100)))
    factors = fa.read_survey(tmp_path / "survey.dat").factors
    close(1 / factors, resistances(electrodes, rows, half_space(1)), 1e-8)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_source_on_a_ridge_spreads_its_current_through_a_wedge(tmp_path, dimension):
    def on_ridge(plan):
        points = np.array([[x, y, -0.4 * abs(x)] for x, y in plan], float)
        return points if dimension == 3 else points[:, ::2]

    electrodes = on_ridge([(0, 0), (2, 0), (-2, 0), (4, 2), (-4, 2), (6, 0)])
    along = np.outer([-1, 1], np.geomspace(1, 300, 15)).ravel() if dimension == 3 else [0]
    flanks = on_ridge([(x, y) for x in (-300, 0, 300) for y in along])
    rows = [[1, 0, 2, 4], [1, 0, 3, 5], [1, 0, 4, 6]]
    angle = np.pi - 2 * np.arctan(0.4)
    expected = resistances(electrodes, rows, lambda a, m: 100 / (2 * angle * np.linalg.norm(a - m)))
    within(1 if dimension == 2 else 3, load(tmp_path, survey_text(electrodes, rows, topography=flanks)), expected)


def test_a_vertical_contact_in_the_formula_is_followed_by_the_mesh(tmp_path):
    def potential(source, receiver):
        own, other = (100, 20) if source[0] < 9 else (20, 100)
        reflection, r = (other - own) / (other + own), abs(source[0] - receiver[0])
        image = abs(18 - source[0] - receiver[0]) if (source[0] < 9) == (receiver[0] < 9) else r
        return own / (2 * np.pi) * (1 / r + reflection / image)

    electrodes, rows = LAYOUTS[2]
    problem = load(tmp_path, survey_text(electrodes, rows), "20 + 80 * (2 * x < 18)")
    within(1, problem, resistances(electrodes, rows, potential))


def test_a_mesh_of_ones_own(tmp_path):
    text, box = survey_text(line(4), [[1, 4, 2, 3]]), "box = [[-17, 23], [-20, 0]]\ncells = [80, 40]"
    within(1, load(tmp_path, text, mesh=box, data=""), [100])
    with pytest.raises(fa.InputError, match="electrode 4 of survey.dat .* outside the mesh"):
        load(tmp_path, text, mesh="box = [[-1, 5], [-5, 0]]\ncells = [6, 5]")


def test_each_quantity_and_the_error_model(tmp_path):
    electrodes, rows = line(5), np.array([[1, 2, 3, 4], [1, 4, 2, 3]])
    r = resistances(electrodes, rows, half_space(100))
    path = tmp_path / "survey.dat"
    path.write_text(
        survey_text(electrodes, np.c_[rows, r, [100, 100], 50 * r, [50, 50], [1, 2]], "a b m n R rhoa U/mV I/mA err/%")
    )
    domain = fa.read_survey(path).domain(comm=MPI.COMM_SELF)
    m = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    m.x.array[:] = np.log(100)
    equation = fa.Resistivity(fem.functionspace(domain.mesh, ("Lagrange", 2)), ufl.exp(m), electrodes, domain.ds("far"))
    sets = [
        fa.SurveyData(equation, fa.read_survey(path)),
        fa.SurveyData(equation, fa.read_survey(path, quantity="rhoa"), 0.02, 3.0),
        fa.SurveyData(equation, fa.read_survey(path, quantity="u"), absolute_error=1e-3),
        fa.SurveyData(equation, fa.read_survey(path), 0.02, 0.1, logarithm=True),
    ]
    model = fa.Model(equation, [m], sets)
    assert r[0] < 0
    close(model.data.observed, [*r, 100, 100, *0.05 * r, *np.log(abs(r))], 1e-12)
    close(
        model.data.sigma,
        [*[0.01, 0.02] * abs(r), 5, 5, *[0.01, 0.02] * abs(0.05 * r) + 1e-3, *0.02 + 0.1 / abs(r)],
        1e-12,
    )
    np.testing.assert_allclose(model.solve().predicted, model.data.observed, rtol=0.01)


def rough(folder, dimension, rest=""):
    electrodes = np.array([[0, 0, 0], [2, 0, 0.4], [4, 2, 0.2], [6, 0, 0.5]])[
        :, [0, 2] if dimension == 2 else [0, 1, 2]
    ]
    text = survey_text(electrodes, [[1, 2, 3, 4, 80], [1, 0, 2, 3, 120], [1, 4, 2, 3, 95]], "a b m n rhoa")
    return load(
        folder,
        text,
        "100 * exp(sin(x + z) / 3)",
        "refinement = 0.25",
        f"logarithm = {str(dimension == 2).lower()}",
        rest,
    )


@pytest.mark.parallel
@pytest.mark.parametrize("groups", sorted({1, MPI.COMM_WORLD.size}))
def test_the_sum_over_wavenumbers_on_any_ranks(shared_tmp, groups):
    model = rough(shared_tmp, 2, f"[solver]\ngroups = {groups}").model
    solution, v = model.solve(), random_vector(model)
    alone = fa.load(shared_tmp / "problem.toml", ["solver.groups=1"], MPI.COMM_SELF).model
    kernel = model.unknowns.gather(solution.kernel())
    close(kernel, alone.unknowns.gather(alone.solve().kernel()), 1e-9)
    close(model.unknowns.gather(solution.kernel([1])), kernel[[1]], 1e-12)
    close(kernel @ model.unknowns.gather(v), central_difference(model, lambda s: s.predicted, v), 1e-6)
    # Scaling every resistivity scales every datum.
    close(kernel.sum(axis=1), np.ones(3), 1e-9)


def test_pyadjoint_agrees_in_two_and_a_half_dimensions(tmp_path):
    model = rough(tmp_path, 2).model
    equation = model.equation
    # The check is as sharp with two wavenumbers as with twelve.
    equation.wavenumbers, equation.weights = equation.wavenumbers[[-4, -2]], equation.weights[[-4, -2]]
    verdict = fa.check(fa.Model(equation, {"m": model.unknowns["m"].symbol}, model.observations))
    assert verdict.passed and verdict.complete, verdict


def test_pyadjoint_agrees_in_three_dimensions(tmp_path):
    rough(tmp_path, 3)
    verdict = fa.check(fa.load(tmp_path / "problem.toml", ["equation.degree=1"]).model, hessian=False)
    assert verdict.passed and verdict.complete, verdict


def test_candidates_are_ranked_by_their_relative_error(tmp_path):
    text = survey_text(line(6), [[1, 2, 3, 4, 100]], "a b m n rhoa")
    (tmp_path / "next.dat").write_text(survey_text(line(6), [[1, 2, 3, 4], [3, 4, 5, 6]]))
    problem = load(
        tmp_path, text, mesh="refinement = 0.3", data="", rest='[[candidates]]\nkind = "survey"\nfile = "next.dat"'
    )
    ranked = fa.invert(problem.model, problem.priors).rank_candidates(problem.candidates)
    assert ranked.rows.tolist() == [1, 0]
    # Measuring a well-known datum again halves its variance.
    assert ranked.gain[1] == pytest.approx(np.log(2) / 2, rel=0.1)
