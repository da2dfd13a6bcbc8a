"""Cells as numbers, whichever decimal mark the file uses."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from fem_adjoint.errors import InputError
from fem_adjoint.files.wording import quoted

MISSING = frozenset({"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "-", "--", "\N{EN DASH}", "?"})

_GAPS = " '\u00a0\u2009\u202f\u2019"
_MINUS = str.maketrans("\N{MINUS SIGN}\N{EN DASH}", "--")
_OTHER = {".": ",", ",": "."}
_GRAMMAR = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{_GAPS}{other}][0-9]{{3}})+)(?:[{mark}][0-9]+|\.)?|[{mark}][0-9]+)"
        r"(?:[eEdD][+-]?[0-9]+)?"
    )
    for mark, other in _OTHER.items()
}
_PLAIN = {
    mark: str.maketrans({**dict.fromkeys(_GAPS + other), mark: ".", "d": "e", "D": "e"})
    for mark, other in _OTHER.items()
}


class Stored(str):
    """A number that a workbook or an array holds as a number, so that no decimal mark is in doubt."""


def to_number(cell: str, mark: str) -> float | None:
    if isinstance(cell, Stored):
        return float(cell)
    text = cell.strip().translate(_MINUS)
    return float(text.translate(_PLAIN[mark])) if _GRAMMAR[mark].fullmatch(text) else None


def is_number(cell: str) -> bool:
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in MISSING


def find_decimal(columns: Iterable[Sequence[str]], rows: Sequence[int], delimiter: str | None) -> str:
    """The decimal mark that the cells prove. "1,234" proves neither, and is refused unless other cells settle it."""
    columns = list(columns)
    # Semicolons come from the countries where 1.234 can be a thousand and more.
    if delimiter != ";" and not any("," in "".join(column) for column in columns):
        return "."
    proofs: dict[str, str] = {}
    doubts: dict[str, str] = {}
    grouped = False
    for column in columns:
        for row, cell in zip(rows, column, strict=True):
            present = [mark for mark in _OTHER if mark in cell]
            if not present or isinstance(cell, Stored) or (len(present) == 1 and present[0] in proofs):
                continue
            readings = [mark for mark in _OTHER if to_number(cell, mark) is not None]
            if len(readings) == 1:
                proofs.setdefault(readings[0], f"{quoted(cell.strip())} in row {row}")
                grouped |= _OTHER[readings[0]] in cell.strip().rstrip(".")
            elif readings and not cell.strip().endswith("."):
                doubts.setdefault(present[0], f"{quoted(cell.strip())} in row {row}")
    if len(proofs) == 2:
        raise InputError(f"has both decimal marks, as in {proofs['.']} and {proofs[',']}; use one throughout")
    for mark, example in doubts.items():
        if mark not in proofs and not grouped:
            raise InputError(f'in {example} the "{mark}" may mark decimals or thousands; set decimal = "." or ","')
    return next(iter(proofs), ".")


def to_numbers(
    cells: Sequence[str], rows: Sequence[int], mark: str, column: str, missing: Iterable[str | float] = ()
) -> NDArray[np.float64]:
    """A column's numbers, with NaN where one is missing. Anything else is refused by row."""
    marks = MISSING | {word.strip().casefold() for word in missing if isinstance(word, str)}
    values = _plain_numbers(cells) if mark == "." and marks == MISSING else None
    if values is None:
        values = np.empty(len(cells))
        for index, cell in enumerate(cells):
            number = math.nan if cell.strip().casefold() in marks else to_number(cell, mark)
            if number is None or math.isinf(number):
                advice = "mend it, or list it in `missing`" + ("; `skip_rows` passes over a title" * (index == 0))
                raise InputError(f"row {rows[index]}: {quoted(cell)} in {column} is not a finite number; {advice}")
            values[index] = number
    values[np.isin(values, [number for number in missing if not isinstance(number, str)])] = math.nan
    return values


def _plain_numbers(cells: Sequence[str]) -> NDArray[np.float64] | None:
    """The quick way, for a column that needs no care."""
    if "_" in "".join(cells):
        return None
    try:
        values = np.fromiter(map(float, cells), np.float64, len(cells))
    except ValueError:
        return None
    return None if np.isinf(values).any() else values
