"""Write stations.csv: 30 synthetic readings of the potential flow under the lid of problem.toml, with noise."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import fem_adjoint as fa


def true_wind(points):
    """The east and north wind, from a scalar equation on a finer mesh, so that it owes nothing to the constraint."""
    domain = fa.Domain.box([[0, 24], [0, 16]], [72, 48], comm=MPI.COMM_SELF)
    space, (x, y) = fem.functionspace(domain.mesh, ("Lagrange", 2)), ufl.SpatialCoordinate(domain.mesh)
    terrain = 0.6 * ufl.exp(-((x - 12) ** 2 + (y - 11.5) ** 2) / 8) + 0.5 * ufl.exp(-((x - 11) ** 2 + (y - 4) ** 2) / 6)
    equation = fa.Diffusion(space, 0.9 - terrain, bcs=[fa.Value(space, domain.facets("all"), 5 * x + y)])
    winds = [fa.PointData(equation.field.dx(axis), points) for axis in range(2)]
    return fa.Model(equation, [], winds).solve().predicted.reshape(2, -1).T


if __name__ == "__main__":
    random = np.random.default_rng(5)
    sites = (np.indices((6, 5)).reshape(2, -1).T + random.uniform(0.1, 0.9, (30, 2))) * [3.5, 2.8] + [1.5, 1]
    rows = np.hstack([sites.round(2), true_wind(sites.round(2)) + random.normal(0, 0.3, (30, 2))])
    np.savetxt(Path(__file__).with_name("stations.csv"), rows, "%.2f", ",", header="x,y,east,north", comments="")
