"""What an edit's patterns reach in Combine, where that is not what they say."""

from __future__ import annotations

import re
from collections.abc import Callable

from pyhf_gvm.formats.datacard.card_model import Card, Edit, Process

_WITH_A_PLACE = ("add", "drop", "rename")


def matches(regex: re.Pattern[str], name: str) -> bool:
    """Combine takes the first alternative that fits the start, so 'tt|ttV' misses 'ttV'."""
    found = regex.match(name)
    return bool(found and found.end() == len(name))


def as_written_out(edit: Edit) -> list[str]:
    """The words after 'nuisance edit', as combineCards.py would write them."""
    verb, *words = edit.line.words[2:]
    if edit.prefix is None or verb not in _WITH_A_PLACE or len(words) < 3 + (verb == "rename"):
        return [verb, *words]
    process, channel, *rest = words
    if "*" in (process, channel) and "ifexists" not in rest:
        rest.append("ifexists")
    if process == "*":
        names = dict.fromkeys(own.name for one in edit.channels for own in one.processes)
        process = f"({'|'.join(map(re.escape, names))})"
    if channel == "*":
        listed = "|".join(re.escape(own.name).replace(r"\+", "+") for own in edit.channels)
        channel = f"({listed})" if len(edit.channels) > 1 or not edit.prefix else ""
    return [verb, process, re.escape(edit.prefix).replace(r"\+", "+") + channel, *rest]


def processes_reached(
    card: Card, edit: Edit, regex_of: Callable[[str], re.Pattern[str]]
) -> set[Process]:
    process, channel = as_written_out(edit)[1:3]
    wanted, where = regex_of(process), regex_of(channel.replace("+", r"\+"))
    channels = (own for name, own in card.channels.items() if matches(where, name))
    return {own for one in channels for own in one.processes if matches(wanted, own.name)}


def in_the_order_of_combine_cards(edits: list[Edit]) -> list[Edit]:
    """The longest first."""
    return sorted(edits, key=lambda own: (len(w := as_written_out(own)), w), reverse=True)
