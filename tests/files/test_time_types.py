import numpy as np
import pytest
from cases import close
from transient_cases import DELAY, FREQUENCY, IMPEDANCE, SHOT, SPEED, STATION, dalembert, ricker

import fem_adjoint as fa
from fem_adjoint.files.problem import read_problem

WAVE = f"""
[mesh]
box = [[0, 1]]
cells = [40]
[equation]
type = "wave"
degree = 4
density = {{ regions = {{ all = 2 }} }}
stiffness = 8
[boundary]
all = {{ absorbing = true }}
[time]
end = 0.7
step = 1e-3
[constants]
ramp = {{ times = [0, 0.01], values = [0, 1] }}
[[sources]]
name = "west"
at = [{SHOT}]
strength = "wavelet * ramp"
[[sources]]
name = "east"
at = ["place"]
strength = "3 * ricker(t - {DELAY}, {FREQUENCY})"
[unknowns]
wavelet = {{ times = {{ end = 0.4, step = 1e-3 }}, start = "ricker(t - {DELAY}, {FREQUENCY})" }}
place = {{ start = 0.91 }}
[[data]]
kind = "value"
file = "traces.csv"
[[data]]
kind = "derivative"
direction = [1]
at = [[{STATION}]]
times = {{ start = 0.3, end = 0.5, count = 5 }}
source = "west"
[[data]]
kind = "window"
at = [[{STATION}]]
window = [0.3, 0.5]
weight = "t"
source = "west"
[[data]]
kind = "travel_time"
at = [[{STATION}], [0.5]]
window = [[0.1, 0.45], [0.2, 0.55]]
source = "east"
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "traces.csv").write_text(f"x,t,value,source\n{STATION},0.41,1,west\n{STATION},0.25,2,east\n")
    (tmp_path / "problem.toml").write_text(WAVE)
    return tmp_path / "problem.toml"


def test_a_wave_file_with_shots_series_and_every_kind_of_trace(path):
    model = fa.load(path).model
    solution, times = model.solve(), np.linspace(0.3, 0.5, 5)
    east = 3 * dalembert(0.25 + (STATION - SHOT - (0.91 - STATION)) / SPEED)
    assert solution.predicted[:2] == pytest.approx([dalembert(0.41), east], rel=2e-2)
    close(solution.predicted[2:7], -ricker(times - (STATION - SHOT) / SPEED) / (2 * IMPEDANCE * SPEED), 1e-2)
    fine = np.linspace(0.3, 0.5, 2001)
    assert solution.predicted[7] == pytest.approx(np.trapezoid(fine * dalembert(fine), fine), rel=2e-2)
    kernel = solution.kernel([0, 8, 9])
    # The response to the wavelet is a step, and a source further east arrives later in the west.
    assert np.median(kernel[0, 20:150]) == pytest.approx(1e-3 / (2 * IMPEDANCE), rel=2e-2)
    assert kernel[1:, -1] == pytest.approx(1 / SPEED, rel=1e-2)


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("equation.stiffness='1 + t'", "equation.stiffness: .* cannot change in time"),
        ("boundary.all={sponge=0.1}", "boundary.all.sponge: needs absorbing"),
        ("boundary.all={absorbing=true,value=0}", "boundary.all: give one of"),
        ("unknowns.place.start='t'", "unknowns.place.start: uses t"),
        ("unknowns.wavelet.start='x'", "unknowns.wavelet.start: .* formula in t alone"),
        ("unknowns.wavelet.on='cells'", "unknowns.wavelet: give one of"),
        ("time.scheme='crank-nicolson'", "time.scheme"),
    ],
)
def test_bad_keys_are_named(path, override, cause):
    with pytest.raises(fa.InputError, match=cause):
        read_problem(path, [override])


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("equation.damping='ramp'", "damping cannot change in time"),
        ("constants.ramp.values=[1,2,3]", "constants.ramp: .*3 values for 2 times"),
        ("data.2.window=[0.1,0.2,0.3]", r"data.2: window is \[start, end\]"),
        ("time.end=0.45", "the time 0.5 is outside the run"),
    ],
)
def test_bad_problems_are_named(path, override, cause):
    with pytest.raises(fa.InputError, match=cause):
        fa.load(path, [override])
