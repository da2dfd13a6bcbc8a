"""G = C − ΛᵀB for a steady model, by the way that needs the fewest solves."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sparse

from fem_adjoint.forms.layout import Array
from fem_adjoint.parallel import total
from fem_adjoint.sensitivity.linearisation import Linearisation
from fem_adjoint.sensitivity.solution import Blocks, Rows


def kernel_blocks(at: Linearisation, rows: Rows, kept: bool = False) -> Blocks:
    """This group's share of the rows, as (places in ``rows``, block). No coefficient stays changed between blocks.

    ``kept`` says that the caller has room for them all.
    """
    model = at.model
    positions = len(np.unique(model.receivers.any_mixing[rows].indices))
    reuse = model.separate or positions < len(rows) and positions <= at.capacity
    fits = 8 * len(rows) * model.unknowns.size <= model.memory / 2
    if len(rows) == 0 or model.unknowns.size == 0:
        mine = model.ranks.share(np.arange(len(rows)))
        yield mine, np.zeros((len(mine), model.unknowns.local_size))
        return
    if model.unknowns.size * model.experiments < min(len(rows), positions) and fits:
        blocks = _by_columns(at, rows)
    else:
        blocks = _by_positions(at, rows) if reuse else _by_rows(at, rows, kept)
    while True:
        with at.active():
            block = next(blocks, None)
        if block is None:
            return
        yield block


def _chunks(places: Rows, most: int) -> Iterator[Rows]:
    """Even pieces of at most this length."""
    if len(places):
        yield from np.array_split(places, -(-len(places) // max(most, 1)))


def _block_length(at: Linearisation) -> int:
    model = at.model
    entries = (model.system.layout.size + model.unknowns.size) / model.comm.size
    return max(1, int(model.memory / (32 * entries)))


def _solves_at_once(at: Linearisation) -> int:
    """A long block is sorted, so that sensors near each other share their path. Iteration gains nothing from one."""
    return min(256 if at.model.system.solver.direct else 8, _block_length(at))


def _add_sparse(block: Array, matrix: sparse.csr_array) -> None:
    entries = matrix.tocoo()
    np.add.at(block, (entries.row, entries.col), entries.data)


def _by_rows(at: Linearisation, rows: Rows, kept: bool) -> Blocks:
    """One adjoint solve a datum, in blocks with sparse right-hand sides."""
    model = at.model
    mixing = model.receivers.all_rows_of(0)
    # Where no adjoint field is held, one block can be the kernel itself, with no copy.
    whole = kept and model.ranks.groups == 1 and at.holds_no_adjoints
    for places in _chunks(model.ranks.share(np.arange(len(rows))), len(rows) if whole else _solves_at_once(at)):
        weights = mixing[rows[places]]
        block = at.through_adjoints(weights @ at.H)
        _add_sparse(block, weights @ at.C(0))
        yield places, model.unknowns.collect(block)


def _by_positions(at: Linearisation, rows: Rows) -> Blocks:
    """One solve for each distinct position, and one B for each source. Groups share out the sources."""
    model, receivers = at.model, at.model.receivers
    for places in _chunks(np.arange(len(rows)), _block_length(at)):
        at.responses.solve_receivers(np.unique(receivers.any_mixing[rows[places]].indices))
        mine = model.ranks.share(np.arange(len(places)))
        wanted = rows[places] if model.separate else rows[places[mine]]
        block = np.zeros((len(wanted), model.unknowns.ghosted_size))
        for experiment in at.my_experiments():
            involved = np.flatnonzero(np.isin(wanted, receivers.touched[experiment]))
            if len(involved):
                weights = receivers.all_rows_of(experiment)[wanted[involved]]
                part = at.through_equation(experiment, at.responses.combine(weights), weights @ at.H)
                _add_sparse(part, weights @ at.C(experiment))
                block[involved] += part
        block = model.unknowns.collect(block)
        yield places[mine], total(model.ranks.across, block)[mine] if model.separate else block


def _by_columns(at: Linearisation, rows: Rows) -> Blocks:
    """One tangent solve for each unknown, when unknowns are fewer than data. Groups share out the unknowns."""
    model, unknowns = at.model, at.model.unknowns
    start = model.comm.exscan(unknowns.local_size) or 0
    owned = np.arange(start, start + unknowns.local_size)
    transposed = np.zeros((unknowns.local_size, len(rows)))
    for columns in _chunks(model.ranks.share(np.arange(unknowns.size)), _solves_at_once(at)):
        change = unknowns.spread(1.0 * (columns[:, None] == owned))
        data = np.zeros((len(columns), model.data.size))
        for experiment in range(model.experiments):
            touched = model.receivers.touched[experiment]
            data[:, touched] += at.data_change(experiment, change, at.field_change(experiment, change))
        here = np.isin(columns, owned)
        transposed[columns[here] - start] = total(model.comm, data[:, rows])[here]
    mine = model.ranks.share(np.arange(len(rows)))
    yield mine, np.ascontiguousarray(total(model.ranks.across, transposed).T[mine])
