"""Two field surveys, inverted with the same data and errors here and by pyGIMLi 1.6.1.

Each time runs from reading the survey, through meshing, to the model; ours includes compiling any form that is not in
the cache. Ours is one process, and pyGIMLi has a thread for each core. Each code uses its own regularisation.
FEM_ADJOINT_DATA names the folder that holds resistivity/gallery.dat and gallery3d.dat. PYGIMLI_PYTHON names an
interpreter that has pyGIMLi; without it, one is made in build/.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks.harness import ROOT, Row, job

PERCENTILES = [5, 50, 95]


def rival_python() -> Path | None:
    if "PYGIMLI_PYTHON" in os.environ:
        return Path(os.environ["PYGIMLI_PYTHON"]).absolute()
    folder = ROOT / "build" / "pygimli"
    python = folder / "bin" / "python"
    if not python.exists() or subprocess.run([python, "-c", "import pygimli"], capture_output=True).returncode:
        for command in (
            [sys.executable, "-m", "venv", folder],
            [python, "-m", "pip", "install", "-q", "pygimli==1.6.1"],
        ):
            if subprocess.run(command).returncode:
                return None
    return python


def theirs(python: Path, survey: Path, result: Path, *iterations: str) -> dict[str, Any]:
    script = Path(__file__).with_name("rivals") / "gimli.py"
    free = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    done = subprocess.run([python, script, survey, result, *iterations], env=free, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"pyGIMLi failed on {survey.name}:\n{done.stderr[-4000:]}")
    return json.loads(result.read_text())


def ours(name: str, survey: str, rival_result: str) -> dict[str, Any]:
    """Our inversion, and our model at the centres of pyGIMLi's cells."""
    import numpy as np

    import fem_adjoint as fa
    from fem_adjoint.domain.points import Points
    from fem_adjoint.forms.pointwise import PointExpression

    load, invert, start = fa.load, fa.invert, time.perf_counter()
    problem = load(ROOT / "problems" / name / "problem.toml", [f"data.0.file={survey}"])
    posterior = invert(problem.model, problem.priors, target_chi2=problem.spec.settings["invert"]["target_chi2"])
    seconds, model = time.perf_counter() - start, problem.model

    rival, dimension = json.loads(Path(rival_result).read_text()), model.mesh.geometry.dim
    centres, (low, high) = (np.array(rival[key])[:, :dimension] for key in ("centres", "corners"))
    logarithms = PointExpression(model.unknowns.function(posterior.m, "m")).values(Points(model.mesh, centres))
    cells, reference = model.unknowns["m"].coordinates, np.log(rival["resistivity"])
    return {
        "seconds": seconds,
        "chi2": posterior.chi2,
        "cells": model.unknowns.size,
        "inside": int(((cells >= low) & (cells <= high)).all(axis=1).sum()),
        "percentiles": np.percentile(np.exp(logarithms), PERCENTILES).tolist(),
        "their percentiles": np.percentile(rival["resistivity"], PERCENTILES).tolist(),
        "apart": float(np.expm1(np.median(np.abs(logarithms - reference)))),
        "correlation": float(np.corrcoef(logarithms, reference)[0, 1]),
    }


def both(python: Path, name: str, survey: Path, *iterations: str) -> tuple[dict[str, Any], dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder, "result.json")
        rival = theirs(python, survey, result, *iterations)
        return job(ours, name, str(survey), str(result)), rival


def line_rows(own: dict[str, Any], rival: dict[str, Any]) -> list[Row]:
    ours_at, theirs_at = (" / ".join(f"{x:.0f}" for x in own[key]) for key in ("percentiles", "their percentiles"))
    close = all(abs(a / b - 1) <= 0.2 for a, b in zip(own["percentiles"], own["their percentiles"], strict=True))
    return [
        Row(
            "resistivity, gallery.dat (2.5-D), χ²",
            f"{own['chi2']:.2f} in {own['seconds']:.1f} s; pyGIMLi {rival['chi2']:.2f} in {rival['seconds']:.1f} s",
            "0.9 to 1.1",
            0.9 <= own["chi2"] <= 1.1,
        ),
        Row(
            "resistivity, gallery.dat, 5th / 50th / 95th percentile at the centres of pyGIMLi's cells",
            f"{ours_at} Ω m; pyGIMLi {theirs_at}; median difference of a cell {own['apart']:.0%}",
            "within 20 %",
            close,
        ),
    ]


def grid_rows(own: dict[str, Any], rival: dict[str, Any]) -> list[Row]:
    cells, ratio = len(rival["resistivity"]), own["seconds"] / rival["seconds"]
    return [
        Row(
            "resistivity, gallery3d.dat at 2 % error, χ²",
            f"{own['chi2']:.2f}; pyGIMLi {rival['chi2']:.2f}; correlation of ln ρ {own['correlation']:.2f}",
            "≤ 1.5",
            own["chi2"] <= 1.5,
        ),
        Row(
            "resistivity, gallery3d.dat, unknown cells in the region that pyGIMLi inverts for",
            f"{own['inside']:,} ({own['cells']:,} in all); pyGIMLi {cells:,}",
            "at least as many",
            own["inside"] >= cells,
        ),
        Row(
            "resistivity, gallery3d.dat, time against pyGIMLi",
            f"{ratio:.2f} × ({own['seconds']:.0f} s against {rival['seconds']:.0f} s)",
            "≤ 0.5 ×",
            ratio <= 0.5,
        ),
    ]


def run() -> list[Row]:
    folder = Path(os.environ.get("FEM_ADJOINT_DATA", "")).absolute() / "resistivity"
    if not all((folder / name).is_file() for name in ("gallery.dat", "gallery3d.dat")):
        print("skipped: set FEM_ADJOINT_DATA to the folder that holds resistivity/gallery.dat and gallery3d.dat")
        return []
    if (python := rival_python()) is None:
        print("skipped: pyGIMLi could not be installed; set PYGIMLI_PYTHON to an interpreter that has it")
        return []
    rows = line_rows(*both(python, "resistivity_line", folder / "gallery.dat"))
    if not shutil.which("tetgen"):
        print("skipped in 3-D: pyGIMLi needs the program tetgen")
        return rows
    return rows + grid_rows(*both(python, "resistivity_grid", folder / "gallery3d.dat"))
