import logging
import tracemalloc

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.sparse as sparse
import ufl
from cases import close, conduction
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st

import fem_adjoint as fa
from fem_adjoint.forms.assemble import Integral
from fem_adjoint.forms.layout import Layout
from fem_adjoint.solvers.linear import LinearSolver
from fem_adjoint.solvers.multifrontal.cholesky import Cholesky
from fem_adjoint.solvers.multifrontal.fronts import Fronts
from fem_adjoint.solvers.multifrontal.ordering import by_metis, by_planes, has_metis
from fem_adjoint.unknowns.ordering import stable_indices
from fem_adjoint.unknowns.points import entry_points

needs_metis = pytest.mark.skipif(not has_metis(), reason="this PETSc has no METIS")
MUMPS = {"pc_factor_mat_solver_type": "mumps"}


def definite(random, size, entries):
    rows, columns = random.integers(size, size=(2, entries))
    half = sparse.csr_array((random.standard_normal(entries), (rows, columns)), (size, size))
    return sparse.csr_array(half + half.T + sparse.diags_array(abs(half + half.T).sum(axis=1) + 0.1))


def screened(space):
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    return Integral((ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u, v)) * ufl.dx).matrix()


def grid(cells, degree=1, shape=()):
    box = fa.Domain.box([[0, 1]] * len(cells), cells, comm=MPI.COMM_SELF).mesh
    return fem.functionspace(box, ("Lagrange", degree, shape))


def factorised(matrix, points=None):
    cholesky = Cholesky.analyse(matrix, lambda: points)
    assert cholesky.factorise(matrix)
    return cholesky


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(st.integers(1, 220), st.sampled_from([0, 0.4, 1, 2, 8, 60]), st.integers(0, 75), st.integers(0, 99))
def test_any_pattern_in_any_order_gives_the_dense_answer(size, density, count, seed):
    random = np.random.default_rng(seed)
    matrix = definite(random, size, int(density * size))
    cholesky = Cholesky(matrix, matrix, random.permutation(size).astype(np.int32), "chance")
    assert cholesky.factorise(matrix)
    inverse, dense = np.linalg.inv(matrix.toarray()), random.standard_normal((count, size))
    loads = sparse.csr_array(dense * (random.random(dense.shape) < 2 / size))
    then = sparse.csr_array(random.standard_normal((seed, size)) * (random.random((seed, size)) < 0.05))
    vector = random.standard_normal(size)
    for answer, expected in (
        (cholesky.solve(vector), inverse @ vector),
        (cholesky.solve(vector, then), then @ inverse @ vector),
        (cholesky.solve(dense), dense @ inverse),
        (cholesky.solve(np.asfortranarray(dense)), dense @ inverse),
        (cholesky.solve(loads), loads @ inverse),
        (cholesky.solve(loads, then), loads @ inverse @ then.T),
    ):
        assert answer.shape == expected.shape
        np.testing.assert_allclose(answer, expected, atol=1e-11)


@needs_metis
@pytest.mark.parametrize(("size", "entries"), [(1, 0), (50, 0), (400, 150), (400, 2000)])
def test_metis_orders_graphs_in_pieces_and_with_no_edges(size, entries):
    random = np.random.default_rng(0)
    matrix, right = definite(random, size, entries), random.standard_normal(size)
    close(matrix @ factorised(matrix).solve(right), right, 1e-12)


@needs_metis
def test_operators_of_one_pattern_share_the_search_for_an_order():
    first, other = screened(grid([9, 9])), screened(grid([4, 19]))
    order = by_metis(first)
    assert by_metis(2 * first) is order and not np.array_equal(by_metis(other), order)


@needs_metis
def test_a_stored_zero_needs_no_mirror_image():
    matrix = screened(grid([9, 9])).tocoo()
    rows, columns = np.random.default_rng(0).integers(100, size=(2, 30))
    entries = np.append(matrix.data, np.zeros(30)), (np.append(matrix.row, rows), np.append(matrix.col, columns))
    lopsided, right = sparse.csr_array(entries), np.arange(100.0)
    assert lopsided.nnz > matrix.nnz + 20
    close(matrix @ factorised(lopsided).solve(right), right, 1e-10)


@pytest.mark.parametrize(
    ("cells", "degree", "shape"),
    [
        ([300], 1, ()),
        ([60, 25], 1, ()),
        ([24, 24], 2, ()),
        ([30, 30], 1, (2,)),
        ([13, 12, 14], 1, ()),
        ([6] * 3, 2, ()),
    ],
)
def test_planes_order_a_grid_about_as_well_as_metis(cells, degree, shape):
    space = grid(cells, degree, shape)
    matrix, points = screened(space), entry_points(space)
    close(points[:: space.dofmap.bs], space.tabulate_dof_coordinates()[:, : len(cells)], 1e-14)
    cholesky, right = factorised(matrix, points), np.cos(np.arange(3 * len(points))).reshape(3, -1)
    assert cholesky.description.endswith("planes")
    close((matrix @ cholesky.solve(right).T).T, right, 1e-9)
    # Neither the spacing of the grid nor its distance from the origin matters.
    order = by_planes(matrix, points)
    assert np.array_equal(by_planes(matrix, 4e6 + 100 * points**2), order)
    if (other := by_metis(matrix)) is not None:
        assert Fronts(matrix, order).factor_size < 1.25 * Fronts(matrix, other).factor_size


