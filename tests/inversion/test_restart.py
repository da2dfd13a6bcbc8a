import json
import os
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
from cases import close
from conftest import LAUNCH_ENVIRONMENT, python_command
from inversion.models import MATERN, METHODS, alone, plate, shared_plate

import fem_adjoint as fa

# Saved by version 0.1.0 after two iterations of ``stored_inversion``. Never write it again.
STORED = Path(__file__).with_name("restart_format_1.bin")

PROBLEM = """
mesh = { box = [[0, 1], [0, 1]], cells = [6, 6] }
equation = { type = "diffusion", conductivity = "exp(m)", source = 5 }
boundary.all.value = 0
unknowns.m = { start = 0, on = "nodes", sigma = 1, correlation_length = 0.4, bounds = [-1, 1] }
data = [{ kind = "value", at = [[0.3, 0.3], [0.7, 0.4], [0.5, 0.8]], values = [0.4, 0.2, 0.3], sigma = 0.01 }]
"""
# The command, which waits in its third iteration for the signal.
WAITING = """
import logging, sys, time
from fem_adjoint.cli import main

def wait(record):
    if record.getMessage().startswith("iteration   3"):
        print("waiting", flush=True)
        time.sleep(300)
    return True

logging.getLogger("fem_adjoint").addFilter(wait)
sys.exit(main())
"""


@pytest.mark.parametrize(("stop", "before", "after"), [(signal.SIGKILL, 1, 2), (signal.SIGTERM, 2, 1)])
def test_a_killed_command_resumes_on_other_ranks_to_the_same_answer(stop, before, after, tmp_path, run_command):
    path, out = tmp_path / "problem.toml", tmp_path / "out"
    path.write_text(PROBLEM)
    problem = fa.load(path)
    whole = fa.invert(problem.model, problem.priors)
    arguments = ["invert", path, "--out", out, "--no-report"]
    command = python_command("-c", WAITING, *arguments, ranks=before)
    with subprocess.Popen(
        command, env=LAUNCH_ENVIRONMENT, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True
    ) as child:
        assert "waiting\n" in child.stdout
        child.send_signal(stop)
        child.communicate(timeout=60)
    assert not (out / "summary.json").exists()

    resumed = run_command(*arguments, "--resume", ranks=after)
    assert resumed.returncode == 0, resumed.stderr
    assert "resuming after iteration 2" in resumed.stdout and "iteration   2" not in resumed.stdout
    summary, m = json.loads((out / "summary.json").read_text()), fa.read_results(out).unknowns["m"]
    assert summary["iterations"] == whole.iterations and summary["cost"] == pytest.approx(whole.cost, rel=1e-10)
    close([m["value"], m["std"]], problem.model.unknowns.gather(np.array([whole.m, whole.std()])), 1e-8)
    if after == 1:
        refused = run_command(*arguments, "--resume", "--set", "equation.source=6")
        assert refused.returncode == 2 and "the problem has changed" in refused.stderr


@pytest.mark.parametrize(
    ("method", "target"),
    [*((method, None) for method in METHODS), pytest.param(METHODS[0], 1.0, marks=pytest.mark.parallel(three=True))],
)
def test_a_file_from_many_ranks_resumes_on_one(method, target, shared_tmp, tmp_path):
    options, model = {"method": method, "target_chi2": target}, shared_plate(4, sigma=1e-2)
    whole = fa.invert(model, MATERN, **options)
    assert not fa.invert(model, MATERN, **options, max_iterations=1, restart=shared_tmp / "state").converged
    copy, single = shutil.copy(shared_tmp / "state", tmp_path / "copy"), plate(4, sigma=1e-2, ranks=alone())
    resumed = fa.invert(single, MATERN, **options, restart=copy, resume=True)
    assert resumed.converged and resumed.history[:2] == [pytest.approx(entry) for entry in whole.history[:2]]
    # L-BFGS builds its memory anew, so it takes another path.
    close(single.unknowns.gather(resumed.m), model.unknowns.gather(whole.m), 1e-3 if method == "lbfgs" else 1e-5)
    again = fa.invert(single, MATERN, **options, restart=copy, resume=True)
    assert again.converged and again.iterations == resumed.iterations


def stored_inversion(**options):
    priors = {"m": [fa.Matern(1.0, 0.4), fa.Bounds(-1.0, 1.0)]}
    return fa.invert(shared_plate(4, sigma=1e-2), priors, huber=2.0, target_chi2=1.0, fingerprint="stored", **options)


@pytest.mark.parallel
def test_a_file_of_format_1_still_resumes(shared_tmp):
    path = shared_tmp / "state"
    if shared_plate(4, sigma=1e-2).comm.rank == 0:
        shutil.copy(STORED, path)
    history = json.loads(STORED.read_bytes().split(b"\n")[0])["state"]["history"]
    resumed = stored_inversion(restart=path, resume=True)
    assert resumed.converged and len(history) == 3 and resumed.history[:3] == history
    assert resumed.cost == pytest.approx(stored_inversion().cost, rel=0.02)


@pytest.fixture
def saved(tmp_path):
    fa.invert(shared_plate(4), MATERN, max_iterations=1, restart=tmp_path / "state")
    return tmp_path / "state"


def test_a_changed_problem_is_refused_and_the_file_kept(saved):
    model, before = shared_plate(4), saved.read_bytes()
    (data,) = model.observations
    one_more = data.values + 1e-6 * (np.arange(12) == 3)

    def observing(points=data.coordinates, values=data.values, sigma=data.sigma):
        return model.with_observations([fa.PointData(model.equation.field, points, values, sigma)])

    for other, priors, options, what in [
        (observing(values=one_more), MATERN, {}, "the data"),
        (observing(points=0.99 * data.coordinates), MATERN, {}, "the equation or the observations"),
        (model, {"m": fa.Matern(1.0, 0.5)}, {}, "correlation_length in prior 1 of 'm'"),
        (model, {"m": [MATERN["m"], fa.Bounds(-5.0)]}, {}, "low in prior 2"),
        (model, {}, {}, "sigma in prior 1"),
        (model, MATERN, {"huber": 1.0}, "huber"),
        (model, MATERN, {"fingerprint": "other"}, "its description"),
    ]:
        with pytest.raises(fa.InputError, match=f"the problem has changed .*in {what}"):
            fa.invert(other, priors, **options, restart=saved, resume=True)
    assert saved.read_bytes() == before


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:-9], "cut short"),
        (lambda text: text[:-9] + bytes([text[-9] ^ 1]) + text[-8:], "it is damaged"),
        (lambda text: text.replace(b'"weight"', b'"weigth"', 1), "it is damaged"),
        (lambda text: b"", "not a restart file"),
        (lambda text: text.replace(b'"format": 1', b'"format": 2'), "format 2, and this version reads format 1"),
    ],
)
def test_a_damaged_file_is_refused(saved, spoil, message):
    saved.write_bytes(spoil(saved.read_bytes()))
    with pytest.raises(fa.InputError, match=message):
        fa.invert(shared_plate(4), MATERN, restart=saved, resume=True)


def test_a_failed_save_leaves_the_last_file_whole(saved, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(fa.SolveError, match="cannot write the restart file .* No space left"):
        fa.invert(shared_plate(4), MATERN, restart=saved, resume=True)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_with_no_file_resuming_starts_afresh(tmp_path, caplog):
    assert fa.invert(shared_plate(4), MATERN, restart=tmp_path / "new" / "state", resume=True).converged
    assert "starts from the beginning" in caplog.text
