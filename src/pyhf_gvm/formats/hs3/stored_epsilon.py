"""ε in an HS3 file.

It is written to ``misc.ROOT_internal.attributes.<parameter>.dict.epsilon``, as text. That changes
nothing in ROOT, and is the one place that ROOT keeps when it exports the model again. An
``epsilon`` on a modifier, a constraint or a parameter is read too.
"""

from __future__ import annotations

from typing import Any

from pyhf_gvm.documents.epsilon import Ledger, assign
from pyhf_gvm.documents.structure import Spec, parameters_of
from pyhf_gvm.documents.values import parse_epsilon
from pyhf_gvm.formats.hs3.nodes import Node
from pyhf_gvm.formats.hs3.variables import Variables
from pyhf_gvm.formats.roofit.model import Variable


def read(top: Node, variables: Variables) -> None:
    attributes, ledger = top.of_root("attributes"), Ledger()
    for name, variable in variables.used.items():
        for node in (*variables.stating[name], attributes.child(name, {}).child("dict", {})):
            if "epsilon" in node:
                ledger.state(name, parse_epsilon(node.content["epsilon"], node.place), node.place)
                variable.epsilon = ledger[name].value  # type: ignore[assignment]


def _section(node: dict[str, Any], *keys: str) -> dict[str, Any]:
    for key in keys:
        node[key] = node.get(key) or {}
        node = node[key]
    return node


def written(
    document: dict[str, Any],
    variables: Variables,
    places: dict[Variable, tuple[str, int | None]],
    workspace: Spec,
) -> dict[str, Any]:
    """The document, changed in place to have the ε of the workspace that was read from it."""
    config = workspace["measurements"][0]["config"]
    values = assign(Ledger.of_modifiers(workspace), config, parameters_of(workspace)).values
    for variable, (name, index) in places.items():
        if name in values:
            for node in variables.stating[variable.name]:
                node.content.pop("epsilon", None)
            path = "misc", "ROOT_internal", "attributes", variable.name, "dict"
            _section(document, *path)["epsilon"] = repr(values[name][index or 0])
    return document
