"""Adjoint fields are Green functions with their arguments swapped. Advection makes that a real test."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import fem_adjoint as fa

domain = fa.Domain.box([[0, 1], [0, 1]], [24, 24])
V = fem.functionspace(domain.mesh, ("Lagrange", 2))
sources = np.array([[0.21, 0.33], [0.48, 0.71], [0.37, 0.52]])
sensors = np.array([[0.74, 0.62], [0.55, 0.18]])

strength = fa.per_source(domain.mesh, np.ones(len(sources)), "strength")
equation = fa.Diffusion(
    V,
    velocity=[6.0, 2.0],
    bcs=[fa.Value(V, domain.facets("all"), 0.0)],
    sources=fa.PointSources(domain.mesh, sources, strength),
)
model = fa.Model(equation, [strength], [fa.PointData(equation.field, sensors)])
solution = model.solve()

kernel = model.unknowns.gather(solution.kernel())
adjoint_at_sources = np.array([fa.evaluate(solution.adjoint_field(i), sources) for i in range(len(sensors))])

y, z = sources[0], sensors[0]
(k_zy,) = fa.evaluate(solution.green_function(y), z)
(k_yz,) = fa.evaluate(solution.green_function(z), y)
(adjoint_k_yz,) = fa.evaluate(solution.green_function(z, adjoint=True), y)

if MPI.COMM_WORLD.rank == 0:
    print(f"largest |G_ij - lambda_i(xi_j)| = {np.abs(kernel - adjoint_at_sources).max():.1e}")
    print(f"K(z, y)         = {k_zy:.12f}")
    print(f"adjoint K(y, z) = {adjoint_k_yz:.12f}")
    print(f"K(y, z)         = {k_yz:.12f}")
