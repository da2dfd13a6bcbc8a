"""Sparse matrices whose rows and columns are spread over ranks, applied to many vectors at once."""

from mpi4py import MPI

import numpy as np
from scipy import sparse

from fem_adjoint.inversion.vectors import Array, Indices


def even_share(comm: MPI.Comm, size: int) -> range:
    """This rank's part of ``range(size)``."""
    return range(size * comm.rank // comm.size, size * (comm.rank + 1) // comm.size)


class Exchange:
    """Fetches entries of a distributed vector by global index. Each rank owns a contiguous run of ``owned``."""

    def __init__(self, comm: MPI.Comm, owned: int, wanted: Indices) -> None:
        """``wanted`` is increasing."""
        self.comm, self.owned = comm, owned
        self.offsets = np.concatenate([[0], np.cumsum(comm.allgather(owned))])
        requests = np.split(wanted, np.searchsorted(wanted, self.offsets[1:-1]))
        asked = comm.alltoall(requests)
        self._wanted_counts = np.array([len(part) for part in requests])
        self._asked_counts = np.array([len(part) for part in asked])
        self._asked = np.concatenate(asked) - self.offsets[comm.rank]
        places = np.arange(len(self._asked))
        self._add = sparse.csr_array((np.ones(len(places)), (self._asked, places)), shape=(owned, len(places)))

    def fetch(self, values: Array) -> Array:
        """(owned × ...) to (wanted × ...)."""
        return self._send(values[self._asked], self._asked_counts, self._wanted_counts)

    def add(self, values: Array) -> Array:
        """The transpose of ``fetch``: sum each rank's (wanted × ...) into (owned × ...)."""
        return self._add @ self._send(values, self._wanted_counts, self._asked_counts)

    def _send(self, values: Array, sent: Indices, received: Indices) -> Array:
        if self.comm.size == 1:
            return values
        width = int(np.prod(values.shape[1:]))
        result = np.empty((received.sum(), *values.shape[1:]))
        self.comm.Alltoallv([np.ascontiguousarray(values, dtype=np.float64), sent * width], [result, received * width])
        return result


class Operator:
    """F: this rank's rows of a sparse matrix, with global column numbers. It acts on the last axis of its input."""

    def __init__(self, comm: MPI.Comm, owned: int, rows: sparse.csr_array) -> None:
        self.comm, self.size = comm, rows.shape[1]
        if comm.size == 1:
            self.columns, self.local = np.arange(owned), rows
        else:
            self.columns, compact = np.unique(rows.indices.astype(np.int64), return_inverse=True)
            self.local = sparse.csr_array((rows.data, compact, rows.indptr), (rows.shape[0], len(self.columns)))
        self.exchange = Exchange(comm, owned, self.columns)

    def apply(self, vectors: Array) -> Array:
        """F v: (... × owned) to (... × local rows)."""
        return (self.local @ self.exchange.fetch(vectors.T)).T

    def transpose(self, vectors: Array | sparse.csr_array) -> Array:
        """Fᵀ w: (... × local rows) to (... × owned)."""
        product = self.local.T @ vectors.T
        return self.exchange.add(product.toarray() if sparse.issparse(product) else product).T

    def normal(self, middle: sparse.sparray | None = None) -> sparse.csr_array:
        """This rank's rows of Fᵀ · middle · F, (owned × global)."""
        product = sparse.coo_array(self.local.T @ (self.local if middle is None else middle @ self.local))
        return assemble_rows(
            self.comm, self.exchange.offsets, self.columns[product.row], self.columns[product.col], product.data
        )


def assemble_rows(comm: MPI.Comm, offsets: Indices, rows: Indices, columns: Indices, values: Array) -> sparse.csr_array:
    """Sum every rank's entries into the rows that each owns, (owned × global)."""
    if comm.size > 1:
        owner = np.searchsorted(offsets, rows, side="right") - 1
        order = np.argsort(owner, kind="stable")
        parts = np.split(order, np.searchsorted(owner[order], np.arange(1, comm.size)))
        received = comm.alltoall([(rows[part], columns[part], values[part]) for part in parts])
        rows, columns, values = (np.concatenate(pieces) for pieces in zip(*received, strict=True))
    first, last = offsets[comm.rank : comm.rank + 2]
    return sparse.csr_array((values, (rows - first, columns)), shape=(last - first, offsets[-1]))


def diagonal_rows(comm: MPI.Comm, values: Array) -> sparse.csr_array:
    """This rank's rows of diag(values), (owned × global)."""
    sizes = comm.allgather(len(values))
    columns = sum(sizes[: comm.rank]) + np.arange(len(values))
    return sparse.csr_array((values, columns, np.arange(len(values) + 1)), shape=(len(values), sum(sizes)))


def connected_labels(matrix: Operator, indices: Indices) -> Indices:
    """For each owned row of a symmetric matrix, the least of ``indices`` over the rows it is connected to."""
    owned, comm = matrix.exchange.owned, matrix.comm
    first = matrix.exchange.offsets[comm.rank]
    # The graph's vertices are the owned rows, then the columns; an owned column is tied to its row.
    entries = sparse.coo_array(matrix.local)
    own = np.flatnonzero((matrix.columns >= first) & (matrix.columns < first + owned))
    edges = (np.concatenate([entries.row, matrix.columns[own] - first]), owned + np.concatenate([entries.col, own]))
    size = owned + len(matrix.columns)
    graph = sparse.coo_array((np.ones(len(edges[0])), edges), shape=(size, size))
    count, piece = sparse.csgraph.connected_components(graph, directed=False)
    labels = indices.astype(np.float64)
    while True:
        least = np.full(count, np.inf)
        np.minimum.at(least, piece, np.concatenate([labels, matrix.exchange.fetch(labels)]))
        changed, labels = bool(np.any(least[piece[:owned]] != labels)), least[piece[:owned]]
        if not comm.allreduce(changed, op=MPI.LOR):
            return labels.astype(np.int64)
