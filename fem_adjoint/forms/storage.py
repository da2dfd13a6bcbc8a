"""The local matrix that a form is assembled into, again and again."""

from typing import Any

import numpy as np
import scipy.sparse as sparse
from dolfinx import fem, la

from fem_adjoint.forms.patterns import places_of, union


class Storage:
    """``matrix`` has the entries of ``pattern``, and those of ``compiled``, the part that DOLFINx assembles.

    Either may be None. Making it is collective.
    """

    def __init__(self, shape: tuple[int, ...], compiled: Any, pattern: sparse.csr_array | None) -> None:
        self._compiled = compiled
        self.matrix: sparse.csr_array = pattern
        if compiled is None:
            return
        self._theirs = theirs = fem.create_matrix(compiled, la.BlockMode.expanded)
        # DOLFINx keeps room for other ranks' entries too, some of it in further columns. That room stays zero.
        self._sources = theirs.indices < shape[1]
        starts = theirs.indptr - np.searchsorted(np.flatnonzero(~self._sources), theirs.indptr)
        arrays = theirs.indices[self._sources], starts.astype(sparse.get_index_dtype(maxval=starts[-1]))
        part = sparse.csr_array((np.zeros(starts[-1]), *arrays), shape)
        self.matrix = part if pattern is None else union(pattern, part)
        self._targets = slice(None) if pattern is None else places_of(self.matrix, *part.tocoo().coords)

    def assemble(self) -> sparse.csr_array:
        """``matrix``, with DOLFINx's part and nothing else."""
        self.matrix.data[:] = 0
        if self._compiled is not None:
            self._theirs.data[:] = 0
            self.matrix.data[self._targets] = fem.assemble_matrix(self._theirs, self._compiled).data[self._sources]
        return self.matrix
