import gc
import logging
import resource
from dataclasses import replace
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import close, conduction, everything, random_vector
from dolfinx import fem, mesh

import fem_adjoint as fa
from fem_adjoint.forms.assemble import Operator
from fem_adjoint.solvers.choice import Traits, choose
from fem_adjoint.solvers.pruned import Pruned


@pytest.mark.parallel
@pytest.mark.parametrize("build", [conduction, everything])
def test_multigrid_gives_the_kernel_of_a_factorisation(build):
    iterative = build(solver="multigrid")
    np.testing.assert_allclose(iterative.solve().kernel(), build().solve().kernel(), atol=1e-8)
    assert not iterative.solver.direct


@pytest.mark.parallel
def test_multigrid_for_elasticity_gets_the_rigid_body_modes(monkeypatch):
    def iterations():
        domain = fa.Domain.box([[0, 8], [0, 1]], [96, 12])
        space = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        clamped = [fa.Value(space.sub(i), domain.facets("xmin"), 0.0) for i in range(2)]
        a = (ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + ufl.div(u) * ufl.div(v)) * ufl.dx
        model = fa.Model(fa.LinearEquation(a, v[1] * ufl.dx, clamped), solver="multigrid")
        model.solve()
        return model.solver.iterations

    with_modes = iterations()
    monkeypatch.setattr("fem_adjoint.solvers.linear.LinearSolver._attach", lambda *_: None)
    assert with_modes < min(40, 0.8 * iterations())


def test_the_solver_is_chosen_from_the_problem():
    plane = Traits(66_049, 2, True, True, solves=256, memory=12e9, ranks=1, vector_valued=False)
    volume = replace(plane, dimension=3)
    assert choose("auto", plane, {})[1] == "Cholesky by mumps, AMF ordering"
    assert choose("auto", volume, {})[1] == "Cholesky by mumps, METIS ordering"
    assert choose("auto", replace(plane, symmetric=False), {})[1].startswith("LU")
    assert choose("auto", replace(volume, size=10**6, solves=2), {})[1] in ("cg with gamg", "cg with hypre")
    assert choose("auto", replace(volume, memory=1e8), {})[1].startswith("cg")


@pytest.mark.parametrize(("packages", "scalar"), [({"hypre"}, "cg with hypre"), (set(), "cg with gamg")])
def test_multigrid_is_hypre_where_petsc_has_it_except_for_vectors(monkeypatch, packages, scalar):
    petsc = SimpleNamespace(Sys=SimpleNamespace(hasExternalPackage=packages.__contains__))
    monkeypatch.setattr("fem_adjoint.solvers.choice.PETSc", petsc)
    traits = Traits(10**6, 3, True, True, solves=2, memory=12e9, ranks=1, vector_valued=False)
    assert choose("multigrid", traits, {})[1] == scalar
    assert choose("multigrid", replace(traits, vector_valued=True), {})[1] == "cg with gamg"


@pytest.mark.parallel
def test_a_solve_that_does_not_converge_raises_with_the_reason():
    with pytest.raises(fa.SolveError, match="DIVERGED_(ITS|MAX_IT) after 2 iterations"):
        conduction(petsc_options={"pc_type": "none", "ksp_max_it": 2}).solve()
    with pytest.raises(fa.SolveError, match="has no test of its own"):
        conduction(petsc_options={"pc_type": "jacobi", "ksp_type": "preonly"}).solve()


def test_any_petsc_option_is_passed_and_a_misspelt_one_is_named(caplog):
    with caplog.at_level(logging.INFO, "fem_adjoint"):
        model = conduction(petsc_options={"-pc_type": "jacobi", "ksp_type": "bcgs", "ksp_rtoll": 1})
        close(model.solve().predicted, conduction().solve().predicted, 1e-9)
    assert "bcgs with jacobi" in caplog.text
    assert [line for line in caplog.messages if "did not use" in line] == [
        "PETSc did not use the option ksp_rtoll; is it misspelt, or meant for another solver?"
    ]


def test_the_symbolic_factorisation_of_mumps_is_kept_between_models():
    from petsc4py import PETSc

    PETSc.Log.begin()
    model = conduction(petsc_options={"pc_factor_mat_solver_type": "mumps"})
    phases = [PETSc.Log.Event(name) for name in ("MatCholFctrSym", "MatCholFctrNum")]
    model.solve()
    before = [phase.getPerfInfo()["count"] for phase in phases]
    model.solve(model.unknowns.values + 1).gradient()
    assert [phase.getPerfInfo()["count"] for phase in phases] == [before[0], before[1] + 1]


def resident_bytes():
    gc.collect()
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1]) * resource.getpagesize()


