"""Where each sample and each modifier of a specification stands among the bins and parameters."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from pyhf_gvm.documents.interpolations import OF_PYHF
from pyhf_gvm.documents.structure import Spec, is_formula, samples


def default_kinds(config: Any) -> dict[str, str]:
    """The interpolation of the modifiers that state none. pyhf falls back to code1 and code0."""
    codes = {
        kind: config.modifier_settings.get(kind, {}).get("interpcode", fallback)
        for kind, fallback in (("normsys", "code1"), ("histosys", "code0"))
    }
    return {kind: OF_PYHF.get(code, code) for kind, code in codes.items()}


def samples_in_order(spec: Spec, config: Any) -> list[tuple[str, Spec]]:
    """Each sample with the name of its channel, in the order of their bins."""
    slices = config.channel_slices
    return sorted(samples(spec), key=lambda entry: slices[entry[0]].start)


def first_parameters(ordered: list[tuple[str, Spec]], config: Any) -> Iterator[list[int]]:
    """For each sample: the index of each modifier's first parameter. A formula has −1."""
    start = {name: config.par_slice(name).start for name in config.par_order}
    # A staterror on several channels has their bins one after another, in pyhf's order.
    offsets: dict[str, dict[str, int]] = {}
    used: dict[str, int] = defaultdict(int)
    for channel, sample in ordered:
        found = [-1 if is_formula(own) else start[own["name"]] for own in sample["modifiers"]]
        for place, modifier in enumerate(sample["modifiers"]):
            if modifier["type"] == "staterror" and "bin" not in modifier:
                seen = offsets.setdefault(name := modifier["name"], {})
                if channel not in seen:
                    seen[channel], used[name] = used[name], used[name] + len(sample["data"])
                found[place] += seen[channel]
        yield found
