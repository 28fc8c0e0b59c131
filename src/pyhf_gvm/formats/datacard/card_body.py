"""The lines below ``rate``. The second word of each says what it is."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection
from operator import attrgetter, itemgetter
from typing import Any

from pyhf_gvm.documents.patterns import select
from pyhf_gvm.errors import suggestion
from pyhf_gvm.formats.datacard.card_header import check_count
from pyhf_gvm.formats.datacard.card_lines import bounds_in, columns, effect
from pyhf_gvm.formats.datacard.card_model import (
    KINDS,
    NUMBER,
    SECOND_WORDS,
    SYNONYMS,
    Card,
    Edit,
    Formula,
    InWorkspace,
    Line,
    MCStatistics,
    Meaning,
    Nuisance,
    Process,
    Value,
)

_NOT_READ = ("shapeL", "shapeU?", "unif", "dFD", "dFD2", "constr")


def _name(line: Line) -> str:
    name = line.words[0]
    if name.endswith("[nofloat]"):
        raise line.fault("[nofloat] is not read. Remove it; 'nuisance edit freeze' fixes one.")
    return f"theta{name}" if name[0].isdigit() else name


def _needs(line: Line, form: str) -> None:
    if len(line.words) < len(form.partition("[")[0].split()):
        raise line.fault(f"this line is cut short. Write '{form}'.")


def _matching(line: Line, pattern: str, names: Collection[str], what: str) -> list[str]:
    if not (found := select(pattern, names)):
        raise line.fault(f"'{pattern}' matches no {what}. {suggestion(pattern, names)}")
    return found


def define(known: dict[str, Any], name: str, new: Meaning, last_holds: bool = False) -> None:
    """As in Combine, the first start and range of a name hold. For an extArg the last do."""
    first = known.setdefault(name, new)
    if first[1:] == new[1:]:
        return
    if not (isinstance(first, Value) and isinstance(new, Value) and first.is_constrained_like(new)):
        raise new.line.fault(f"'{name}' is something else in {first.line.place}. Make them agree.")
    known[name], other = (new, first) if last_holds else (first, new)
    other.line.suspect(
        f"'{name}' has another start or range in {known[name].line.place}, and that one holds, as "
        "in Combine. Make them agree."
    )


def _nuisance(line: Line, card: Card, processes: list[Process]) -> None:
    own = Nuisance(line, _name(line), SYNONYMS.get(line.words[1], line.words[1]))
    if own.kind == "gmN":
        if not re.fullmatch(r"\d{1,12}", "".join(line.words[2:3]), re.ASCII):
            raise line.fault("after gmN comes the whole number of events in the sideband. Add it.")
        own.count = int(line.words[2])
    words = columns(line, 3 if own.kind == "gmN" else 2, len(processes))
    for process, word in zip(processes, words, strict=True):
        if word != "-" and (found := effect(line, word, own.kind, own.name, process)):
            own.effects[process] = found
    card.nuisances.append(own)


def _param(line: Line, card: Card) -> None:
    _needs(line, "NAME param MEAN WIDTH [RANGE]")
    mean, width = line.number(line.words[2]), line.words[3]
    if "/" in width and not re.fullmatch(r"-[^/]+/\+[^/]+", width):
        raise line.fault(f"write the two widths of '{width[:40]}' as -below/+above.")
    below, above = map(line.number, width[1:].split("/") if "/" in width else [width, width])
    if min(below, above) < 1e-100:
        raise line.fault("the width of a param must be positive. Correct it.")
    bounds = bounds_in(line, line.words[4:])
    if bounds and "]" not in line.words[4]:
        line.differs("Combine ignores a range that has a space in it. Remove the space.")
    define(card.constrained, _name(line), Value(line, mean, bounds, (below, above)))


def _value(line: Line, first: int) -> Value | InWorkspace:
    word, *rest = line.words[first:]
    if ":" in word:
        file, workspace, *options = word.split(":")
        if options not in ([], ["RecycleConflictNodes"]):
            raise line.fault(f"'{word[:80]}' must read FILE.root:WORKSPACE. Correct it.")
        return InWorkspace(line, file, workspace)
    start = line.number(word)
    return Value(line, start, (start, start) if rest[:1] == ["[const]"] else bounds_in(line, rest))


def _ext_arg(line: Line, card: Card) -> None:
    _needs(line, "NAME extArg VALUE [RANGE]")
    define(card.external, _name(line), _value(line, 2), last_holds=True)


def _rate_param(line: Line, card: Card) -> tuple[float, str, Meaning]:
    """Return the first column that the line multiplies, its name, and its value or formula."""
    _needs(line, "NAME rateParam CHANNEL PROCESS VALUE [RANGE]")
    name, (channels, processes, word, *rest) = _name(line), line.words[2:]
    if rest and not NUMBER.fullmatch(word) and not rest[0].startswith("[") and ".root:" not in word:
        arguments = re.sub(r"\s*,\s*", ",", " ".join(rest)).split()[0].split(",")
        meaning: Meaning = Formula(line, word, arguments)
    else:
        meaning = _value(line, 4)
    chosen = [card.channels[own] for own in _matching(line, channels, card.channels, "channel")]
    there = [process for channel in chosen for process in channel.processes]
    if not (wanted := select(processes, {process.name for process in there})):
        _matching(line, processes, {process.name for process in card.processes}, "process")
    for process in (multiplied := [own for own in there if own.name in wanted]):
        if name in process.rate_parameters:
            line.suspect(f"'{name}' multiplies it once more, as in Combine.", process)
        process.rate_parameters.append(name)
    return min((own.column for own in multiplied), default=math.inf), name, meaning


def _define_rate_parameters(card: Card, found: list[tuple[float, str, Meaning]]) -> None:
    """Combine meets them in the order of the channels and processes, not in that of the lines."""
    known: dict[str, Meaning] = {}
    for _, name, meaning in sorted(found, key=itemgetter(0)):
        define(known, name, meaning)
    card.rate_parameters |= {name: known[name] for _, name, _ in found}


def _warn_of_repeated_rows(card: Card) -> None:
    """One name on an lnN and on a shape is usual. The same kind twice on a process is not."""
    seen: dict[tuple[str, str], list[Nuisance]] = {}
    for own in card.nuisances:
        rows = seen.setdefault((own.name, own.kind), [])
        if first := next((row for row in rows if row.effects.keys() & own.effects.keys()), None):
            own.line.suspect(
                f"'{own.name}' is in line {first.line.position} too, so it acts twice on the same "
                "process. Remove one row, or rename it."
            )
        rows.append(own)


def _group(line: Line, card: Card) -> None:
    name, (sign, *members) = line.words[0], line.words[2:] or [""]
    if sign != ("+=" if name in card.groups else "="):
        raise line.fault(
            f"write '{name} group = NAMES' at first, and '{name} group += NAMES' later."
        )
    card.groups.setdefault(name, []).extend((member, line) for member in members)


def _mc_statistics(line: Line, card: Card) -> None:
    _needs(line, "CHANNEL autoMCStats THRESHOLD [INCLUDE-SIGNAL] [HIST-MODE]")
    given = [line.number(line.words[2])]
    for word in line.words[3:]:
        if not NUMBER.match(word):
            break
        given.append(line.number(word))
    threshold, signal, mode, *more = given + [0.0, 0.0, 1.0][len(given) :]
    if more or signal not in (0, 1) or mode not in (1, 2):
        raise line.fault("after the threshold, give include-signal as 0 or 1, hist-mode as 1 or 2.")
    for name in _matching(line, line.words[0], card.channels, "channel"):
        card.channels[name].mc_statistics = MCStatistics(threshold, bool(signal), mode == 2)


def _edit(line: Line, card: Card) -> None:
    card.edits.append(Edit(line, list(card.channels.values()), line.position))


def _flat_param(line: Line, card: Card) -> None:
    card.flat[_name(line)] = line


_READERS: dict[str, Callable[[Line, Card], None]] = {
    "param": _param,
    "extArg": _ext_arg,
    "flatParam": _flat_param,
    "group": _group,
    "autoMCStats": _mc_statistics,
    "edit": _edit,
    "discrete": lambda line, card: card.discrete.append(line),
}


def read_body(lines: list[Line], card: Card, kmax: Line | None) -> None:
    processes, counted = sorted(card.processes, key=attrgetter("column")), 0
    rate_parameters = []
    for line in lines:
        kind = SYNONYMS.get(word := "".join(line.words[1:2]), word)
        counted += kind in (*KINDS, "param")
        if kind in KINDS:
            _nuisance(line, card, processes)
        elif kind == "rateParam":
            rate_parameters.append(_rate_param(line, card))
        elif kind in _READERS:
            _READERS[kind](line, card)
        elif kind in _NOT_READ:
            raise line.fault(
                f"the type '{kind}' is one of Combine's that is not read. "
                "Write the card without it."
            )
        else:
            hint = suggestion(kind, SECOND_WORDS) if kind else "Complete it, or remove it."
            raise line.fault(f"'{' '.join(line.words[:2])[:80]}' is no known kind of line. {hint}")
    _define_rate_parameters(card, rate_parameters)
    _warn_of_repeated_rows(card)
    if not card.edits:
        check_count(kmax, counted, "nuisances")
