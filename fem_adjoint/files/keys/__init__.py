"""Declarations of what a key may hold. Each validates a value and states itself as JSON schema."""

from fem_adjoint.files.keys.containers import Either, Kinds, List, Map, Table, needs, one_of
from fem_adjoint.files.keys.scalars import Expression, File, Findings, Flag, Integer, Key, Number, Settings, Text

__all__ = [
    "Either",
    "Expression",
    "File",
    "Findings",
    "Flag",
    "Integer",
    "Key",
    "Kinds",
    "List",
    "Map",
    "Number",
    "Settings",
    "Table",
    "Text",
    "needs",
    "one_of",
]
