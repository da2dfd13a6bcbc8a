"""Keys that hold one value: a number, a flag, text, a path or a formula."""

import math
import os
import re
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from fem_adjoint.errors import InputError
from fem_adjoint.files.formulas import parse_formula
from fem_adjoint.files.wording import blame, listed, quoted, suggestion

type Settings = dict[str, Any]


@dataclass
class Findings:
    """What validation meets on its way, for the checks that span keys."""

    folder: Path
    formulas: list[tuple[str, str, "Expression"]] = field(default_factory=list)
    files: dict[str, Path] = field(default_factory=dict)


@dataclass(frozen=True)
class Key:
    """Validated values stay plain: formulas are text, and paths are absolute text."""

    description: str = ""
    _: KW_ONLY
    default: Any = None
    required: bool = False

    def but(self, description: str, *, default: Any = None, required: bool = False) -> Self:
        """The same declaration for another purpose."""
        return replace(self, description=description, default=default, required=required)

    def validate(self, value: Any, key: str, findings: Findings) -> Any:
        if not self.fits(value):
            raise InputError(f"{key}: expected {self.expected()}, not {quoted(value)}")
        return self.convert(value, key, findings)

    def schema(self) -> Settings:
        notes: Settings = {"description": self.description} if self.description else {}
        return notes | self.shape() | ({} if self.default in (None, {}, []) else {"default": self.default})

    def fits(self, value: Any) -> bool:
        """Whether the value is of this declaration's type, right or wrong in detail."""
        raise NotImplementedError

    def expected(self) -> str:
        raise NotImplementedError

    def shape(self) -> Settings:
        raise NotImplementedError

    def convert(self, value: Any, key: str, findings: Findings) -> Any:
        return value


@dataclass(frozen=True, kw_only=True)
class Number(Key):
    positive: bool = False
    minimum: float | None = None
    maximum: float | None = None
    infinite: bool = False

    def fits(self, value: Any) -> bool:
        return type(value) in (int, float)

    def expected(self) -> str:
        return "a number"

    def shape(self) -> Settings:
        bounds = {"exclusiveMinimum": 0 if self.positive else None, "minimum": self.minimum, "maximum": self.maximum}
        return {"type": "number"} | {name: bound for name, bound in bounds.items() if bound is not None}

    def convert(self, value: Any, key: str, findings: Findings) -> Any:
        if not (abs(value) < 1e308 or (self.infinite and abs(value) == math.inf)):
            raise InputError(f"{key}: must be a finite number, not {quoted(value)}")
        if self.positive and value <= 0:
            raise InputError(f"{key}: must be positive, not {value}")
        if self.minimum is not None and value < self.minimum:
            raise InputError(f"{key}: must be at least {self.minimum}, not {value}")
        if self.maximum is not None and value > self.maximum:
            raise InputError(f"{key}: {quoted(value)} is past the limit of {self.maximum:,}")
        return float(value)


class Integer(Number):
    def fits(self, value: Any) -> bool:
        return type(value) is int or (type(value) is float and value.is_integer())

    def expected(self) -> str:
        return "a whole number"

    def shape(self) -> Settings:
        return super().shape() | {"type": "integer"}

    def convert(self, value: Any, key: str, findings: Findings) -> Any:
        super().convert(value, key, findings)
        return int(value)


class Flag(Key):
    def fits(self, value: Any) -> bool:
        return isinstance(value, bool)

    def expected(self) -> str:
        return "true or false"

    def shape(self) -> Settings:
        return {"type": "boolean"}


@dataclass(frozen=True, kw_only=True)
class Text(Key):
    choices: tuple[str, ...] = ()

    def fits(self, value: Any) -> bool:
        return isinstance(value, str)

    def expected(self) -> str:
        return f"one of {listed([repr(choice) for choice in self.choices])}" if self.choices else "text in quotes"

    def shape(self) -> Settings:
        return {"enum": list(self.choices)} if self.choices else {"type": "string"}

    def convert(self, value: Any, key: str, findings: Findings) -> Any:
        if self.choices and value not in self.choices:
            raise InputError(f"{key}: {quoted(value)} is not known; {suggestion(value, self.choices)}")
        return value


class File(Text):
    """A path, relative to the problem file."""

    def convert(self, value: Any, key: str, findings: Findings) -> Any:
        if re.search(r"[\x00-\x1f]", value):
            raise InputError(f"{key}: in {quoted(value)} a backslash began an escape; write the path with /")
        spellings = [findings.folder / os.path.expanduser(text) for text in (value, value.replace("\\", "/"))]
        path = next((path for path in spellings if os.path.isfile(path)), None)
        if path is None:
            raise InputError(f"{key}: there is no file {spellings[-1]} (paths are relative to the problem file)")
        findings.files[key] = path.absolute()
        return str(path.absolute())


@dataclass(frozen=True, kw_only=True)
class Expression(Number):
    """A number or a formula. The flags say which names the formula may use."""

    unknowns: bool = True
    space: bool = True
    time: bool = False

    def fits(self, value: Any) -> bool:
        return isinstance(value, str) or super().fits(value)

    def expected(self) -> str:
        return "a number or a formula"

    def shape(self) -> Settings:
        return super().shape() | {"type": ["number", "string"]}

    def convert(self, value: Any, key: str, findings: Findings) -> Any:
        if isinstance(value, str):
            with blame(key):
                tree = parse_formula(value).tree
            if not isinstance(tree, float):
                findings.formulas.append((key, value, self))
                return value
            value = tree
        return super().convert(value, key, findings)
