"""A whole kernel, from assembly to G in memory: at a first model, which pays for the ordering, and at a later one."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.conduction import Conduction, sensors
from benchmarks.harness import Row, timed
from benchmarks.models import Taped, our_model, require_agreement

DATA, ROUNDS = 256, 3


def _seconds(dimension: int, cells: int) -> dict[str, float]:
    model = our_model(dimension, cells, DATA)
    case = Conduction(model.equation.space, sensors(dimension, DATA))
    taped, units = Taped(case), np.eye(DATA)
    kernel, found = model.solve().kernel(), dict[str, float]()
    require_agreement(kernel[0], taped.sweep(units[0]))

    def measure(name: str, work: Callable[[], Any]) -> Any:
        seconds, result = timed(work)
        found[name] = min(seconds, found.get(name, np.inf))
        return result

    for turn in range(ROUNDS):
        model.solver.destroy()
        measure("first", lambda: model.solve().kernel())
        measure("later", lambda: model.solve().kernel())
        measure("sweep", partial(taped.sweep, units[turn]))
        measure("forward", taped.forward)
        case.forget()
        if turn < 2:
            require_agreement(kernel, measure("loop", case.loop))
        for block in (64, 128):
            case.forget()
            measure("floor", partial(case.floor, block))
    return found


def _compare(label: str, dimension: int, cells: int, tape: float, floor: float | None = None) -> list[Row]:
    seconds = _seconds(dimension, cells)
    ours, case = seconds["first"], f"kernel, {label}, {DATA} data"

    def against(name: str, rival: str, time: float, other: float, goal: float) -> Row:
        return Row(
            name, f"{other / time:.3g} × {rival} ({time:.2f} s, {other:.3g} s)", f"≥ {goal:g} ×", other >= goal * time
        )

    sweeps = seconds["forward"] + DATA * seconds["sweep"]
    rows = [
        against(case, "dolfinx-adjoint", ours, sweeps, tape),
        against("the same at a later model, with the ordering kept", "dolfinx-adjoint", seconds["later"], sweeps, tape),
        against(case, "the loop", ours, seconds["loop"], 4),
    ]
    if floor:
        measured = f"{ours / seconds['floor']:.2f} × the floor's time ({seconds['floor']:.2f} s)"
        rows.append(Row(case, measured, f"≤ {floor:g} ×", ours <= floor * seconds["floor"]))
    return rows


def run() -> list[Row]:
    return _compare("256² triangles", 2, 256, tape=50) + _compare("40³ tetrahedra", 3, 40, tape=180, floor=1.4)
