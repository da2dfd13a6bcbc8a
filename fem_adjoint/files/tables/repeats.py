"""Rows that repeat a place: named, or merged where the problem says so."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_adjoint.files.tables.notes import log, rows_named
from fem_adjoint.files.tables.roles import TEXT_ROLES
from fem_adjoint.files.wording import listed

type Columns = dict[str, NDArray[Any]]

MEASURED = ("value", "sigma", "strength")


def _groups(keys: list[NDArray[Any]]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Each row's group, numbered in the order of first appearance, and each group's first row."""
    codes = np.zeros(len(keys[0]), dtype=np.int64)
    for key in keys:
        codes = codes * len(key) + np.unique(key, return_inverse=True)[1]
        _, first, codes = np.unique(codes, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[codes], np.sort(first)


def name_repeats(name: str, columns: Columns, rows: NDArray[np.int64]) -> None:
    if places := [values for role, values in columns.items() if role not in MEASURED]:
        group, first = _groups(places)
        again = np.flatnonzero(first[group] != np.arange(len(rows)))
        if len(again):
            pairs = [f"row {rows[index]} repeats the place of row {rows[first[group[index]]]}" for index in again[:5]]
            more = f" and {len(again) - len(pairs)} more" * (len(again) > len(pairs))
            advice = "; each counts on its own (set merge = true to merge them, or false if that is meant)"
            log.warning("%s: %s%s%s", name, listed(pairs), more, advice * ("strength" not in columns))


def merge_rows(
    name: str, columns: Columns, rows: NDArray[np.int64], site: NDArray[Any] | None
) -> tuple[Columns, NDArray[np.int64]]:
    """One row for each place, or each ``site``: the mean of its distinct rows.

    Sigma is averaged too, not reduced, since repeats of one site are rarely independent.
    """
    apart = [role for role in columns if role not in MEASURED and (site is None or role in ("t", *TEXT_ROLES))]
    group, first = _groups([columns[role] for role in apart] + ([] if site is None else [site]))
    if len(first) == len(rows):
        return columns, rows
    distinct = _groups([group, *columns.values()])[1]
    counts = np.bincount(group[distinct])
    merged = {role: values[first] for role, values in columns.items()}
    for role in columns.keys() - apart:
        merged[role] = np.bincount(group[distinct], columns[role][distinct]) / counts
    absorbed = rows_named(np.delete(rows, first))
    log.info("%s: merged %d rows into %d; %s joined earlier ones", name, len(rows), len(first), absorbed)
    if (counts > 1).any():
        log.warning("%s: the repeats of %s differ, and their mean is used", name, rows_named(rows[first[counts > 1]]))
    return merged, rows[first]
