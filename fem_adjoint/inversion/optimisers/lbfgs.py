"""Bounded L-BFGS: PETSc TAO's BQNLS, started from the prior's covariance in place of the identity."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_adjoint.inversion.cost import Point
from fem_adjoint.inversion.optimisers.failed_solve import turn_back
from fem_adjoint.inversion.optimisers.run import Run
from fem_adjoint.inversion.quadratic.preconditioner import Preconditioner, curvature_along
from fem_adjoint.inversion.vectors import Array

PREFIX = "invert_"
HISTORY = (10, 100)  # pairs of vectors, as memory allows; 100 takes half the iterations of 30
WINDOW = 5  # iterations over which the cost must have stopped falling


def lbfgs(run: Run, tolerance: float) -> bool:
    """Start TAO afresh, with new scales, whenever it gives up after making progress."""
    state = run.state
    while state.settled is None or state.settled > tolerance:
        if run.exhausted:
            return False
        run.prior.hold(None)
        run.prior.linearise(run.point.m, state.weight)
        before = run.point.value(state.weight)
        cycle = _Cycle(run, tolerance)
        cycle.solve()
        stalled = not run.exhausted and before - run.point.value(state.weight) <= run.small(tolerance)
        if stalled and not cycle.converged and cycle.expected > run.small(max(tolerance, 1e-7)) + 1e-16 * run.scale:
            run.reason = "no step along the search direction lowers the cost; run the check, or set bounds"
            return False
        if stalled or (cycle.converged and not cycle.blind):
            state.settled = tolerance
            run.save()
    run.prior.hold(None)
    return True


class _Cycle:
    """One run of TAO. It sees x = m / unit and a cost near 1, as its safeguards have absolute thresholds."""

    def __init__(self, run: Run, tolerance: float) -> None:
        self._run, self._tolerance, self._weight = run, tolerance, run.state.weight
        self.converged = self.blind = False
        self._latest: Point = run.point
        self._costs = [run.point.value(self._weight)]
        self._slope = run.point.slope(self._weight)
        self._factor = 1.0
        self._set_scales()

    def _set_scales(self) -> None:
        """Give each unknown's part of the first step the length that its own curvature asks for."""
        run, prior, vectors, point = self._run, self._run.prior, self._run.vectors, self._run.point
        self._precondition = Preconditioner(point, self._weight)
        slope = self._slope * ~prior.pushed(point.m, self._slope)
        model = run.cost.model
        if model.data.has_field_misfit or len(run.cost.rows) >= model.unknowns.size:
            # Here the data, not the smoothness, decide the fine detail, and a smoothed gradient would hide it.
            for block, part in prior:
                if block.levels:
                    curvature = curvature_along(point, block, part, slope[part] / block.volumes)
                    block.hold(block.held, 0.1 * curvature / self._weight)
        direction = self._precondition(slope)
        self._scales, self._unit, self.expected = np.ones(len(slope)), np.ones(len(slope)), 0.0
        cost = abs(self._costs[0]) or 1.0  # a penalty may be negative
        for block, part in prior:
            step = np.zeros_like(slope)
            step[part] = direction[part]
            gain = vectors.dot(step, slope)
            stiffness = prior.precision(step) + self._precondition.floor * step
            curvature = point.curvature(step) + self._weight * vectors.dot(step, stiffness)
            if gain > 0 and curvature > 0:
                self._scales[part] = gain / curvature
                self.expected += gain**2 / curvature
                for member, within in block.members:
                    own = np.arange(len(step))[part][within]
                    size = np.sqrt(vectors.dot(step[own], step[own]) / curvature * cost / member.unknown.size)
                    # Powers of two, so that bounds and models convert exactly.
                    self._unit[own] = 2.0 ** np.round(np.log2(size or 1.0))
            else:
                self.blind = True  # the data say nothing of this unknown yet; its scale may be wrong later
        self._per_cost = 1 / cost

    def solve(self) -> None:
        if self.expected <= 1e-24 * self._run.scale:
            self.converged = True
            return
        prior, comm = self._run.prior, self._run.vectors.comm
        x, low, high, gradient = (
            PETSc.Vec().createWithArray(np.clip(values / self._unit, PETSc.NINFINITY, PETSc.INFINITY), comm=comm)
            for values in (self._run.point.m, prior.low, prior.high, self._slope)
        )
        tao, ksp = PETSc.TAO().create(comm), PETSc.KSP().create(comm)
        shape = PETSc.Mat().createConstantDiagonal((x.getSizes(), x.getSizes()), 1.0, comm=comm)
        options = PETSc.Options(PREFIX)
        defaults = {key: value for key, value in self._options().items() if key not in options}
        try:
            ksp.setOperators(shape)
            ksp.setType("preonly")
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(_Initial(self._inverse_hessian))
            tao.setOptionsPrefix(PREFIX)
            tao.setType("bqnls")
            tao.setSolution(x)
            tao.setObjectiveGradient(self._evaluate, gradient)
            tao.setVariableBounds(low, high)
            tao.setTolerances(0.0, 0.0, 0.0)
            tao.setMaximumIterations(2**30)
            tao.setMaximumFunctionEvaluations(2**30)
            tao.setMonitor(self._accept)
            for key, value in defaults.items():
                options[key] = value
            tao.setFromOptions()
            tao.setUp()
            tao.getLMVMMat().setLMVMJ0KSP(ksp)
            tao.solve()
        finally:
            for key in defaults:
                del options[key]
            for item in (tao, ksp, shape, x, low, high, gradient):
                item.destroy()

    def _options(self) -> dict[str, Any]:
        model = self._run.cost.model
        room = model.memory * model.comm.size / (32 * model.unknowns.size)
        return {
            "tao_bqnls_mat_lmvm_hist_size": int(np.clip(room, *HISTORY)),
            "tao_bqnls_mat_lmvm_scale_type": "user",  # or PETSc puts its own diagonal in place of ours
            "tao_ls_max_funcs": 20,
        }

    def _inverse_hessian(self, gradient: Array) -> Array:
        slope = gradient / self._unit / self._per_cost / 2
        return self._factor * self._scales * self._precondition(slope) / self._unit

    def _point(self, x: PETSc.Vec) -> Point | None:
        prior = self._run.prior
        m = self._run.vectors.agree(np.clip(x.array_r * self._unit, prior.low, prior.high))
        if self._run.vectors.any(m != self._latest.m):
            self._latest = self._run.point  # frees the last trial before the next is solved
            if self._run.vectors.any(m != self._latest.m):
                if (point := self._run.attempt(m)) is None:
                    return None
                self._latest = point
        return self._latest

    def _evaluate(self, tao: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        run = self._run
        if (point := self._point(x)) is None:
            along = 2 * run.vectors.dot(self._slope, x.array_r * self._unit - run.point.m)
            value, slope = turn_back(self._costs[-1], self._slope, along)
        else:
            value, slope = point.value(self._weight), point.slope(self._weight)
        gradient.array_w[:] = 2 * slope * self._unit * self._per_cost
        return value * self._per_cost

    def _accept(self, tao: PETSc.TAO) -> None:
        run, dot = self._run, self._run.vectors.dot
        if tao.getIterationNumber() == 0:
            return
        point = self._point(tao.getSolution())
        if point is None or not point.value(self._weight) < self._costs[-1]:
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.DIVERGED_USER)
            return
        slope = point.slope(self._weight)
        move, change = point.m - run.point.m, (slope - self._slope) * ~run.prior.pushed(point.m, slope)
        if (curvature := dot(move, change)) > 0:
            self._factor = curvature / dot(change, self._scales * self._precondition(change))
        self._slope = slope
        self._costs.append(point.value(self._weight))
        run.record(point, tao.getSolutionStatus()[4])
        run.save()
        self.converged = len(self._costs) > WINDOW and (
            self._costs[-1 - WINDOW] - self._costs[-1] <= run.small(self._tolerance)
        )
        if self.converged or run.exhausted:
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)


class _Initial:
    """The first guess at the inverse Hessian, as a PETSc preconditioner."""

    def __init__(self, inverse: Any) -> None:
        self._inverse = inverse

    def apply(self, pc: PETSc.PC, gradient: PETSc.Vec, step: PETSc.Vec) -> None:
        step.array_w[:] = self._inverse(gradient.array_r)

    applyTranspose = apply
