import numpy as np
import pytest
from cases import close, function

import fem_adjoint as fa
from fem_adjoint.unknowns.vector import Unknowns

pytestmark = pytest.mark.parallel(three=True)


def whole(unknown, attribute):
    return unknown.gather(getattr(unknown, attribute).T).T


def test_nodes_cells_and_blocks_of_a_box_run_x_fastest():
    mesh = fa.Domain.box([[0, 4], [0, 2]], [4, 2], "quadrilateral").mesh
    nodes, cells = (function(mesh, element, lambda x: x[0] + 10 * x[1]) for element in (("Lagrange", 1), ("DG", 0)))
    unknowns = Unknowns(mesh, {"nodes": nodes, "cells": cells, "blocks": fa.blocks(mesh, [2, 2], [1, 2, 3, 4])})
    places = {
        "nodes": [[x, y] for y in range(3) for x in range(5)],
        "cells": [[x + 0.5, y + 0.5] for y in range(2) for x in range(4)],
        "blocks": [[1, 0.5], [3, 0.5], [1, 1.5], [3, 1.5]],
    }
    for name, expected in places.items():
        close(whole(unknowns[name], "coordinates"), expected, 1e-14)
        assert whole(unknowns[name], "volumes").sum() == pytest.approx(8)
    for name in ("nodes", "cells"):
        close(whole(unknowns[name], "values"), np.dot(places[name], [1, 10]), 1e-14)
    close(fa.evaluate(unknowns["blocks"].symbol, places["blocks"]), [1, 2, 3, 4], 0)


def test_the_density_of_a_kernel_does_not_depend_on_the_size_of_the_cells():
    from dolfinx import fem

    for cells in (8, 32):
        domain = fa.Domain.box([[0, 1]], cells)
        space, source = (
            fem.functionspace(domain.mesh, ("Lagrange", 1)),
            function(domain.mesh, ("DG", 0), lambda x: x[0]),
        )
        equation = fa.Diffusion(space, source=source, bcs=[fa.Value(space, domain.facets("all"), 0.0)])
        model = fa.Model(equation, {"f": source}, [fa.PointData(equation.field, [0.25])])
        x = whole(model.unknowns["f"], "coordinates")[:, 0]
        green = np.minimum(x, 0.25) * (1 - np.maximum(x, 0.25))
        close(model.unknowns.gather(model.solve().kernel_density())[0], green, 1e-12)
