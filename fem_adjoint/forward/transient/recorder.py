"""All the data of a model in time, as weighted sums over the traces of its stations."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sparse
import ufl
from numpy.typing import NDArray
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.core.expr import Expr

from fem_adjoint.equations.in_time import EquationInTime
from fem_adjoint.errors import InputError
from fem_adjoint.forms.calculus import depends_on
from fem_adjoint.forms.layout import Array
from fem_adjoint.forms.terms import Terms, Variable
from fem_adjoint.forms.views import without_views
from fem_adjoint.forward.transient.clock import Clock
from fem_adjoint.forward.transient.order import RowOrder
from fem_adjoint.forward.transient.readings import Readings
from fem_adjoint.forward.transient.tensors import Entries, Tensor
from fem_adjoint.observations.field_in_time import FieldInTime
from fem_adjoint.observations.traces import TimeData
from fem_adjoint.observations.windows import TravelTimeData
from fem_adjoint.solvers.schemes import Timeline
from fem_adjoint.unknowns.vector import Unknowns


class Recorder:
    """dᵢ = Σₛ ``shots[i, s]`` Σₖ ``weights[i, k]`` (the trace of ``station[i]`` in row k of shot s).

    A station is a distinct functional of the field in one set of data. Traces are shaped (rows, stations). That holds
    for the ``linear`` data, whose functionals do not change in time. The others have no weights: ``readings`` has them.
    """

    def __init__(
        self,
        observations: Sequence[Any],
        equation: EquationInTime,
        scheme: Timeline,
        shots: int,
        clock: Clock,
        order: RowOrder,
    ) -> None:
        self._field, self._scheme = Variable(equation.field), scheme
        self.readings = Readings(self._field, scheme, clock, order)
        self.symbols = [symbol for each in observations for symbol in each.terms.symbols]
        self.sets: list[tuple[Terms | None, sparse.csr_array]] = []
        self._observations = [each for each in observations if not isinstance(each, FieldInTime)]
        self.count, stations, size = 0, [np.zeros(0, np.intp)], 0
        for each in self._observations:
            linear = _is_linear(each, equation)
            marks = each.mixing @ np.random.default_rng(0).uniform(1, 2, each.terms.count)
            _, first, which = np.unique(marks, return_index=True, return_inverse=True)
            stations.append(self.count + np.argsort(np.argsort(first))[which])
            self.sets.append((each.terms if linear else None, each.mixing[np.sort(first)]))
            if not linear:
                self.readings.add_data(each, size, shots)
            self.count, size = self.count + len(first), size + each.size
        self._field_shots = [
            self.readings.add_field(each, size, shots) for each in observations if isinstance(each, FieldInTime)
        ]
        self.station = np.concatenate(stations)
        self.linear = np.repeat([terms is not None for terms, _ in self.sets], [len(each) for each in stations[1:]])
        self.shots = _stacked([each.experiments(shots) for each in self._observations], shots)
        by_shot = self.shots.tocsc()
        self._touched = np.split(by_shot.indices, by_shot.indptr[1:-1])
        self._signs = np.split(by_shot.data, by_shot.indptr[1:-1])
        self.weigh_times()

    def weigh_times(self) -> None:
        times = self._scheme.times
        by_time = _stacked([each.time_weights(times) for each in self._observations], len(times))
        self.weights = (
            sparse.diags_array(1.0 * self.linear, format="csr") @ by_time @ self._scheme.value_weights.T.tocsr()
        )
        self._sampling = []
        for rows, signs in zip(self._touched, self._signs, strict=True):
            part = self.weights[rows]
            each = np.repeat(np.arange(len(rows)), np.diff(part.indptr))
            arrays = (
                part.data * signs[each],
                part.indices * np.int64(self.count) + self.station[rows[each]],
                part.indptr,
            )
            self._sampling.append(sparse.csr_array(arrays, shape=(len(rows), self._scheme.rows * self.count)))

    def shots_of(self, rows: Any = None) -> NDArray[np.signedinteger]:
        """The shots that these data need; by default, those of all the data and the observed fields."""
        if rows is None:
            return np.union1d(self.shots.indices, np.array(self._field_shots, np.intp))
        return np.unique(self.shots[rows].indices)

    def sample(self, shot: int, traces: Array, data: Array) -> None:
        """Add one shot's part to the data."""
        data[self._touched[shot]] += self._sampling[shot] @ traces.ravel()

    def spread(self, shot: int, weights: Array) -> Array:
        """The transpose of ``sample``: the time function of each station as an adjoint source."""
        return (weights[self._touched[shot]] @ self._sampling[shot]).reshape(self._scheme.rows, self.count)

    def matrix(self) -> sparse.csr_array:
        """H, shaped (stations, local degrees of freedom)."""
        width = self._field.width
        parts = [
            sparse.csr_array((mixing.shape[0], width)) if terms is None else mixing @ terms.jacobian(self._field)
            for terms, mixing in self.sets
        ]
        return _stacked(parts, width)

    def tensor(self, unknowns: Unknowns, second: bool) -> Tensor | None:
        """∂H/∂m, or with ``second`` its change along the unknowns' directions."""
        entries = list(self._entries(unknowns, second))
        return Tensor((self.count, self._field.width), entries) if entries else None

    def _entries(self, unknowns: Unknowns, second: bool) -> Iterator[Entries]:
        first, width = 0, self._field.width
        for terms, mixing in self.sets:
            functional = terms and terms.by(self._field, 0)
            functional = functional and (functional.along(list(unknowns)) if second else functional)
            if functional and any(functional.by(each, 1) for each in unknowns):
                for station in range(mixing.shape[0]):
                    slopes = _slopes(functional, mixing[[station]].toarray()[0], unknowns, width)
                    dofs = np.flatnonzero(np.diff(slopes.indptr))
                    yield np.full(len(dofs), first + station), dofs, slopes[dofs]
            first += mixing.shape[0]


def _slopes(functional: Terms, weights: Array, unknowns: Unknowns, width: int) -> sparse.csr_array:
    return unknowns.local_matrix(lambda each: functional.mixed(each, weights), width)


def _stacked(parts: list[sparse.csr_array], width: int) -> sparse.csr_array:
    return sparse.vstack([*parts, sparse.csr_array((0, width))], format="csr")


def _is_linear(observation: TimeData, equation: EquationInTime) -> bool:
    """Whether each receiver is one linear functional of the field at all times."""
    linear = all(_is_linear_functional(source, equation) for source in observation.terms.sources)
    if not linear and isinstance(observation, TravelTimeData):
        label = observation.name or observation.kind
        raise InputError(f"{label}: the trace must be linear in equation.field, with nothing added and no time in it")
    return linear


def _is_linear_functional(source: Expr | ufl.Form, equation: EquationInTime) -> bool:
    if equation.changes_in_time(source) or not depends_on(source, equation.field):
        return False
    tested = expand_derivatives(ufl.replace(without_views(source, [equation.field]), {equation.field: equation.test}))
    try:
        for part in [each.integrand() for each in tested.integrals()] if isinstance(tested, ufl.Form) else [tested]:
            check_integrand_arity(part, (equation.test,))
    except ArityMismatch:
        return False
    return True
