"""The cells of a table, and what has been made of them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Row(NamedTuple):
    place: str  # as in "line 3"
    cells: list[str]

    def __call__(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def is_comment(self) -> bool:
        return self(0).startswith("#")


@dataclass(frozen=True)
class Sheet:
    """``across`` is what a message calls a column: a row, if the table was transposed."""

    header: list[str]
    rows: list[Row]
    across: str = "column"
    is_hepdata: bool = False
    prefers_commas: bool = False  # as decimal marks, so that 1.250 may be a whole number

    def place(self, row: Row, column: int) -> str:
        return f"{row.place}, {self.across} '{self.header[column]}'"


@dataclass
class Remarks:
    """The warnings, by code, that go with every result on a table."""

    warnings: list[tuple[str, str]] = field(default_factory=list)

    def warn(self, code: str, message: str) -> None:
        if (code, message) not in self.warnings:
            self.warnings.append((code, message))


class Translated(dict[str, Any]):
    """A combination in our own format, with what that has no place for.

    The ``undecided`` sources lack a correlation, and must not be used before they have one.
    """

    unit: str | None = None
    warnings: tuple[tuple[str, str], ...] = ()
    undecided: tuple[str, ...] = ()
