"""``nuisance edit``: add, drop, rename, changepdf and freeze. Names are whole-name regexes."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterable

from pyhf_gvm.errors import suggestion
from pyhf_gvm.formats.datacard.card_lines import effect
from pyhf_gvm.formats.datacard.card_model import KINDS, Card, Edit, Effect, Nuisance, Process

_FORMS = {
    "add": "PROCESS CHANNEL NAME TYPE VALUE",
    "drop": "PROCESS CHANNEL NAME",
    "rename": "OLD NEW",
    "changepdf": "NAME TYPE",
    "freeze": "NAME",
}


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

    def _check(self, is_found: object, pattern: str, names: Iterable[str]) -> None:
        if not is_found and "ifexists" not in self._options:
            raise self._line.fault(
                f"'{pattern}' matches nothing here. {suggestion(pattern, names)} Or add 'ifexists'."
            )

    def _named(self, pattern: str) -> list[Nuisance]:
        regex = self._regex(pattern)
        found = [own for own in self._nuisances if regex.fullmatch(own.name)]
        self._check(found, pattern, [own.name for own in self._nuisances])
        return found

    def _processes(self, process: str, channel: str) -> list[Process]:
        wanted, where = self._regex(process), self._regex(channel.replace("+", r"\+"))
        channels = [own for own in self._edit.channels if where.fullmatch(own.name)]
        self._check(channels, channel, [own.name for own in self._edit.channels])
        there = [own for one in channels for own in one.processes]
        found = [own for own in there if wanted.fullmatch(own.name)]
        self._check(found or not channels, process, [own.name for own in there])
        return found

    def _target(self, name: str, kind: str, count: int = 0) -> Nuisance:
        for own in (own for own in self._nuisances if own.name == name):
            if (own.kind, own.count) != (kind, count):
                raise self._line.fault(f"'{name}' is a {own.kind}, not a {kind}. Use another name.")
            return own
        self._card.nuisances.append(new := Nuisance(self._line, name, kind, count=count))
        self._nuisances.append(new)
        return new

    def _set(self, target: Nuisance, process: Process, new: Effect) -> None:
        if process in target.effects and "overwrite" not in self._options:
            raise self._line.fault(
                f"'{target.name}' has a value here already, and 'addq' is not read. Add "
                "'overwrite', or write the sum in the table.",
                process,
            )
        target.effects[process] = new

    def add(self, process: str, channel: str, name: str, kind: str, value: str) -> None:
        new = effect(self._line, value, kind, name, None)
        if kind not in KINDS or kind == "gmN" or (new and new[1:3] == (1.0, None)):
            raise self._line.fault(f"adding '{kind} {value}' is not read. Write it as a line.")
        target = self._target(name, kind)
        for own in self._processes(process, channel):
            if new:
                self._set(target, own, new)

    def drop(self, process: str, channel: str, name: str) -> None:
        processes = self._processes(process, channel)
        for nuisance in self._named(name):
            for own in processes:
                nuisance.effects.pop(own, None)

    def rename(self, old: str, new: str) -> None:
        card = self._card
        if old in card.constrained:
            if any(new in own for own in (card.constrained, card.external, card.rate_parameters)):
                raise self._line.fault(f"'{new}' is a parameter already. Use another name.")
            card.renamed = {key: new if own == old else own for key, own in card.renamed.items()}
            card.renamed[old], card.constrained[new] = new, card.constrained.pop(old)
            renamed = [own for own in self._nuisances if own.name == old]
        else:
            renamed = self._named(old)
        for nuisance in renamed:
            self._rename(nuisance, self._new_name(old, new, nuisance.name))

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
        processes = self._processes(process, channel)
        for nuisance in self._named(old):
            name = self._new_name(old, new, nuisance.name)
            target = self._target(name, nuisance.kind, nuisance.count)
            for own in (own for own in processes if own in nuisance.effects):
                self._set(target, own, nuisance.effects.pop(own))

    def changepdf(self, name: str, kind: str) -> None:
        for own in (own for own in self._named(name) if own.kind != kind):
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
        card, regex = self._card, self._regex(name)
        free = [*card.rate_parameters, *card.external]
        constrained = [*card.constrained, *(own.name for own in self._nuisances)]
        first, second = ({n for n in own if regex.fullmatch(n)} for own in (free, constrained))
        if first and second - first:
            raise self._line.fault(
                f"'{name}' matches both '{min(first)}' and '{min(second - first)}', which Combine "
                "would leave floating. Freeze each kind in a line of its own."
            )
        self._check(first or second, name, free + constrained)
        card.frozen |= first | second


def apply_edits(card: Card) -> None:
    for edit in card.edits:
        verb, *words = edit.line.words[2:] or [""]
        if verb not in _FORMS:
            raise edit.line.fault(
                f"'nuisance edit {verb[:40]}' is not read. Write its result in the table."
            )
        count = len(_FORMS[verb].split())
        if len(words) < count:
            raise edit.line.fault(f"write 'nuisance edit {verb} {_FORMS[verb]}'.")
        if verb == "rename" and len(words) >= 4:
            verb, count = "rename_in", 4
        getattr(_Editor(card, edit), verb)(*words[:count])
