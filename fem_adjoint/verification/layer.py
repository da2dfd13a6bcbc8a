"""Whether pyadjoint and its DOLFINx layer can be used, and how to install them."""

from importlib import import_module

# Without --no-deps, pip would look for a DOLFINx of its own.
INSTALL = "pip install --no-deps pyadjoint-ad dolfinx-adjoint==0.4.0 fenicsx-compat packaging sympy mpmath"


def why_missing() -> str:
    """Empty if they load. A tape that the user has made stays the working one."""
    try:
        pyadjoint = import_module("pyadjoint")
        tape = pyadjoint.get_working_tape()
        import_module("dolfinx_adjoint")
    except ImportError as error:
        return str(error)
    if tape is not None:
        pyadjoint.set_working_tape(tape)
    return ""
