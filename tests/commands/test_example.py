import re

import pytest
from conftest import ROOT

from fem_adjoint.commands.example import example
from fem_adjoint.errors import InputError

NAMES = sorted(folder.name for folder in (ROOT / "problems").iterdir() if not folder.name.startswith("_"))


def test_the_list_describes_every_problem(capsys):
    assert example(None, None) == 0
    lines = [line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines()[:-2]]
    assert NAMES and [name for name, _ in lines] == NAMES


@pytest.mark.parametrize("name", NAMES)
def test_a_copy_stands_alone(tmp_path, name):
    assert example(name, tmp_path / "copy") == 0
    programs = [*tmp_path.glob("copy/*.toml"), *tmp_path.glob("copy/*.py")]
    assert programs
    for path in programs:
        assert "../" not in path.read_text() and "parents[" not in path.read_text()
        for mesh in re.findall(r"meshes/(\w+\.\w+)", (ROOT / "problems" / name / path.name).read_text()):
            assert (tmp_path / "copy" / mesh).read_bytes() == (ROOT / "meshes" / mesh).read_bytes()


def test_nothing_is_overwritten(tmp_path):
    (tmp_path / "problem.toml").write_text("mine")
    with pytest.raises(InputError, match="already has problem.toml"):
        example("crustal_geotherm", tmp_path)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("problem.toml", "mine")]


def test_a_misspelt_name_is_corrected():
    with pytest.raises(InputError, match="did you mean crustal_geotherm"):
        example("crustal-geoterm", None)
