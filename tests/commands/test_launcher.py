import os

from mpi4py import MPI

import pytest

from fem_adjoint.commands.launcher import require_matching_launcher
from fem_adjoint.errors import InputError


@pytest.mark.parametrize(
    ("environment", "cure"),
    [
        ({"OMPI_COMM_WORLD_SIZE": "4"}, "unset OMPI_COMM_WORLD_SIZE"),
        ({"PMI_SIZE": "4"}, "mpiexec"),
        ({"SLURM_STEP_NUM_TASKS": "4"}, "--mpi"),
    ],
)
def test_a_lone_rank_of_several_is_refused(monkeypatch, environment, cure):
    monkeypatch.setattr(os, "environ", environment)
    with pytest.raises(InputError, match=f"started 4 processes.*{cure}"):
        require_matching_launcher(1)
    require_matching_launcher(4)


@pytest.mark.parametrize(
    "environment",
    [
        {},
        {"SLURM_NTASKS": "8"},  # a batch script, outside srun
        {"SLURM_STEP_NUM_TASKS": "8", "SLURM_PTY_PORT": "1"},  # an interactive shell
        {"SLURM_STEP_NUM_TASKS": "2", "PMI_SIZE": "1"},  # mpiexec -n 1 inside an allocation
    ],
)
def test_one_rank_on_purpose_is_accepted(monkeypatch, environment):
    monkeypatch.setattr(os, "environ", environment)
    assert require_matching_launcher(1) is None


def test_a_run_stops_before_it_writes(run_command, tmp_path):
    (tmp_path / "p.toml").write_text('[mesh]\nbox = [[0, 1]]\ncells = [2]\n[equation]\ntype = "diffusion"\n')
    # The variables of the family that this MPI is not from.
    variable = "PMI_SIZE" if MPI.get_vendor()[0] == "Open MPI" else "OMPI_COMM_WORLD_SIZE"
    result = run_command("predict", "p.toml", cwd=tmp_path, env={variable: "2"})
    assert result.returncode == 2 and "does not match the MPI library" in result.stderr
    assert not (tmp_path / "out").exists()
