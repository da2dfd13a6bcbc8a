import numpy as np
import pytest
from conftest import ROOT

import fem_adjoint as fa
from fem_adjoint.files.outcome import Outcome
from fem_adjoint.report.page import render


def test_kernels_sum_to_the_travel_time_and_only_that_of_strain_is_lopsided():
    problem = fa.load(ROOT / "problems/wave_kernel/problem.toml", ["mesh.cells=[75,44]"])
    solution = problem.model.solve()
    displacement, strain = problem.model.unknowns.gather(solution.kernel()).reshape(2, 45, 76)
    # A uniform rise in speed of 1 % takes 1 % off the 30 s.
    assert [displacement.sum(), strain.sum()] == pytest.approx([-30, -30], rel=0.02)
    assert np.abs(displacement - displacement[::-1]).max() < 1e-9 * np.abs(displacement).max()
    assert np.abs(strain - strain[::-1]).max() > 0.3 * np.abs(strain).max()
    page = render(Outcome(problem, "kernel", solution))
    assert "u at t = 22" in page and page.count("∂d/∂log_speed") >= 2
