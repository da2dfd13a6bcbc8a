"""MINRES iterations for the divergence equation, as the mesh is refined."""

from typing import Any

import ufl

import fem_adjoint as fa
from benchmarks.harness import Row

_CASES: dict[str, tuple[int, list[int], dict[str, Any]]] = {
    "triangles, degree 1": (2, [16, 32, 64, 128], {"degree": 1}),
    "triangles, degree 2": (2, [16, 32, 64], {}),
    "triangles, degree 2, smoothness": (2, [16, 32, 64], {"smoothness": 0.01}),
    "tetrahedra, degree 1": (3, [4, 8, 16], {"degree": 1}),
    "tetrahedra, degree 2": (3, [4, 8, 12], {}),
}


def _iterations(dimension: int, cells: int, options: dict[str, Any]) -> int:
    domain = fa.Domain.box([[0, 1]] * dimension, [cells] * dimension)
    x = ufl.SpatialCoordinate(domain.mesh)
    equation = fa.Divergence(domain.mesh, 1 + 2 * x[0] * x[1], bcs=[fa.Inflow(domain.ds("ymin"), 0.0)], **options)
    model = fa.Model(equation, [], [fa.FieldData(equation.field, [x[0] * x[1]] * dimension)], solver="multigrid")
    model.solve()
    return int(model.solver.iterations)


def run() -> list[Row]:
    rows = []
    for name, (dimension, sizes, options) in _CASES.items():
        counts = [_iterations(dimension, cells, options) for cells in sizes]
        case = f"MINRES iterations, {name}, {' / '.join(map(str, sizes))} cells a side"
        rows.append(Row(case, " / ".join(map(str, counts)), "last ≤ 1.25 × first", counts[-1] <= 1.25 * counts[0]))
    return rows
