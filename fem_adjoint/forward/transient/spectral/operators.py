"""M, C and K on spectral elements, and their derivatives by m, from assembled vectors alone.

Each operator is linear in a few *values* at the nodes: the entries of a lumped matrix, or the moduli. A run sums what
multiplies each value, and one assembly of a vector carries those sums to the unknowns.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sparse
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.core.expr import Expr

from fem_adjoint.equations.lumping import lumped_measure
from fem_adjoint.equations.terms import Sensitivity, Term
from fem_adjoint.forms.assemble import Integral
from fem_adjoint.forms.calculus import add, depends_on, derivative
from fem_adjoint.forms.layout import Array
from fem_adjoint.forms.terms import IntegralTerms, Terms
from fem_adjoint.forward.transient.spectral.cells import Pairs, SpectralCells, Stiffness
from fem_adjoint.forward.transient.tensors import without_zeros
from fem_adjoint.native.calls import aligned_zeros
from fem_adjoint.solvers.schemes import Scheme
from fem_adjoint.unknowns.vector import Unknowns

_ONE = np.ones(1)


class _Values:
    """The vector of ``form(v)`` for the test functions v of a space, with the derivative that ``parts`` state."""

    def __init__(
        self, space: fem.FunctionSpace, form: Callable[[Expr], ufl.Form], parts: list[Sensitivity], field: Expr
    ) -> None:
        def terms(against: Expr) -> Terms:
            def differentiate(_: ufl.Form, symbol: Expr, direction: Expr) -> ufl.Form | None:
                changes = ((each, derivative(each.coefficient, symbol, direction)) for each in parts)
                return add(each.form(change, field, against) for each, change in changes if change is not None)

            return IntegralTerms([form(against)], differentiate)

        self._sums = fem.Function(space)
        self.tested, self._weighted = terms(ufl.TestFunction(space)), terms(self._sums)

    def vector(self, along: Unknowns | None = None) -> Array:
        """The values, or their change along the directions of some unknowns."""
        terms = self.tested if along is None else self.tested.along(list(along))
        return np.zeros(len(self._sums.x.array)) if terms is None else terms.vector(_ONE)

    def _terms(self, unknowns: Unknowns, second: bool) -> Terms | None:
        return self._weighted.along(list(unknowns)) if second else self._weighted

    def varies(self, unknowns: Unknowns, second: bool) -> bool:
        terms = self._terms(unknowns, second)
        return terms is not None and any(terms.by(each, 0) for each in unknowns)

    def pull(self, sums: Array, unknowns: Unknowns, second: bool) -> Array:
        self._sums.x.array[:], terms = sums, self._terms(unknowns, second)
        return unknowns.local_vector(lambda each: None if terms is None else terms.gradient(each, _ONE))


class NodalOperator:
    """A term that couples only the components of each node. Entry (i, j) of a node is value i of column j."""

    def __init__(self, term: Term, cells: SpectralCells, fixed: NDArray[np.bool_], unknowns: Unknowns) -> None:
        test, trial = term.operator.arguments()
        self._term, self.cells, self.fixed, self.unknowns = term, cells, fixed, unknowns
        self._block, self._probe = 1 if term.lumped else cells.block, fem.Function(test.ufl_function_space())
        self.values = _Values(
            self._probe.function_space,
            lambda v: ufl.replace(term.operator, {test: v, trial: self._probe}),
            term.sensitivities,
            self._probe,
        )

    def _select(self, column: int) -> None:
        self._probe.x.array.reshape(-1, self._block)[:] = np.arange(self._block) == column

    def matrix(self, change: bool = False) -> sparse.csr_array:
        size, block = self.cells.size, self._block
        entries = np.empty((size, block))
        for column in range(block):
            self._select(column)
            entries[:, column] = self.values.vector(self.unknowns if change else None)
        columns = (np.arange(size) // block * block)[:, None] + np.arange(block)
        if change:
            entries[self.fixed] = 0
        return sparse.csr_array((entries.ravel(), columns.ravel(), block * np.arange(size + 1)), shape=(size, size))

    @cached_property
    def pairs(self) -> Pairs | None:
        """The rows and columns of the entries that may depend on m, or None for the whole diagonal."""
        test = self._term.operator.arguments()[0]
        unit = sum(test[i] for i in range(self.cells.block)) if test.ufl_shape else test
        integrals = self._term.operator.integrals()
        varying = [each for each in integrals if any(depends_on(each.integrand(), m.symbol) for m in self.unknowns)]
        if self._block == 1 and any(each.integral_type() == "cell" for each in varying):
            return None
        reached = Integral(ufl.Form([each.reconstruct(integrand=unit) for each in varying])).vector() != 0
        rows = np.repeat(np.flatnonzero(reached), self._block).astype(np.int32)
        return rows, (rows // self._block * self._block + np.arange(len(rows)) % self._block).astype(np.int32)

    def slope(self, second: bool) -> "NodalSlope | None":
        return NodalSlope(self, second) if self.values.varies(self.unknowns, second) else None

    def pull(self, sums: Array, second: bool) -> Array:
        total, rows = np.zeros(self.unknowns.ghosted_size), slice(None) if self.pairs is None else self.pairs[0]
        for column in range(self._block):
            self._select(column)
            weights, some = np.zeros(self.cells.size), slice(column, None, self._block)
            weights[rows if isinstance(rows, slice) else rows[some]] = sums[some]
            total += self.values.pull(weights * ~self.fixed, self.unknowns, second)
        return total


class NodalSlope:
    """∂M/∂m or ∂C/∂m in the free rows, or with ``second`` its change along the unknowns' directions."""

    def __init__(self, operator: NodalOperator, second: bool) -> None:
        self._operator, self._second, self._order = operator, second, operator.cells.order
        self._pairs = operator.pairs and (self._order.of(operator.pairs[0]), self._order.of(operator.pairs[1]))

    def zeros(self) -> Array:
        return aligned_zeros(self._order.width if self._pairs is None else len(self._pairs[0]))

    def change(self, change: Array) -> sparse.csr_array:
        return self._order.between(without_zeros(self._operator.matrix(change=True)))

    def subtract(self, sums: Array, adjoint: Array, window: Array, scheme: Scheme, order: int, first: int) -> None:
        weights = scheme.weights[order][first : first + len(adjoint)]
        self._operator.cells.correlate_pairs(adjoint, window, weights, self._pairs, sums)

    def pull(self, sums: Array) -> Array:
        return self._operator.pull(self._order.local(sums) if self._pairs is None else sums, self._second)


