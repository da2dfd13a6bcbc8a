import numpy as np
import pytest
import ufl
from cases import close
from dolfinx import fem
from scipy.special import erfc
from transient_cases import line, rate

import fem_adjoint as fa


@pytest.mark.parametrize(("scheme", "order"), [("backward-euler", 1), ("crank-nicolson", 2)])
def test_order_in_time_with_one_factorisation(scheme, order):
    """u = (1 + x)² exp(−2t), with a source, a given inflow and a transfer boundary that all change in time."""
    domain, space, x, t = line(4)
    decay, capacity, errors = ufl.exp(-2 * t), fem.Constant(domain.mesh, 3.0), []
    bcs = [fa.Inflow(domain.ds("xmax"), 4 * decay), fa.Transfer(domain.ds("xmin"), 4.0, ambient=decay / 2)]
    for step in (0.02, 0.01):
        source = -(6 * (1 + x) ** 2 + 2) * decay
        heat = fa.TransientDiffusion(
            space, t, 1.0, step, capacity, source=source, initial=(1 + x) ** 2, bcs=bcs, scheme=scheme
        )
        model = fa.Model(heat, [capacity], [fa.TraceData(heat.field, [0.3], [1.0], 0.0)])
        solution = model.solve()
        errors.append(abs(solution.predicted[0] - 1.69 * np.exp(-2)))
    assert rate(errors) == pytest.approx(order, abs=0.05)
    solution.gradient()
    assert (model.solver.factorisations, model.solver.solves) == (1, 200)


def test_the_kernel_of_a_boundary_step_is_an_error_function_and_one_on_the_boundary():
    domain, space, _, t = line(10)
    history, times = fa.TimeSeries(domain.mesh, [0, 0.005], [1, 1], stepwise=True), np.array([0.0025, 0.005, 0.01])
    surface = [fa.Value(space, domain.facets("xmin"), history)]
    heat = fa.TransientDiffusion(space, t, 0.01, 2e-5, bcs=surface, scheme="crank-nicolson")
    model = fa.Model(heat, [history], [fa.TraceData(heat.field, [0.0, 0.1], times)])
    kernel = model.unknowns.gather(model.solve().kernel())
    np.testing.assert_array_equal(kernel[:3], [[1, 0], [0, 1], [0, 1]])
    close(kernel[3:].sum(axis=1), erfc(0.1 / (2 * np.sqrt(times))), 3e-3)
    assert kernel[5, 1] == pytest.approx(erfc(0.1 / (2 * np.sqrt(0.005))), abs=2e-3)


def test_averages_outflow_snapshots_and_a_dolfinx_condition():
    """u = g + sin(πx) exp(−π²t), with g held by DOLFINx's own condition."""
    domain, space, x, t = line(4)
    g, times = fem.Constant(domain.mesh, 2.0), np.array([0.0, 0.05, 0.1])
    ends = fem.dirichletbc(g, fem.locate_dofs_topological(space, 0, domain.facets("all")), space)
    heat = fa.TransientDiffusion(
        space, t, 0.1, 1e-3, initial=g + ufl.sin(ufl.pi * x), bcs=[ends], scheme="crank-nicolson"
    )
    u, decay = heat.field, np.exp(-(np.pi**2) * times)
    steady = fa.Average(u, domain.dx(), name="mean"), fa.Outflow(-ufl.grad(u), domain, "xmax", name="loss")
    model = fa.Model(heat, [g], [fa.TraceData.of(each, times) for each in steady])
    solution = model.solve()
    close(solution.predicted, np.concatenate([2 + 2 / np.pi * decay, np.pi * decay]), 3e-4)
    close(model.unknowns.gather(solution.kernel())[:, 0], [1, 1, 1, 0, 0, 0], 1e-10)
    shape = np.sin(np.pi * space.tabulate_dof_coordinates()[:, 0])
    for snapshot, time in zip([*solution.snapshots([0.0305]), solution.field], [0.0305, 0.1], strict=True):
        close(snapshot.x.array, 2 + shape * np.exp(-(np.pi**2) * time), 2e-5)
