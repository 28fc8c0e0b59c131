"""ε in a card's comments. The rules of a card reach the parameters that act in its channels."""

from __future__ import annotations

from pyhf_gvm.documents.epsilon import Ledger, assign
from pyhf_gvm.documents.rules import Rule, apply_rules
from pyhf_gvm.documents.schema import plain_copy
from pyhf_gvm.documents.structure import Spec, parameters_of
from pyhf_gvm.formats.datacard.card_model import Card


def apply_comments(workspace: Spec, card: Card) -> None:
    """Two cards that give one parameter different values are an error."""
    stated = Ledger()
    for rules, channels in (pair for pair in card.epsilon if pair[0]):
        own = [one for one in workspace["channels"] if card.channels[one["name"]] in channels]
        part = plain_copy(workspace | {"channels": own})
        parameters, config = parameters_of(part), part["measurements"][0]["config"]
        config["parameters"] = [one for one in config["parameters"] if one["name"] in parameters]
        origins = apply_rules(part, rules)
        values = assign(Ledger.of_modifiers(part), config, parameters).values
        for name, place in origins.items():
            stated.state(name, values.get(name, [0.0])[0], place)
    apply_rules(workspace, [Rule(name, own.value, own.place) for name, own in stated.items()])
