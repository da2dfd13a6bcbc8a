"""The kernel of du/dx by a dipole adjoint source, beside differences of the kernels of u at two points."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure

import fem_adjoint as fa

# -u'' + u = m_j on block j, u(0) = u(1) = 0. Degree 6 puts the discretisation error at the level of rounding.
domain = fa.Domain.box([[0, 1]], [16])
V = fem.functionspace(domain.mesh, ("Lagrange", 6))
m = fa.blocks(domain.mesh, [4], 1.0, "m")
equation = fa.Diffusion(V, reaction=1.0, source=m, bcs=[fa.Value(V, domain.facets("all"), 0.0)])
u, sensor, spacings = equation.field, 0.37, np.logspace(-14, -1, 27)

pairs = np.concatenate([sensor + spacings / 2, sensor - spacings / 2])
model = fa.Model(equation, [m], [fa.PointData(ufl.Dx(u, 0), [sensor], name="dipole"), fa.PointData(u, pairs, name="u")])
solution = model.solve()
dipole = model.unknowns.gather(solution.kernel("dipole"))[0]
# Row by row, so that each comes from an adjoint solve of its own.
rows = np.array([model.unknowns.gather(solution.kernel(row))[0] for row in range(1, model.data.size)])
ahead, behind = np.split(rows, 2)
differenced = (ahead - behind) / np.subtract(*np.split(pairs, 2))[:, None]

# The x-derivative of the Green function sinh(min) sinh(1 - max) / sinh(1), integrated over each block.
edges = np.linspace(0, 1, 5)
left, right = np.minimum(edges, sensor), np.maximum(edges, sensor)
exact = np.diff(-np.cosh(1 - sensor) * np.cosh(left) - np.cosh(sensor) * np.cosh(1 - right)) / np.sinh(1)

dipole_error = np.abs(dipole - exact).max() / np.abs(exact).max()
errors = np.abs(differenced - exact).max(axis=1) / np.abs(exact).max()

if MPI.COMM_WORLD.rank == 0:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    axes.loglog(spacings, errors, "o-", label="differenced, G = D G′ (two solves a datum)")
    axes.axhline(dipole_error, color="C3", label="dipole source (one solve)")
    axes.set(xlabel="spacing of the two points", ylabel="relative error of the kernel")
    axes.legend()
    figure.savefig("dipole_vs_differencing.png", dpi=130)
    print(f"dipole: {dipole_error:.1e}; differenced, at best: {errors.min():.1e} at {spacings[errors.argmin()]:.0e}")
    print("wrote dipole_vs_differencing.png")
