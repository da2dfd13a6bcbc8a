import subprocess
import time

from conftest import LAUNCH_ENVIRONMENT, python_command

SCRIPT = """
from mpi4py import MPI
import ufl, fem_adjoint as fa
from fem_adjoint.forms.assemble import Integral
mesh = fa.Domain.box([[0, 2]], 4).mesh
print(round(Integral(ufl.SpatialCoordinate(mesh)[0] * ufl.dx).scalar(), 9))
"""


def start(cache, **variables):
    environment = {**LAUNCH_ENVIRONMENT, "XDG_CACHE_HOME": str(cache), **variables}
    return subprocess.Popen(python_command("-c", SCRIPT), env=environment, stdout=subprocess.PIPE, text=True)


def test_two_jobs_share_an_empty_cache_that_a_killed_compile_has_used(tmp_path):
    compiler, started = tmp_path / "slow-cc", tmp_path / "started"
    compiler.write_text(f"#!/bin/sh\ntouch {started}\nwhile kill -0 $PPID 2>/dev/null; do sleep 0.1; done\nexit 1\n")
    compiler.chmod(0o755)
    with start(tmp_path, CC=str(compiler)) as killed:
        while not started.exists() and killed.poll() is None:
            time.sleep(0.05)
        killed.kill()
    assert started.exists()
    jobs = [start(tmp_path) for _ in range(2)]
    assert [job.communicate(timeout=120)[0] for job in jobs] == ["2.0\n", "2.0\n"]
