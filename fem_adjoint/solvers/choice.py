"""Direct or multigrid, Cholesky or LU, and the ordering, chosen from the problem."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI  # noqa: F401

from petsc4py import PETSc

from fem_adjoint.errors import InputError
from fem_adjoint.parallel import factor_bytes

METHODS = ("auto", "direct", "multigrid")
MULTIGRIDS = ("gamg", "hypre")
_DIRECT = ("lu", "cholesky")
# MUMPS's codes. It falls back to an ordering that it was built with.
_ORDERINGS = {"AMF": 2, "METIS": 5}


@dataclass(frozen=True)
class Traits:
    """What is known of a system before it is solved."""

    size: int
    dimension: int
    symmetric: bool
    positive_diagonal: bool
    solves: int
    memory: float
    ranks: int
    vector_valued: bool
    pruned: bool = False


def prefers_multigrid(traits: Traits) -> bool:
    """Where the factors do not fit, or in 3-D where the expected solves do not repay a factorisation."""
    if not traits.positive_diagonal or traits.dimension == 1:
        return False
    if factor_bytes(traits.size, traits.dimension) > 0.7 * traits.memory:
        return True
    # In units of one multigrid solve, a factorisation in 3-D costs about one for every 5,000 unknowns.
    return traits.dimension == 3 and traits.symmetric and traits.size > max(150_000, 5_000 * traits.solves)


def choose(method: str, traits: Traits, given: dict[str, Any]) -> tuple[dict[str, Any], str]:
    """PETSc options, with the given ones on top, and a description for the log."""
    if method not in METHODS:
        raise InputError(f"the solver must be one of {', '.join(METHODS)}, not {method!r}")
    definite = traits.symmetric and traits.positive_diagonal
    multigrid = method == "multigrid" or (method == "auto" and prefers_multigrid(traits))
    # BoomerAMG takes no near-null space in its plain form.
    hypre = PETSc.Sys.hasExternalPackage("hypre") and not traits.vector_valued
    default = ("hypre" if hypre else "gamg") if multigrid else "cholesky" if traits.symmetric else "lu"
    kind = given.get("pc_type", default)
    if kind == "cholesky" and not traits.symmetric:
        raise InputError("pc_type cholesky needs a symmetric operator, and this one is not; use lu")
    options: dict[str, Any] = {"pc_type": kind, "ksp_rtol": 1e-12, "ksp_atol": 0.0}
    if kind in _DIRECT:
        options["ksp_type"] = "preonly"
        package = given.get("pc_factor_mat_solver_type", _direct_package(traits))
        options["pc_factor_mat_solver_type"] = package
        description = f"{'Cholesky' if kind == 'cholesky' else 'LU'} by {package}"
        if package == "mumps":
            # Minimum fill is quick and nearly as good in the plane; in 3-D nested dissection repays its cost.
            ordering = "METIS" if traits.dimension == 3 or traits.size > 500_000 else "AMF"
            options |= {"mat_mumps_icntl_7": _ORDERINGS[ordering], "mat_mumps_icntl_14": 30 if definite else 100}
            options["mat_mumps_icntl_27"] = 64  # right-hand sides at a time
            description += "" if "mat_mumps_icntl_7" in given else f", {ordering} ordering"
        elif package == "petsc":
            options["pc_factor_mat_ordering_type"] = "nd"
    else:
        options |= {"ksp_type": "cg" if definite else "gmres", "ksp_max_it": 2000}
        if kind == "hypre":
            options["pc_hypre_boomeramg_strong_threshold"] = 0.5 if traits.dimension == 3 else 0.25
        if kind == "gamg" and traits.pruned:
            options["pc_use_amat"] = False  # so that the finest smoother has the pruned matrix too
        elif kind == "gamg" and traits.dimension == 3 and not traits.vector_valued:
            # Coarsening without the squared graph halves the set-up, and a solve takes no longer.
            options["pc_gamg_aggressive_square_graph"] = False
        description = f"{given.get('ksp_type', options['ksp_type'])} with {kind}"
    return options | given, description


def is_direct(options: Mapping[str, Any]) -> bool:
    return options["pc_type"] in _DIRECT and options["ksp_type"] == "preonly"


def _direct_package(traits: Traits) -> str:
    if PETSc.Sys.hasExternalPackage("mumps"):
        return "mumps"
    return "superlu_dist" if traits.ranks > 1 else "petsc"
