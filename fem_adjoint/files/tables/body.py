"""The cells below the header. A row that does not fit the table is refused or named, never guessed at."""

from collections.abc import Collection, Iterator, Mapping
from functools import cache

from fem_adjoint.errors import InputError
from fem_adjoint.files import limits
from fem_adjoint.files.tables.header import folded
from fem_adjoint.files.tables.layout import Layout, filled_width
from fem_adjoint.files.tables.notes import log, rows_named
from fem_adjoint.files.tables.numbers import is_missing, is_number
from fem_adjoint.files.tables.records import Record, Source
from fem_adjoint.files.wording import quoted, suggestion

_TOTALS = frozenset({"total", "totals", "total:", "sum", "mean", "average"})


def read_cells(
    name: str, source: Source, layout: Layout, wanted: Collection[int], where: Mapping[int, list[str]]
) -> tuple[list[int], dict[int, list[str]]]:
    """The numbers and the ``wanted`` cells of the rows that have, in each column of ``where``, one of its texts."""
    fold = cache(folded)
    accepted = {column: set(map(fold, texts)) for column, texts in where.items()}
    seen: dict[int, set[str]] = {column: set() for column in where}
    rows: list[int] = []
    columns: dict[int, list[str]] = {column: [] for column in wanted}
    for number, cells, _ in _fitting_records(name, source, layout):
        keep = True
        for column, texts in accepted.items():
            seen[column].add(cells[column])
            keep = keep and fold(cells[column]) in texts
        if keep:
            rows.append(number)
            for column, kept in columns.items():
                kept.append(cells[column])
            if len(rows) > limits.DATA_ROWS:
                raise InputError(f"has more rows than the limit of {limits.DATA_ROWS:,}")
    for column, given in where.items():
        present = set(map(fold, seen[column]))
        for text in given:
            if fold(text) not in present:
                hint = "; the file is not UTF-8, so set `encoding`" * (source.guessed_encoding and not text.isascii())
                choices = suggestion(text, sorted(filter(None, seen[column]))[:2000])
                raise InputError(f"`where` asks for {quoted(text)}, which no row has{hint}; {choices}")
    return rows, columns


def _fitting_records(name: str, source: Source, layout: Layout) -> Iterator[Record]:
    width = len(layout.header) or layout.width
    least = _least_cells(layout, width)
    if doubtful := [record.number for record in layout.titles if sum(map(is_number, record.cells)) > 1]:
        log.warning("%s: %s, above the table, taken for a title and left out", name, rows_named(doubtful))
    counting = layout.sample[0].cells == [str(column) for column in range(width)]
    if counting and layout.delimiter == "," and width > 1 and not layout.header:
        log.warning("%s: the first row is read as data; if it only numbers the columns, set `skip_rows`", name)
    first, started = layout.sample[0].number, False
    words: list[Record] = []
    commented: list[int] = []
    for record in source.records(layout.delimiter):
        number, cells, comment = record
        if comment:
            if len(cells) == width and any(map(is_number, cells[-1:] + cells[1:-1])) and number >= first - 1:
                commented.append(number)
            continue
        if number < first:
            continue
        suspect = len(cells) != width or not started or not cells[-1] or words
        if (suspect and _is_words(cells, bool(layout.header) and not started)) or cells[0].lower() in _TOTALS:
            words.append(record)
            continue
        if words:
            if started:
                raise InputError(
                    f"row {words[0].number}: is text or a total amid the table; start it with # to leave it out"
                )
            _note_words(name, words, "units")
        started = True
        if len(cells) != width:
            if len(cells) < least or filled_width(cells) > width:
                raise InputError(_misfit(record, layout, width))
            cells.extend([""] * (width - len(cells)))
        yield record
    if words:
        _note_words(name, words, "a footer")
    if commented:
        log.warning("%s: %s commented out, and left out", name, rows_named(commented))


def _least_cells(layout: Layout, width: int) -> int:
    """Rows may stop before trailing text. Where a number is absent, nothing says that it is the last one."""
    if layout.delimiter in (None, " "):
        return width if layout.delimiter else 0
    numeric = [index for record in layout.sample for index, cell in enumerate(record.cells) if is_number(cell)]
    return min(max(numeric, default=0) + 1, width)


def _is_words(cells: list[str], under_header: bool) -> bool:
    """Whether a row is text rather than data with gaps. Under the header, a dash stands for no unit."""
    dashes = under_header and all(cell.strip() in ("", "-") for cell in cells)
    return dashes or not (any(map(is_number, cells)) or all(map(is_missing, cells)))


def _note_words(name: str, words: list[Record], taken_for: str) -> None:
    rows, text = rows_named([record.number for record in words]), quoted(" ".join(words[0].cells).strip())
    log.warning("%s: %s (%s) taken for %s and left out", name, rows, text, taken_for)
    words.clear()


def _misfit(record: Record, layout: Layout, width: int) -> str:
    count = len(record.cells)
    if count < width:
        advice = "write NaN for a missing value, or start a comment with #"
    elif layout.delimiter == ",":
        advice = "a decimal comma or a comma in text needs quotes around its cell"
    else:
        advice = "text that holds the delimiter needs quotes"
    if record.number == layout.sample[0].number:
        advice += "; `skip_rows` passes over a title, and `delimiter` sets the delimiter"
    against = "the header has" if layout.header else "other rows have"
    return f"row {record.number}: has {count} cell(s), but {against} {width}; {advice}"
