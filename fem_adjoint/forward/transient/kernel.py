"""G for a model in time, by the way that needs the fewest runs.

Where the operators and the steps do not change in time, the adjoint field of an earlier sample is a shifted copy of
the last sample's. The kernel of a whole trace is then a convolution in time of one adjoint run with the field.
"""

import logging
from typing import cast

import numpy as np
import scipy.sparse as sparse
from scipy import fft

from fem_adjoint.forms.layout import Array
from fem_adjoint.forward.interface import Blocks, Rows
from fem_adjoint.forward.transient.linear_runs import LinearRuns
from fem_adjoint.forward.transient.runs import Runs
from fem_adjoint.forward.transient.tensors import Tensor
from fem_adjoint.parallel import total

log = logging.getLogger("fem_adjoint")

_SPECTRA_BYTES = 2**24


def kernel_blocks(runs: Runs, rows: Rows) -> Blocks:
    """This group's share of the rows, as (places in ``rows``, block). No coefficient stays changed between blocks."""
    problem, recorder = runs.problem, runs.problem.recorder
    if len(rows) == 0 or problem.unknowns.size == 0:
        mine = problem.ranks.share(np.arange(len(rows)))
        return iter([(mine, np.zeros((len(mine), problem.unknowns.local_size)))])
    stations = len(np.unique(recorder.station[rows]))
    involved = recorder.shots[rows].tocoo()
    traces = len(np.unique(involved.col * np.int64(recorder.count) + recorder.station[rows[involved.row]]))
    wanted = involved.nnz > 2 * traces or involved.nnz > 4 * stations
    wanted &= runs.scheme.shift_invariant and bool(recorder.linear[rows].all())
    correlate = wanted and runs.histories.fit(1 + problem.keeps_fields)
    columns = problem.unknowns.size * len(recorder.shots_of(rows))
    if (
        columns < (traces if correlate else involved.nnz)
        and 8 * len(rows) * problem.unknowns.size <= problem.memory / 2
    ):
        return _by_columns(runs, rows)
    if wanted and not correlate:
        log.warning(
            "two histories do not fit in the memory budget, so the kernel takes %d adjoint runs in place of %d",
            *(involved.nnz, stations),
        )
    return _by_stations(cast(LinearRuns, runs), rows) if correlate else _by_rows(runs, rows)


def _by_rows(runs: Runs, rows: Rows) -> Blocks:
    """One adjoint run for each datum."""
    problem = runs.problem
    for place in problem.ranks.share(np.arange(len(rows))):
        datum = 1.0 * (np.arange(problem.data.size + 1) == rows[place])
        with runs.active():
            row = runs.adjoint(datum, problem.recorder.shots_of(rows[[place]]))
        yield np.array([place]), problem.unknowns.collect(row[None])


def _by_columns(runs: Runs, rows: Rows) -> Blocks:
    """One tangent run for each unknown value and shot."""
    problem, unknowns = runs.problem, runs.problem.unknowns
    kernel = np.zeros((len(rows), unknowns.local_size))
    with runs.active():
        for column in problem.ranks.share(np.arange(unknowns.size)):
            here = unknowns.indices == column
            change = runs.change(1.0 * here)
            kernel[:, here] = total(problem.comm, runs.tangent(change, problem.recorder.shots_of(rows))[rows])[:, None]
    mine = problem.ranks.share(np.arange(len(rows)))
    yield mine, total(problem.ranks.across, kernel)[mine]


def _by_stations(runs: LinearRuns, rows: Rows) -> Blocks:
    """One adjoint run for each station, which serves all its samples in all shots."""
    problem, recorder = runs.problem, runs.problem.recorder
    most = max(1, int(problem.memory / 32 / (problem.unknowns.size / problem.comm.size)))
    for station in problem.ranks.share(np.unique(recorder.station[rows])):
        with runs.histories.reserved(1):
            with runs.active():
                response = runs.impulse_response(station)
            here = np.flatnonzero(recorder.station[rows] == station)
            for places in np.array_split(here, -(-len(here) // most)):
                block, shots = np.zeros((len(places), problem.unknowns.ghosted_size)), recorder.shots[rows[places]]
                with runs.active():
                    for shot in np.unique(shots.indices):
                        weights = sparse.csr_array(recorder.weights[rows[places]].multiply(shots[:, [shot]]))
                        _add_inputs(block, runs, station, shot, response, weights)
                        if runs.slopes.need_field:
                            _add_field(block, runs, station, runs.history(shot), response, weights)
                yield places, problem.unknowns.collect(block)


def _add_inputs(
    block: Array, runs: LinearRuns, station: int, shot: int, response: Array, weights: sparse.csr_array
) -> None:
    """(λ, ∂f/∂m), with λ shifted to each row that is sampled."""
    forcings, last = runs.slopes.forcings, runs.scheme.rows - 1
    for row in np.unique(weights.indices) if forcings else []:
        shifted = response[last - row + 2 :]
        pulled = np.sum([each.pull(shifted[:-2], 2, shot) for each in forcings], axis=0)
        if any(each.starts for each in forcings):
            # The first step has a stencil of its own, so the rows before it are no shifted copy.
            start = np.vstack([np.zeros_like(shifted[:2]), shifted[:2]])
            runs.H.add(start[1:2], 1.0 * (np.arange(runs.H.items) == station)[None] * (row == 1))
            runs.stepper.backward(start, 0)
            pulled += sum(each.pull(start[:2], 0, shot) for each in forcings)
        column = weights[:, [row]].tocoo()
        block[column.row] += np.outer(column.data, pulled)


def _add_field(
    block: Array, runs: LinearRuns, station: int, field: Array, response: Array, weights: sparse.csr_array
) -> None:
    """(∂h/∂m, u) − (λ, ∂𝒰/∂m u)."""
    if (stations := runs.slopes.stations) is not None:
        mine = np.flatnonzero(stations.rows == station)
        block += (weights @ runs.order.local(field[2:], stations.columns[mine])) @ stations.slopes[mine]
    involved = np.flatnonzero(np.diff(weights.indptr))
    steps = int(weights.indices.max(initial=0)) - 1
    if steps > 0:
        delayed = response[runs.scheme.rows - steps : runs.scheme.rows][::-1]
        for order, tensor in runs.tensors.items():
            for columns, part in _convolved(runs, order, tensor, delayed, field[2 : steps + 4]):
                block[np.ix_(involved, columns)] -= weights[involved][:, 2 : steps + 2] @ part


def _convolved(runs: LinearRuns, order: int, tensor: Tensor, delayed: Array, window: Array) -> Blocks:
    """Some columns at a time, the convolution over steps of ``delayed`` with ∂A/∂m times the field's derivative."""
    length = fft.next_fast_len(2 * len(delayed), real=True)
    most = max(1, int(min(_SPECTRA_BYTES, runs.problem.memory / 32)) // (8 * length))
    for start in range(0, len(tensor.rows), most):
        some = slice(start, start + most)
        (rows, left), (dofs, right) = (
            np.unique(each[some], return_inverse=True) for each in (tensor.rows, tensor.columns)
        )
        products = fft.rfft(runs.order.local(delayed, rows).T, length)[left]
        products *= fft.rfft(runs.scheme.derivative(order, runs.order.local(window, dofs), 2).T, length)[right]
        slopes = tensor.slopes[some]
        columns = np.unique(slopes.indices).astype(np.intp)
        spectra = slopes[:, columns].T @ np.ascontiguousarray(products).view(np.float64)
        yield columns, fft.irfft(np.ascontiguousarray(spectra).view(np.complex128), length)[:, : len(delayed)].T
