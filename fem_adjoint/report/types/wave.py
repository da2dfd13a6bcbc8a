"""Waves have the pictures of any equation in time."""

from fem_adjoint.report.types.transient_diffusion import figures

__all__ = ["figures"]
