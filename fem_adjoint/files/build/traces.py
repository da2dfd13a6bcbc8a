"""``[[data]]`` in time, as observations of a field."""

from typing import Any

import numpy as np

from fem_adjoint.errors import InputError
from fem_adjoint.files.build.context import Context
from fem_adjoint.files.build.data import POINT_KINDS, integrals, point_expression, set_name
from fem_adjoint.files.build.series import in_time
from fem_adjoint.files.keys import Settings
from fem_adjoint.files.wording import blame
from fem_adjoint.observations.points import DifferenceData, PointData
from fem_adjoint.observations.traces import TraceData, TravelTimeData, WindowData

# A weight that is a formula is sampled this often in each window, and is linear in between.
_WEIGHT_SAMPLES = 2001


def observations_in_time(context: Context, section: str, field: Any, flux: Any) -> list[Any]:
    """Every set of "data" or "candidates". ``flux`` is the vector that flux and outflow data measure."""
    return [_observation(context, section, index, field, flux) for index in range(len(context.settings[section]))]


def _observation(context: Context, section: str, index: int, field: Any, flux: Any) -> Any:
    entry, key, name = context.settings[section][index], f"{section}.{index}", set_name(context, section, index)
    with blame(key):
        context.require_separate(entry)
        if entry["kind"] in ("average", "outflow"):
            return integrals(context, entry, key, name, field, flux)
        rows = context.rows(section, index)
        where = {"snap": entry.get("snap", 0.0), "source": rows.source, "labels": rows.labels, "name": name}
        if entry["kind"] in POINT_KINDS:
            assert rows.times is not None
            points = [rows.at] if rows.second is None else [rows.at, rows.second]
            kind: Any = PointData if rows.second is None else DifferenceData
            stations = kind(point_expression(context, entry, key, field, flux), *points, **where)
            return TraceData.of(stations, rows.times[:, None], rows.values, rows.sigma)
        # Here a weight is a function of time, and no part of what the point measures.
        measures = point_expression(context, {k: v for k, v in entry.items() if k != "weight"}, key, field, flux)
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
