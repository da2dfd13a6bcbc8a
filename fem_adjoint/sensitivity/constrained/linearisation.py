"""δz = −K⁻¹ B δm and its transpose, in the form that the steady engine's kernels take."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sparse

from fem_adjoint.forms.assemble import multiply
from fem_adjoint.forms.layout import Array
from fem_adjoint.sensitivity.linearisation import Linearisation
from fem_adjoint.sensitivity.state import State

if TYPE_CHECKING:
    from fem_adjoint.sensitivity.constrained.model import ConstrainedModel


class SaddleLinearisation(Linearisation):
    """Fields and their changes are u alone; adjoint fields are the whole of z. ``multiplier`` is λ."""

    model: "ConstrainedModel"
    holds_no_adjoints = False

    def __init__(self, model: "ConstrainedModel", state: State) -> None:
        self.model, self._state, self._system, self._operators = model, state, model.system, {}  # type: ignore[assignment]
        self.capacity = 0  # No adjoint fields are kept by position.
        with state.restored():
            model.system.check_coefficients()
            self._common, self.multiplier, _ = model.system.joined.split(model.system.forward(state))

    @cached_property
    def _mixed(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """B, less the part that comes through the change in the fitted data; and that change."""
        joined = self.model.system.joined
        (of_fit, of_data), (of_adjoint, of_residual) = (
            self.model.fit.mixed(),
            self.model.operators.mixed(self.multiplier),
        )
        border = sparse.csr_array((joined.parts[2].local, of_fit.shape[1]))
        return sparse.vstack([of_fit + of_adjoint, of_residual, border], format="csr"), of_data

    def changes(self, change: Array) -> list[Array]:
        """δu and δλ for a local δm."""
        system, (mixed, of_data) = self.model.system, self._mixed
        right, width = -multiply(mixed, change), self.model.field.width
        right[..., :width] -= system.from_data(multiply(of_data, change))
        if self.D is None:
            return system.joined.split(system.solve(right))[:2]
        boundary = system.layout.summed(multiply(self.D, change))
        field, multiplier, _ = system.joined.split(system.solve(right - system.coupled(boundary)))
        return [field + boundary, multiplier]

    def field_change(self, experiment: int, change: Array) -> Array:
        return self.changes(change)[0]

    def reaction(self, source: Array, adjoint: Array) -> Array:
        return self.model.system.layout.summed(source - self.model.system.reaction(adjoint))

    def through_equation(self, experiment: int, adjoint: Array, source: Any) -> Array:
        mixed, of_data = self._mixed
        data = self.model.system.to_data(adjoint[..., : self.model.field.width])
        return self.through_boundary(adjoint, source) - multiply(mixed.T, adjoint) - multiply(of_data.T, data)

    def through_adjoints(self, sources: sparse.csr_array) -> Array:
        return self.through_equation(0, self.model.system.solve(sources), sources)

    def through_boundary(self, adjoint: Array, source: Any) -> Array:
        if self.D is None:
            return np.zeros(self.model.unknowns.ghosted_size)
        return multiply(self.D.T, self.reaction(source.toarray() if sparse.issparse(source) else source, adjoint))
