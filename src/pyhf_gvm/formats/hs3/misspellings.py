"""Keys outside the channels. HS3 allows a program's own, so only a near miss of ours is told."""

from __future__ import annotations

import difflib
from collections.abc import Iterator

from pyhf_gvm.documents import input_warnings
from pyhf_gvm.formats.hs3.nodes import Node

_ALIKE = 0.75  # one wrong letter in four
_AXES = {"axes": "name min max nbins edges"}
# For each list at the top: the keys of its entries, and those of the lists inside them.
_KEYS: dict[str, tuple[str, dict[str, str]]] = {
    "analyses": ("name likelihood parameters_of_interest domain domains init", {}),
    "likelihoods": ("name distributions data aux_distributions", {}),
    "data": ("name type axes contents entries weights", _AXES),
    "domains": ("name type axes", _AXES),
    "parameter_points": ("name parameters", {"parameters": "name value const epsilon"}),
    "distributions": ("name type x mean sigma epsilon", _AXES),
}
_OTHER_SECTIONS = "metadata functions misc"


def _nodes(top: Node) -> Iterator[tuple[Node, str]]:
    yield top, " ".join([*_KEYS, _OTHER_SECTIONS])
    yield top.child("metadata", {}), "hs3_version packages"
    for section, (keys, inner) in _KEYS.items():
        for node in top.children(section, f"'{section}' entry", []):
            yield node, keys
            for key in inner.keys() & node.content.keys():
                yield from ((own, inner[key]) for own in node.children(key, "entry", []))


def warn_of_misspelt_keys(top: Node) -> None:
    told = set()
    for node, keys in _nodes(top):
        known = keys.split()
        for key in (own for own in node.content if own not in known and own not in told):
            lacking = [own for own in known if own not in node]
            for meant in difflib.get_close_matches(key.lower(), lacking, 1, _ALIKE):
                told.add(key)
                input_warnings.suspect(
                    f"The key '{key}' is unknown, and is not read. Did you mean '{meant}'? It is "
                    f"first in {node.place or 'the top level'}."
                )
