"""Threads change no digit of a factor, a solve or an assembly."""

import threading

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sparse
import ufl
from cases import conduction
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from threadpoolctl import threadpool_limits

import fem_adjoint as fa
from fem_adjoint.forms.assemble import Integral
from fem_adjoint.forms.batches import cells
from fem_adjoint.native.threads import team, thread_count
from fem_adjoint.solvers.multifrontal import cholesky, schedule
from fem_adjoint.solvers.multifrontal.cholesky import Cholesky


def on_threads(count, work):
    with threadpool_limits(count, "blas"):
        if thread_count() != count:
            pytest.skip("this BLAS cannot have so many threads")
        result = work()
        assert thread_count() == count
        return result


def grid_matrix(*counts):
    matrix = sparse.csr_array((1, 1))
    for count in counts:
        matrix = sparse.kronsum(matrix, sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(count, count)))
    return sparse.csr_array(matrix), 1.0 * np.argwhere(np.ones(counts[::-1]))


def solutions(solver, matrix, right):
    assert solver.factorise(matrix)
    return np.vstack([solver.solve(right[0]), solver.solve(right), solver.solve(sparse.csr_array(right * (right > 2)))])


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(st.integers(1, 260), st.sampled_from([0, 0.5, 1, 2, 8]), st.sampled_from([7, 32]), st.integers(0, 99))
def test_any_pattern_in_tiles_gives_the_dense_answer_on_any_number_of_threads(size, density, tile, seed):
    random, entries = np.random.default_rng(seed), int(density * size)
    half = sparse.csr_array((random.standard_normal(entries), random.integers(size, size=(2, entries))), (size, size))
    matrix = sparse.csr_array(half + half.T + sparse.diags_array(abs(half + half.T).sum(axis=1) + 0.1))
    solver = Cholesky(matrix, matrix, random.permutation(size).astype(np.int32), "chance")
    right = random.standard_normal((70, size))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cholesky, "THREADED", 0)
        patch.setattr(schedule, "TILE", tile)
        patch.setattr(schedule, "TILED", 2 * tile)
        first, *others = (on_threads(count, lambda: solutions(solver, matrix, right)) for count in (1, 2, 3))
    np.testing.assert_allclose(first[1:71], np.linalg.solve(matrix.toarray(), right.T).T, atol=1e-11)
    assert all(np.array_equal(first, other) for other in others)


@pytest.mark.parametrize("counts", [(130, 120), (26, 25, 24)])
def test_a_grid_is_shared_out_and_no_digit_changes(counts):
    matrix, points = grid_matrix(*counts)
    solver, right = Cholesky.analyse(matrix, lambda: points), np.random.default_rng(0).normal(size=(40, len(points)))
    first, *others = (on_threads(count, lambda: solutions(solver, matrix, right)) for count in (1, 3, 2))
    np.testing.assert_allclose(matrix @ first[1:41].T, right.T, atol=1e-11)
    assert all(np.array_equal(first, other) for other in others)
    assert solver._schedule.threads == 2 and all(solver._schedule._below)
    assert (solver._fronts.tallest > schedule.TILED) == (len(counts) == 3)
    for row in (0, solver._fronts.order[-1]):  # in a subtree, and at the root
        spoilt = matrix.copy()
        spoilt[row, row] = 1e-3
        assert not on_threads(2, lambda: solver.factorise(spoilt))  # noqa: B023


@pytest.mark.parallel
def test_assembly_by_rows_changes_no_digit(monkeypatch):
    monkeypatch.setattr(cells, "FEWEST_CELLS", 0)
    monkeypatch.setattr(cells, "CELLS_A_THREAD", 1)
    mesh = fa.Domain.box([[0, 1]] * 2, [9, 7]).mesh
    m = fem.Function(scalars := fem.functionspace(mesh, ("Lagrange", 1)))
    m.x.array[:] = np.sin(np.arange(len(m.x.array)))
    v = ufl.TestFunction(fem.functionspace(mesh, ("Lagrange", 1, (2,))))
    matrix, vector = (Integral(ufl.exp(m) * ufl.div(v) * u * ufl.dx(degree=2)) for u in (ufl.TrialFunction(scalars), m))
    first, *others = (
        on_threads(count, lambda: np.append(matrix.matrix().data, vector.vector())) for count in (1, 2, 3)
    )
    assert matrix._parts[0] and vector._parts[0] and all(np.array_equal(first, other) for other in others)


def test_an_error_in_a_thread_reaches_the_caller():
    caller, both = threading.get_ident(), threading.Barrier(2)

    def fail_in_the_other():
        both.wait(60)
        return 1 / (threading.get_ident() == caller)

    with pytest.raises(ZeroDivisionError), team(2) as run:
        run([fail_in_the_other] * 2)


def test_products_that_overflow_are_told_from_those_that_do_not():
    matrix, points = grid_matrix(9, 8)
    solver, right, then = Cholesky.analyse(matrix, lambda: points), np.eye(72)[:40], sparse.eye_array(72, format="csr")
    assert solver.factorise(matrix)
    products, finite, (answer,) = solver.products(right, then, [lambda: solver.solve(right[0])])
    assert finite
    np.testing.assert_allclose([matrix @ products[39], matrix @ answer], right[[39, 0]], atol=1e-13)
    right[37] *= 1e300
    assert not solver.products(right, 1e300 * then)[1]


def test_a_kernel_of_many_sources_is_the_same_on_any_number_of_threads():
    domain = fa.Domain.box([[0, 1]] * 2, 40)
    m = fem.Function(space := fem.functionspace(domain.mesh, ("Lagrange", 1)))
    m.interpolate(lambda x: np.sin(3 * x[0] + x[1]))
    places = np.random.default_rng(0).uniform(0.1, 0.9, (12, 2))
    sources, ground = fa.PointSources(domain.mesh, places, 1.0, separate=True), domain.facets("xmin")
    equation = fa.Diffusion(space, ufl.exp(m), bcs=[fa.Value(space, ground, 0.0)], sources=sources)
    model = fa.Model(
        equation, [m], [fa.PointData(equation.field, np.tile(places, (12, 1)), source=np.arange(144) // 12)]
    )
    first, *others = (on_threads(count, lambda: model.solve().kernel()) for count in (1, 2, 3))
    assert model.solve().state.linearisation.cell_changes is not None
    assert first.any() and all(np.array_equal(first, other) for other in others)


@pytest.mark.parallel
def test_ranks_that_share_cores_take_no_more_threads_than_there_are_cores(monkeypatch):
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 1}, raising=False)
    with threadpool_limits(2, "blas"):
        conduction()
        assert thread_count() <= max(1, 2 // MPI.COMM_WORLD.size)
