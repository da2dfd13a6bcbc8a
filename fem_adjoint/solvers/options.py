"""PETSc options for one solver, kept apart from every other by a prefix."""

import itertools
import logging
import weakref
from collections.abc import Iterable, Mapping
from typing import Any

from mpi4py import MPI  # noqa: F401

from petsc4py import PETSc

log = logging.getLogger("fem_adjoint")
_FAMILIES = ("ksp_", "pc_", "mat_", "mg_", "sub_", "snes_", "fieldsplit_", "redundant_")
_numbers = itertools.count()


def command_line_options() -> dict[str, Any]:
    """The solver options in PETSc's own database, from the command line or PETSC_OPTIONS."""
    database = PETSc.Options()
    # Asking for each marks it as used, so that -options_left does not list it.
    return {key: database.getString(key) or None for key in database.getAll() if key.startswith(_FAMILIES)}


def normalised(options: Mapping[str, Any] | None) -> dict[str, Any]:
    return {key.lstrip("-"): value for key, value in (options or {}).items()}


def register(owner: object, options: Mapping[str, Any]) -> str:
    """Put the options in the database for as long as ``owner`` lives, and return their prefix."""
    prefix = f"fem_adjoint_{next(_numbers)}_"
    database = PETSc.Options(prefix)
    for key, value in options.items():
        database[key] = value
    weakref.finalize(owner, _remove, prefix, list(options))
    return prefix


def _remove(prefix: str, keys: list[str]) -> None:
    database = PETSc.Options(prefix)
    for key in keys:
        del database[key]


def warn_of_unused(prefix: str, keys: Iterable[str]) -> None:
    """PETSc ignores an option that it does not know."""
    for key in keys:
        if not PETSc.Options().used(prefix + key):
            log.warning("PETSc did not use the option %s; is it misspelt, or meant for another solver?", key)


def reason_name(reasons: type, code: int) -> str:
    """The name of a PETSc convergence code."""
    names = [name for name, value in vars(reasons).items() if name.isupper() and value == code]
    return names[0] if names else str(code)
