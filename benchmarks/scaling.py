"""More ranks, more data and more nodes. Each measurement is a job of its own, so that its memory is its own."""

import os
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

from benchmarks.harness import Row, best_runs, job, peak_bytes, timed

ROUNDS = 10


def kernel_phase(cells: int, data: int, keep: bool) -> dict[str, Any]:
    """Every row of G, after the forward solve, with a group for each rank."""
    from mpi4py import MPI

    import numpy as np

    from benchmarks.models import our_model

    world = MPI.COMM_WORLD
    solution = our_model(3, cells, data, groups=world.size).solve()
    solution.kernel(range(world.size))
    sums = np.zeros(data)

    def work() -> None:
        for rows, block in [(slice(None), solution.kernel())] if keep else solution.kernel_blocks():
            sums[rows] = block.sum(axis=1)
        world.Allreduce(MPI.IN_PLACE, sums)

    world.barrier()
    before = os.times().system
    seconds, _ = timed(work)
    system = os.times().system - before
    np.testing.assert_allclose(-sums, solution.predicted, rtol=1e-9)
    found = {"seconds": seconds, "system": system, "bytes": peak_bytes()}
    if not keep:
        return found
    # The memory just freed is still at hand, whereas a virtual machine's host may have taken back that of the first.
    before = os.times().system
    return found | {"again": {"seconds": timed(work)[0], "system": os.times().system - before, "bytes": peak_bytes()}}


def multigrid_gradient(cells: int) -> dict[str, Any]:
    from mpi4py import MPI

    from benchmarks.models import our_model

    world = MPI.COMM_WORLD
    our_model(3, 4, 256, solver="multigrid").solve().gradient()  # loads the forms
    model = our_model(3, cells, 256, solver="multigrid" if cells < 60 else "auto")
    world.barrier()
    before = os.times().system
    forward, solution = timed(model.solve)
    iterations = model.solver.iterations
    backward, gradient = timed(solution.gradient)
    system = world.allreduce(os.times().system - before, op=MPI.MAX)
    # A constant added to m divides the data by its exponential, which gives the gradient's sum.
    expected = 2 * (model.data.weights * solution.residuals) @ solution.predicted
    assert abs(world.allreduce(gradient.sum()) / expected - 1) < 1e-7
    found = {"forward": forward, "seconds": forward + backward, "system": system, "iterations": iterations}
    return found | {"bytes": world.allreduce(peak_bytes()), "solver": model.solver.description}


def _tenfold(case: str, small: dict[str, Any], large: dict[str, Any]) -> Row:
    time, memory = (large[name] / small[name] for name in ("seconds", "bytes"))
    seconds = f"{small['seconds']:.2g} s; {large['seconds']:.3g} s, with {large['system']:.1f} s of system time"
    measured = f"{time:.1f} × the time ({seconds}), {memory:.1f} × the memory"
    return Row(case, measured, "≤ 12 ×", max(time, memory) <= 12)


def _best(*jobs: Callable[[], dict[str, Any]]) -> list[dict[str, Any]]:
    return list(best_runs(dict(enumerate(jobs)), ROUNDS, itemgetter("seconds")).values())


def run() -> list[Row]:
    phases = _best(*(partial(job, kernel_phase, 32, 4096, False, ranks=ranks) for ranks in (1, 2)))
    one, two = (each["seconds"] for each in phases)
    few, many = _best(*(partial(job, kernel_phase, 32, data, True) for data in (400, 4000)))
    tenth, million = _best(*(partial(job, multigrid_gradient, cells, ranks=2) for cells in (46, 100)))
    case = f"gradient on 1,030,301 nodes in 3-D, 2 ranks, {million['solver']}"
    ratio, seconds = million["seconds"] / million["forward"], million["seconds"]
    return [
        Row(
            "kernel phase, 32³, 4,096 data, 2 ranks against 1",
            f"{one / two:.2f} × ({two:.1f} s, {one:.1f} s)",
            "≥ 1.6 ×",
            one >= 1.6 * two,
        ),
        Row(
            case,
            f"{ratio:.2f} × the forward solve with its set-up ({seconds:.1f} s, {million['iterations']} iterations)",
            "≤ 1.5 ×",
            ratio <= 1.5,
        ),
        Row(case, f"{million['bytes'] / 1e9:.1f} GB over both ranks", "≤ 6 GB", million["bytes"] <= 6e9),
        _tenfold("kernel in memory, 32³, 4,000 data against 400", few, many),
        _tenfold("the same runs, making the kernel again in the memory just freed", few["again"], many["again"]),
        _tenfold("gradient under multigrid, 2 ranks, 1,030,301 nodes against 103,823", tenth, million),
    ]