@pytest.mark.parallel
def test_memory_is_flat_over_200_gradients():
    model = conduction(cells=48)
    m, v, sizes = model.unknowns.values, random_vector(model), []
    # At call 217 a small model loads its batches of cells, once, so the count starts after that.
    for step in range(430):
        model.solve(m + 5e-4 * step * v).gradient()
        sizes += [resident_bytes()] if step in (229, 429) else []
    # One field kept for each gradient would add 3.8 MB.
    assert sizes[1] - sizes[0] < 1.5e6


@pytest.mark.parallel
def test_3000_solves_and_kernel_rows_leave_communicators_to_spare():
    def spare():
        made = []
        try:
            while len(made) < 1500:
                made.append(MPI.COMM_WORLD.Dup())
        except MPI.Exception:
            pass
        return len([each.Free() for each in made])

    model = conduction(cells=2)
    m, before = model.unknowns.values, spare()
    for step in range(3000):
        row = model.solve(m + 1e-4 * step).kernel(0)
    assert np.isfinite(row).all() and spare() > before - 20


def layered(dimension, solver):
    """Isotropic until ``tilt`` is set, on right-angled cells."""
    domain = fa.Domain.box([[0, 1]] * dimension, 40 if dimension == 2 else 12)
    space = fem.functionspace(domain.mesh, ("Lagrange", 1))
    m, tilt = fem.Function(space, name="m"), fem.Constant(domain.mesh, 0.0)
    m.interpolate(lambda x: np.sin(3 * x[0] + 2 * x[1]))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    a = (ufl.exp(m) * ufl.dot(ufl.grad(u), ufl.grad(v)) + tilt * (u.dx(0) - u.dx(1)) * (v.dx(0) - v.dx(1))) * ufl.dx
    equation = fa.LinearEquation(a, v * ufl.dx, [fa.Value(space, domain.facets("xmin"), 0.0)])
    data = fa.PointData(equation.field, np.random.default_rng(0).random((3, dimension)))
    return fa.Model(equation, [m], [data], solver=solver), tilt


@pytest.mark.parallel
@pytest.mark.parametrize("dimension", [2, 3])
def test_multigrid_leaves_out_the_zeros_of_a_grid_for_as_long_as_they_are_zeros(dimension):
    (iterative, tilt), (direct, same_tilt) = layered(dimension, "multigrid"), layered(dimension, "direct")
    start, guides = direct.unknowns.values, []
    for m, tilt.value in ((start, 0.0), (-start, 0.0), (start, 30.0)):
        same_tilt.value = tilt.value
        np.testing.assert_allclose(iterative.solve(m).predicted, direct.solve(m).predicted, rtol=1e-9)
        assert iterative.solver.iterations < (100 if tilt.value else 25)
        guides.append(iterative.solver._pruned)
    assert guides[0] is not None and guides[0] is guides[1] is not guides[2]


@pytest.mark.parallel
def test_a_contrast_that_hides_an_entry_from_only_one_of_its_rows_is_not_pruned():
    model, _ = layered(3, "multigrid")
    x = model.unknowns["m"].coordinates[:, 0]
    assert np.isfinite(model.solve(np.where(x < 0.45, 0.0, -90.0)).predicted).all()
    assert model.solver._pruned is None


@pytest.mark.parallel
def test_a_zero_on_the_diagonal_is_not_pruned():
    space = layered(3, "multigrid")[0].equation.space
    stiffness = ufl.dot(ufl.grad(ufl.TrialFunction(space)), ufl.grad(ufl.TestFunction(space))) * ufl.dx
    matrix, comm = Operator(stiffness).split()[0], space.mesh.comm
    assert Pruned.of(comm, matrix, abs(matrix).sum(axis=1)) is not None
    matrix[0, space.dofmap.index_map.local_range[0]] *= comm.rank
    assert Pruned.of(comm, matrix, abs(matrix).sum(axis=1)) is None


@pytest.mark.parallel
@pytest.mark.parametrize(
    "choice",
    [{"solver": "direct"}, {"solver": "multigrid"}, {"petsc_options": {"ksp_type": "gmres", "pc_type": "bjacobi"}}],
    ids=["direct", "multigrid", "ILU"],
)
def test_an_operator_may_cover_a_region_with_the_rest_fixed(choice):
    grid = fa.Domain.box([[0, 1]] * 2, 8).mesh
    space, right = fem.functionspace(grid, ("P", 2)), mesh.locate_entities(grid, 2, lambda x: x[0] > 0.49)
    dx = ufl.Measure("dx", grid, subdomain_data=mesh.meshtags(grid, 2, right, 1))(1)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    left = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(space, lambda x: x[0] < 0.51), space)
    equation = fa.LinearEquation(ufl.dot(ufl.grad(u), ufl.grad(v)) * dx, v * dx, [left])
    model = fa.Model(equation, [], [fa.PointData(equation.field, [[1.0, 0.3]])], **choice)
    assert model.solve().predicted == pytest.approx([1 / 8])
