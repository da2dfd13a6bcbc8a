"""Waveform inversion of synthetic shots over the Marmousi2 model, from its smoothed version, low frequencies first."""

import argparse
import json
import logging
from functools import lru_cache
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy import ndimage

import fem_adjoint as fa

# Kilometres and seconds, with y down.
WIDTH, DEPTH, SPACING, SEA_FLOOR = 17.0, 3.5, 0.02, 0.42
SLOWEST, FASTEST, END = 1.45, 4.8, 5.5
# For each stage: the frequency times the cell, the degree, and the step as a share of the least time to cross a cell.
# Each step is stable for any speeds within the bounds.
QUICK = (0.15, 2, 0.28), (0.23, 2, 0.28), (0.33, 2, 0.28)
# These steps end at the samples, which then need no interpolation.
RESOLVED = (0.15, 2, 1.92 / 8), (0.21, 3, 1.92 / 14), (0.28, 3, 1.92 / 24)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", type=Path, default=Path(__file__).parent, help="the folder of the .bin files")
parser.add_argument("--out", type=Path, default=Path("out/marmousi"))
parser.add_argument("--cell", type=float, default=0.1, help="in km; the frequencies rise as it falls")
parser.add_argument("--shots", type=int, default=12)
parser.add_argument("--iterations", type=int, default=20, help="at each of three frequencies")
parser.add_argument("--resolved", action="store_true", help="keep the numerical error under the noise")
parser.add_argument("--accuracy", action="store_true", help="estimate each stage's numerical error, at the true model")
options = parser.parse_args()
world = MPI.COMM_WORLD
logging.basicConfig(format="%(message)s", level=logging.ERROR if world.rank else logging.INFO)

if not options.resolved:
    logging.info("this mesh is too coarse for field data, and serves as the data are made on it; see --resolved")

ranks = fa.split_ranks(world.size)  # Each rank has the whole mesh, and its share of the shots.
cells = [round(WIDTH / options.cell), round(DEPTH / options.cell)]
domain = fa.Domain.box([[0, WIDTH], [0, DEPTH]], cells, "quadrilateral", ranks.mesh)
mesh = domain.mesh
speed = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)), name="speed")
nodes = speed.function_space.tabulate_dof_coordinates()[:, :2]


def read_slowness(name):
    path = options.data / name
    return 1e3 / np.fromfile(path, "<f4").reshape(851, 176).astype(float) if path.is_file() else None


def at_vertices(slowness):
    """The speed from the mean slowness over a cell's width."""
    averaged = ndimage.uniform_filter(slowness, round(options.cell / SPACING) // 2 * 2 + 1, mode="nearest")
    return np.clip(1 / ndimage.map_coordinates(averaged, nodes.T / SPACING, order=1, mode="nearest"), SLOWEST, FASTEST)


if (sharp := read_slowness("marmousi_vp_20m_176x851.bin")) is None:
    parser.error(f"there is no marmousi_vp_20m_176x851.bin in {options.data}; README.md says where to get it")
if (smooth := read_slowness("marmousi_vp_smooth_20m_176x851.bin")) is None:
    smooth = ndimage.gaussian_filter(sharp, 0.3 / SPACING, mode="nearest")
true, start = at_vertices(sharp), at_vertices(smooth)
in_water = nodes[:, 1] < SEA_FLOOR
start[in_water] = true[in_water]

t, frequency = fem.Constant(mesh, 0.0), fem.Constant(mesh, 1.0)
shots = np.column_stack([WIDTH * (np.arange(options.shots) + 0.5) / options.shots, np.full(options.shots, 0.05)])
line, times = np.arange(options.cell, WIDTH, 2 * options.cell), np.arange(0, END, 0.4 * options.cell)
# The field of a point source is singular, so no mesh gets it right within a few cells.
nearest, noise = (5 * options.cell, 0.1) if options.resolved else (0.0, 0.005)
shot, station = np.nonzero(np.abs(line - shots[:, :1]) >= nearest)
stations = np.column_stack([line[station], np.full(len(station), 0.05)])


def traces(wave, values=None, sigma=1.0):
    return [fa.TraceData(wave.field, stations, times, values, sigma, source=shot)]


@lru_cache(maxsize=1)
def survey_of(degree, step):
    wave = fa.Wave(
        fem.functionspace(mesh, ("Lagrange", degree)),
        t,
        END,
        step=step * min(WIDTH / cells[0], DEPTH / cells[1]) / FASTEST,
        density=1 / speed**2,
        bcs=[fa.Absorbing(domain.ds())],
        sources=fa.PointSources(mesh, shots, fa.ricker(t - 1.1 / frequency, frequency), separate=True),
    )
    return fa.Model(wave, [speed], traces(wave), ranks)


def model_error(m):
    return float(np.sqrt(np.mean((m - true)[~in_water] ** 2)))


# L-BFGS starts from the prior's covariance, so a sigma that grows with depth makes up for the waves' spreading.
spread = np.where(in_water, 1e-4, 0.1 + 0.25 * nodes[:, 1])
priors = {"speed": [fa.Gaussian(spread, start), fa.Bounds(SLOWEST, FASTEST)]}


def invert_stage(m, survey, seed):
    clean = survey.solve(true).predicted
    sigma = noise * np.sqrt(np.mean(clean**2))
    model = survey.with_observations(traces(survey.equation, np.random.default_rng(seed).normal(clean, sigma), sigma))
    stage = {"frequency": float(frequency.value), "chi2_of_start": model.solve(start).misfit / model.data.size}
    if options.accuracy:
        stage["numerical_error"] = fa.accuracy(model, true).by_set()["traces"]
    model.unknowns.assign(m)
    posterior = fa.invert(model, priors, method="lbfgs", max_iterations=options.iterations)
    return posterior.m, stage | {"chi2": posterior.solution.misfit / model.data.size, "error": model_error(posterior.m)}


m, stages = start, []
for cycles, degree, step in RESOLVED if options.resolved else QUICK:
    frequency.value = cycles / options.cell
    m, stage = invert_stage(m, survey_of(degree, step), len(stages))
    stages.append(stage)
    logging.info("%(frequency).2f Hz: chi2 from %(chi2_of_start).4g to %(chi2).4g; error %(error).4f km/s", stage)

fall = stage["chi2_of_start"] / stage["chi2"]
summary = {"misfit_fall": fall, "error_of_start": model_error(start), "error": model_error(m)}
if world.rank == 0:
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "summary.json").write_text(json.dumps({"format": 1, **summary, "stages": stages}, indent=2))
    print(
        "The misfit fell {misfit_fall:.1f}-fold, and the error from {error_of_start:.3f} to {error:.3f} km/s.".format(
            **summary
        )
    )
    true_speed = fem.Function(speed.function_space)
    true_speed.x.array[:] = true
    for name, values in (("true", true), ("start", start), ("found", m)):
        speed.x.array[:] = values
        figure = fa.plot.field(speed, "speed (km/s)", sensors=shots, truth=None if name == "true" else true_speed)
        for axes in (each for each in figure.axes if each.images):
            axes.set(ylim=(DEPTH, 0), xlabel="x (km)", ylabel="depth (km)")
            axes.images[0].set_clim(SLOWEST, FASTEST)
        figure.savefig(options.out / f"{name}.png", dpi=150)
