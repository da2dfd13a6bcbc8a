"""Many right-hand sides, a strip at a time. A thread's one small array holds each strip from loads to product."""

import threading
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import scipy.sparse as sparse

from fem_adjoint.forms.layout import Array
from fem_adjoint.native.calls import Struct, aligned_empty
from fem_adjoint.native.threads import team
from fem_adjoint.solvers.multifrontal.fronts import Fronts, Indices
from fem_adjoint.solvers.multifrontal.native import call, library


def solve_in_strips(
    fronts: Fronts,
    panels: Array,
    right: Array | sparse.csr_array,
    then: sparse.csr_array | None,
    threads: int,
    alongside: Sequence[Callable[[], Array]] = (),
) -> tuple[Array, bool, list[Array]]:
    """The solution for each row of ``right``, or the matrix ``then`` times it; whether that is finite; and the results
    of other work, which the same threads do ``alongside``."""
    (count, size), rank = right.shape, fronts.rank
    narrow, wide = map(library().constant, ("NARROW", "WIDE"))
    then = sparse.eye_array(size, format="csr") if then is None else then
    if then.shape[1] != size:
        raise ValueError(f"a matrix of shape {then.shape} cannot multiply solutions of length {size}")
    values, starts = np.ascontiguousarray(then.data, np.float64), then.indptr.astype(np.int32)
    matrix = Struct(library(), "Matrix", height=then.shape[0], starts=starts, columns=rank[then.indices], values=values)
    right = right if isinstance(right, np.ndarray) else right.tocsr()
    sequence, fill = _dense_loads(right, rank) if isinstance(right, np.ndarray) else _sparse_loads(right, rank)
    result, rooms, finite = np.empty((count, then.shape[0])), threading.local(), list[int]()

    def solve(first: int) -> Array:
        if not hasattr(rooms, "own"):
            rooms.own = aligned_empty(size * (wide if count > narrow else narrow))
        places = sequence[first : first + wide]
        width = wide if len(places) > narrow else narrow
        strip = rooms.own[: size * width].reshape(size, width)
        fill(first, len(places), strip)
        call("solve_strip", fronts, panels, strip, width)
        finite.append(call("multiply_strip", matrix, strip, width, result, places, len(places)))
        return result

    strips: list[Callable[[], Array]] = [partial(solve, first) for first in range(0, count, wide)]
    with team(max(1, min(threads, len(strips) + len(alongside)))) as run:
        others = run([*strips, *alongside])[len(strips) :]
    return result, all(finite), others


# The order in which to take the rows, and what puts so many of them, from a place in that order, into a strip.
type Loads = tuple[np.ndarray, Callable[[int, int, Array], None]]


def _dense_loads(right: Array, rank: Indices) -> Loads:
    def fill(first: int, count: int, strip: Array) -> None:
        rows = np.ascontiguousarray(right[first : first + count], np.float64)
        call("fill_strip", rows, count, len(rank), rank, strip, strip.shape[1])

    return np.arange(len(right), dtype=np.int64), fill


def _sparse_loads(right: sparse.csr_array, rank: Indices) -> Loads:
    """Rows are sorted by their first pivot, so that those of a strip share most of their paths up the tree."""
    height, pivots = right.shape[0], rank[right.indices]
    rows, earliest = np.repeat(np.arange(height), np.diff(right.indptr)), np.full(height, len(rank), np.int32)
    np.minimum.at(earliest, rows, pivots)
    sequence = np.argsort(earliest, kind="stable").astype(np.int64)
    places = np.argsort(sequence)[rows]
    entries = np.argsort(places, kind="stable")
    starts = np.searchsorted(places[entries], np.arange(height + 1))

    def fill(first: int, count: int, strip: Array) -> None:
        own = entries[starts[first] : starts[first + count]]
        strip.fill(0)
        np.add.at(strip, (pivots[own], places[own] - first), right.data[own])

    return sequence, fill
