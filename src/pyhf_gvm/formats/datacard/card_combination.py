"""Several cards as one, as combineCards.py writes it."""

from __future__ import annotations

import math
from collections.abc import Sequence

from pyhf_gvm.errors import InputError
from pyhf_gvm.formats.datacard.card_body import define
from pyhf_gvm.formats.datacard.card_model import SHAPES, Card, Nuisance


def _channel_name(label: str, name: str, is_alone: bool) -> str:
    """The label '.' keeps a card's own names."""
    return name if label == "." else label if is_alone else f"{label}_{name}"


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


def combined(cards: Sequence[Card], labels: Sequence[str | None]) -> Card:
    """Parameters of one name are one. The edits of all cards come last."""
    whole = Card({})
    for number, (card, label) in enumerate(zip(cards, labels, strict=True), 1):
        for name, channel in card.channels.items():
            new = _channel_name(label or f"ch{number}", name, len(card.channels) == 1)
            if whole.channels.setdefault(new, channel) is not channel:
                raise InputError(
                    f"{channel.rates.path}: another card has a channel '{new}' too. Give this one "
                    f"its own name, as in NAME={channel.rates.path}."
                )
        _add_nuisances(whole, card)
        for kind in ("constrained", "external", "rate_parameters"):
            for name, value in getattr(card, kind).items():
                define(getattr(whole, kind), name, value)
        for name, members in card.groups.items():
            whole.groups.setdefault(name, []).extend(members)
        whole.flat |= card.flat
        whole.edits += [edit._replace(before=math.inf) for edit in card.edits]
        whole.epsilon += card.epsilon
    is_signal: dict[str, bool] = {}
    for channel in whole.channels.values():
        for own in channel.processes:
            if is_signal.setdefault(own.name, own.is_signal) != own.is_signal:
                raise channel.rates.fault(
                    "this process is signal in one card and background in another. Rename one.", own
                )
    return whole
