"""Heat flow and temperature in a crust whose conductivity falls as it warms."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import fem_adjoint as fa

domain = fa.Domain.box([[0, 60e3], [0, 30e3]], [16, 12])  # metres, with y down
mesh = domain.mesh
V = fem.functionspace(mesh, ("Lagrange", 2))
softening = fem.Constant(mesh, 1.5e-3)  # per kelvin
heat = fa.blocks(mesh, [3, 1], [0.6e-6, 1.8e-6, 1.0e-6], "heat")  # W/m3

T, v = fem.Function(V, name="T"), ufl.TestFunction(V)
conductivity = 3.0 / (1 + softening * T)
residual = (conductivity * ufl.dot(ufl.grad(T), ufl.grad(v)) - heat * v) * domain.dx() - 0.03 * v * domain.ds("ymax")
equation = fa.NonlinearEquation(residual, T, bcs=[fa.Value(V, domain.facets("ymin"), 0.0)])

sites = [[x, 0.0] for x in np.linspace(2e3, 58e3, 12)]
xenoliths = [[x, 24e3] for x in (11e3, 29e3, 47e3)]


def data(heat_flow=None, temperature=None):
    return [
        fa.PointData(conductivity * T.dx(1), sites, heat_flow, sigma=1e-3, name="heat flow"),
        fa.PointData(T, xenoliths, temperature, sigma=10.0, name="temperature"),
    ]


# Synthetic data from the model above, then a start that is well away from it.
truth = fa.Model(equation, {"softening": softening, "heat": heat}, data())
true_m = truth.unknowns.gather(truth.unknowns.values)
noisy = truth.solve().predicted + np.random.default_rng(0).normal(0, truth.data.sigma)
model = truth.with_observations(data(noisy[:12], noisy[12:]))
softening.value = 0.5e-3
heat.assign(1e-6)

verdict = fa.check(model)
posterior = fa.invert(model, {"softening": fa.Gaussian(2e-3), "heat": fa.Gaussian(1e-6)})
found, std = (model.unknowns.gather(each) for each in (posterior.m, posterior.std()))
if MPI.COMM_WORLD.rank == 0:
    print(verdict, posterior, sep="\n")
    for name, true, value, spread in zip(["softening", "west", "middle", "east"], true_m, found, std, strict=True):
        print(f"{name:10} true {true:.3g}, found {value:.3g} +- {spread:.2g}")
