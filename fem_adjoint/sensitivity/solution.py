"""A solved model and its derivatives, whatever the equation."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fem_adjoint.errors import InputError
from fem_adjoint.forms.layout import Array
from fem_adjoint.progress import Progress

if TYPE_CHECKING:
    from fem_adjoint.sensitivity.model import Model

Rows = NDArray[np.intp]
Blocks = Iterator[tuple[Rows, Array]]


class Solution(ABC):
    """The field and data at one m, which later changes to the unknowns do not touch.

    E = Σ (residual/σ)² + the misfit of observed fields, with no factor ½. Model vectors hold this rank's values, and
    data vectors are whole. ``slope`` and ``curvature`` are ∂E/∂d and ∂²E/∂d² for each datum, to replace least squares
    by another misfit. ``rows`` picks data by number, slice, mask or set name. Every method is collective.
    """

    def __init__(self, model: "Model", m: Array, predicted: Array, field_misfit: float = 0.0) -> None:
        self.model, self.m, self.predicted, self.field_misfit = model, m, predicted, field_misfit
        if not np.isfinite(predicted).all():
            row = int(np.flatnonzero(~np.isfinite(predicted))[0])
            raise InputError(f"{model.data.label(row)} is predicted as {predicted[row]}")
        if not np.isfinite(field_misfit):
            raise InputError(f"the misfit of the observed field is {field_misfit}; check its values and sigma")
        self.residuals = np.where(model.data.weights > 0, model.data.observed - predicted, 0.0)
        self.misfit = float(model.data.weights @ self.residuals**2) + field_misfit

    @property
    @abstractmethod
    def field(self) -> Any:
        """u, as a DOLFINx function of this solution's own."""

    @abstractmethod
    def _tangent(self, direction: Array) -> Array: ...

    @abstractmethod
    def _pull_back(self, weights: Array, with_fields: bool) -> Array:
        """Gᵀ weights, plus the gradient of the field misfit if asked."""

    @abstractmethod
    def _kernel_blocks(self, rows: Rows) -> Blocks:
        """This group's share of these rows of G, as (places in ``rows``, block)."""

    @abstractmethod
    def _second_order(self, direction: Array, curvature: Array, slope: Array | None) -> Array:
        """The full Hessian's action, or with no slope the Gauss-Newton one."""

    def tangent(self, direction: ArrayLike) -> Array:
        """G v, the change in the data along a model vector, without forming G."""
        return self._tangent(self.model.unknowns.checked(direction))

    def adjoint(self, weights: ArrayLike) -> Array:
        """Gᵀ w for a data vector, without forming G."""
        return self._finite(self._pull_back(self.model.data.checked(weights), with_fields=False))

    def gradient(self, slope: ArrayLike | None = None) -> Array:
        """∂E/∂m, from one adjoint solve. These are plain partial derivatives, with no Riesz map."""
        return self._finite(self._pull_back(self._slope(slope), with_fields=True))

    def gauss_newton_action(self, direction: ArrayLike, curvature: ArrayLike | None = None) -> Array:
        """2 Gᵀ σ⁻² G v: the Hessian of E without the terms that the residuals multiply."""
        return self._second_order(self.model.unknowns.checked(direction), self._curvature(curvature), None)

    def hessian_action(
        self, direction: ArrayLike, slope: ArrayLike | None = None, curvature: ArrayLike | None = None
    ) -> Array:
        """∂²E/∂m² v, in full."""
        return self._second_order(
            self.model.unknowns.checked(direction), self._curvature(curvature), self._slope(slope)
        )

    def kernel_blocks(self, rows: Any = None) -> Blocks:
        """This group's share of G, as pairs of row numbers and blocks that fit the memory budget.

        Every group must ask for the same rows, and take all the blocks.
        """
        chosen = self.model.data.rows(rows)
        for places, block in self._reported(self._kernel_blocks(chosen), len(chosen)):
            if len(places):
                yield chosen[places], block

    def _kept_blocks(self, rows: Rows) -> Blocks:
        """For a caller with room for them all, so they may be of any length."""
        return self._kernel_blocks(rows)

    def _reported(self, blocks: Blocks, count: int) -> Blocks:
        progress = Progress("kernel", count, "rows")
        for places, block in blocks:
            yield places, block
            progress.advance(len(places) * self.model.ranks.groups)

    def kernel(self, rows: Any = None) -> Array:
        """G = ∂d/∂m, shaped (rows, this rank's values)."""
        model, chosen = self.model, self.model.data.rows(rows)
        size = 8 * len(chosen) * model.comm.allreduce(model.unknowns.local_size, op=MPI.MAX)
        if size > 0.8 * model.memory_per_rank:
            raise InputError(
                f"a kernel of {len(chosen):,} data by {model.unknowns.size:,} unknowns takes {size / 1e9:.3g} GB on a "
                f"rank that has {model.memory_per_rank / 1e9:.3g} GB. Ask for fewer rows, stream it with "
                "kernel_blocks() or the kernel command, or use gradient(), tangent() and adjoint(), which need no G."
            )
        shape, mine = (len(chosen), model.unknowns.local_size), [np.zeros(0, np.intp)]
        kernel = None
        for places, block in self._reported(self._kept_blocks(chosen), len(chosen)):
            if np.array_equal(places, np.arange(len(chosen))) and block.flags.owndata and block.flags.c_contiguous:
                kernel = block  # Touching as much fresh memory again takes as long as the sparse product.
            else:
                kernel = np.empty(shape) if kernel is None else kernel
                kernel[places] = block
            mine.append(places)
        kernel = np.empty(shape) if kernel is None else kernel
        if model.ranks.groups > 1:
            _exchange_rows(model.ranks.across, kernel, np.concatenate(mine))
        return kernel

    def kernel_density(self, rows: Any = None) -> Array:
        """G divided by the volume that each unknown stands for, which is what to plot."""
        return self.model.unknowns.density(self.kernel(rows))

    def station_gradients(self) -> Array:
        """Each datum's share of the gradient, shaped (data, this rank's values). Observed fields are left out."""
        return self._slope(None)[:, None] * self.kernel()

    def _finite(self, derivative: Array) -> Array:
        parts = self.model.unknowns.slices
        finite = np.array([np.isfinite(derivative[part]).all() for part in parts.values()], dtype=bool)
        self.model.comm.Allreduce(MPI.IN_PLACE, finite, op=MPI.LAND)
        if not finite.all():
            raise InputError(
                f"the derivative by {list(parts)[int(finite.argmin())]} is not a finite number: a formula that holds "
                "it has no finite slope somewhere, as sqrt and hypot have none at 0"
            )
        return derivative

    def _slope(self, given: ArrayLike | None) -> Array:
        data = self.model.data
        return -2 * data.weights * self.residuals if given is None else data.checked(given)

    def _curvature(self, given: ArrayLike | None) -> Array:
        return 2 * self.model.data.weights if given is None else self.model.data.checked(given)


def _exchange_rows(across: MPI.Intracomm, kernel: Array, mine: Rows) -> None:
    """Give every group the rows that the others computed, a run of neighbouring rows at a time."""
    most = max(1, 2**27 // max(kernel.shape[1], 1))
    for group, places in enumerate(across.allgather(np.sort(mine))):
        for run in np.split(places, np.flatnonzero(np.diff(places) != 1) + 1) if len(places) else []:
            for start in range(run[0], run[-1] + 1, most):
                across.Bcast(kernel[start : min(start + most, run[-1] + 1)], root=group)
