"""The misfit and its gradient at a new model, with orderings kept; and setting up many sensors."""

import itertools
from functools import partial
from typing import Any

import ufl

import fem_adjoint as fa
from benchmarks.conduction import Conduction, sensors
from benchmarks.harness import Row, faster_than, fastest, timed
from benchmarks.models import OBSERVED, SIGMA, Taped, our_model, require_agreement
from benchmarks.solvers import SOLVERS


def _compare(label: str, dimension: int, cells: int) -> list[Row]:
    model = our_model(dimension, cells, 256)
    tapes = {each: Taped(Conduction(model.equation.space, sensors(dimension, 256), each)) for each in SOLVERS}
    start, shifts = model.unknowns.values, itertools.count(1)

    def theirs(taped: Taped, m: Any = None) -> Any:
        taped.m.x.array[:] = start + 1e-3 * next(shifts) if m is None else m
        return taped.sweep(2 * (taped.forward() - OBSERVED) / SIGMA**2)

    for taped in tapes.values():
        require_agreement(model.solve(1.1 * start).gradient(), theirs(taped, 1.1 * start))
    works = {
        "misfit": lambda: model.solve(start + 1e-3 * next(shifts)).misfit,
        "ours": lambda: model.solve(start + 1e-3 * next(shifts)).gradient(),
        **{solver: partial(theirs, taped) for solver, taped in tapes.items()},
    }
    seconds = fastest(works, 40 if dimension == 2 else 4)
    ours, misfit, case = seconds["ours"], seconds["misfit"], f"misfit and gradient at a new model, {label}"
    return [
        faster_than(case, "dolfinx-adjoint", ours, seconds, 1.7),
        Row(case, f"{ours / misfit:.2f} × the time of the misfit alone", "≤ 1.3 ×", ours <= 1.3 * misfit),
    ]


def _sensors() -> Row:
    model = our_model(3, 40, 1)
    flux = -ufl.exp(model.unknowns["m"].symbol) * model.equation.field.dx(2)
    seconds, _ = timed(lambda: fa.PointData(flux, sensors(3, 10_000)).terms.jacobian(model.field))
    return Row(
        "locating 10,000 flux sensors and making their rows, 40³", f"{seconds:.2f} s", "about 1 s", seconds < 1.5
    )


def run() -> list[Row]:
    return [*_compare("256²", 2, 256), *_compare("40³", 3, 40), _sensors()]
