"""Catch a launcher from another MPI, which starts N jobs of one rank that overwrite each other's results."""

import os
import sys
from pathlib import Path

from fem_adjoint.errors import InputError

# Slurm comes last, since an mpiexec inside an allocation starts its own helpers through srun.
_LAUNCHERS = {
    "OMPI_COMM_WORLD_SIZE": "Open MPI's mpiexec",
    "MV2_COMM_WORLD_SIZE": "MVAPICH's launcher",
    "PMI_SIZE": "a launcher of MPICH's family",
    "SLURM_STEP_NUM_TASKS": "srun",
}


def require_matching_launcher(world_size: int) -> None:
    """Refuse to run as one rank alone where the launcher says that it started several."""
    variable = next((name for name in _LAUNCHERS if os.environ.get(name, "").isdigit()), None)
    if world_size > 1 or variable is None or (started := int(os.environ[variable])) <= 1:
        return
    if variable.startswith("SLURM") and "SLURM_PTY_PORT" in os.environ:  # an interactive shell, which is one task
        return
    cure = f"Use {own_launcher() or 'the mpiexec of the MPI that mpi4py was built with'}"
    if variable.startswith("SLURM"):
        cure += ", or give srun the --mpi option that suits that MPI (see srun --mpi=list)"
    raise InputError(
        f"{_LAUNCHERS[variable]} started {started} processes, but this one is alone in its job: the launcher does not "
        f"match the MPI library that fem-adjoint uses. {cure}. If separate jobs are what you want, unset {variable}."
    )


def launched_rank() -> int | None:
    """The rank that a launcher gave this process, known before MPI starts. None if no launcher did."""
    names = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None)


def own_launcher() -> Path | None:
    """The mpiexec that was installed into this Python's environment, if any."""
    beside = Path(sys.executable).parent / "mpiexec"
    return beside if beside.exists() else None
