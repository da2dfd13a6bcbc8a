"""``doctor``: try each part of the stack, and name the cure for each that fails."""

import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

from fem_adjoint import __version__
from fem_adjoint.commands.launcher import launched_rank, own_launcher, require_matching_launcher
from fem_adjoint.errors import InputError

_PIP = f"{shlex.quote(sys.executable)} -m pip install"
_GET_DOLFINX = "On a cluster, load its DOLFINx 0.11 module, and install fem-adjoint in that Python. Elsewhere: " + (
    f"{_PIP} 'dolfinx-solver-real>=0.11,<0.12'"
    if (sys.platform, platform.machine()) == ("linux", "x86_64")
    else "conda install -c conda-forge fenics-dolfinx=0.11"
)
_GMSH_LIBRARIES = "libglu1-mesa libgl1 libgomp1 libxcursor1 libxft2 libxinerama1"
_COUNT_RANKS = "from mpi4py import MPI; print('ranks', MPI.COMM_WORLD.size, flush=True)"
_SECONDS_TO_LAUNCH = 30


class Fault(Exception):
    """What is wrong and its cure. One that is not ``fatal`` costs only some features."""

    def __init__(self, what: str, cure: str, fatal: bool = True) -> None:
        self.what, self.cure, self.fatal = what, cure, fatal


def doctor() -> int:
    """Print one line for each part. The status is 1 if a fault would stop ordinary runs."""
    say = print if not launched_rank() else lambda *_, **__: None
    say(f"fem-adjoint {__version__}, on Python {platform.python_version()} ({sys.executable})")
    failed = set()
    for name, (probe, needs) in _PROBES.items():
        if missing := [need for need in needs if need in failed]:
            say(f"skipped  {name:10} needs {' and '.join(missing)}")
            continue
        try:
            say(f"ok       {name:10} {probe()}", flush=True)
        except Fault as fault:
            say(f"{'FAULT' if fault.fatal else 'warning':8} {name:10} {fault.what}\n{'':20}Cure: {fault.cure}")
            if fault.fatal:
                failed.add(name)
    return int(bool(failed))


def _mpi() -> str:
    # Asking which library this is must not start it: mpiexec cannot be tried from inside a job.
    try:
        import mpi4py

        mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
        from mpi4py import MPI
    except (ImportError, OSError, RuntimeError) as error:
        raise Fault(f"mpi4py does not load: {_first_line(error)}", _GET_DOLFINX) from None
    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}, through mpi4py {mpi4py.__version__}"


def _launcher() -> str:
    if launched_rank() is not None:
        try:
            require_matching_launcher(size := _world().size)
        except InputError as error:
            raise Fault("this job's launcher is from another MPI", str(error)) from None
        return f"this job has {size} rank(s)"
    own, found = own_launcher(), shutil.which("mpiexec")
    theirs = "load the MPI module that DOLFINx was built with"
    if found is None:
        raise Fault("there is none on PATH", f"for more than one rank, {f'use {own}' if own else theirs}", fatal=False)
    cure = f"use {own}, or put its folder first on PATH" if own and not own.samefile(found) else theirs
    command = [found, "-n", "2", sys.executable, "-c", _COUNT_RANKS]
    try:
        trial = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=_SECONDS_TO_LAUNCH
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise Fault(f"{found} did not run a job of 2 ranks ({type(error).__name__})", cure, fatal=False) from None
    if "ranks 1" in trial.stdout:
        raise Fault(f"{found} is from another MPI: it starts separate jobs of one rank each", cure)
    if trial.returncode or "ranks 2" not in trial.stdout:
        raise Fault(f"{found} did not run a job of 2 ranks: {_first_line(trial.stderr)}", cure, fatal=False)
    return f"{found} runs a job of 2 ranks"


def _world() -> Any:
    from mpi4py import MPI

    if not MPI.Is_initialized():
        MPI.Init_thread()
    return MPI.COMM_WORLD


def _dolfinx() -> str:
    _world()
    try:
        import dolfinx
    except Exception as error:
        raise Fault(f"it does not load: {_first_line(error)}", _GET_DOLFINX) from None
    if dolfinx.__version__.split(".")[:2] != ["0", "11"]:
        raise Fault(f"this is {dolfinx.__version__}, and fem-adjoint is made for 0.11", _GET_DOLFINX)
    return f"{dolfinx.__version__} ({Path(dolfinx.__file__).parent})"


