"""Write the synthetic data: a known model, solved on a mesh twice as fine as the inversion's, plus seeded noise."""

import tempfile
from pathlib import Path

import numpy as np

import fem_adjoint as fa

HERE = Path(__file__).resolve().parent
GEOMETRY = HERE / "../../meshes/geothermal_survey.geo"
# A lens of poorly conducting rock in the basin, and a granite that produces much heat.
LOG_CONDUCTIVITY = "-0.4 * exp(-((x - 3000)^2 + (y - 3500)^2) / 1800^2 - (z + 700)^2 / 900^2)"
HEAT_PRODUCTION = {"sediments": 1.0, "granite": 7.0, "basement": 1.5}


def main() -> None:
    random = np.random.default_rng(1)

    def sites(count: int) -> np.ndarray:
        line = (np.arange(count) + 0.5) * 10e3 / count
        grid = np.array([(x, y) for y in line for x in line])
        return np.round(grid + random.uniform(-2500, 2500, grid.shape) / count, -1)

    wells = sites(4)
    # For each set, its points and its sigma.
    survey = {
        "temperature": ([(x, y, -depth) for x, y in wells for depth in range(400, 2401, 400)], 0.3),
        "gradient": ([(x, y, -depth) for x, y in wells for depth in (600, 2000)], 1e-3),
        "heat flow": ([(x, y, 0) for x, y in sites(7)], 2e-3),
    }
    overrides = [f"unknowns.log_conductivity.start={LOG_CONDUCTIVITY}", "unknowns.heat_production.start={regions={}}"]
    overrides += [f"unknowns.heat_production.start.regions.{rock}={heat}" for rock, heat in HEAT_PRODUCTION.items()]
    for name, (points, _) in survey.items():
        overrides += [f"data.{name}.file=", f"data.{name}.at={np.array(points).tolist()}"]
    with tempfile.TemporaryDirectory() as folder:
        fine = Path(folder) / "fine.geo"
        fine.write_text(f'size = 375;\nInclude "{GEOMETRY}";\n')
        model = fa.load(HERE / "problem.toml", [*overrides, f"mesh.file={fine}"]).model
    predicted = model.solve().predicted
    for name, (points, sigma) in survey.items():
        values = predicted[model.data.sets[name]] + random.normal(0, sigma, len(points))
        table = np.column_stack([points, values, np.full(len(points), sigma)])
        path = HERE / f"synthetic_{name.replace(' ', '_')}.csv"
        np.savetxt(path, table, "%.5g", ",", header="x,y,z,value,sigma", comments="")


if __name__ == "__main__":
    main()
