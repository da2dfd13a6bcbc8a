"""Inversion for a log-conductivity under a Matérn prior: each method's time to come within 0.1 % of the least cost.

All three share the prior, whose set-up counts in each time, and the solver. Newton-CG is
this library's own, preconditioned by the prior. The rival's L-BFGS is SciPy's, in the coordinates that make the prior
white, without which its iterations would grow with the mesh. It runs with SciPy's own 10 pairs of vectors, and with
100, which is enough to hold all that the data say. The data are synthetic.
"""

import logging
import time
from functools import partial
from typing import Any

from mpi4py import MPI

import dolfinx_adjoint
import numpy as np
import pyadjoint
import scipy.optimize
import ufl
from dolfinx import fem

import fem_adjoint as fa
from benchmarks.harness import Row, best_runs, faster_than
from benchmarks.solvers import SOLVERS, cholesky_options
from fem_adjoint.inversion.prior.joint import JointPrior

CELLS, DATA, SIGMA, CLOSE = 128, 100, 5e-4, 1e-3
PRIORS = {"m": fa.Matern(1.0, 0.3)}
PAIRS = {10: "SciPy's default of 10 pairs", 100: "100 pairs"}

type Progress = list[tuple[float, float]]  # seconds and cost


class Case:
    """−div(exp(m) ∇u) = 1 on the unit square, with u = 0 around it. The noise is about 1 % of u."""

    def __init__(self, cells: int, data: int) -> None:
        domain, random = fa.Domain.box([[0, 1], [0, 1]], [cells, cells], comm=MPI.COMM_SELF), np.random.default_rng(0)
        self.space, self.boundary = fem.functionspace(domain.mesh, ("Lagrange", 1)), domain.facets("all")
        m = fem.Function(self.space, name="m")
        equation = fa.Diffusion(self.space, ufl.exp(m), source=1.0, bcs=[fa.Value(self.space, self.boundary, 0.0)])
        # Sensors are at nodes, as dolfinx-adjoint has no point data.
        nodes = self.space.tabulate_dof_coordinates()[:, :2]
        self.sensors = random.choice(np.flatnonzero((np.abs(nodes - 0.5) < 0.45).all(axis=1)), data, replace=False)
        x, y = nodes.T
        truth = np.sin(5 * x) * np.cos(4 * y) + np.exp(-20 * ((x - 0.6) ** 2 + (y - 0.4) ** 2))
        at = nodes[self.sensors]
        exact = fa.Model(equation, [m], [fa.PointData(equation.field, at)]).solve(truth).predicted
        self.values = exact + SIGMA * random.standard_normal(data)
        self.model = fa.Model(equation, [m], [fa.PointData(equation.field, at, values=self.values, sigma=SIGMA)])


