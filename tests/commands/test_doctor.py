"""Each fault is made for real, in a process of its own, by a module or a program that hides the true one."""

import os
import sys
from pathlib import Path

import pytest

PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


@pytest.fixture
def doctor(run_command, tmp_path):
    def run(modules=(), **environment):
        for name, text in dict(modules).items():
            (tmp_path / f"{name}.py").write_text(text)
        search = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
        result = run_command("doctor", env={"PYTHONPATH": search, "PATH": f"{tmp_path}:{PATH}", **environment})
        assert "Traceback" not in result.stderr
        return result.returncode, " ".join(result.stdout.split())

    return run


def absent(*names):
    return {name: f"raise ModuleNotFoundError(\"No module named '{name}'\")" for name in names}


def test_a_sound_stack(doctor):
    status, said = doctor()
    assert status == 0 and "Cure" not in said
    assert "runs a job of 2 ranks" in said and "ok DOLFINx 0.11" in said and "ok forms" in said
    assert "ok Cholesky multifrontal" in said


def test_under_mpiexec_one_rank_speaks(run_command):
    result = run_command("doctor", ranks=2)
    assert result.returncode == 0 and result.stdout.count("this job has 2 rank(s)") == 1


@pytest.mark.parametrize("names", [["dolfinx"], ["mpi4py", "petsc4py", "dolfinx", "ufl", "basix"]])
def test_no_dolfinx(doctor, names):
    status, said = doctor(absent("gmsh", *names))
    assert status == 1 and "load its DOLFINx 0.11 module" in said and "skipped forms" in said
    assert "pip install gmsh" in said


def test_missing_extras_are_warnings(doctor):
    status, said = doctor({"gmsh": "raise OSError('libGLU.so.1: cannot open')", **absent("dolfinx_adjoint")})
    assert status == 0
    assert "libGLU.so.1" in said and "apt-get install libglu1-mesa" in said
    assert "warning pyadjoint" in said and "pip install --no-deps pyadjoint-ad" in said


def test_complex_petsc_no_compiler_and_a_foreign_mpiexec(doctor, tmp_path):
    (tmp_path / "mpiexec").write_text('#!/bin/sh\nshift 2\n"$@"; "$@"\n')
    (tmp_path / "mpiexec").chmod(0o755)
    modules = {
        "dolfinx": "__version__ = '0.11.0'",
        "petsc4py": "import numpy, types\nPETSc = types.SimpleNamespace(ScalarType=numpy.complex128)",
    }
    status, said = doctor(modules, CC="no-such-compiler")
    assert status == 1
    assert "scalars are complex128" in said and "PETSC_DIR" in said
    assert "no C compiler 'no-such-compiler'" in said and "apt-get install gcc" in said
    assert "FAULT mpiexec" in said and "is from another MPI" in said