def test_planes_leave_other_meshes_and_elements_to_metis():
    matrix, points = screened(space := grid([20, 20])), entry_points(space)
    assert by_planes(matrix, points @ [[0.8, 0.6], [-0.6, 0.8]]) is None
    assert by_planes(matrix, np.random.default_rng(0).permutation(points)) is None
    broken = fem.functionspace(grid([6, 6]).mesh, ("DG", 1))
    jumps = ufl.jump(ufl.TrialFunction(broken)) * ufl.jump(ufl.TestFunction(broken)) * ufl.dS
    assert by_planes(Integral(jumps).matrix(), entry_points(broken)) is None
    square = mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    mixed = basix.ufl.mixed_element([basix.ufl.element("Lagrange", "triangle", 1)] * 2)
    assert [entry_points(fem.functionspace(square, each)) for each in (("N1curl", 1), mixed)] == [None, None]


def test_mumps_takes_over_while_the_matrix_is_indefinite():
    matrix, right = screened(space := grid([8, 8])), np.arange(81.0)
    solver = LinearSolver(MPI.COMM_SELF, 2, points=lambda: entry_points(space))
    solver.factorise(matrix)
    assert solver.description.startswith("multifrontal")
    shifted = sparse.csr_array(matrix - 0.5 * sparse.eye_array(81))
    assert shifted.diagonal().min() > 0 > np.linalg.eigvalsh(shifted.toarray())[0]
    solver.factorise(shifted)
    assert "mumps" in solver.description
    close(shifted @ solver.solve(right), right, 1e-10)
    used = ""
    for each in [shifted] * 8 + [matrix] * 8:
        solver.factorise(each)
        close(each @ solver.solve(right), right, 1e-10)
        used += "u" if "mumps" in solver.description else "."
    assert used == "u" * 13 + "..."


def test_factors_that_do_not_fit_are_a_solve_error(monkeypatch):
    class Vast(Fronts):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.factor_size = 10**17

    model = conduction()
    with monkeypatch.context() as patch, pytest.raises(fa.SolveError, match="do not fit in memory"):
        patch.setattr("fem_adjoint.solvers.multifrontal.cholesky.Fronts", Vast)
        model.solve()
    close(model.solve().predicted, conduction().solve().predicted, 1e-14)


def test_points_follow_an_element_that_numbers_its_corners_in_its_own_way():
    square = mesh.create_unit_square(MPI.COMM_SELF, 5, 4, mesh.CellType.quadrilateral)
    family, variant = basix.ElementFamily.P, basix.LagrangeVariant.gll_warped
    element = basix.ufl.wrap_element(basix.create_tp_element(family, basix.CellType.quadrilateral, 1, variant))
    space = fem.functionspace(square, element)
    points = entry_points(space)
    close(points, space.tabulate_dof_coordinates()[:, :2], 1e-14)
    # The order of the results is that of the mesh's nodes.
    in_order = square.geometry.x[np.argsort(square.geometry.input_global_indices), :2]
    close(in_order[stable_indices(space, Layout.of(space))], points, 1e-14)


def test_a_model_gets_it_unless_a_petsc_option_is_given_and_mumps_agrees(caplog):
    with caplog.at_level(logging.INFO, "fem_adjoint"):
        ours, theirs = (conduction(petsc_options=options).solve() for options in ({}, MUMPS))
    assert "multifrontal Cholesky, ordered by planes" in caplog.messages[0] and "by mumps" in caplog.messages[1]
    close(ours.kernel(), theirs.kernel(), 1e-12)
    close(ours.gradient(), theirs.gradient(), 1e-12)


def test_a_kernel_in_memory_is_made_in_place_and_equals_its_stream():
    solution = conduction(cells=40, sensors=np.random.default_rng(0).random((900, 2))).solve()
    blocks = [block for _, block in solution.kernel_blocks()]
    tracemalloc.start()
    kernel = solution.kernel()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    close(kernel, np.vstack(blocks), 1e-13)
    assert len(blocks) > 1 and peak < 1.15 * kernel.nbytes


def test_the_ordering_is_kept_between_models(monkeypatch):
    analyse, calls = Cholesky.analyse, []
    monkeypatch.setattr(Cholesky, "analyse", lambda *arguments: calls.append(1) or analyse(*arguments))
    model = conduction()
    model.solve()
    model.solve(model.unknowns.values + 1).gradient()
    assert (len(calls), model.solver.factorisations) == (1, 2)


def test_arrays_of_the_wrong_length_never_reach_c():
    cholesky = factorised(screened(space := grid([3, 3])), entry_points(space))
    for arguments in ((np.ones(15),), (np.ones((2, 17)),), (np.ones((2, 16)), sparse.eye_array(17, format="csr"))):
        with pytest.raises(ValueError, match="16"):
            cholesky.solve(*arguments)


SOLVE = """
import logging
from mpi4py import MPI
import numpy as np, scipy.sparse as sparse
from fem_adjoint.solvers.linear import LinearSolver
from fem_adjoint.native import build
logging.basicConfig()
{}
matrix = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(200, 200), format="csr")
matrix = sparse.csr_array(sparse.kronsum(matrix, matrix))
solver = LinearSolver(MPI.COMM_SELF, 2, points=lambda: 1.0 * np.argwhere(np.ones((200, 200))))
solver.factorise(matrix)
right = np.random.default_rng(0).random((35, 40_000))
assert np.abs(matrix @ solver.solve(right).T - right.T).max() < 1e-9
print(solver.description)
"""


def test_with_no_compiler_mumps_runs_and_a_warning_says_so(run_python, tmp_path):
    result = run_python("-c", SOLVE.format(""), env={"XDG_CACHE_HOME": str(tmp_path), "CC": str(tmp_path / "absent")})
    assert "by mumps" in result.stdout and result.stderr.count("could not be compiled") == 1, result.stderr


def test_the_build_for_an_unknown_processor_solves_too(run_python):
    result = run_python("-c", SOLVE.format("build._x86_features = list"))
    assert result.stdout.startswith("multifrontal"), result.stderr
