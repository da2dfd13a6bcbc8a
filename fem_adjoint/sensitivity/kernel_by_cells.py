"""G for many sources, from one solve for each distinct position and the operator's derivative in each cell."""

import numpy as np
import scipy.sparse as sparse

from fem_adjoint.sensitivity.linearisation import Linearisation, as_columns
from fem_adjoint.sensitivity.many_sources import Changes
from fem_adjoint.sensitivity.solution import Blocks, Rows


def kernel_by_cells(at: Linearisation, changes: Changes, rows: Rows) -> Blocks:
    """Groups share out the solves, exchange the fields, and then share out the rows."""
    model, receivers = at.model, at.model.receivers
    with at.active():
        at.responses.solve_receivers(np.unique(receivers.any_mixing[rows].indices))
    mine = model.ranks.share(np.arange(len(rows)))
    of_adjoints, of_fields = receivers.any_mixing[rows[mine]], receivers.experiments[rows[mine]]
    positions, sources = np.unique(of_adjoints.indices), np.unique(of_fields.indices)
    each_alone = sparse.eye_array(receivers.count, format="csr")[positions]
    adjoints, fields = as_columns(at.responses.combine(each_alone), model.field.width), at.fields(sources)
    of_adjoints, of_fields = of_adjoints[:, positions], -of_fields[:, sources]
    length = max(1, int(model.memory * model.comm.size / (32 * model.unknowns.size)))
    for start in range(0, len(mine), length):
        block = slice(start, start + length)
        yield mine[block], model.unknowns.collect(changes.rows(adjoints, fields, of_adjoints[block], of_fields[block]))
