"""The command, with NumPy's memory traced while it writes the kernel."""

import re
from pathlib import Path

import numpy as np
import pytest
from cases import close

import fem_adjoint as fa

PLATE = Path(__file__).with_name("plate.toml")
TRACED = """
import os, sys, tracemalloc
from fem_adjoint import cli
from fem_adjoint.commands import job

def start_petsc(options, start=job._start_petsc):
    start(options)
    from fem_adjoint.commands import compute

    def write_arrays(*arguments, write=compute.write_arrays, **options):
        tracemalloc.start()
        write(*arguments, **options)
        os.write(1, f"peak {tracemalloc.get_traced_memory()[1]}\\n".encode())
        tracemalloc.stop()

    compute.write_arrays = write_arrays

job._start_petsc = start_petsc
sys.exit(cli.main())
"""


@pytest.mark.parametrize(("ranks", "groups"), [(1, 1), (2, 1), (2, 2)])
def test_no_rank_holds_its_share_of_the_kernel(run_python, tmp_path, ranks, groups):
    sensors, out = tmp_path / "sensors.csv", tmp_path / "out"
    np.savetxt(sensors, np.random.default_rng(0).random((3000, 2)), delimiter=",", header="x,y", comments="")
    settings = "mesh.cells=[80,40]", f'data=[{{ kind = "value", file = "{sensors}" }}]', f"solver.groups={groups}"
    words = [word for each in settings for word in ("--set", each)]
    result = run_python("-c", TRACED, "kernel", PLATE, *words, "--out", out, "--no-report", "--quiet", ranks=ranks)
    assert result.returncode == 0, result.stderr
    results = fa.read_results(out)
    kernel, peaks = results.unknowns["m"]["kernel"], re.findall(r"peak (\d+)", result.stdout)
    # A constant added to m divides u by its exponential.
    close(-kernel.sum(axis=1), results.data["predicted"], 1e-9)
    assert len(peaks) == ranks and max(map(int, peaks)) < 0.75 * kernel.nbytes / ranks
