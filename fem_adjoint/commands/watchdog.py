"""Ctrl-C during a long call into PETSc or MPI, where Python's own handler cannot run.

The interpreter writes each signal's number to a pipe at once. A small process reads it, and kills a rank that has not
ended by itself a few seconds later. Results are written atomically, so that loses nothing.
"""

import os
import select
import signal
import sys
import threading


def watch_for_interrupts(rank: int) -> None:
    """Call before MPI starts, since some of its transports do not survive a fork."""
    import subprocess

    if threading.current_thread() is not threading.main_thread() or "mpi4py.MPI" in sys.modules:
        return
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    # Ranks wait unequally long, so that one message is printed and not one a rank.
    arguments = [sys.executable, "-I", "-S", __file__, str(os.getpid()), str(3.5 + min(rank, 4) / 2)]
    subprocess.Popen(arguments, stdin=reading, stdout=subprocess.DEVNULL, start_new_session=True).returncode = 0
    os.close(reading)
    signal.signal(signal.SIGINT, _interrupt_once)
    signal.set_wakeup_fd(writing, warn_on_full_buffer=False)


def _interrupt_once(*_: object) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    raise KeyboardInterrupt


def _watch(rank_process: int, patience: float) -> None:
    while (signals := os.read(0, 64)) and signal.SIGINT not in signals:
        pass
    while signals:
        if not select.select([0], [], [], patience)[0]:
            print("fem-adjoint: interrupted", file=sys.stderr, flush=True)
            os.kill(rank_process, signal.SIGKILL)
            return
        signals = os.read(0, 64)  # Nothing to read means that the rank has ended.


if __name__ == "__main__":
    _watch(int(sys.argv[1]), float(sys.argv[2]))