class StiffnessOperator:
    """K, from the stiffness of a fluid, or from Lamé's two parameters of a solid."""

    def __init__(self, term: Term, cells: SpectralCells, fixed: NDArray[np.bool_], unknowns: Unknowns) -> None:
        self.cells, self.fixed, self.unknowns, dx = cells, fixed, unknowns, lumped_measure(cells.apart)

        def weighted(modulus: Expr, _: Expr | None, v: Expr) -> ufl.Form:
            return modulus * v * dx

        def values(name: str, modulus: Expr) -> _Values:
            parts = [Sensitivity(name, modulus, weighted)]
            return _Values(cells.apart, lambda v: weighted(modulus, None, v), parts, modulus)

        self.moduli = [values(each.name, each.coefficient) for each in term.sensitivities]

    def vectors(self) -> list[Array]:
        return [each.vector() for each in self.moduli]

    def slope(self, second: bool) -> "StiffnessSlope | None":
        varies = any(each.varies(self.unknowns, second) for each in self.moduli)
        return StiffnessSlope(self, second) if varies else None


class StiffnessSlope:
    """∂K/∂m in the free rows, or with ``second`` its change along the unknowns' directions."""

    def __init__(self, operator: StiffnessOperator, second: bool) -> None:
        self._operator, self._cells, self._second = operator, operator.cells, second
        self._fixed = operator.cells.order.of(np.flatnonzero(operator.fixed))

    def zeros(self) -> Array:
        return self._cells.zeros(len(self._operator.moduli))

    def change(self, change: Array) -> Stiffness:
        moduli = [each.vector(self._operator.unknowns) for each in self._operator.moduli]
        return Stiffness(self._cells, self._cells.pack(moduli), self._cells.order.rows(~self._operator.fixed))

    def subtract(self, sums: Array, adjoint: Array, window: Array, scheme: Scheme, order: int, first: int) -> None:
        # An explicit step has K on the middle one of its three fields alone.
        weights = scheme.weights[order][first : first + len(adjoint), 1].copy()
        held, adjoint[:, self._fixed] = adjoint[:, self._fixed], 0
        self._cells.correlate_strains(adjoint, window[1:], weights, sums)
        adjoint[:, self._fixed] = held

    def pull(self, sums: Array) -> Array:
        moduli, unknowns = self._operator.moduli, self._operator.unknowns
        parts = zip(moduli, self._cells.unpack(sums, len(moduli)), strict=True)
        return np.sum([each.pull(part, unknowns, self._second) for each, part in parts], axis=0)
