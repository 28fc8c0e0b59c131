"""What a datacard says, with its wildcards written out and before any histogram is read."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from pyhf_gvm.documents import input_warnings
from pyhf_gvm.documents.rules import Rule
from pyhf_gvm.errors import InputError, name_of

NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
SHAPES = ("shape", "shapeN", "shapeU", "shape?", "shapeN?")
SYNONYMS = {"shapeN2": "shapeN", "shapeN2?": "shapeN?"}  # for TH1 shapes, in Combine 10.6
KINDS = ("lnN", "lnU", "gmN", "gmM", "trG", *SHAPES)  # of the lines with a column for each process
_OTHER_LINES = ("param", "extArg", "rateParam", "flatParam", "group", "autoMCStats", "edit")
SECOND_WORDS = (*KINDS, *SYNONYMS, *_OTHER_LINES)


class CardFile(NamedTuple):
    path: str
    text: str
    label: str | None = None  # as in LABEL=card.txt


class Line(NamedTuple):
    """Without its comment. An option of the physics model is a line without a position."""

    path: str
    position: int
    words: list[str]

    @property
    def place(self) -> str:
        return f"{name_of(self.path)}: line {self.position}" if self.position else self.path

    def at(self, process: Process | None) -> str:
        if not process:
            return self.place
        return f"{self.place}, column {process.column} ('{process.name}' in '{process.channel}')"

    def fault(self, message: str, process: Process | None = None) -> InputError:
        return InputError(f"{self.at(process)}: {message}")

    def suspect(self, message: str, process: Process | None = None) -> None:
        input_warnings.suspect(f"{self.at(process)}: {message}")

    def differs(self, in_combine: str) -> None:
        """Warn that Combine does not do what the line says."""
        input_warnings.read_differently(f"{self.place}: this is read as it stands. {in_combine}")

    def number(self, word: str, process: Process | None = None) -> float:
        if not (NUMBER.fullmatch(word) and abs(float(word)) < 1e100):
            raise self.fault(f"'{word[:40]}' is not a number. Correct it.", process)
        return float(word)


class Effect(NamedTuple):
    """One entry of a nuisance's line. ``down`` is given for an asymmetric one."""

    line: Line
    value: float
    down: float | None = None
    stem: str = ""  # what its histograms are called, which no renaming changes


@dataclass(eq=False)
class Process:
    """One column. ``channel`` is the name in its own card."""

    name: str
    channel: str
    column: int
    is_signal: bool = False
    rate: float = 0.0
    shapes: Line | None = None  # none for a count
    rate_parameters: list[str] = field(default_factory=list)
    strength: str | None = None  # the parameter or the formula by which the physics model scales it


class MCStatistics(NamedTuple):
    threshold: float
    counts_signal: bool
    keeps_norms: bool  # hist-mode 2: the templates shift the yield by themselves


@dataclass(eq=False)
class Channel:
    name: str  # in its own card, as $CHANNEL has it
    folder: Path
    rates: Line
    processes: list[Process] = field(default_factory=list)
    observation: tuple[Line, float] | None = None
    shapes: dict[str, Line] = field(default_factory=dict)  # by process, or '*'
    mc_statistics: MCStatistics | None = None
    # The lines 'shapes PROCESS *' that this channel's own line 'shapes * CHANNEL' overrules.
    overruled: list[Line] = field(default_factory=list)

    def shapes_of(self, process: str) -> Line | None:
        line = self.shapes.get(process) or self.shapes.get("*")
        return line if line and line.words[3] != "FAKE" else None


@dataclass
class Nuisance:
    line: Line
    name: str
    kind: str
    effects: dict[Process, Effect] = field(default_factory=dict)
    count: int = 0  # the N of gmN


class Value(NamedTuple):
    """A ``rateParam`` or ``extArg`` that is a number, or a ``param`` with its two widths."""

    line: Line
    start: float
    bounds: tuple[float, float] | None = None
    widths: tuple[float, float] | None = None

    def is_constrained_like(self, other: Value) -> bool:
        return self.widths == other.widths and (not self.widths or self.start == other.start)


class Formula(NamedTuple):
    line: Line
    text: str
    arguments: list[str]


class InWorkspace(NamedTuple):
    """A ``rateParam`` or ``extArg`` that is the object of its name in a RooWorkspace."""

    line: Line
    file: str
    workspace: str


Meaning = Value | Formula | InWorkspace


class Edit(NamedTuple):
    """``channels`` are those of its own card. It acts on the lines above ``before``."""

    line: Line
    channels: list[Channel]
    before: float
    prefix: str | None = None  # what combining cards puts in front of those channels' names


@dataclass
class Card:
    channels: dict[str, Channel]
    nuisances: list[Nuisance] = field(default_factory=list)
    pois: dict[str, Value | None] = field(default_factory=dict)  # None for Combine's own r
    constrained: dict[str, Value] = field(default_factory=dict)  # the param lines
    external: dict[str, Value | InWorkspace] = field(default_factory=dict)
    rate_parameters: dict[str, Meaning] = field(default_factory=dict)
    flat: dict[str, Line] = field(default_factory=dict)
    discrete: list[Line] = field(default_factory=list)  # refused once the shapes are known
    groups: dict[str, list[tuple[str, Line]]] = field(default_factory=dict)
    edits: list[Edit] = field(default_factory=list)
    frozen: set[str] = field(default_factory=set)
    renamed: dict[str, str] = field(default_factory=dict)  # of param lines, which formulas name
    epsilon: list[tuple[list[Rule], list[Channel]]] = field(default_factory=list)  # of each card

    @property
    def processes(self) -> list[Process]:
        return [process for channel in self.channels.values() for process in channel.processes]
