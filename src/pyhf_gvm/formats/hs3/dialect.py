"""Who wrote an HS3 file, since ROOT's versions and the standard give some keys other meanings."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from pyhf_gvm.documents import input_warnings
from pyhf_gvm.formats.hs3.nodes import Node

_LAST_ROOT_WITHOUT_LISTS = (6, 40)
# The hs3_version from which, in later ROOT, a modifier without a constraint is free.
_FREE_ALPHAS, _FREE_GAMMAS = (0, 2), (0, 3)
_SCALARS = ("normfactor", "normsys", "histosys")


def _version(given: object) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d{1,4}", str(given or ""))[:2]))


def _version_of_root(top: Node) -> tuple[int, ...] | None:
    """Empty if ROOT wrote the file and left no version. Our own ε is no sign of ROOT."""
    metadata = top.content.get("metadata")
    packages = metadata.get("packages") if isinstance(metadata, dict) else None
    for package in packages if isinstance(packages, list) else ():
        if isinstance(package, dict) and package.get("name") == "ROOT":
            return _version(package.get("version"))
    internal = top.child("misc", {}).child("ROOT_internal", {}).content
    attributes = top.of_root("attributes").content.values()
    has_tags = any(isinstance(own, dict) and "tags" in own for own in attributes)
    return () if has_tags or internal.keys() - {"attributes"} else None


def _modifiers(channels: list[Node]) -> Iterator[tuple[Node, Node]]:
    for channel in channels:
        for sample in channel.children("samples", "sample"):
            yield from ((sample, own) for own in sample.children("modifiers", "modifier", []))


def _distances(sample: Node, histosys: Node) -> tuple[float, float]:
    """How far the mean of 'hi' and 'lo' lies from zero, and from the nominal yields."""
    nominal = sample.child("data").numbers("contents")
    ends = [histosys.child("data").child(e).numbers("contents", len(nominal)) for e in ("hi", "lo")]
    middle = np.mean(np.array(ends, float), axis=0)
    return float(np.abs(middle).sum()), float(np.abs(middle - np.array(nominal, float)).sum())


def _holds_differences(modifiers: list[tuple[Node, Node]]) -> bool:
    """The standard says so, but programs that follow ROOT write whole templates, unmarked."""
    found = [(own, *_distances(s, own)) for s, own in modifiers if own.text("type") == "histosys"]
    like_templates = [own for own, from_zero, from_nominal in found if from_nominal < from_zero]
    if sum(from_nominal - from_zero for _, from_zero, from_nominal in found) < 0.0:
        input_warnings.assumed(
            f"{like_templates[0].place}: 'hi' and 'lo' lie around the nominal yields, so every "
            "histosys is taken to hold whole templates, as in ROOT. By the HS3 standard they would "
            "be differences from the nominal, and the file does not say that ROOT wrote it."
        )
        return False
    for own, _, _ in found[:1]:
        input_warnings.read_differently(
            f"{own.place}: every histosys is taken to hold differences from the nominal yields, as "
            "the HS3 standard says. ROOT takes them for whole templates."
        )
    for own in like_templates[:1]:
        input_warnings.suspect(f"{own.place}: this looks like whole templates, unlike the others.")
    return True


class Dialect:
    """A file follows the standard unless it says that ROOT wrote it."""

    def __init__(self, top: Node, channels: list[Node]) -> None:
        root, modifiers = _version_of_root(top), list(_modifiers(channels))
        metadata = top.content.get("metadata")
        version = _version(metadata.get("hs3_version") if isinstance(metadata, dict) else None)
        has_lists = any(
            own.text("type") in _SCALARS and ("parameters" in own or "constraints" in own)
            for _, own in modifiers
        )
        is_later = root > _LAST_ROOT_WITHOUT_LISTS if root else has_lists or version >= _FREE_GAMMAS
        self.is_standard = root is None
        self.frees_alphas = is_later and version >= _FREE_ALPHAS
        self.frees_gammas = is_later and version >= _FREE_GAMMAS
        self.has_differences = self.is_standard and _holds_differences(modifiers)
