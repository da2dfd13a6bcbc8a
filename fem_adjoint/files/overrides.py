"""``--set KEY.PATH=VALUE``: change a problem without editing its file."""

import re
import tomllib
from typing import Any

from fem_adjoint.errors import InputError
from fem_adjoint.files.keys import Settings
from fem_adjoint.files.wording import blame, quoted

_STEP = r"""\s*(?:"([^"]*)"|'([^']*)'|([^.\[\]="']+))\s*"""
_ASSIGNMENT = re.compile(r"""((?:"[^"]*"|'[^']*'|[^="'])+)=(.*)""", re.DOTALL)
_LISTS = ("data", "sources", "candidates")


def apply_override(document: Settings, override: str) -> None:
    """Set one key. A list is entered by an index from 0 or by an entry's name; an empty value removes the key."""
    with blame(f"--set {quoted(override)}"):
        assignment = _ASSIGNMENT.fullmatch(override)
        steps = ["".join(step).strip() for step in re.findall(_STEP, assignment[1])] if assignment else []
        if not assignment or not steps:
            raise InputError("write KEY.PATH=VALUE, as in mesh.cells=[8,8] or data.0.sigma=0.1")
        holder: Any = document
        for depth, step in enumerate(steps):
            path = ".".join(steps[:depth])
            if not isinstance(holder, dict | list):
                raise InputError(f"{path} is {quoted(holder)}, which has no keys; set it whole")
            place: Any = _index(holder, step, path) if isinstance(holder, list) else step
            is_new = place == len(holder) if isinstance(holder, list) else place not in holder
            if is_new and not assignment[2].strip():
                raise InputError("an empty value removes a key, and the problem has no such key")
            if is_new and isinstance(holder, list):
                holder.append({})
            elif is_new:
                holder[place] = [] if depth == 0 and step in _LISTS else {}
            if depth < len(steps) - 1:
                holder = holder[place]
        if assignment[2].strip():
            holder[place] = _value(assignment[2].strip())
        else:
            del holder[place]


def _index(entries: list[Any], step: str, path: str) -> int:
    for index, entry in enumerate(entries):
        if isinstance(entry, dict) and entry.get("name") == step:
            return index
    if re.fullmatch(r"-?[0-9]{1,9}", step) and -len(entries) <= int(step) <= len(entries):
        return int(step) + (len(entries) if int(step) < 0 else 0)
    raise InputError(f"{path} is a list of {len(entries)}; enter it by an index from 0 or a name, not {quoted(step)}")


def _value(text: str) -> Any:
    """A TOML value; anything else is text, since a shell strips the quotes from a formula or a path."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        if text[0] in "[{":
            raise InputError("the value is not valid TOML; text inside [...] or {...} needs quotes") from None
        return text
