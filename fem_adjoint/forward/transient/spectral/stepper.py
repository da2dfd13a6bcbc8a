"""Explicit steps with no stiffness matrix."""

from collections.abc import Callable
from functools import cached_property
from typing import cast

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray

from fem_adjoint.forms.layout import Array, Layout, unroll
from fem_adjoint.forward.transient.spectral.cells import LocalStiffness, Stiffness
from fem_adjoint.forward.transient.spectral.compiled import CompiledCells
from fem_adjoint.native.calls import Struct, aligned_zeros
from fem_adjoint.solvers.schemes import Scheme
from fem_adjoint.solvers.stepping import Matrices, SparseStepper, StepSolver


class SpectralStepper(SparseStepper):
    """``nodal`` holds M and C by the order of their derivative. They are symmetric, as K is."""

    def __init__(
        self,
        scheme: Scheme,
        stiffness: Stiffness,
        nodal: Matrices,
        solver: StepSolver,
        fixed: NDArray[np.bool_],
        layout: Layout,
    ) -> None:
        operators = {0: LocalStiffness(stiffness), **nodal}
        super().__init__(scheme, operators, operators, [solver].__getitem__, fixed, layout)
        self._stiffness, self._nodal, self._fixed = stiffness, nodal, fixed
        self._regular = np.zeros_like(scheme.regular)


class CompiledStepper(SpectralStepper):
    """The time loop in C. The first step, which has weights of its own, is left to the general stepper."""

    @property
    def _cells(self) -> CompiledCells:
        return cast(CompiledCells, self._stiffness.cells)

    @cached_property
    def _steps(self) -> list[Struct]:
        """Forward and backward. All but the inverse is unsummed, so a step's result is summed over ranks afterwards."""
        layout, fixed, block = self._layout, self._fixed, self._cells.block
        weights = {order: self._scheme.weights[order][-1] for order in self._nodal}
        far, near, newest = np.sum([np.outer(weights[n], each.diagonal()) for n, each in self._nodal.items()], axis=0)
        far, near, inverse = far * ~fixed, near * ~fixed, 1 / np.where(fixed, 1.0, layout.summed(newest))
        coupled, far_blocks, newest_blocks = np.zeros(0, np.int32), np.zeros((0, 1, 1)), np.ones((0, 1, 1))
        if block > 1 and 1 in self._nodal:
            units = np.tile(np.eye(block), layout.local // block)
            across = self._nodal[1] - sparse.diags_array(self._nodal[1].diagonal())
            across = np.array([across @ unit for unit in units])
            summed = layout.summed(across)
            coupled = np.unique(np.nonzero((across != 0) | (summed != 0))[1] // block).astype(np.int32)
            entries = unroll(coupled, block).reshape(-1, block)
            rows = ~fixed[entries][:, :, None]
            far_blocks = rows * weights[1][0] * across.T[entries] + far[entries][:, :, None] * np.eye(block)
            newest_blocks = rows * weights[1][2] * summed.T[entries] + np.eye(block) / inverse[entries][:, :, None]
            far[entries], inverse[entries] = 0, 1
        special = (inverse != 1 / np.where(newest > 0, newest, np.inf)) | (far != newest) | fixed
        cells, order = self._cells, self._cells.order
        special = order.rows(special)[: order.width - order.width % cells.lanes].reshape(-1, cells.lanes).any(axis=1)
        inverse_blocks, places = np.linalg.inv(newest_blocks), order.of(np.flatnonzero(fixed).astype(np.int32))
        alike, factors = cells.alike(self._stiffness.moduli), aligned_zeros(3, order.width)
        factors[:] = order.rows(np.array([inverse, near, far]))
        return [
            Struct(
                cells.library,
                "Step",
                moduli=self._stiffness.moduli,
                alike=alike,
                inverse=factors[0],
                near=factors[1],
                far=factors[2],
                plain=(~special).astype(np.int32),
                fixed_count=len(places),
                fixed=places,
                held=np.empty(len(places)),
                coupled_count=len(coupled),
                coupled=order.of(block * coupled),
                coupled_inverse=np.ascontiguousarray(inverse_blocks.transpose(axes)),
                coupled_far=np.ascontiguousarray(far_blocks.transpose(axes)),
            )
            for axes in ((0, 1, 2), (0, 2, 1))
        ]

    def _run(self, window: Array, places: range, backward: bool) -> None:
        cells, step = self._cells, self._steps[backward]
        if cells.sum_over_ranks is None:
            cells.library.call("step_rows", cells.struct, step, window, places.start, len(places), backward)
            return
        for place in places:
            cells.library.call("step_rows", cells.struct, step, window, place, 1, backward)
            cells.sum_over_ranks(window[place])

    def _start(self, step: Callable[[Array, int], None], window: Array, first: int) -> None:
        if len(window) > 2:
            step(local := self._cells.order.local(window), first)
            window[:] = self._cells.order.rows(local)

    def forward(self, window: Array, first: int) -> None:
        start = min(max(3 - first, 0) + 2, len(window))
        self._start(super().forward, window[:start], first)
        self._run(window, range(start, len(window)), False)

    def backward(self, window: Array, first: int) -> None:
        start = min(max(2 - first, 0), len(window) - 2)
        self._run(window, range(len(window) - 3, start - 1, -1), True)
        self._start(super().backward, window[: start + 2], first)
