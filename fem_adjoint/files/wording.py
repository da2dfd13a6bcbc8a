"""Pieces that messages about input share."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches

from fem_adjoint.errors import InputError


def quoted(value: object, length: int = 60) -> str:
    """A user's value, short and on one line."""
    text = repr(value)
    return text if len(text) <= length else text[: length - 3] + "..."


def listed(items: Sequence[object], most: int = 12) -> str:
    text = ", ".join(str(item) for item in items[:most])
    return text if len(items) <= most else f"{text} and {len(items) - most} more"


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The nearest choice, if one is near, and then all of them."""
    names = list(choices)
    folded = {name.casefold(): name for name in names}
    nearest = get_close_matches(word[:100].casefold(), folded, n=1, cutoff=0.6)
    guess = f"did you mean {folded[nearest[0]]!r}? " if nearest else ""
    return f"{guess}(choose from: {listed(names, 40)})" if names else "there is none to choose from"


@contextmanager
def blame(place: object) -> Iterator[None]:
    """Put the file or key in front of an InputError from the body, unless it is there already."""
    try:
        yield
    except InputError as error:
        if str(error).startswith((f"{place}:", f"{place}.")):
            raise
        raise InputError(f"{place}: {error}") from None
