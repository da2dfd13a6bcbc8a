"""Where a table begins in its file, and what separates its cells."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

from fem_adjoint.errors import InputError
from fem_adjoint.files.tables.header import count_present, header_names
from fem_adjoint.files.tables.numbers import is_missing, is_number
from fem_adjoint.files.tables.records import Record, Source
from fem_adjoint.files.wording import quoted

# Rows that are searched for the header, and rows below it that are sampled.
_HEAD, _SAMPLE = 1000, 40
_NUMERIC = re.compile(r"[-+.,;|\s\deEdD]*")


@dataclass(frozen=True)
class Layout:
    """``header`` is empty where the file has none. ``titles`` lie above the table, and ``sample`` begins it."""

    delimiter: str | None
    header: list[str]
    titles: list[Record]
    sample: list[Record]
    width: int
    named: int

    def title(self, column: int) -> str:
        """A column's name for messages, or else its position."""
        return quoted((self.header[column] if column < len(self.header) else "") or column)

    @property
    def merit(self) -> tuple[bool, int, bool, int, bool]:
        """Greater for the delimiter that explains the file better."""
        cells = [cell for record in self.sample for cell in record.cells]
        run_together = sum(map(_runs_together, cells))
        fits = not self.header or filled_width(self.header) <= self.width <= len(self.header)
        return any(map(is_number, cells)), self.named, fits, -run_together, self.width > 1


def filled_width(cells: Sequence[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return next((count for count in range(len(cells), 0, -1) if cells[count - 1].strip()), 0)


def _runs_together(cell: str) -> bool:
    """Whether a cell is several numbers, as when the delimiter is the wrong one."""
    return bool(_NUMERIC.fullmatch(cell) and re.search(r"\d\.?[,;|\s]+[-+.]?\d", cell)) and not is_number(cell)


def find_layout(source: Source, names: Sequence[str]) -> Layout:
    """The best reading of the top of the file. ``names`` are the columns that a header is expected to have."""
    layouts, failures = [], []
    for delimiter in source.delimiters:
        try:
            layouts.append(_layout(list(islice(source.records(delimiter), _HEAD)), delimiter, names))
        except InputError as failure:
            failures.append(failure)
    best = max(layouts, key=lambda layout: layout.merit, default=None)
    if best is None or (failures and best.width < 2):
        raise failures[0]
    if not best.sample:
        raise InputError("has no rows of numbers")
    blank = next((layout for layout in layouts if layout.delimiter == " "), None)
    if best.delimiter == "," and not best.named and blank and blank.merit == best.merit:
        for cell in (cell for record in blank.sample for cell in record.cells):
            if "," in cell and is_number(cell):
                raise InputError(f"the comma in {quoted(cell)} may separate cells or mark decimals; set `delimiter`")
    if best.delimiter == "\t" and blank and _tabs_only_align(best, blank):
        return blank
    return best


def _tabs_only_align(tab: Layout, blank: Layout) -> bool:
    """Runs of tabs that line columns up give rows of several lengths, where blanks give one."""
    lengths = [{len(record.cells) for record in layout.sample} for layout in (tab, blank)]
    return len(lengths[0]) > 1 and len(lengths[1]) == 1 and blank.merit[:4] >= tab.merit[:4]


def _layout(head: list[Record], delimiter: str | None, names: Sequence[str]) -> Layout:
    numeric = list(islice((r for r in head if not r.comment and any(map(is_number, r.cells))), 5 * _SAMPLE))
    # The later rows are the likelier to be data.
    widths = Counter(len(record.cells) for record in reversed(numeric[len(numeric) // 2 :]))
    width = widths.most_common(1)[0][0] if widths else 0
    numbers = min(sum(map(is_number, r.cells)) for r in numeric[-3:]) if numeric else 1

    def is_data(record: Record) -> bool:
        count = sum(map(is_number, record.cells))
        bare = all(is_number(cell) or is_missing(cell) or _runs_together(cell) for cell in record.cells)
        return not record.comment and (bare or (len(record.cells) == width and count >= max(1, numbers - 1)))

    named, top = _find_header(head, delimiter, names, width)
    if named:
        first = top + 1
    else:
        first = next((index for index, record in enumerate(head) if is_data(record)), len(head))
        top = first - 1
    header = header_names(head[top].cells, delimiter) if top >= 0 else []
    if not named and not filled_width(header) <= width <= len(header):
        header, top = [], first
    sample = list(islice((record for record in head[first:] if not record.comment), _SAMPLE))
    if named and sample:
        width = Counter(len(record.cells) for record in reversed(sample)).most_common(1)[0][0]
    if header and sample and max(filled_width(record.cells) for record in sample) <= len(header):
        width = min(width, len(header)) if delimiter is not None else len(header)
    return Layout(
        delimiter, header, [record for record in head[: max(top, 0)] if not record.comment], sample, width, named
    )


def _find_header(head: list[Record], delimiter: str | None, names: Sequence[str], width: int) -> tuple[int, int]:
    """How many of ``names`` the likeliest header has, and its index in ``head``."""
    best, top, full_rows = (0, False, False), -1, 0
    numeric_names = any(_NUMERIC.fullmatch(name.replace("_", " ")) for name in names)
    for index, record in enumerate(head if names else []):
        header = header_names(record.cells, delimiter)
        full = not record.comment and len(record.cells) == width and any(map(is_number, record.cells))
        # Names are sought only above the table, so that a header repeated further down hides no rows.
        full_rows += full and (best[0] > 0 or all(is_number(cell) or is_missing(cell) for cell in record.cells))
        if full_rows > 0 and best[1] or full_rows > 2 or index > 2 * _SAMPLE and full:
            break
        if not numeric_names and _NUMERIC.fullmatch("".join(header)):
            continue  # With a wrong delimiter, every row of numbers would be searched.
        named = count_present(names, header)
        merit = (named, filled_width(header) <= width <= len(header), not record.comment)
        if named and merit >= best:
            best, top = merit, index
    return best[0], top
