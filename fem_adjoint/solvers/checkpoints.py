"""Runs in time within a memory budget: stored whole where they fit, and otherwise recomputed from checkpoints.

A run is handed out in forward windows (see ``schemes``), shaped (fields, rows, degrees of freedom). A window is good
only until the next is asked for.
"""

from collections import deque
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import TypeGuard

import numpy as np

from fem_adjoint.errors import InputError
from fem_adjoint.forms.layout import Array
from fem_adjoint.native.calls import aligned_zeros, clear

# Fills a window, which starts at the given row, from the rows before it.
Advance = Callable[[Array, int], None]
Windows = Iterator[tuple[int, Array]]
Key = tuple[Hashable, int]

# How many windows a gradient has in use at once.
_WORKING_WINDOWS = 6


def least_fields(depth: int) -> int:
    """How many a budget must hold, if a step reads ``depth`` earlier rows."""
    return (depth + 1) * _WORKING_WINDOWS + depth


class Histories:
    """Runs of ``rows`` fields of ``width`` entries, in ``budget`` bytes. A key is (a solution's token, a shot).

    ``widest`` is the largest width on any rank, so that all ranks decide alike. A step reads ``depth`` earlier rows.
    With ``single``, a run that is stored for its gradient takes half the room. Windows have at least ``shortest`` rows.
    """

    def __init__(
        self,
        rows: int,
        width: int,
        widest: int,
        budget: float,
        depth: int = 2,
        single: bool = False,
        shortest: int = 32,
    ) -> None:
        fields, least = int(min(budget / (8 * widest), 2**60)), least_fields(depth)
        if fields < least:
            raise InputError(
                f"a memory budget of {budget:.3g} bytes is too small to step in time; "
                f"it takes at least {8 * widest * least:,}, which is {least} fields"
            )
        self.rows, self.width, self._depth = rows, width, depth
        # Long enough to vectorise over time, short enough to stay in cache.
        length = min(
            int(np.clip(2**20 // widest, shortest, 256)), max(1, fields // (3 * _WORKING_WINDOWS) - depth), rows
        )
        self.spans = [(first, min(first + length, rows)) for first in range(0, rows, length)]
        self._length, self._room = length, fields - _WORKING_WINDOWS * (length + depth)
        self._stored: dict[Key, Array] = {}
        self._single, self._idle = single, list[Array]()

    @contextmanager
    def _buffer(self) -> Iterator[Array]:
        """One window that starts from rest. Windows are used again, since fresh memory is slow to touch."""
        buffer = self._idle.pop() if self._idle else aligned_zeros(self._length + self._depth, self.width)
        buffer[: self._depth] = 0
        try:
            yield buffer
        finally:
            self._idle.append(buffer)

    @property
    def _held(self) -> float:
        """In runs of double precision."""
        return sum(run.itemsize for run in self._stored.values()) / 8

    def fit(self, runs: float) -> bool:
        """Whether this many whole runs can be held at once."""
        return runs * (self.rows + self._depth) <= self._room

    @contextmanager
    def reserved(self, runs: int) -> Iterator[None]:
        """Set aside the room of some runs, for the caller's own use."""
        self._room -= runs * (self.rows + self._depth)
        try:
            while self._stored and not self.fit(self._held):
                self._stored.popitem()
            yield
        finally:
            self._room += runs * (self.rows + self._depth)

    @contextmanager
    def exact(self) -> Iterator[None]:
        """Inside, runs are stored in double precision."""
        single, self._single = self._single, False
        try:
            yield
        finally:
            self._single = single

    def whole(self, key: Key, advance: Advance) -> Array:
        """All of a run as one window. It is good until another run is asked for."""
        run = self._stored.pop(key, None)
        if run is None or run.dtype != np.float64:
            run = self._fill(self._vacant(key, np.float64, self.width), advance)
        self._stored[key] = run
        return run

    def _vacant(self, key: Key, kind: type[np.floating], width: int) -> Array:
        """The array of an older solution; else a new one; else that of the latest shot, since shots come in cycles."""
        older = next((other for other in self._stored if other[0] is not key[0]), None)
        spare = None if older is None else self._stored.pop(older)
        while self._stored and not self.fit(self._held + np.dtype(kind).itemsize / 8):
            spare = self._stored.popitem()[1]
        if spare is not None and spare.dtype == kind:
            return spare
        shape = 1, self.rows + self._depth, width
        return aligned_zeros(*shape) if kind is np.float64 else np.zeros(shape, kind)

    def _compressing(self, advance: Advance, key: Key) -> Windows:
        """A new run in double precision, stored as it goes. Each row is scaled by a power of 2, which ends the row."""
        run = self._vacant(key, np.float32, self.width + 1)
        for first, window in self.forward(advance):
            own = window[0, self._depth :]
            rows = run[0, first + self._depth :][: len(own)]
            largest = np.maximum(own.max(axis=1, initial=0), -own.min(axis=1, initial=0))
            rows[:, -1] = powers = np.maximum(np.frexp(largest)[1], -1000)
            np.multiply(own, 2.0 ** -powers[:, None], out=rows[:, :-1], casting="same_kind")
            yield first, window
        self._stored[key] = run

    def _stored_windows(self, key: Key, advance: Advance, backward: bool) -> Windows:
        if self._single and key not in self._stored:
            windows = self._compressing(advance, key)
            if not backward:
                yield from windows
                return
            deque(windows, maxlen=0)
        if self._single:
            run = self._stored[key] = self._stored.pop(key)
        else:
            run = self.whole(key, advance)
        for first, last in self.spans[:: -1 if backward else 1]:
            window = run[:, first : last + self._depth]
            yield first, window if run.dtype == np.float64 else window[..., :-1] * 2.0 ** window[..., -1:].astype(float)

    def _stores(self, key: Key | None) -> TypeGuard[Key]:
        return key is not None and self.fit(0.5 if self._single else 1)

    def _fill(self, run: Array, advance: Advance) -> Array:
        for first, last in self.spans:
            advance(run[:, first : last + self._depth], first)
        return run

    def forward(self, advance: Advance, key: Key | None = None) -> Windows:
        """A run from its start. With a key it is stored, if it fits, or read if it was."""
        if self._stores(key):
            yield from self._stored_windows(key, advance, backward=False)
            return
        with self._buffer() as buffer:
            for first, last in self.spans:
                window = buffer[None, : last - first + self._depth]
                advance(window, first)
                yield first, window
                buffer[: self._depth] = window[0, -self._depth :]

    def backward(self, advance: Advance, key: Key | None = None, fields: int = 1) -> Windows:
        """The windows of a run of one or more fields, last first."""
        if self._stores(key):
            yield from self._stored_windows(key, advance, backward=True)
        elif not self.fit(fields):
            self._stored.clear()
            yield from self._from_checkpoints(advance, fields)
        else:
            with self.reserved(fields):
                run = self._fill(aligned_zeros(fields, self.rows + self._depth, self.width), advance)
                yield from ((first, run[:, first : last + self._depth]) for first, last in reversed(self.spans))

    def _from_checkpoints(self, advance: Advance, fields: int) -> Windows:
        """The binomial schedule, which recomputes the fewest windows for the checkpoints that fit."""
        from checkpoint_schedules import Copy, EndReverse, Forward, Move, MultistageCheckpointSchedule, Reverse

        buffer = aligned_zeros(fields, self._length + self._depth, self.width)
        state, saved = buffer[:, : self._depth].copy(), {}
        for action in MultistageCheckpointSchedule(len(self.spans), max(1, self._room // (self._depth * fields)), 0):
            if isinstance(action, Forward):
                if action.write_ics:
                    saved[action.n0] = state
                for first, last in self.spans[action.n0 : action.n1]:
                    window = buffer[:, : last - first + self._depth]
                    window[:, : self._depth] = state
                    advance(window, first)
                    state = window[:, -self._depth :].copy()
            elif isinstance(action, Reverse):
                yield first, window
            elif isinstance(action, Copy | Move):
                state = saved[action.n] if isinstance(action, Copy) else saved.pop(action.n)
            elif isinstance(action, EndReverse):
                return

    def adjoint_windows(self) -> Windows:
        """Backward windows, last first: zeros before the rows that were left at the start of the previous one."""
        with self._buffer() as buffer:
            for first, last in reversed(self.spans):
                window = buffer[: last - first + self._depth]
                window[-self._depth :] = buffer[: self._depth]
                clear(window[: -self._depth])
                yield first, window