class _Stopwatch(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.progress, self._start = list[tuple[float, float]](), time.perf_counter()

    def emit(self, record: logging.LogRecord) -> None:
        if isinstance(record.args, dict) and "cost" in record.args:
            self.progress.append((time.perf_counter() - self._start, record.args["cost"]))


def ours(case: Case, method: str) -> Progress:
    case.model.solver.destroy()
    log, stopwatch = logging.getLogger("fem_adjoint"), _Stopwatch()
    before = log.handlers, log.propagate, log.level
    log.handlers, log.propagate = [stopwatch], False
    log.setLevel(logging.INFO)
    try:
        fa.invert(case.model, PRIORS, method=method)
    finally:
        log.handlers, log.propagate = before[:2]
        log.setLevel(before[2])
    return stopwatch.progress


class _NodeMisfit(pyadjoint.Block):
    def __init__(self, case: Case, u: Any) -> None:
        super().__init__()
        self._case, self._seed = case, dolfinx_adjoint.Function(case.space)
        self.add_dependency(u)
        pyadjoint.get_working_tape().add_block(self)
        self.value = pyadjoint.AdjFloat(self.recompute_component([u]))
        self.add_output(self.value.create_block_variable())

    def _residuals(self, u: Any) -> Any:
        return (u.x.array[self._case.sensors] - self._case.values) / SIGMA

    def recompute_component(self, inputs: Any, *_: Any) -> float:
        return float(np.sum(self._residuals(inputs[0]) ** 2))

    def evaluate_adj_component(self, inputs: Any, adj_inputs: Any, *_: Any) -> Any:
        self._seed.x.array[self._case.sensors] = 2 * adj_inputs[0] * self._residuals(inputs[0]) / SIGMA
        return self._seed.x


def taped_lbfgs(case: Case, goal: float, pairs: int, solver: str) -> Progress:
    options = cholesky_options(solver, case.space)
    with pyadjoint.set_working_tape():
        pyadjoint.continue_annotation()
        m, u, trial = (dolfinx_adjoint.Function(case.space) for _ in range(3))
        w, v = ufl.TrialFunction(case.space), ufl.TestFunction(case.space)
        fixed = fem.dirichletbc(0.0, fem.locate_dofs_topological(case.space, 1, case.boundary), case.space)
        operator = ufl.exp(m) * ufl.dot(ufl.grad(w), ufl.grad(v)) * ufl.dx
        problem = dolfinx_adjoint.LinearProblem(
            operator, v * ufl.dx, u=u, bcs=[fixed], petsc_options=options, adjoint_petsc_options=options
        )
        problem.solve()
        misfit = pyadjoint.ReducedFunctional(_NodeMisfit(case, u).value, pyadjoint.Control(m))
        pyadjoint.pause_annotation()
    misfit.derivative()  # compiles the adjoint's forms

    progress, start = list[tuple[float, float]](), time.perf_counter()
    ((block, _),) = JointPrior(case.model, PRIORS)
    (field,) = block.terms

    def cost(white: Any) -> tuple[float, Any]:
        trial.x.array[:] = field.shape(white[None])[0]
        value = float(misfit(trial)) + white @ white
        progress.append((time.perf_counter() - start, value))
        return value, field.whiten(misfit.derivative().x.array[None])[0] + 2 * white

    def stop(intermediate_result: Any) -> None:
        if intermediate_result.fun <= goal:
            raise StopIteration

    limits = {"maxcor": pairs, "maxiter": 3000, "ftol": 0.0, "gtol": 0.0}
    scipy.optimize.minimize(cost, np.zeros(len(m.x.array)), jac=True, method="L-BFGS-B", callback=stop, options=limits)
    return progress


def seconds_to(goal: float, progress: Progress) -> float:
    reached = [seconds for seconds, cost in progress if cost <= goal]
    if not reached or min(cost for _, cost in progress) < goal / (1 + 2 * CLOSE):
        raise AssertionError(f"the methods disagree: one ends at {progress[-1][1]}, and the goal is {goal}")
    return reached[0]


def run() -> list[Row]:
    small = Case(16, 10)
    for method in ("auto", "newton-cg"):  # compiles the forms
        ours(small, method)
    case = Case(CELLS, DATA)
    goal = ours(case, "auto")[-1][1] * (1 + CLOSE)
    works = {method: partial(ours, case, method) for method in ("auto", "newton-cg")}
    works |= {f"{pairs} {each}": partial(taped_lbfgs, case, goal, pairs, each) for pairs in PAIRS for each in SOLVERS}
    runs = best_runs(works, 3, partial(seconds_to, goal))
    seconds = {name: seconds_to(goal, progress) for name, progress in runs.items()}
    least, newton = seconds["auto"], seconds["newton-cg"]
    name = f"inversion, {CELLS}², {DATA} data, Matérn prior, to the same cost"
    measured = f"{newton / least:.3g} × matrix-free Newton-CG ({least:.3g} s, {newton:.3g} s)"
    rows = [Row(name, measured, "≥ 2 ×", newton >= 2 * least)]
    for pairs, label in PAIRS.items():
        rivals = {solver: seconds[f"{pairs} {solver}"] for solver in SOLVERS}
        rows.append(faster_than(f"the same, against L-BFGS with {label}", "dolfinx-adjoint", least, rivals, 10))
    return rows
