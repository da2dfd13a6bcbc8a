"""A whole kernel, from assembly to G in memory, with no factorisation or ordering kept."""

from functools import partial

import numpy as np

from benchmarks.conduction import Conduction, sensors
from benchmarks.harness import Row, fastest
from benchmarks.models import Taped, our_model, require_agreement

DATA, SWEEPS = 256, 3


def _compare(label: str, dimension: int, cells: int, targets: dict[str, float]) -> list[Row]:
    model = our_model(dimension, cells, DATA)
    case = Conduction(model.equation.space, sensors(dimension, DATA))

    def ours() -> np.ndarray:
        model.solver.destroy()
        return model.solve().kernel()

    kernel, taped, units = ours(), Taped(case), np.eye(DATA)
    require_agreement(kernel, case.loop())
    require_agreement(kernel[0], taped.sweep(units[0]))
    del kernel
    works = {"ours": ours, "loop": case.loop, "sweep": partial(taped.sweep, units[1])}
    works |= {f"floor {block}": partial(case.floor, block) for block in (32, 64, 256)}
    seconds = fastest(works, SWEEPS)
    time, floor = seconds["ours"], min(each for name, each in seconds.items() if name.startswith("floor"))
    rivals = {"dolfinx-adjoint": DATA * seconds["sweep"], "the loop": seconds["loop"]}
    case_name = f"kernel, {label}, {DATA} data"
    rows = [
        Row(
            case_name,
            f"{other / time:.3g} × {name} ({time:.2f} s, {other:.3g} s)",
            f"≥ {goal:g} ×",
            other >= goal * time,
        )
        for (name, other), goal in zip(rivals.items(), targets.values(), strict=False)
    ]
    if goal := targets.get("floor"):
        measured = f"{time / floor:.2f} × the floor's time ({floor:.2f} s)"
        rows.append(Row(case_name, measured, f"≤ {goal:g} ×", time <= goal * floor))
    return rows


def run() -> list[Row]:
    plane = _compare("256² triangles", 2, 256, {"tape": 50, "loop": 4})
    return plane + _compare("40³ tetrahedra", 3, 40, {"tape": 180, "loop": 4, "floor": 1.4})
