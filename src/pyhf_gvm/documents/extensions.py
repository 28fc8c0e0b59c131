"""The keys of the later schemas, which say what pyhf cannot; and the way back to plain pyhf."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from pyhf_gvm.documents import schema
from pyhf_gvm.documents.annotations import stripped
from pyhf_gvm.documents.bin_lists import packed
from pyhf_gvm.documents.interpolations import can_turn_negative, even_part, histosys_parts, kind_of
from pyhf_gvm.documents.structure import (
    Spec,
    configs_of,
    has_parts,
    is_per_bin_formula,
    samples,
    settings_of,
)
from pyhf_gvm.errors import InputError, listing
from pyhf_gvm.numerics.terms import Term

_OF_A_SAMPLE = {
    "floor": "a floor",
    "normsys_floor": "a floor under the normsys",
    "morph": "a morph of logarithms",
    "total": "a fixed total",
}
_OF_A_MODIFIER = {
    "formula": "a formula",
    "interpolation": "another interpolation",
    "bin": "an MC error of a single bin",
}
_LABELS = ("aliases", "soft_bounds")  # settings that change no likelihood
_PYHF_BOUNDS = (-5.0, 5.0)


def new_terms(spec: Spec) -> Iterator[tuple[str, str]]:
    """Of a workspace or a model: what each one is, and where."""
    for name in (channel["name"] for channel in spec["channels"] if "floor" in channel):
        yield "a floor", name
    for channel, sample in samples(spec):
        for key in _OF_A_SAMPLE.keys() & sample.keys():
            yield _OF_A_SAMPLE[key], f"{sample['name']} in {channel}"
        for modifier in (own for own in sample["modifiers"] if len(own) > 3):
            for key in _OF_A_MODIFIER.keys() & modifier.keys():
                yield _OF_A_MODIFIER[key], modifier["name"]
        for modifier in filter(has_parts, sample["modifiers"]):
            yield "an odd and an even part", modifier["name"]
    for entry in settings_of(spec):
        if "constraint" in entry:
            kind = entry["constraint"]
            yield "no constraint" if kind == "none" else f"a {kind} constraint", entry["name"]


def has_new_terms(spec: Spec) -> bool:
    return any(new_terms(spec))


def version_for(spec: Spec) -> str:
    """The first version of the schema that has all its keys."""
    modifiers = (own for _, sample in samples(spec) for own in sample["modifiers"])
    has_several_pois = any("pois" in config for config in configs_of(spec))
    if has_several_pois or any(has_parts(own) or is_per_bin_formula(own) for own in modifiers):
        return schema.LATEST_VERSION
    is_new = has_new_terms(spec) or any("groups" in config for config in configs_of(spec))
    for entry in settings_of(spec):
        is_new |= bool(entry.keys() & _LABELS) or isinstance(entry.get("fixed"), list)
    return schema.EXTENDED_VERSION if is_new else schema.VERSION


def _can_reach_its_floor(sample: Spec, ranges: dict[str, list[float]]) -> bool:
    nominal = np.array(sample["data"], float)
    lowest = nominal.copy()
    for modifier in (own for own in sample["modifiers"] if own["type"] == "histosys"):
        kind, width = kind_of(modifier, "polynomial")
        low, high = np.clip(ranges[modifier["name"]], -1e100, 1e100)
        alpha = np.clip([low, *np.linspace(-1.0, 1.0, 401), high], low, high)[:, None]
        even = even_part(kind, Term.parameter("α"), width)
        odd, curved = histosys_parts(sample, [modifier])
        lowest += (alpha * odd + even.evaluate(np, {"α": alpha}.get) * curved).min(axis=0)
    return bool((lowest < sample["floor"]).any())


def _ranges(workspace: Spec) -> dict[str, list[float]]:
    """Of the interpolated parameters, over all measurements."""
    found: dict[str, list[float]] = defaultdict(lambda: list(_PYHF_BOUNDS))
    is_alone = len(workspace["measurements"]) == 1
    for entry in settings_of(workspace):
        ends = [*entry.get("bounds", [_PYHF_BOUNDS])[0], *entry.get("inits", [])]
        ends += [-np.inf, np.inf] if entry.get("soft_bounds") else []
        ends += [] if is_alone else found[entry["name"]]
        found[entry["name"]] = [min(ends), max(ends)]
    return found


def as_plain_pyhf(workspace: Spec) -> Spec:
    """Without ε. A floor that cannot be reached within the bounds goes too; other terms cannot."""
    plain = stripped(workspace)
    if plain.get("version") not in schema.VERSIONS[1:]:
        return plain
    ranges = _ranges(plain)
    for _, sample in samples(plain):
        if "floor" in sample and "morph" not in sample and not _can_reach_its_floor(sample, ranges):
            del sample["floor"]
        if not any(can_turn_negative(m) for m in sample["modifiers"] if m["type"] == "normsys"):
            sample.pop("normsys_floor", None)
        for modifier in () if "morph" in sample else filter(has_parts, sample["modifiers"]):
            (odd,), (even,) = histosys_parts(sample, [modifier])
            middle = even + sample["data"]
            modifier["data"] = {"hi_data": packed(middle + odd), "lo_data": packed(middle - odd)}
    places: dict[str, dict[str, None]] = defaultdict(dict)
    for entry in settings_of(plain):
        for key in _LABELS:
            entry.pop(key, None)
        if isinstance(entry.get("fixed"), list):
            places["single fixed bins"][entry["name"]] = None
    for config in configs_of(plain):
        config.pop("groups", None)
        config.pop("pois", None)
    for term, place in new_terms(plain):
        places[term][place] = None
    if places:
        terms = "; ".join(f"{term} ({listing(where, 3)})" for term, where in sorted(places.items()))
        raise InputError(
            f"plain pyhf would be another likelihood, as it cannot have these here: {terms}. "
            "Keep the model as it is, or as the workspace that 'convert' writes."
        )
    return plain | {"version": schema.VERSION}
