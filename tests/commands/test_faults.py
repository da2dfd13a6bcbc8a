"""The command, with a fault planted in one rank as it writes the fields."""

import shutil
from pathlib import Path

import pytest

PLATE, STORED = (Path(__file__).with_name(name) for name in ("plate.toml", "format_1"))
PLANTED = """
import ctypes, operator, os, resource, signal, sys
from fem_adjoint import cli
from fem_adjoint.commands import job

def start_petsc(options, start=job._start_petsc):
    start(options)
    from mpi4py import MPI
    from fem_adjoint.commands import compute

    def write_fields(*arguments, write=compute.write_fields):
        if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
            {fault}
        write(*arguments)

    compute.write_fields = write_fields

job._start_petsc = start_petsc
sys.exit(cli.main())
"""


@pytest.fixture
def run_with(run_python, tmp_path):
    def run(fault, ranks):
        shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
        words = "predict", PLATE, "--out", tmp_path, "--no-report"
        result = run_python("-c", PLANTED.format(fault=fault), *words, ranks=ranks, timeout=60)
        assert result.returncode != 0
        for stored in STORED.iterdir():
            assert (tmp_path / stored.name).read_bytes() == stored.read_bytes()
        return result

    return run


def test_an_exception_on_one_rank_ends_the_job_with_one_message(run_with):
    errors = run_with("raise ZeroDivisionError('planted')", ranks=2).stderr
    assert errors.count("fem-adjoint: rank 1:") == errors.count("ZeroDivisionError: planted") == 1


def test_ctrl_c_on_one_rank_ends_the_job_with_one_message(run_with):
    assert run_with("signal.raise_signal(signal.SIGINT)", ranks=2).stderr.count("interrupted") == 1


def test_ctrl_c_ends_a_rank_that_is_deep_in_compiled_code(run_with):
    # The signal is raised from C, which then sleeps with no return to Python.
    fault = "c = ctypes.PyDLL(None); list(map(operator.call, [c['raise'], c.sleep], [signal.SIGINT, 100]))"
    assert run_with(fault, ranks=1).stderr.count("interrupted") == 1


def test_a_kill_leaves_the_previous_results_whole(run_with):
    assert run_with("os.kill(os.getpid(), signal.SIGKILL)", ranks=1).returncode == -9


def test_a_full_disk_on_one_rank_leaves_the_previous_results_whole(run_with):
    result = run_with("resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))", ranks=2)
    assert result.returncode == 1 and result.stderr.count("cannot write to") == 1 and "Traceback" not in result.stderr
