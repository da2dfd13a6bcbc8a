from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

import fem_adjoint as fa

PROBLEM = Path(__file__).parents[2] / "problems" / "borehole_heat_flow" / "problem.toml"
DEEP = ["mesh.box=[[2000,2500]]", "data.0.where.x={min=2000,max=2500}"]


@pytest.mark.parametrize(("overrides", "low", "high"), [([], 28, 32), (DEEP, 40, 45)])
def test_heat_flow_is_in_the_published_range(outside_data, caplog, overrides, low, high):
    conductivity, temperature = (outside_data / "borehole" / f"OKU_{log}_orig.dat" for log in ("Lamb", "Temp"))
    problem = fa.load(PROBLEM, [f"equation.conductivity.file={conductivity}", f"data.0.file={temperature}", *overrides])
    heat_flow = fa.invert(problem.model, problem.priors).m[1]
    assert low < heat_flow < high
    assert "no value in rows 386, 484, 600" in caplog.text

    # Bullard's method: temperature against thermal resistance is a line whose slope is the heat flow.
    log, data = np.loadtxt(conductivity), problem.model.data
    depth = np.arange(100, 2500, 0.01)
    resistance = cumulative_trapezoid(1 / np.interp(depth, *log[log[:, 1] > 0].T), depth, initial=0)
    slope = np.polyfit(np.interp(data.coordinates[:, 0], depth, resistance), data.observed, 1)[0]
    assert heat_flow == pytest.approx(1000 * slope, rel=2e-3)
