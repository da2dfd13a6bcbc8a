"""Which column plays each role."""

from collections.abc import Collection, Sequence

from fem_adjoint.errors import InputError
from fem_adjoint.files.keys import Settings
from fem_adjoint.files.tables.header import find_column
from fem_adjoint.files.tables.layout import Layout, filled_width
from fem_adjoint.files.value_keys import AXES
from fem_adjoint.files.wording import quoted, suggestion

TEXT_ROLES = ("source", "name")
_GEOGRAPHIC = {"x": ("longitude", "lon", "long"), "y": ("latitude", "lat")}


def chosen_columns(entry: Settings) -> dict[str, str | int | bool]:
    columns = entry.get("columns", {})
    return columns if isinstance(columns, dict) else {role: index for index, role in enumerate(columns) if role}


def _default_names(entry: Settings, role: str) -> tuple[str, ...]:
    return (*_GEOGRAPHIC.get(role, ()), role) if "projection" in entry else (role,)


def expected_names(entry: Settings, roles: Sequence[str]) -> list[str]:
    """The names by which the header is recognised."""
    chosen = chosen_columns(entry)
    names = [name for role in roles if role not in chosen for name in _default_names(entry, role)]
    given = [*chosen.values(), *entry.get("where", {}), entry.get("merge")]
    return list(dict.fromkeys(names + [name for name in given if isinstance(name, str)]))


def assign_roles(entry: Settings, layout: Layout, roles: Sequence[str], required: Collection[str]) -> dict[str, int]:
    chosen, fixed = chosen_columns(entry), entry.get("fixed", {})
    for role in (*(role for role, column in chosen.items() if column is not False), *fixed):
        if role[0] in AXES and role not in roles:
            raise InputError(f"{role!r} is given in `columns` or `fixed`, but the mesh has no such axis")
        if role in fixed and chosen.get(role, False) is not False:
            raise InputError(f"{role!r} is given in both `columns` and `fixed`")
    if isinstance(in_order := entry.get("columns"), list):
        filled = max(filled_width(record.cells) for record in layout.sample)
        if not min(filled, layout.width) <= len(in_order) <= layout.width:
            raise InputError(
                f"has {layout.width} columns, and `columns` lists {len(in_order)}; "
                'write "" for each that is not wanted, or set `delimiter` and `decimal`'
            )
    found = {role: locate(column, layout) for role, column in chosen.items() if column is not False}
    for role in roles:
        if role not in chosen and role not in fixed and not isinstance(in_order, list):
            columns = (find_column(name, layout.header, found.values()) for name in _default_names(entry, role))
            if (column := next((column for column in columns if column is not None), None)) is not None:
                found[role] = column
    for role in required:
        if role not in found and role not in fixed:
            raise InputError(_absent(role, layout, [name for name in roles if name in required or name == "value"]))
    return {role: found[role] for role in roles if role in found}


def _absent(role: str, layout: Layout, usual: list[str]) -> str:
    if not layout.header:
        return f"has no header that names {role!r}; give each column's role in order, as in columns = {usual}"
    advice = f'name it with columns = {{ {role} = "..." }}'
    if role[0] in AXES:
        advice += f", or give all rows one with fixed = {{ {role} = ... }}"
    return f"has no column {role!r}; {advice}; {suggestion(role, filter(None, layout.header))}"


def locate(column: str | int, layout: Layout, roles: dict[str, int] | None = None) -> int:
    """A column given by name, by position or, failing those, by its role."""
    if isinstance(column, str):
        found = find_column(column, layout.header)
        if found is not None or column in (roles or {}):
            return (roles or {})[column] if found is None else found
        if not column.isdecimal():
            if not layout.header:
                raise InputError(f"has no header that names {quoted(column)}; give the column's position, from 0")
            raise InputError(f"has no column {quoted(column)}; {suggestion(column, filter(None, layout.header))}")
    width = max(layout.width, len(layout.header))
    if int(column) >= width:
        raise InputError(f"has no column {column}: it has {width}, and positions count from 0")
    return int(column)
