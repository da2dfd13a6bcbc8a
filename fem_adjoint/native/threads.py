"""Threads for our C and for dense products, which run without Python's lock.

There are as many as BLAS may use. That follows the processor affinity, ``OMP_NUM_THREADS``, ``threadpoolctl``, and the
limit that ``parallel.share_cores`` sets under MPI. Callers cut their work so that no digit depends on the number.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Protocol

from threadpoolctl import ThreadpoolController

type Task = Callable[[], object]


class Run(Protocol):
    def __call__[T](self, tasks: Iterable[Callable[[], T]], /) -> list[T]:
        """Does the tasks, and gives their results in order."""


@cache
def _threaded_blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  It has a BLAS of its own, which must be loaded to be found.

    found = ThreadpoolController().select(user_api="blas")
    return found.select(
        filepath=[each["filepath"] for each in found.info() if each.get("threading_layer") != "disabled"]
    )


def thread_count() -> int:
    return max(1, min((each.num_threads or 1 for each in _threaded_blas().lib_controllers), default=1))


def serial_blas() -> AbstractContextManager[object]:
    """BLAS's own threads would compete with ours, and round differently for each number of them."""
    return _threaded_blas().limit(limits=1)


def in_turn[T](tasks: Iterable[Callable[[], T]]) -> list[T]:
    return [task() for task in tasks]


@contextmanager
def team(count: int) -> Iterator[Run]:
    """So many threads, with the caller's. The others end with the block. Tasks must not call MPI, PETSc or DOLFINx."""
    if count == 1:
        yield in_turn
        return

    def run[T](tasks: Iterable[Callable[[], T]]) -> list[T]:
        waiting, results = deque(enumerate(tasks)), dict[int, T]()

        def work() -> None:
            try:
                while (taken := _next_of(waiting)) is not None:
                    results[taken[0]] = taken[1]()
            finally:
                waiting.clear()  # After a failure, the others stop too.

        others = [pool.submit(work) for _ in range(min(count, len(waiting)) - 1)]
        work()
        for each in others:
            each.result()
        return [results[number] for number in range(len(results))]

    # Under OpenMP the limit is each thread's own.
    with serial_blas(), ThreadPoolExecutor(count - 1, initializer=serial_blas) as pool:
        yield run


def _next_of[T](waiting: deque[T]) -> T | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None
