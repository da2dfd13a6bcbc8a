"""The few loops that NumPy cannot express, in C. Like a form, they are compiled on first use and cached."""

from fem_adjoint.solvers.multifrontal.native.build import available
from fem_adjoint.solvers.multifrontal.native.calls import Struct, aligned_empty, call, constant

__all__ = ["Struct", "aligned_empty", "available", "call", "constant"]
