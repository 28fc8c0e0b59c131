"""Combine's datacards, as Combine 10.6 reads them.

1. ``card_lines`` splits the text. ``card_header`` reads it down to the rates, and ``card_body``
   the rest, into a ``card_model``.
2. ``card_combination`` joins several cards, and ``nuisance_edits`` changes the result.
   ``edits_in_combine`` tells where Combine would apply an edit otherwise.
   ``physics_models`` then says what scales each process.
3. ``card_workspace`` writes the workspace. It has the parameters from ``card_parameters``, the
   histograms from ``templates``, their shifts from ``morphing``, and the per-bin parameters from
   ``mc_statistics``. ``stored_shapes`` reads the shapes in a RooWorkspace, and ``card_epsilon``
   adds the ε of the comments.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path

from pyhf_gvm.errors import InputError, blaming
from pyhf_gvm.formats.choices import Choice, Converted
from pyhf_gvm.formats.datacard.card_body import read_body
from pyhf_gvm.formats.datacard.card_combination import combined
from pyhf_gvm.formats.datacard.card_header import read_header
from pyhf_gvm.formats.datacard.card_lines import split
from pyhf_gvm.formats.datacard.card_model import Card, CardFile
from pyhf_gvm.formats.datacard.card_workspace import workspace_of
from pyhf_gvm.formats.datacard.nuisance_edits import apply_edits
from pyhf_gvm.formats.datacard.physics_models import apply_physics_model

__all__ = ["CardFile", "from_cards"]


def _parsed(file: CardFile) -> Card:
    lines, rules = split(file)
    with blaming(file.path):
        card, counts, rest = read_header(lines, Path(file.path).parent)
    read_body(rest, card, counts.get("kmax"))
    card.epsilon.append((rules, list(card.channels.values())))
    return card


def from_cards(given: Sequence[CardFile], choice: Choice) -> Converted:
    if not given:
        raise InputError("There is no datacard to read. Give at least one.")
    if choice.measurement not in (None, "datacard"):
        raise InputError("is a datacard, which has one measurement. Drop --measurement.")
    if choice.mass is not None and not math.isfinite(choice.mass):
        raise InputError(f"--mass is {choice.mass}. Give a number.")
    cards, labels = list(map(_parsed, given)), [file.label for file in given]
    card = cards[0] if labels == [None] else combined(cards, labels)
    apply_edits(card)
    apply_physics_model(card, choice.physics_model, choice.physics_options)
    workspace = workspace_of(card, choice)
    workspace.paths += tuple(file.path for file in given)
    return workspace