def _petsc() -> str:
    try:
        from petsc4py import PETSc
    except Exception as error:
        raise Fault(f"petsc4py does not load: {_first_line(error)}", _GET_DOLFINX) from None
    if (scalars := PETSc.ScalarType(0).dtype.name) != "float64":
        raise Fault(
            f"its scalars are {scalars}, and real ones in double precision are needed",
            "point PETSC_DIR and PETSC_ARCH at a real build. In DOLFINx's own images: source dolfinx-real-mode. "
            "With conda: conda install 'petsc=*=real*'. With pip: dolfinx-solver-real, in a new environment",
        )
    packages = [name for name in ("mumps", "superlu_dist", "hypre") if PETSc.Sys.hasExternalPackage(name)]
    return f"{'.'.join(map(str, PETSc.Sys.getVersion()))}, real, with {', '.join(packages) or 'no outside solver'}"


def _compiler() -> str:
    compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
    if (found := shutil.which(compiler)) is None:
        raise Fault(
            f"forms are compiled at run time, and there is no C compiler {compiler!r}",
            "sudo apt-get install gcc libc6-dev, or load a compiler module, or name one in CC",
        )
    headers = Path(sysconfig.get_path("include"))
    if not (headers / "Python.h").exists():
        raise Fault(f"Python.h is not in {headers}", f"sudo apt-get install {headers.name}-dev")
    return found


def _forms() -> str:
    from mpi4py import MPI

    import ufl
    from dolfinx import fem, jit, mesh

    from fem_adjoint.forms.compile import compile_form

    try:
        length = fem.assemble_scalar(compile_form(1 * ufl.dx(mesh.create_unit_interval(MPI.COMM_SELF, 2))))
    except Exception as error:
        cure = "check that the C compiler works, and that XDG_CACHE_HOME is a folder that you can write to"
        raise Fault(f"a form does not compile: {_first_line(error)}", cure) from None
    if abs(length - 1) > 1e-12:
        raise Fault(f"the length of [0, 1] comes out as {length}", "install matching DOLFINx, FFCx and Basix")
    return f"compile and run; the cache is {jit.get_options()['cache_dir']}/fem-adjoint"


def _cholesky() -> str:
    from fem_adjoint.solvers.multifrontal import blas, native
    from fem_adjoint.solvers.multifrontal.ordering import has_metis

    slower = "so PETSc's slower solvers will run"
    if not native.available():
        raise Fault(f"its C code does not compile, {slower}", "name GCC or Clang in CC", fatal=False)
    if not blas.takes_plain_ints():
        raise Fault(f"SciPy's BLAS has 64-bit integers, {slower}", f"{_PIP} --force-reinstall scipy", fatal=False)
    return f"multifrontal, for {'any mesh' if has_metis() else 'grids only, as PETSc has no METIS'}"


def _gmsh() -> str:
    lost = "so .geo files, .msh files of version 4 and meshes around electrodes will not work"
    try:
        import gmsh
    except ImportError:
        raise Fault(f"it is not installed, {lost}", f"{_PIP} gmsh", fatal=False) from None
    except OSError as error:
        cure = f"sudo apt-get install {_GMSH_LIBRARIES}, or your system's GLU, OpenGL, OpenMP and X11 libraries"
        raise Fault(f"it does not load ({_first_line(error)}), {lost}", cure, fatal=False) from None
    return str(gmsh.__version__)


def _pyadjoint() -> str:
    from fem_adjoint.verification.layer import INSTALL, why_missing

    if reason := why_missing():
        raise Fault(f"`check` will run without it: {reason}", INSTALL, fatal=False)
    return ", ".join(f"{name} {metadata.version(name)}" for name in ("pyadjoint-ad", "dolfinx-adjoint"))


def _first_line(error: object) -> str:
    return next((line.strip() for line in str(error).splitlines() if line.strip("- ")), type(error).__name__)


_PROBES: dict[str, tuple[Callable[[], str], tuple[str, ...]]] = {
    "MPI": (_mpi, ()),
    "mpiexec": (_launcher, ("MPI",)),
    "DOLFINx": (_dolfinx, ("MPI",)),
    "PETSc": (_petsc, ("MPI", "DOLFINx")),
    "compiler": (_compiler, ()),
    "forms": (_forms, ("MPI", "DOLFINx", "PETSc", "compiler")),
    "Cholesky": (_cholesky, ("MPI", "DOLFINx", "PETSc", "compiler", "forms")),
    "Gmsh": (_gmsh, ()),
    "pyadjoint": (_pyadjoint, ("MPI", "DOLFINx", "PETSc")),
}
