"""Unknowns and constants that have ``times``, as series in time."""

from functools import partial
from typing import Any

import numpy as np

from fem_adjoint.equations.series import TimeSeries
from fem_adjoint.errors import InputError
from fem_adjoint.files.build.rows import sample_times
from fem_adjoint.files.formulas import parse_formula
from fem_adjoint.files.keys import Settings
from fem_adjoint.files.tables.read import read_numbers
from fem_adjoint.files.wording import quoted
from fem_adjoint.forms.layout import Array
from fem_adjoint.parallel import on_root


def time_series(mesh: Any, name: str, keys: Settings) -> TimeSeries:
    """With its ``values``, or at zero. Collective."""
    values = keys.get("values", 0.0)
    if isinstance(values, dict):
        values = on_root(mesh.comm, partial(read_numbers, values))
    return TimeSeries(mesh, sample_times(keys["times"]), values, keys.get("stepwise", False), name)


def series_values(series: TimeSeries, formula: Any) -> Array:
    return in_time(formula, series.times)


def in_time(formula: str | float, times: Array) -> Array:
    """A number, or a formula in t alone, at these times."""
    if not isinstance(formula, str):
        return np.full(len(times), formula)
    parsed = parse_formula(formula)
    if parsed.names - {"t"}:
        raise InputError(f"the formula {quoted(formula)} can use only t")
    values = np.broadcast_to(parsed.to_numpy({"t": times}), len(times))
    if not np.isfinite(values).all():
        raise InputError(f"the formula {quoted(formula)} has no finite value at t = {times[~np.isfinite(values)][0]:g}")
    return values
