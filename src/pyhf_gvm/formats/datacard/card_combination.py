"""Several cards as one, as combineCards.py writes it."""

from __future__ import annotations

import math
from collections.abc import Sequence

from pyhf_gvm.documents.joining import channel_name
from pyhf_gvm.errors import InputError
from pyhf_gvm.formats.datacard.card_body import define
from pyhf_gvm.formats.datacard.card_model import SHAPES, Card, Line, Nuisance


def _common_kind(first: Nuisance, new: Nuisance) -> str:
    """An lnN in one card and a shape in another become 'shape?'."""
    if (first.kind, first.count) == (new.kind, new.count):
        return new.kind
    shapes = {own.kind.rstrip("?") for own in (first, new) if own.kind != "lnN"}
    if len(shapes) == 1 and (kind := f"{shapes.pop()}?") in SHAPES:
        return kind
    kinds = [f"gmN {own.count}" if own.kind == "gmN" else own.kind for own in (new, first)]
    raise new.line.fault(
        f"'{new.name}' is {kinds[0]} here and {kinds[1]} in {first.line.place}. Make them agree, "
        "or rename one."
    )


def _add_nuisances(whole: Card, card: Card) -> None:
    known = {own.name: own for own in whole.nuisances}
    for own in card.nuisances:
        first = known.get(own.name)
        if first is None or first.effects.keys() & own.effects.keys():
            whole.nuisances.append(own)
        elif own.effects:
            if not first.effects:
                first.kind, first.count = own.kind, own.count
            first.kind = _common_kind(first, own)
            first.effects |= own.effects


def _warn_of_what_combining_changes(card: Card) -> None:
    for channel in card.channels.values():
        for line in channel.overruled:
            channel.shapes["*"].differs(
                f"Once the cards are combined, Combine takes '{line.words[1]}' from line "
                f"{line.position} instead. Give that process a 'shapes' line for this channel."
            )
    first: dict[str, Line] = {}
    for own in (own for own in card.nuisances if own.effects):
        if first.setdefault(own.name, own.line) is not own.line:
            first[own.name].differs(
                f"combineCards.py keeps only the last row called '{own.name}', as in line "
                f"{own.line.position}. Join the rows."
            )


def combined(cards: Sequence[Card], labels: Sequence[str | None]) -> Card:
    """Parameters of one name are one. The edits of all cards come last."""
    whole = Card({})
    for number, (card, label) in enumerate(zip(cards, labels, strict=True), 1):
        label, is_alone = label or f"ch{number}", len(card.channels) == 1
        _warn_of_what_combining_changes(card)
        for name, channel in card.channels.items():
            new = channel_name(label, name, is_alone)
            if whole.channels.setdefault(new, channel) is not channel:
                raise InputError(
                    f"{channel.rates.path}: another card has a channel '{new}' too. Give this one "
                    f"its own name, as in NAME={channel.rates.path}."
                )
        _add_nuisances(whole, card)
        for kind in ("constrained", "external", "rate_parameters"):
            for name, value in getattr(card, kind).items():
                define(getattr(whole, kind), name, value, last_holds=kind == "external")
        for name, members in card.groups.items():
            whole.groups.setdefault(name, []).extend(members)
        whole.flat |= card.flat
        whole.discrete += card.discrete
        prefix = channel_name(label, "", is_alone)
        whole.edits += [edit._replace(before=math.inf, prefix=prefix) for edit in card.edits]
        whole.epsilon += card.epsilon
    is_signal: dict[str, bool] = {}
    for channel in whole.channels.values():
        for own in channel.processes:
            if is_signal.setdefault(own.name, own.is_signal) != own.is_signal:
                raise channel.rates.fault(
                    "this process is signal in one card and background in another. Rename one.", own
                )
    return whole
