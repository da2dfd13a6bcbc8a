"""A whole kernel, from assembly to G in memory: at a first model, which pays for the ordering, and at a later one."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.conduction import Conduction, sensors
from benchmarks.harness import Row, faster_than, timed
from benchmarks.models import Taped, our_model, require_agreement
from benchmarks.solvers import MUMPS, SAME, SOLVERS

DATA, ROUNDS = 256, 10
OURS = "ours"


def _seconds(dimension: int, cells: int) -> dict[str, dict[str, float]]:
    """The least time of each piece of work, by solver."""
    model = our_model(dimension, cells, DATA)
    cases = {solver: Conduction(model.equation.space, sensors(dimension, DATA), solver) for solver in SOLVERS}
    tapes, units = {solver: Taped(case) for solver, case in cases.items()}, np.eye(DATA)
    kernel, found = model.solve().kernel(), defaultdict[str, dict[str, float]](dict)
    for taped in tapes.values():
        require_agreement(kernel[0], taped.sweep(units[0]))

    def measure(name: str, solver: str, work: Callable[[], Any]) -> Any:
        seconds, result = timed(work)
        found[name][solver] = min(seconds, found[name].get(solver, np.inf))
        return result

    for turn in range(ROUNDS):
        # Untimed, so that the first in turn does not pay for memory that a virtual machine has taken back.
        model.solve().kernel()
        model.solver.destroy()
        measure("first", OURS, lambda: model.solve().kernel())
        measure("later", OURS, lambda: model.solve().kernel())
        for solver in SOLVERS if turn < 2 else [SAME]:  # MUMPS is the slower by far, so its noise decides nothing.
            case, taped = cases[solver], tapes[solver]
            measure("sweep", solver, partial(taped.sweep, units[turn]))
            measure("forward", solver, taped.forward)
            if turn < 4:
                case.forget()
                require_agreement(kernel, measure("loop", solver, case.loop))
            for block in (64, 128) if solver == MUMPS else (128, 256):
                case.forget()
                measure("floor", solver, partial(case.floor, block))
    return found


def _compare(label: str, dimension: int, cells: int, tape: float, floor: float | None = None) -> list[Row]:
    seconds = _seconds(dimension, cells)
    ours, later, case = seconds["first"][OURS], seconds["later"][OURS], f"kernel, {label}, {DATA} data"
    sweeps = {solver: seconds["forward"][solver] + DATA * seconds["sweep"][solver] for solver in SOLVERS}
    rows = [
        faster_than(case, "dolfinx-adjoint", ours, sweeps, tape),
        faster_than("the same at a later model, with the ordering kept", "dolfinx-adjoint", later, sweeps, tape),
        faster_than(case, "the loop", ours, seconds["loop"], 4),
    ]
    if floor:
        same, mumps = (seconds["floor"][solver] for solver in SOLVERS)
        measured = f"{ours / same:.2f} × the floor's time ({same:.2f} s); {ours / mumps:.2f} × with MUMPS"
        rows.append(Row(case, measured, f"≤ {floor:g} ×", ours <= floor * min(same, mumps)))
    return rows


def run() -> list[Row]:
    return _compare("256² triangles", 2, 256, tape=50) + _compare("40³ tetrahedra", 3, 40, tape=180, floor=1.4)
