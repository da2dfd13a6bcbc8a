"""``[[data]]`` that take one datum from a window of each trace."""

from typing import Any

import numpy as np

from fem_adjoint.errors import InputError
from fem_adjoint.files.build.rows import PointRows
from fem_adjoint.files.build.series import in_time
from fem_adjoint.files.keys import Settings
from fem_adjoint.observations.traces import TravelTimeData, WindowData

# A weight that is a formula is sampled this often in each window, and is linear in between.
_WEIGHT_SAMPLES = 2001


def windowed(entry: Settings, measures: Any, rows: PointRows, where: dict[str, Any]) -> Any:
    """``where`` has the keywords that all data at points take."""
    if entry["kind"] == "travel_time":
        return TravelTimeData(measures, rows.at, entry["window"], rows.values, rows.sigma, **where)
    return WindowData(measures, rows.at, *_weights(entry), rows.values, rows.sigma, **where)


def _weights(entry: Settings) -> tuple[Any, Any]:
    """Times across each window, and the weight at them."""
    window = entry["window"]
    if len({isinstance(each, list) for each in window}) > 1 or np.shape(window)[-1] != 2:
        raise InputError("window is [start, end], or one such pair for each point")
    starts, ends = np.atleast_2d(window).T
    times = np.linspace(starts, ends, _WEIGHT_SAMPLES if isinstance(entry["weight"], str) else 2, axis=1)
    return times, in_time(entry["weight"], times.ravel()).reshape(times.shape)
