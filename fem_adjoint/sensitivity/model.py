"""The engine's interface. Inversion, checks and reports use nothing else."""

import copy
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fem_adjoint.equations.fixed import holds
from fem_adjoint.errors import InputError, SolveError
from fem_adjoint.forms.layout import Array
from fem_adjoint.observations.data import Data
from fem_adjoint.parallel import Ranks, available_memory, share_cores, split_ranks
from fem_adjoint.sensitivity.logarithm import with_logarithms
from fem_adjoint.sensitivity.solution import Solution
from fem_adjoint.solvers.options import command_line_options, normalised
from fem_adjoint.unknowns.vector import Unknowns


class Model:
    """An equation, its unknowns and its observations.

    ``unknowns`` is a list of functions and constants, or a dictionary of them by name. ``ranks`` comes from
    ``split_ranks``. ``solver`` is "auto", "direct" or "multigrid", and ``petsc_options`` override it. ``memory`` is
    the bytes that each rank may spend on stored fields and blocks of the kernel; the default is a quarter of its share.

    The equation's ``engine`` names the module of this package whose ``ENGINE`` class does the work.
    """

    _spare_unknowns = False

    def __new__(cls, equation: Any = None, *arguments: Any, **keywords: Any) -> Self:
        if cls is not Model:
            return object.__new__(cls)
        if not hasattr(equation, "engine"):
            raise InputError(f"a model needs an equation, such as Diffusion or LinearEquation, not {type(equation)}")
        return object.__new__(import_module(f"fem_adjoint.sensitivity.{equation.engine}").ENGINE)

    def __init__(
        self,
        equation: Any,
        unknowns: Mapping[str, Any] | Sequence[Any] = (),
        observations: Sequence[Any] = (),
        ranks: Ranks | None = None,
        solver: str = "auto",
        petsc_options: Mapping[str, Any] | None = None,
        memory: float | None = None,
    ) -> None:
        self.equation, self.mesh = equation, equation.mesh
        self.comm = self.mesh.comm
        self.ranks = ranks or split_ranks(1, self.comm)
        self.unknowns = Unknowns(self.mesh, unknowns)
        self.observations = list(observations)
        self.data = Data(self.observations, self.mesh.geometry.dim)
        self.method, self.petsc_options = solver, command_line_options() | normalised(petsc_options)
        self.memory_per_rank = available_memory(self.ranks.world)
        self.memory = self.memory_per_rank / 4 if memory is None else memory
        share_cores(self.ranks.world)
        self._require_alike_groups()
        self._prepare()

    def _prepare(self) -> None:
        """Build what does not change with m."""
        raise NotImplementedError

    def _solve(self, m: Array | None) -> Solution:
        raise NotImplementedError

    def solve(self, m: ArrayLike | None = None) -> Solution:
        """Solve at the model vector ``m``, or at the values that the unknowns hold. Collective.

        A given m leaves the unknowns as they are. If it is out of range, as with a negative conductivity, that is a
        ``SolveError``, so that an optimiser can shorten its step.
        """
        if m is None:
            return with_logarithms(self._solve(None))
        vector = self.unknowns.checked(m)
        try:
            return with_logarithms(self._solve(vector))
        except InputError as error:
            raise SolveError(str(error)) from error

    def perturbations(self) -> AbstractContextManager[None]:
        """Inside, m may move at random, even where that upsets a condition such as the balance of sources."""
        return nullcontext()

    def with_observations(self, observations: Sequence[Any]) -> "Model":
        """The same equation and unknowns with other data."""
        model = copy.copy(self)
        model.observations, model.data = list(observations), Data(observations, self.mesh.geometry.dim)
        # An unknown may appear in the other data alone.
        model._spare_unknowns = True
        model._prepare()
        return model

    def _require_used(self, symbols: Sequence[Any]) -> None:
        """Refuse an unknown that is not among the symbols, and place values per source."""
        for each in self.unknowns:
            if not any(holds(symbol, each.symbol) for symbol in symbols) and not self._spare_unknowns:
                raise InputError(f"the unknown {each.name} appears nowhere in the equation, its boundaries or the data")
            for sources in self.equation.sources:
                if any(symbol is each.symbol for symbol in sources.symbols):
                    each.positions = sources.points.coordinates
                if np.all(sources.snap) and sources.moves_with(each.symbol):
                    raise InputError(f"sources whose position depends on the unknown {each.name} cannot be snapped")

    def _require_alike_groups(self) -> None:
        if self.ranks.mesh.size != self.comm.size:
            raise InputError("with groups of ranks, build the mesh on ranks.mesh")
        if self.ranks.groups > 1:
            cells = np.asarray(self.mesh.topology.original_cell_index)
            mark = (len(cells), int(cells @ np.arange(len(cells))), float(self.mesh.geometry.x.sum()))
            if self.ranks.world.allreduce(len(set(self.ranks.across.allgather(mark))) > 1):
                raise InputError("every group of ranks must hold the same mesh, partitioned in the same way")
