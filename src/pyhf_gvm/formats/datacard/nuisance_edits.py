"""``nuisance edit``: add, drop, rename, changepdf and freeze. Names are whole-name regexes."""

from __future__ import annotations

import math
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import replace

from pyhf_gvm.documents import input_warnings
from pyhf_gvm.errors import InputError, listing, suggestion
from pyhf_gvm.formats.datacard import edits_in_combine
from pyhf_gvm.formats.datacard.card_lines import effect
from pyhf_gvm.formats.datacard.card_model import (
    KINDS,
    SHAPES,
    SYNONYMS,
    Card,
    Edit,
    Formula,
    Line,
    Nuisance,
    Process,
)

_FORMS = {
    "add": "PROCESS CHANNEL NAME TYPE VALUE",
    "drop": "PROCESS CHANNEL NAME",
    "rename": "OLD NEW",
    "changepdf": "NAME TYPE",
    "freeze": "NAME",
}
_UNIT_GAUSSIANS = {"lnN", *SHAPES} - {"shapeU"}


class _Editor:
    """Has a method for each of the forms."""

    def __init__(self, card: Card, edit: Edit) -> None:
        self._card, self._edit, self._line = card, edit, edit.line
        self._options = set(edit.line.words[4:])
        self._nuisances = [own for own in card.nuisances if own.line.position < edit.before]

    def _regex(self, pattern: str) -> re.Pattern[str]:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                return re.compile(".*" if pattern == "*" else pattern)
        except (re.error, Warning, OverflowError, RecursionError) as error:
            raise self._line.fault(f"'{pattern}' is no regex ({error}). Correct it.") from None

    def _check(self, is_found: object, pattern: str, names: Iterable[str], needed: bool) -> None:
        """Refuse a pattern that matches nothing if a match is ``needed``, and else warn."""
        if is_found or "ifexists" in self._options:
            return
        message = f"'{pattern}' matches nothing here. {suggestion(pattern, names)}"
        if needed:
            raise self._line.fault(f"{message} Or add 'ifexists'.")
        self._line.suspect(f"{message} As it is, the edit has no effect.")

    def _matching(self, pattern: str, names: Iterable[str]) -> set[str]:
        regex = self._regex(pattern)
        found = {name for name in names if regex.fullmatch(name)}
        if missed := sorted(name for name in found if not edits_in_combine.matches(regex, name)):
            self._line.differs(
                f"In Combine '{pattern}' misses {listing(missed)}. Put longer names first."
            )
        return found

    def _named(self, pattern: str, needed: bool = False) -> list[Nuisance]:
        found = self._matching(pattern, names := [own.name for own in self._nuisances])
        self._check(found, pattern, names, needed)
        self._warn_of_rows_below(pattern)
        return [own for own in self._nuisances if own.name in found]

    def _warn_of_rows_below(self, pattern: str) -> None:
        regex = self._regex(pattern)
        for own in self._card.nuisances:
            if own.line.position > self._edit.before and regex.fullmatch(own.name):
                self._line.suspect(
                    f"this does not reach '{own.name}' in line {own.line.position}, since an edit "
                    "acts on the lines above it, as in Combine. Move it to the end."
                )

    def _processes(
        self, process: str, channel: str, changed: list[Nuisance] | None = None
    ) -> list[Process]:
        """``changed`` are the rows whose entries the edit changes, unless it makes new entries."""
        wanted, where = self._regex(process), self._regex(channel.replace("+", r"\+"))
        channels = [own for own in self._edit.channels if where.fullmatch(own.name)]
        self._check(channels, channel, [own.name for own in self._edit.channels], False)
        there = [own for one in channels for own in one.processes]
        found = [own for own in there if wanted.fullmatch(own.name)]
        self._check(found or not channels, process, [own.name for own in there], False)
        try:
            theirs = edits_in_combine.processes_reached(self._card, self._edit, self._regex)
        except InputError:  # with the card's name before it, the pattern is no regex
            theirs = set()
        others = theirs.symmetric_difference(found)
        if changed is not None:
            others &= {own for row in changed for own in row.effects}
        if others:
            self._warn_of_other_processes(others, theirs)
        return found

    def _warn_of_other_processes(self, others: set[Process], theirs: Collection[Process]) -> None:
        channels = self._card.channels.items()
        name, own = next((n, own) for n, one in channels for own in one.processes if own in others)
        verb = "also reaches" if own in theirs else "misses"
        words = " ".join(edits_in_combine.as_written_out(self._edit))[:200]
        self._line.differs(
            f"In Combine it is '{words}', which {verb} '{own.name}' in '{name}'. Write its result "
            "in the table."
        )

    def _target(self, name: str, kind: str, count: int = 0) -> Nuisance:
        """An lnN and a shape of one name stay two rows, with one parameter."""
        rows = [own for own in self._nuisances if own.name == name]
        if same := next((own for own in rows if (own.kind, own.count) == (kind, count)), None):
            return same
        if own := next((own for own in rows if not {own.kind, kind} <= _UNIT_GAUSSIANS), None):
            raise self._line.fault(f"'{name}' is a {own.kind}, not a {kind}. Use another name.")
        self._card.nuisances.append(new := Nuisance(self._line, name, kind, count=count))
        self._nuisances.append(new)
        return new

    def add(self, process: str, channel: str, name: str, kind: str, value: str) -> None:
        new = effect(self._line, value, kind := SYNONYMS.get(kind, kind), name, None)
        if kind not in KINDS or kind == "gmN" or (new and new[1:3] == (1.0, None)):
            raise self._line.fault(f"adding '{kind} {value}' is not read. Write it as a line.")
        target = self._target(name, kind)
        for own in self._processes(process, channel, None if new else []):
            if new and own in target.effects and "overwrite" not in self._options:
                raise self._is_taken(target, own)
            if new:
                target.effects[own] = new

    def _is_taken(self, target: Nuisance, process: Process) -> InputError:
        return self._line.fault(
            f"'{target.name}' has a value here already, and 'addq' is not read. Add 'overwrite', "
            "or write the sum in the table.",
            process,
        )

    def drop(self, process: str, channel: str, name: str) -> None:
        nuisances = self._named(name)
        for own in self._processes(process, channel, nuisances):
            for nuisance in nuisances:
                nuisance.effects.pop(own, None)

    def rename(self, old: str, new: str) -> None:
        if old in self._card.constrained:
            self._rename_a_param(old, new)
            renamed = [own for own in self._nuisances if own.name == old]
        else:
            renamed = self._named(old, needed=True)
        for nuisance in renamed:
            self._rename(nuisance, self._new_name(old, new, nuisance.name))

    def _rename_a_param(self, old: str, new: str) -> None:
        """The new name may be that of another parameter, with the same constraint or none."""
        card = self._card
        if old == new:
            return
        moved, stated = card.constrained.pop(old), card.rate_parameters.get(new)
        kept = card.constrained.setdefault(new, moved)
        if isinstance(stated, Formula) or not kept.is_constrained_like(moved):
            raise self._line.fault(f"'{new}' is something else already. Use another name.")
        card.renamed = {key: new if own == old else own for key, own in card.renamed.items()}
        card.renamed[old] = new
        card.renamed.pop(new, None)
        if old in card.rate_parameters and not any(own.shapes for own in card.channels.values()):
            self._line.differs(
                f"On a card with no 'shapes' line, Combine renames only the constraint, and leaves "
                f"the rateParam '{old}' free. Rename it in each line instead."
            )

    def _rename(self, nuisance: Nuisance, new: str) -> None:
        """It stays frozen, and in its groups."""
        card, old, nuisance.name = self._card, nuisance.name, new
        card.frozen |= {new} if old in card.frozen else set()
        for members in card.groups.values():
            members[:] = [(new if name == old else name, line) for name, line in members]

    def _new_name(self, old: str, new: str, name: str) -> str:
        try:
            match = self._regex(old).fullmatch(name)
            return (match.expand(new) if match else new) or name
        except (re.error, IndexError) as error:
            raise self._line.fault(f"'{new}' is no replacement ({error}). Correct it.") from None

    def rename_in(self, process: str, channel: str, old: str, new: str) -> None:
        nuisances = self._named(old)
        processes = self._processes(process, channel, nuisances)
        for nuisance in nuisances:
            name = self._new_name(old, new, nuisance.name)
            if name != nuisance.name:
                self._move(nuisance, self._target(name, nuisance.kind, nuisance.count), processes)

    def _move(self, source: Nuisance, target: Nuisance, processes: list[Process]) -> None:
        shared = [own for own in processes if own in target.effects]
        if own := next((own for own in shared if own not in source.effects), None):
            self._line.differs(
                f"Combine also erases '{target.name}' wherever '{source.name}' has no value, as "
                f"on '{own.name}' in '{own.channel}'. Name only the processes that have one."
            )
        if own := next((own for own in shared if own in source.effects), None):
            if "addq" in self._options:
                raise self._is_taken(target, own)
            if "overwrite" not in self._options:
                self._line.suspect(
                    f"the value of '{source.name}' replaces that of '{target.name}', as in "
                    "Combine. If that is meant, add 'overwrite'.",
                    own,
                )
        for own in (own for own in processes if own in source.effects):
            target.effects[own] = source.effects.pop(own)

    def changepdf(self, name: str, kind: str) -> None:
        for own in (own for own in self._named(name, needed=True) if own.kind != kind):
            is_symmetric = all(entry.down is None for entry in own.effects.values())
            allowed = ("lnN", "lnU", "trG") if is_symmetric else ("lnN", "lnU")
            if own.kind not in ("lnN", "lnU") or kind not in allowed:
                raise self._line.fault(
                    f"changing '{own.name}' from {own.kind} to {kind} is not read. Change its line."
                )
            if kind == "trG":
                own.effects = {
                    process: entry._replace(value=math.log(entry.value))
                    for process, entry in own.effects.items()
                }
            own.kind = kind

    def freeze(self, name: str) -> None:
        """Combine looks among the constrained parameters only if no other one matches."""
        card = self._card
        free = [*card.rate_parameters, *card.external]
        constrained = [*card.constrained, *(own.name for own in self._nuisances)]
        first, second = (self._matching(name, own) for own in (free, constrained))
        if first and second - first:
            raise self._line.fault(
                f"'{name}' matches both '{min(first)}' and '{min(second - first)}', which Combine "
                "would leave floating. Freeze each kind in a line of its own."
            )
        self._check(first or second, name, free + constrained, needed=True)
        self._warn_of_rows_below(name)
        for own in sorted(first | second):
            stated = card.rate_parameters.get(own) or card.external.get(own)
            stated = stated or card.constrained.get(own)
            if stated and stated.line.position > self._edit.before:
                self._line.differs(
                    f"Combine does not freeze '{own}', which comes below this, in line "
                    f"{stated.line.position}. Move the edit to the end."
                )
        card.frozen |= first | second


