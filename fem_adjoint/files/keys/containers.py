"""Keys that hold other keys: lists, tables and alternatives."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from fem_adjoint.errors import InputError
from fem_adjoint.files.keys.scalars import Findings, Key, Settings, Text
from fem_adjoint.files.wording import listed, suggestion


@dataclass(frozen=True, kw_only=True)
class List(Key):
    item: Key
    shortest: int = 1
    longest: int | None = None

    def fits(self, value: Any) -> bool:
        return isinstance(value, list)

    def expected(self) -> str:
        if isinstance(self.item, Table | Kinds):
            return "a list of tables, each headed with double brackets"
        return f"a list [...] with each entry {self.item.expected()}"

    def shape(self) -> Settings:
        longest = {} if self.longest is None else {"maxItems": self.longest}
        return {"type": "array", "items": self.item.schema(), "minItems": self.shortest} | longest

    def convert(self, value: Any, key: str, findings: Findings) -> Any:
        if not self.shortest <= len(value) <= (self.longest or math.inf):
            span = f"{self.shortest} to {self.longest}" if self.longest else f"at least {self.shortest}"
            count = self.shortest if self.shortest == self.longest else span
            raise InputError(f"{key}: takes {count} entries, not {len(value)}")
        return [self.item.validate(item, f"{key}.{index}", findings) for index, item in enumerate(value)]


@dataclass(frozen=True, kw_only=True)
class Map(Key):
    """A table whose keys the user chooses."""

    item: Key

    def fits(self, value: Any) -> bool:
        return isinstance(value, dict)

    def expected(self) -> str:
        return "a table { name = ... }"

    def shape(self) -> Settings:
        return {"type": "object", "additionalProperties": self.item.schema()}

    def convert(self, value: Any, key: str, findings: Findings) -> Any:
        return {name: self.item.validate(item, f"{key}.{name}", findings) for name, item in value.items()}


@dataclass(frozen=True, kw_only=True)
class Table(Key):
    """A table of declared keys. ``check(table, key)`` raises InputError where they do not go together."""

    keys: Mapping[str, Key]
    check: Callable[[Settings, str], None] | None = None

    def with_keys(self, keys: Mapping[str, Key]) -> Self:
        return replace(self, keys={**self.keys, **keys})

    def fits(self, value: Any) -> bool:
        return isinstance(value, dict)

    def expected(self) -> str:
        return f"a table {{ key = ... }} with keys among {listed(list(self.keys), 6)}"

    def shape(self) -> Settings:
        properties = {name: declared.schema() for name, declared in self.keys.items()}
        required = [name for name, declared in self.keys.items() if declared.required]
        shape = {"type": "object", "properties": properties, "additionalProperties": False}
        return shape | ({"required": required} if required else {})

    def convert(self, value: Any, key: str, findings: Findings) -> Any:
        prefix = f"{key}." if key else ""
        for name in value:
            if name not in self.keys:
                raise InputError(f"{prefix}{name[:100]}: unknown key; {suggestion(name, self.keys)}")
        table = {}
        for name, declared in self.keys.items():
            if name in value or declared.default is not None:
                table[name] = declared.validate(value.get(name, declared.default), prefix + name, findings)
            elif declared.required:
                raise InputError(f"{prefix}{name}: is missing. {declared.description}".strip())
        if self.check:
            self.check(table, key)
        return table


@dataclass(frozen=True, kw_only=True)
class Either(Key):
    """The first of several declarations whose type fits."""

    options: tuple[Key, ...]

    def fits(self, value: Any) -> bool:
        return any(option.fits(value) for option in self.options)

    def expected(self) -> str:
        return ", or ".join(option.expected() for option in self.options)

    def shape(self) -> Settings:
        return {"anyOf": [option.schema() for option in self.options]}

    def convert(self, value: Any, key: str, findings: Findings) -> Any:
        return next(option for option in self.options if option.fits(value)).convert(value, key, findings)


@dataclass(frozen=True, kw_only=True)
class Kinds(Key):
    """A table whose ``kind`` says which keys it has."""

    kinds: Mapping[str, Table]

    def fits(self, value: Any) -> bool:
        return isinstance(value, dict)

    def expected(self) -> str:
        return "a table with a kind"

    def shape(self) -> Settings:
        return {"anyOf": [self.table(kind).schema() for kind in self.kinds]}

    def table(self, kind: str) -> Table:
        return self.kinds[kind].with_keys({"kind": Text(choices=(kind,), required=True)})

    def convert(self, value: Any, key: str, findings: Findings) -> Any:
        if "kind" not in value:
            every = {name: Key() for table in self.kinds.values() for name in (*table.keys, "kind")}
            for name in value.keys() - every.keys():
                raise InputError(f"{key}.{name}: unknown key; {suggestion(name, every)}")
            raise InputError(f"{key}.kind: is missing (choose from: {listed(list(self.kinds))})")
        kind = Text(choices=tuple(self.kinds)).validate(value["kind"], f"{key}.kind", findings)
        return self.table(kind).convert(value, key, findings)


def one_of(table: Settings, key: str, *names: str) -> str:
    """The one of ``names`` that the table has."""
    present = [name for name in names if name in table]
    if len(present) != 1:
        raise InputError(f"{key}: give one of {listed(names)}" + (f", not {' and '.join(present)}" if present else ""))
    return present[0]


def needs(table: Settings, key: str, needed: str, *names: str) -> None:
    """Refuse any of ``names`` without ``needed``, since it would be ignored."""
    for name in names:
        if name in table and needed not in table:
            raise InputError(f"{key}.{name}: needs {needed!r} beside it")
