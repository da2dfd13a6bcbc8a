import json
import runpy

import numpy as np
from conftest import ROOT


def invert(data, out, monkeypatch, *options):
    monkeypatch.setattr("sys.argv", ["run.py", "--data", str(data), "--out", str(out), *options])
    runpy.run_path(str(ROOT / "problems" / "marmousi" / "run.py"))
    assert (out / "found.png").read_bytes().startswith(b"\x89PNG")
    return json.loads((out / "summary.json").read_text())


def test_a_small_marmousi(outside_data, tmp_path, monkeypatch):
    summary = invert(outside_data / "marmousi", tmp_path, monkeypatch, "--cell=0.35", "--shots=4", "--iterations=8")
    assert summary["misfit_fall"] > 5 and summary["error"] < 0.95 * summary["error_of_start"]


def write_lens(folder):
    x, depth = np.meshgrid(0.02 * np.arange(851), 0.02 * np.arange(176), indexing="ij")
    speed = 1500 + 800 * np.maximum(depth - 0.45, 0) + 400 * np.exp(-((x - 8) ** 2) / 2 - 6 * (depth - 1.3) ** 2)
    speed.astype("<f4").tofile(folder / "marmousi_vp_20m_176x851.bin")


def test_a_synthetic_lens_in_place_of_marmousi(tmp_path, monkeypatch):
    write_lens(tmp_path)
    summary = invert(tmp_path, tmp_path, monkeypatch, "--cell=0.5", "--shots=3", "--iterations=4")
    assert summary["misfit_fall"] > 5 and summary["error"] < 0.9 * summary["error_of_start"]


def test_the_resolved_run_keeps_its_numerical_error_under_the_noise(tmp_path, monkeypatch):
    write_lens(tmp_path)
    small = "--cell=0.35", "--shots=2", "--iterations=2", "--accuracy"
    quick, resolved = (invert(tmp_path, tmp_path, monkeypatch, *small, *more) for more in ([], ["--resolved"]))
    assert quick["stages"][-1]["numerical_error"]["rms"] > 1
    assert all(stage["numerical_error"]["max"] < 1 for stage in resolved["stages"])