def _apply(card: Card, edits: list[Edit]) -> None:
    for edit in edits:
        verb, *words = edit.line.words[2:]
        count = len(_FORMS[verb].split())
        if verb == "rename" and len(words) >= 4:
            verb, count = "rename_in", 4
        getattr(_Editor(card, edit), verb)(*words[:count])


def _check_form(line: Line) -> None:
    verb, *words = line.words[2:] or [""]
    if verb not in _FORMS:
        raise line.fault(f"'nuisance edit {verb[:40]}' is not read. Write its result in the table.")
    if len(words) < len(_FORMS[verb].split()):
        raise line.fault(f"write 'nuisance edit {verb} {_FORMS[verb]}'.")


def _outcome_of(card: Card, edits: list[Edit]) -> object:
    """What these edits would make of the card, which stays as it is. None if one fails."""
    twin = replace(
        card,
        nuisances=[replace(own, effects=dict(own.effects)) for own in card.nuisances],
        constrained=dict(card.constrained),
        frozen=set(card.frozen),
        renamed=dict(card.renamed),
        groups={},
    )
    try:
        with input_warnings.silenced():
            _apply(twin, edits)
    except InputError:
        return None
    entries = Counter(
        (own.name, own.kind, process, entry[1:])
        for own in twin.nuisances
        for process, entry in own.effects.items()
    )
    return entries, twin.frozen, twin.renamed


def apply_edits(card: Card) -> None:
    edits = reordered = card.edits
    for edit in edits:
        _check_form(edit.line)
    if edits and edits[0].prefix is not None:
        reordered = edits_in_combine.in_the_order_of_combine_cards(edits)
    if reordered != edits and _outcome_of(card, reordered) != _outcome_of(card, edits):
        early, late = next(
            pair for pair in zip(reordered, edits, strict=True) if pair[0] != pair[1]
        )
        early.line.differs(
            "combineCards.py sorts the edits by their number of words, so that this one comes "
            f"before {late.line.place}, and their result changes. Write it in the table."
        )
    _apply(card, edits)
