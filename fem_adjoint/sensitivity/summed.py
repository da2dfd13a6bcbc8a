"""Data that are a weighted sum over variants of one steady equation, such as its wavenumbers.

The equation has ``weights``, and ``select(part)`` puts one variant's constants into its forms.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from fem_adjoint.errors import InputError
from fem_adjoint.forms.layout import Array
from fem_adjoint.forms.symbols import storage
from fem_adjoint.sensitivity.solution import Blocks, Rows, Solution
from fem_adjoint.sensitivity.steady import SteadyModel


class SummedModel(SteadyModel):
    """``parts`` are steady models that share the forms and the receivers. Each keeps a factorisation of its own."""

    def _prepare(self) -> None:
        super()._prepare()
        if self.receivers.fields:
            raise InputError("a whole field cannot be observed where it is a sum of parts, as in 2.5-D")
        if not hasattr(self, "_systems"):  # A model with other observations shares these.
            solves = self.experiments + min(self.data.size, self.unknowns.size)
            self._systems = [self.system, *(self._new_system(solves) for _ in self.equation.weights[1:])]
            for system in self._systems[1:]:
                system.solver.announces = False
        self.parts = [self._part(system) for system in self._systems]

    def _part(self, system: Any) -> SteadyModel:
        part = object.__new__(SteadyModel)
        vars(part).update({name: value for name, value in vars(self).items() if name != "parts"})
        part.system, part.memory, part.lagrangian = system, self.memory / len(self._systems), self.lagrangian
        return part

    def _solve(self, m: Array | None) -> Any:
        solutions = []
        for number, part in enumerate(self.parts):
            self.equation.select(number)
            solutions.append(part._solve(m))
        solution = SummedSolution(self, solutions)
        if m is None:
            storage(self.equation.field)[:] = storage(solution.field)
        return solution


class SummedSolution(Solution):
    def __init__(self, model: SummedModel, parts: list[Any]) -> None:
        self.parts, self._weights = parts, model.equation.weights
        super().__init__(model, parts[0].m, self._sum(lambda part: part.predicted))

    def _sum(self, quantity: Callable[[Any], Array]) -> Array:
        terms = (weight * quantity(part) for weight, part in zip(self._weights, self.parts, strict=True))
        return sum(terms, next(terms))

    def _sum_of_functions(self, function: Callable[[Any], Any]) -> Any:
        result = function(self.parts[0])
        result.x.array[:] = self._sum(lambda part: function(part).x.array)
        return result

    @cached_property
    def field(self) -> Any:
        """u; with separate sources, that of the first."""
        return self.source_field(0)

    def source_field(self, source: int) -> Any:
        """u in the experiment with this separate source."""
        return self._sum_of_functions(lambda part: part.source_field(source))

    def adjoint_field(self, row: int) -> Any:
        """The sum of the parts' adjoint fields for one datum."""
        return self._sum_of_functions(lambda part: part.adjoint_field(row))

    def _tangent(self, direction: Array) -> Array:
        return self._sum(lambda part: part._tangent(direction))

    def _pull_back(self, weights: Array, with_fields: bool) -> Array:
        return self._sum(lambda part: part._pull_back(weights, False))

    def _kernel_blocks(self, rows: Rows) -> Blocks:
        # The parts are alike in size, so they cut the rows into the same blocks.
        streams = [part._kernel_blocks(rows) for part in self.parts]
        for places, block in streams[0]:
            block *= self._weights[0]
            for weight, stream in zip(self._weights[1:], streams[1:], strict=True):
                same, more = next(stream)
                assert np.array_equal(places, same)
                block += weight * more
            yield places, block
        for stream in streams:  # A group with no rows still takes its share of the solves.
            next(stream, None)

    def _second_order(self, direction: Array, curvature: Array, slope: Array | None) -> Array:
        result = self._pull_back(curvature * self._tangent(direction), False)
        if slope is not None:
            result += self._sum(lambda part: part._second_order(direction, 0 * curvature, slope))
        return result


ENGINE = SummedModel
