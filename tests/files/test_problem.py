import json
import shutil
import tomllib
from pathlib import Path

import jsonschema
import pytest

from fem_adjoint.errors import InputError
from fem_adjoint.files import limits
from fem_adjoint.files.problem import read_problem
from fem_adjoint.files.schema import SCHEMA_PATH, problem_schema

ROOT = Path(__file__).parents[2]
TEXT = """\
title = "Côte"
[mesh]
box = [[0, 1], [0, 2]]
cells = [4, 4]
[equation]
type = "diffusion"
conductivity = "k"
[boundary]
xmin = { value = 0 }
[unknowns]
k = { start = 3, sigma = 1 }
[[data]]
name = "wells"
kind = "value"
file = 'logs/wells.csv'
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "a" / "logs").mkdir(parents=True)
    (tmp_path / "a" / "logs" / "wells.csv").write_text("x,y\n0,0\n")
    (tmp_path / "a" / "problem.toml").write_text(TEXT, encoding="utf-8")
    return tmp_path / "a" / "problem.toml"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_file_from_a_windows_editor_loads(path, encoding):
    expected = read_problem(path).settings
    path.write_bytes(TEXT.replace("\n", "\r\n").replace("logs/", "logs\\").encode(encoding))
    assert read_problem(path).settings == expected


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("equation.conductivty=2", "equation.conductivty: unknown key; did you mean 'conductivity'"),
        ("equation.type=difusion", "did you mean 'diffusion'"),
        ("equation.source=2*kk", "uses 'kk'.*did you mean 'k'"),
        ("equation.source=z", "mesh has only x, y"),
        ("equation.source=t", r"has no \[time\]"),
        ("equation.source=nan", "finite"),
        ("equation.conductivity=0", "equation.conductivity: must be positive"),
        ("equation.conductivity=1", "unknowns.k: appears in no formula"),
        ("equation.velocity=[1]", "has 1 entries, but the mesh has 2"),
        ("unknowns.k.bounds=[4,5]", "outside its bounds"),
        ("unknowns.k.start=k", "cannot depend on an unknown"),
        ("unknowns.k.correlation_length=1", "needs an unknown on cells"),
        ("unknowns.x={start=1}", "already use this name"),
        ("boundary.xmin.inflow=1", "not value and inflow"),
        ("boundary.xmax.ambient=1", "needs 'transfer'"),
        ("mesh.cells=[4]", "1 entries for a box of 2"),
        ("mesh.cells=[4,4.5]", "mesh.cells.1: expected a whole number"),
        ("mesh.box=[[1,0],[0,1]]", "from low to high"),
        ("data.wells.kind=flux", "data.0.direction: is missing"),
        ("data.0.sigma=0", "data.0.sigma: must be positive"),
        ("data.0.file=none.csv", "there is no file"),
        ("data.0.at=[[0,0]]", "not at and file"),
        ("data.3.sigma=1", "list of 1"),
        ("solver.method=fast", "choose from: auto, direct, multigrid"),
        ("mesh.cells=[100000,100000]", "limit is 2,000,000,000"),
        ("unknowns.k.blocks=[10000,10000]", "limit is 10,000,000"),
        ("equation.degree=100", "limit of 12"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_cause(path, override, message):
    with pytest.raises(InputError, match=f"problem.toml: .*{message}"):
        read_problem(path, [override])


@pytest.mark.parametrize(
    ("right", "wrong", "hint"),
    [
        ('"k"', "k", "line 7.*need quotes"),
        ('"k"', "“k”", "straight quotes"),
        ('"k"', "2,5", "decimals take a point"),
        ("'logs/wells.csv'", r'"logs\wells.csv"', "write paths with /"),
        ("'logs/wells.csv'", r'"logs\new.csv"', "write the path with /"),
        ("[[data]]", "[data]", "double brackets"),
        ("[equation]", "[equations]", "did you mean 'equation'"),
        pytest.param("[4, 4]", "[" * 5000, "not valid TOML", id="deep"),
    ],
)
def test_a_slip_in_toml_gets_a_hint(path, right, wrong, hint):
    path.write_text(TEXT.replace(right, wrong), encoding="utf-8")
    with pytest.raises(InputError, match=hint):
        read_problem(path)


def test_the_files_size_is_limited(path, monkeypatch):
    monkeypatch.setattr(limits, "PROBLEM_BYTES", 100)
    with pytest.raises(InputError, match="larger than the limit"):
        read_problem(path)


def test_overrides_set_add_and_remove(path):
    overrides = ["equation.source=k * x", "unknowns.k.sigma=", "data.1={kind='average'}", "data.wells.sigma=2"]
    settings = read_problem(path, overrides).settings
    assert settings["equation"]["source"] == "k * x"
    assert settings["unknowns"] == {"k": {"start": 3}}
    assert [(entry["kind"], entry.get("sigma")) for entry in settings["data"]] == [("value", 2), ("average", None)]


def test_the_fingerprint_follows_content_not_place(path):
    moved = shutil.copytree(path.parent, path.parent.with_name("b")) / path.name
    original = read_problem(path).fingerprint
    assert read_problem(moved, ["title=Other", "invert.max_iterations=3"]).fingerprint == original
    assert read_problem(moved, ["unknowns.k.sigma=2"]).fingerprint != original
    (moved.parent / "logs" / "wells.csv").write_text("x,y\n0,1\n")
    assert read_problem(moved).fingerprint != original


def test_a_mistake_is_named_without_loading_the_numerical_stack(run_python, path):
    code = "import sys; from fem_adjoint.files.problem import *; read_problem(sys.argv[1]); print(*sys.modules)"
    loaded = set(run_python("-c", code, path).stdout.split())
    assert "tomllib" in loaded and not loaded & {"dolfinx", "petsc4py", "scipy"}


def test_the_shipped_schema_matches_the_declarations():
    assert json.loads(SCHEMA_PATH.read_text()) == problem_schema(), "run: python -m fem_adjoint.files.schema"


def test_the_schema_accepts_every_problem_and_refuses_mistakes():
    schema = problem_schema()
    jsonschema.Draft202012Validator.check_schema(schema)
    validator = jsonschema.Draft202012Validator(schema)
    problems = sorted(ROOT.glob("problems/*/*.toml"))
    assert problems
    assert [path for path in problems if not validator.is_valid(tomllib.loads(path.read_text("utf-8")))] == []
    assert validator.is_valid(tomllib.loads(TEXT))
    for right, wrong in [("conductivity", "conductivty"), ("[4, 4]", '"4"'), ('"value"', '"flux"')]:
        assert not validator.is_valid(tomllib.loads(TEXT.replace(right, wrong)))
