"""Which column of a header a name means."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from functools import lru_cache

from fem_adjoint.errors import InputError
from fem_adjoint.files.wording import listed, quoted

_UNIT = re.compile(r"\s*(\(.*\)|\[.*\]|\{.*\}|/.+|,.+|\sin\s.+)$", re.DOTALL)


def folded(text: str) -> str:
    """Text without the differences that people do not mean: case, spacing and how accents are encoded."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


@lru_cache(maxsize=256)
def _loose(name: str) -> str:
    return re.sub(r"[\s_-]+", " ", folded(name))


def header_names(cells: Sequence[str], delimiter: str | None) -> list[str]:
    """Between blanks, a unit in brackets belongs to the name before it."""
    names: list[str] = []
    for cell in cells:
        unclosed = names and sum(map(names[-1].count, "([")) > sum(map(names[-1].count, ")]"))
        if delimiter == " " and names and (unclosed or cell.startswith(("(", "["))):
            names[-1] += f" {cell}"
        else:
            names.append(cell.strip())
    return names


def matches(name: str, header: Sequence[str], taken: Collection[int] = ()) -> list[int]:
    """The columns called ``name``: exactly, else in any case, else once their unit is taken off."""
    free = [(index, title[:200]) for index, title in enumerate(header) if index not in taken]
    loose = _loose(name)
    return (
        [index for index, title in free if title == name]
        or [index for index, title in free if _loose(title) == loose]
        or [index for index, title in free if _UNIT.sub("", title) == name]
        or [index for index, title in free if _loose(_UNIT.sub("", title)) == loose]
    )


def count_present(names: Sequence[str], header: Sequence[str]) -> int:
    """How many of the names match a column. Most rows hold none, which one search of their text shows."""
    text = _loose("\0".join(title[:200] for title in header))
    return sum(_loose(name).strip() in text and bool(matches(name, header)) for name in names)


def find_column(name: str, header: Sequence[str], taken: Collection[int] = ()) -> int | None:
    found = matches(name, header, taken)
    if len(found) > 1:
        options = listed([f"{index} is {quoted(header[index])}" for index in found])
        raise InputError(f"{len(found)} columns could be {quoted(name)}; choose by position in `columns` ({options})")
    return found[0] if found else None
