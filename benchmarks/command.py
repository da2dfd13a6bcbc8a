"""The command as a whole process: its speed, a kernel larger than memory, and how soon it answers a mistake."""

import resource
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import fem_adjoint as fa
from benchmarks.harness import Row, faster_than, fastest, launch, timed
from benchmarks.models import require_agreement, write_problem
from benchmarks.solvers import SOLVERS


def _kernel_command(folder: Path, cells: int, data: int, **options: object) -> partial[object]:
    problem = write_problem(folder, cells, data)
    return partial(launch, "-m", "fem_adjoint", "kernel", problem, "--no-report", "--out", folder / "out", **options)


def _against_the_loop(folder: Path) -> Row:
    loops = {
        solver: partial(launch, "-m", "benchmarks.conduction", 3, 32, 1024, solver, folder / f"{solver}.npy")
        for solver in SOLVERS
    }
    seconds = fastest({"ours": _kernel_command(folder, 32, 1024), **loops}, 3)
    ours = fa.read_results(folder / "out").unknowns["m"]["kernel"]
    for solver in SOLVERS:
        # The script numbers its nodes in its own way, so compare each row's sorted entries.
        kernels = ours, np.load(folder / f"{solver}.npy", mmap_mode="r")
        require_agreement(*(np.sort(kernel[::64], axis=1) for kernel in kernels))
    case = "`kernel --no-report`, 32³, 1,024 data, whole process"
    return faster_than(case, "the loop as a script", seconds["ours"], seconds, 4)


def _past_memory(folder: Path) -> Row:
    cap = 2 * 10**9
    limit = partial(resource.setrlimit, resource.RLIMIT_AS, (cap, cap))
    seconds, _ = timed(_kernel_command(folder, 32, 14_000, preexec_fn=limit))
    results = fa.read_results(folder / "out")
    kernel = results.unknowns["m"]["kernel"]
    # Adding a constant to m divides u by its exponential, so each row sums to minus its datum.
    require_agreement(-kernel.sum(axis=1), results.data["predicted"])
    measured = f"{kernel.nbytes / 1e9:.1f} GB written in {seconds:.0f} s"
    return Row("`kernel`, 32³, 14,000 data, address space capped at 2 GB", measured, "4 GB", kernel.nbytes >= 4e9)


def _quick_answers(folder: Path) -> Row:
    mistake = "predict", write_problem(folder, 2, 1), "--set", "equation.conductivty=1"
    works = {
        name: partial(launch, "-m", "fem_adjoint", *words, check=False)
        for name, words in enumerate([["--help"], mistake])
    }
    helped, refused = fastest(works, 5).values()
    return Row(
        "`--help`; a mistake in a problem file",
        f"{helped:.2f} s; {refused:.2f} s",
        "< 0.5 s",
        max(helped, refused) < 0.5,
    )


def run() -> list[Row]:
    with tempfile.TemporaryDirectory() as name:
        return [measure(Path(name)) for measure in (_against_the_loop, _past_memory, _quick_answers)]
