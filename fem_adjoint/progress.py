"""A line in the log now and then, during long work."""

import logging
import time

log = logging.getLogger("fem_adjoint")
_SECONDS_BETWEEN_LINES = 3.0


class Progress:
    """Counts up to ``total``. Work that is over in a few seconds says nothing."""

    def __init__(self, what: str, total: int, unit: str) -> None:
        self._what, self._total, self._unit, self._done = what, total, unit, 0
        self._start = self._last = time.monotonic()

    def advance(self, count: int = 1) -> None:
        self._done += count
        now = time.monotonic()
        if now - self._last >= _SECONDS_BETWEEN_LINES and 0 < self._done < self._total:
            self._last, left = now, (now - self._start) * (self._total / self._done - 1)
            log.info("%s: %s of %s %s, about %.0f s left", self._what, self._done, self._total, self._unit, left)
