"""An equation's matrices, its time steps, and the factorisations that an implicit scheme needs."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import scipy.sparse as sparse
import ufl
from dolfinx import fem

from fem_adjoint.equations.fixed import FixedValues
from fem_adjoint.errors import InputError, WrongAdjointError
from fem_adjoint.forms.adjoints import require_transpose
from fem_adjoint.forms.assemble import Integral, Operator
from fem_adjoint.forms.calculus import add
from fem_adjoint.forms.components import component_numbers
from fem_adjoint.forms.layout import Array
from fem_adjoint.forward.problem import Setup
from fem_adjoint.forward.transient.order import RowOrder
from fem_adjoint.forward.transient.tensors import without_rounding, without_zeros
from fem_adjoint.solvers.linear import LinearSolver
from fem_adjoint.solvers.rigid_body import rigid_body_modes
from fem_adjoint.solvers.schemes import Scheme, Timeline
from fem_adjoint.solvers.stability import safe_step, step_limit
from fem_adjoint.solvers.stepping import (
    Diagonal,
    Factorisations,
    Matrices,
    NodalBlocks,
    Product,
    SparseStepper,
    Stepper,
    StepSolver,
)
from fem_adjoint.unknowns.ordering import stable_indices
from fem_adjoint.unknowns.points import entry_points

log = logging.getLogger("fem_adjoint")

# Leaves room for wave speeds to rise by a quarter in an inversion.
_SHARE_OF_LIMIT = 0.8
_DIFFUSION_STEPS = 500
MOST_STEPS = 10_000_000
_DERIVATIVES = "u", "du/dt", "d2u/dt2"
MOST_FACTORISATIONS = 64
# A generous count of the bytes in a factorisation, for each entry of the matrix, by dimension.
_FACTOR_BYTES = {1: 60, 2: 200, 3: 800}


class SystemInTime:
    """Shared by every solution of a model. The steps are fixed when the model is made, so that E is smooth in m.

    ``runs`` counts the "forward", "tangent" and "adjoint" runs.
    """

    scheme: Timeline
    # In rows. NumPy correlates fields along time, so it needs some length.
    shortest_window = 32

    def __init__(self, setup: Setup, fixed: FixedValues) -> None:
        self._setup, self.equation, self.fixed, self.layout = setup, setup.equation, fixed, fixed.layout
        self.order = RowOrder(self.layout.local)
        self.factors: Factorisations | None = None
        self.runs: Counter[str] = Counter()

    def _factorisations(self, form: ufl.Form, kinds: int, solves: int) -> Factorisations:
        """With room for one of each kind, as far as the memory budget goes. Each is for about so many ``solves``."""
        setup, space, mesh = self._setup, self.equation.space, self.equation.mesh
        operator, block = Operator(form, self.fixed.mask), space.dofmap.index_map_bs
        if kinds > 1:
            size = _FACTOR_BYTES[mesh.topology.dim] * mesh.comm.allreduce(operator.pattern.nnz) / mesh.comm.size
            kinds = int(np.clip(setup.memory / size, 1, min(kinds, MOST_FACTORISATIONS)))
        new_solver = partial(
            LinearSolver,
            mesh.comm,
            mesh.topology.dim,
            setup.method,
            {key: value for key, value in setup.petsc_options.items() if not key.startswith("snes_")},
            solves,
            block_size=block,
            near_null_space=partial(rigid_body_modes, space) if block > 1 else None,
            memory=setup.memory_per_rank,
            points=partial(entry_points, space),
            components=component_numbers(space),
        )
        return Factorisations(operator, new_solver, self.fixed.mask, self.layout, kinds)


class TransientSystem(SystemInTime):
    """M, C and K as sparse matrices. With no ``times`` the steps are equal."""

    scheme: Scheme

    def __init__(self, setup: Setup, fixed: FixedValues, times: Array | None, restarts: Sequence[int] = ()) -> None:
        super().__init__(setup, fixed)
        equation, terms = self.equation, self.equation.terms
        self._operators = {order: Integral(term.operator) for order, term in terms.items()}
        self._adjoints = {
            order: Integral(term.adjoint)
            for order, term in terms.items()
            if term.adjoint is not None and not term.adjoint.equals(term.operator)
        }
        # The components of a user's field may differ in units, so that no entry of theirs is small enough to drop.
        self.tidy = without_rounding if equation.built_in or not equation.field.ufl_shape else without_zeros
        self.explicit, self.first_solve = equation.scheme == "explicit", True
        times = np.linspace(0, equation.end, self._count_steps() + 1) if times is None else times
        self.scheme = scheme = Scheme(equation.scheme, times, restarts)
        lengths = " to ".join(dict.fromkeys(f"{each:.6g}" for each in (scheme.lengths.min(), scheme.step)))
        log.info("time: %s steps of %s, %s", f"{scheme.steps:,}", lengths, equation.scheme)
        if not self.explicit:
            self._newest = {order: fem.Constant(equation.mesh, 0.0) for order in terms}
            form, kinds = add(self._newest[order] * term.operator for order, term in terms.items()), len(scheme.newest)
            self.factors = self._factorisations(form, kinds, 2 * scheme.steps // kinds)

    def _count_steps(self) -> int:
        equation, step = self.equation, self.equation.step
        if step is None and equation.order == 1:
            return _DIFFUSION_STEPS
        if step is None:
            if not equation.built_in and not self.explicit:
                raise InputError("give a step: the implicit scheme has no limit to take one from")
            step = _SHARE_OF_LIMIT * self._present_limit()
        if equation.end / step > MOST_STEPS:
            raise InputError(
                f"steps of {step:.3g} until {equation.end:g} are more than the limit of {MOST_STEPS:,}; "
                "check the units of time and of the coefficients"
            )
        return max(1, math.ceil(equation.end / step * (1 - 1e-9)))

    def _assemble(self) -> dict[int, sparse.csr_array]:
        self.equation.require_positive()
        matrices = {order: integral.matrix() for order, integral in self._operators.items()}
        for matrix in matrices.values():
            self.equation.require_finite(matrix.data, "the operator")
        if self.explicit:
            blocks = {2: 1, 1: self.equation.space.dofmap.index_map_bs}
            matrices |= {order: self._nodal(matrix, blocks[order]) for order, matrix in matrices.items() if order}
        return {order: self.tidy(matrix) for order, matrix in matrices.items()}

    def _nodal(self, matrix: sparse.csr_array, block: int) -> sparse.csr_array:
        """The blocks on the diagonal, which must be all that there is in each component."""
        entries, components = matrix.tocoo(), self.layout.spread(component_numbers(self.equation.space))
        inside = entries.row // block == entries.col // block
        whole, kept = (np.bincount(components[entries.row], np.abs(entries.data) * part) for part in (1, inside))
        if self.layout.comm.allreduce(bool((whole > (1 + 1e-9) * kept).any())):
            need = "Lagrange elements with Gauss-Lobatto nodes" if self.equation.built_in else "M and C to be lumped"
            raise InputError(f"explicit steps need {need}; use the implicit scheme")
        return sparse.csr_array((entries.data[inside], (entries.row[inside], entries.col[inside])), shape=matrix.shape)

    def _inverse_mass(self, matrices: Matrices) -> Array:
        mass = self.layout.summed(matrices[2].diagonal())
        if self.layout.comm.allreduce(bool((mass <= 0).any())):
            raise InputError(f"{'density' if self.equation.built_in else 'M'} must be positive at every node")
        return ~self.fixed.mask / mass

    def _present_limit(self) -> float:
        matrices = self._assemble()
        return self._limit(matrices[0], self._inverse_mass(matrices))

    def _limit(self, stiffness: Product, inverse_mass: Array) -> float:
        # A start that is the same on any number of ranks gives the same step.
        start = np.sin(1.0 + stable_indices(self.equation.space, self.layout) ** 1.5)
        return step_limit(stiffness, inverse_mass, self.layout, start)

    def stepper(self, holder: object) -> Stepper:
        """For the present values of the coefficients, which must be in place whenever it steps."""
        matrices, terms = self._assemble(), self.equation.terms
        adjoints = matrices | {order: self.tidy(each.matrix()) for order, each in self._adjoints.items()}
        for order, matrix in matrices.items():
            if terms[order].adjoint is None:
                adjoints[order] = matrix.T.tocsr()
            else:
                require_transpose(self.layout.comm, matrix, adjoints[order], f"the operator on {_DERIVATIVES[order]}")
        step_solver: Callable[[int], StepSolver] = partial(self._factorised, holder)
        if self.explicit:
            self._require_stable(matrices)
            step_solver = [self._explicit_solver(matrices)].__getitem__
        return SparseStepper(self.scheme, matrices, adjoints, step_solver, self.fixed.mask, self.layout)

    def _require_stable(self, matrices: Matrices) -> None:
        if not self.equation.built_in:
            try:
                require_transpose(self.layout.comm, matrices[0], matrices[0], "K")
            except WrongAdjointError:
                raise InputError("explicit steps need a symmetric K; use the implicit scheme") from None
        inverse_mass = self._inverse_mass(matrices)
        if self.scheme.step > safe_step(matrices[0], inverse_mass, self.layout):
            self._require_within(self._limit(matrices[0], inverse_mass))

    def _require_within(self, limit: float) -> None:
        if (step := self.scheme.step) > (1 + 1e-9) * limit:
            raise InputError(
                f"the time step {step:.6g} is unstable: the stability limit is {limit:.4g} for this mesh and these "
                "wave speeds. Give a shorter step, or use the implicit scheme."
            )

    def _explicit_solver(self, matrices: Matrices) -> StepSolver:
        newest = add(self.scheme.newest[0][order] * matrix for order, matrix in matrices.items() if order)
        if self.layout.comm.allreduce(newest.count_nonzero() > np.count_nonzero(newest.diagonal())):
            return NodalBlocks(newest, self.equation.space.dofmap.index_map_bs, self.fixed.mask, self.layout)
        return Diagonal(newest.diagonal(), self.fixed.mask, self.layout)

    def _factorised(self, holder: object, kind: int) -> StepSolver:
        def set_weights() -> None:
            for order, constant in self._newest.items():
                constant.value = self.scheme.newest[kind][order]

        assert self.factors is not None
        return self.factors.get(holder, kind, set_weights)
