"""On this plate u = q x exp(-m) for a uniform m."""

import csv
import json
import shutil
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
from cases import close

import fem_adjoint as fa

PLATE = Path(__file__).with_name("plate.toml")
PREDICTED = np.array([3, 6, 1, 3])


@pytest.fixture(scope="module")
def out(run_command, tmp_path_factory):
    folder = tmp_path_factory.mktemp("kernel")
    result = run_command("kernel", PLATE, "--out", folder, "--no-report", "--quiet")
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")
    return folder


def test_the_summary(out):
    summary = json.loads((out / "summary.json").read_text())
    expected = {"format": 1, "misfit": pytest.approx(1), "n_data": 4, "n_observed": 3, "n_unknowns": 16, "ranks": 1}
    assert {key: summary[key] for key in expected} == expected
    assert summary["versions"]["fem_adjoint"] == fa.__version__ and summary["timings"]["kernel"] > 0
    assert {each.name for each in out.iterdir()} == {
        "summary.json",
        "predicted.csv",
        "results.h5",
        "fields.xdmf",
        "fields.h5",
    }


def test_the_table_keeps_order_precision_and_text(out):
    with (out / "predicted.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["set"] for row in rows] == ['\'=SUM(A1), "deep"'] * 3 + ["average"]
    assert (rows[2]["x"], rows[0]["observed"], rows[3]["observed"]) == ("0.3333333333333333", "2.5", "")
    assert [float(row["predicted"]) for row in rows] == fa.read_results(out).data["predicted"].tolist()


def assert_the_plates_results(results):
    m, q = results.unknowns["m"], results.unknowns["q"]
    close(results.data["predicted"], PREDICTED, 1e-13)
    assert results.data["set"].tolist() == ['=SUM(A1), "deep"'] * 3 + ["average"]
    close(m["coordinates"], [[x / 2, y / 2] for y in range(3) for x in range(5)], 1e-14)
    close(m["kernel"].sum(axis=1), -PREDICTED, 1e-12)
    close(q["kernel"][:, 0], PREDICTED / 3, 1e-12)
    close(m["gradient"], 4 * m["kernel"][0], 1e-12)
    assert (m["volume"].sum(), q["value"].tolist(), m["kind"]) == (pytest.approx(2), [3], "nodes")


def test_the_arrays(out):
    assert_the_plates_results(fa.read_results(out))
    with h5py.File(out / "results.h5") as file:
        shapes = {name: each.shape for name, each in file["unknowns/m"].items()}
    assert shapes == {"value": (15,), "volume": (15,), "gradient": (15,), "coordinates": (15, 2), "kernel": (4, 15)}


def test_stored_results_of_format_1_open_whole():
    assert_the_plates_results(fa.read_results(Path(__file__).with_name("format_1")))


def test_results_of_a_later_format_or_none_are_named(out, tmp_path):
    with pytest.raises(fa.InputError, match="holds no whole results"):
        fa.read_results(tmp_path)
    (tmp_path / "summary.json").write_text('{"format": 2}')
    with pytest.raises(fa.InputError, match="have format 2"):
        fa.read_results(tmp_path)


def test_the_fields_open_as_one_grid(out):
    grid = meshio.read(out / "fields.xdmf")
    assert set(grid.point_data) == {"u", "m", "m gradient density"}
    close(grid.point_data["u"], 3 * grid.points[:, 0], 1e-13)
    edges = np.diff(grid.points[grid.cells_dict["triangle"]], axis=1)
    close(np.abs(np.cross(edges[:, 0], edges[:, 1])[:, 2]), np.full(16, 0.25), 1e-14)


@pytest.mark.parametrize(("ranks", "groups"), [(2, 2), (3, 1)])
def test_any_ranks_and_groups_write_the_same_files(run_command, out, tmp_path, ranks, groups):
    result = run_command(
        "kernel", "--set", f"solver.groups={groups}", PLATE, "--out", tmp_path, "--no-report", ranks=ranks
    )
    assert result.returncode == 0 and result.stdout.count("misfit E = 1") == 1, result.stderr
    for name in ("results.h5", "fields.h5"):
        with h5py.File(out / name) as alone, h5py.File(tmp_path / name) as together:
            alone.visititems(
                lambda key, each: (
                    np.testing.assert_allclose(together[key], each, atol=1e-12)
                    if isinstance(each, h5py.Dataset)
                    else None
                )
            )


def test_a_new_run_leaves_none_of_the_old_files(run_command, out, tmp_path):
    shutil.copytree(out, tmp_path, dirs_exist_ok=True)
    (tmp_path / "report.html").write_text("old")
    assert run_command("predict", PLATE, "--out", tmp_path, "--no-report").returncode == 0
    assert not (tmp_path / "report.html").exists() and "kernel" not in fa.read_results(tmp_path).unknowns["m"]


def test_check_reports_each_figure(run_command, tmp_path):
    result = run_command("check", PLATE, "--out", tmp_path)
    summary = fa.read_results(tmp_path).summary
    assert result.returncode == 0 and summary["passed"] and summary["pyadjoint"], result.stderr
    assert summary["checks"]["pyadjoint: gradient by m"]["value"] < 1e-9
    assert "A &lt;b&gt;plate" in (tmp_path / "report.html").read_text()


def test_a_solve_that_fails_exits_with_1_and_its_reason(run_command, tmp_path):
    options = "-pc_type", "none", "-ksp_max_it", "1"
    result = run_command("predict", PLATE, "--out", tmp_path / "new", "--", *options, ranks=2)
    assert result.returncode == 1 and result.stderr.count("did not converge: DIVERGED") == 1
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize("ranks", [1, 2])
def test_bad_input_exits_with_2_and_one_message(run_command, tmp_path, ranks):
    result = run_command("predict", PLATE, "--out", tmp_path, "--set", "data.0.at.1=[2, 3]", ranks=ranks)
    assert result.returncode == 2 and "Traceback" not in result.stderr
    assert (
        result.stderr.count(f"fem-adjoint: {PLATE}: data.0: point 1 (counted from 0) of at at (2, 3) is outside") == 1
    )


def test_a_kernel_that_the_disk_cannot_hold_is_refused_before_any_solve(run_python, tmp_path):
    small_disk = "import shutil, types; shutil.disk_usage = lambda _: types.SimpleNamespace(free=100)"
    main = "import sys; from fem_adjoint.cli import main; sys.exit(main())"
    result = run_python("-c", f"{small_disk}; {main}", "kernel", PLATE, "--out", tmp_path)
    assert result.returncode == 2 and "misfit" not in result.stdout
    assert "4 data by 16 unknowns is too large" in result.stderr and "gradient and invert" in result.stderr


@pytest.mark.parametrize("words", [["--help"], ["kernel", PLATE, "--set", "equation.conductivty=1"]])
def test_help_and_a_mistake_load_nothing_heavy(run_python, words):
    result = run_python("-X", "importtime", "-m", "fem_adjoint", *words)
    assert "predict" in result.stdout or (result.returncode == 2 and "did you mean 'conductivity'" in result.stderr)
    assert not [name for name in ("dolfinx", "numpy", "mpi4py", "petsc4py") if f" {name}\n" in result.stderr]


def test_bad_candidates_are_named_before_the_inversion(run_command, tmp_path):
    result = run_command("invert", PLATE, "--out", tmp_path, "--set", 'candidates=[{ kind = "field", values = 1 }]')
    assert result.returncode == 2 and "candidates: need rows" in result.stderr and "iteration" not in result.stdout
