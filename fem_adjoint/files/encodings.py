"""Which encoding a text file is in."""

import codecs

from fem_adjoint.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
GUESSES = ("cp1252", "latin-1")


def find_encoding(content: bytes, declared: str | None = None) -> str:
    """An encoding in which all of ``content`` decodes. One of ``GUESSES`` stands for any legacy code page."""
    head = content[:4096]
    marked = next((encoding for mark, encoding in _MARKS if head.startswith(mark)), None)
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if marked or declared:
        candidates = [marked or declared or ""]
    elif max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        candidates = ["utf-16-be" if even > odd else "utf-16-le"]
    elif even or odd:
        raise InputError("this is a binary file, not text")
    else:
        candidates = ["utf-8", *GUESSES]
    for encoding in candidates:
        try:
            content.decode(encoding)
        except LookupError:
            raise InputError(f"there is no encoding {encoding!r}; try cp1252, cp1251 or shift_jis") from None
        except ValueError as error:
            cause = error
        else:
            return encoding
    raise InputError(f"the text is cut short, or is not {encoding} as its mark or `encoding` says ({cause})")
