"""The keys of ``[unknowns]``, as priors."""

import numpy as np

from fem_adjoint.errors import InputError
from fem_adjoint.files.build.context import Context
from fem_adjoint.inversion.priors import Bounds, Gaussian, Matern, Prior, Smoothness, TotalVariation
from fem_adjoint.parallel import together


def priors(context: Context) -> dict[str, list[Prior]]:
    """For each unknown that has any, its priors. Collective."""
    return {name: listed for name in context.unknowns if (listed := _priors_of(context, name))}


def _priors_of(context: Context, name: str) -> list[Prior]:
    keys, world = context.settings["unknowns"][name], context.ranks.world
    mean = context.per_entry(name, "mean") if "mean" in keys else None
    listed: list[Prior] = []
    if "sigma" in keys:
        sigma = context.per_entry(name, "sigma")
        with together(world):
            if (sigma <= 0).any():
                raise InputError(f"unknowns.{name}.sigma: must be positive everywhere, but reaches {sigma.min():g}")
        length = keys.get("correlation_length")
        listed.append(Gaussian(sigma, mean) if length is None else Matern(sigma, length, mean))
    if "smoothness" in keys:
        listed.append(Smoothness(keys["smoothness"]))
    if "total_variation" in keys:
        listed.append(TotalVariation(keys["total_variation"]))
    if "bounds" in keys:
        (low, high), start = keys["bounds"], context.per_entry(name, "start")
        with together(world):
            if len(outside := np.flatnonzero((start < low) | (start > high))):
                raise InputError(
                    f"unknowns.{name}.start: reaches {start[outside[0]]:g}, outside its bounds [{low:g}, {high:g}]"
                )
        listed.append(Bounds(low, high))
    return listed
