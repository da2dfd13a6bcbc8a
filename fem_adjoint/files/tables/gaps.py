"""Missing numbers and impossible uncertainties. Each is refused, filled or left out by row, and never in silence."""

import numpy as np
from numpy.typing import NDArray

from fem_adjoint.errors import InputError
from fem_adjoint.files.keys import Settings
from fem_adjoint.files.tables.notes import log, rows_named
from fem_adjoint.files.tables.repeats import Columns

# What loggers and grids commonly write for "no reading".
_CUSTOMARY = (-999.0, -999.25, -999.9, -999.99, -9999.0, -9999.9, -99999.0, -32768.0, 1e30, -1e30, 1.70141e38)


def settle_gaps(
    name: str, entry: Settings, columns: Columns, rows: NDArray[np.int64], takes_sigma: bool
) -> tuple[Columns, NDArray[np.int64]]:
    if takes_sigma and "sigma" in entry:
        columns["sigma"] = _with_given_sigma(name, entry["sigma"], columns.get("sigma"), rows)
    complete = np.ones(len(rows), dtype=bool)
    for role, values in columns.items():
        gaps = complete & ((values == "") & (role != "name") if values.dtype == object else np.isnan(values))
        if not gaps.any():
            continue
        if not entry.get("skip_missing"):
            fill = "give `sigma` for such rows, " * (role == "sigma")
            advice = f"fill it in, {fill}or leave such rows out with skip_missing = true"
            raise InputError(f"{rows_named(rows[gaps])}: {role} is missing or NaN; {advice}")
        log.warning("%s: no %s in %s, left out", name, role, rows_named(rows[gaps]))
        complete &= ~gaps
    if not complete.any():
        raise InputError("every row lacks a number")
    columns, rows = {role: values[complete] for role, values in columns.items()}, rows[complete]
    if "sigma" in columns and (wrong := columns["sigma"] <= 0).any():
        value = columns["sigma"][wrong][0]
        raise InputError(
            f"{rows_named(rows[wrong])}: sigma must be positive, not {value:g}; "
            f"if that marks an unknown one, set missing = [{value:g}]"
        )
    if "value" in columns and (odd := np.isin(columns["value"], _CUSTOMARY)).any():
        log.warning(
            "%s: the value %g in %s is taken as measured; if it marks a gap, list it in `missing`",
            *(name, columns["value"][odd][0], rows_named(rows[odd])),
        )
    return columns, rows


def _with_given_sigma(
    name: str, given: float | list[float], column: NDArray[np.float64] | None, rows: NDArray[np.int64]
) -> NDArray[np.float64]:
    """The table's own sigma where it has one, and the problem's elsewhere."""
    if isinstance(given, list) and len(given) != len(rows):
        raise InputError(f"has {len(rows)} rows, and `sigma` lists {len(given)}")
    sigma = np.full(len(rows), given, dtype=float)
    if column is None:
        return sigma
    if (gaps := np.isnan(column)).any():
        log.warning("%s: no sigma in %s, so `sigma` = %g is used", name, rows_named(rows[gaps]), sigma[gaps][0])
    else:
        log.warning("%s has its own sigma, so `sigma` is not used; to use it, set columns = { sigma = false }", name)
    return np.where(gaps, sigma, column)
