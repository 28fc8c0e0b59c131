"""Replace the two variations of chosen systematics by half their difference, to either side."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from pyhf_gvm.documents.aliases import aliases_in
from pyhf_gvm.documents.asymmetries import normsys_parts
from pyhf_gvm.documents.bin_lists import packed
from pyhf_gvm.documents.interpolations import histosys_parts
from pyhf_gvm.documents.patterns import select
from pyhf_gvm.documents.structure import (
    ADDITIVE,
    INTERPOLATED,
    Spec,
    has_parts,
    parameters_of,
    samples,
)
from pyhf_gvm.errors import InputError, listing, suggestion

Target = tuple[str, str, str]  # the names of a sample and of its modifier, and the type of that


def _targets(spec: Spec) -> set[Target]:
    return {
        (sample["name"], modifier["name"], modifier["type"])
        for _, sample in samples(spec)
        for modifier in sample["modifiers"]
        if modifier["type"] in INTERPOLATED
    }


def _matches(pattern: str, targets: set[Target], aliases: dict[str, str]) -> set[Target]:
    """A name may hold a slash too. So the whole is tried first, and then each way to split it."""
    names, sample_names = {t[1] for t in targets}, {t[0] for t in targets}
    if chosen := set(select(pattern, names, aliases)):
        return {target for target in targets if target[1] in chosen}
    for slash in (index for index, sign in enumerate(pattern) if sign == "/"):
        first, chosen = pattern[:slash], set(select(pattern[slash + 1 :], names, aliases))
        # As in a rule for ε, the type of the modifier may stand before the slash.
        where = set(select(first, sample_names))
        matches = {
            t
            for t in targets
            if t[1] in chosen and (t[0] in where or (not where and t[2] == first))
        }
        if matches:
            return matches
    return set()


def _unmatched(pattern: str, targets: set[Target]) -> InputError:
    first, slash, rest = pattern.partition("/")
    sample_names = sorted({target[0] for target in targets})
    where = select(first, sample_names) if slash else sample_names
    if not targets:
        hint = "The model has none."
    elif where:
        hint = suggestion(rest or first, sorted({t[1] for t in targets if t[0] in where}))
    else:
        hint = f"The samples that have any are {listing(sample_names, 12)}."
    return InputError(f"'{pattern}' matches no histosys or normsys to symmetrise. {hint}")


def _symmetric(sample: Spec, modifier: Spec) -> Spec:
    if modifier["type"] == "normsys":
        odd = normsys_parts(modifier)[0]
        is_added = modifier.get("interpolation") in ADDITIVE
        hi, lo = (1.0 + odd, 1.0 - odd) if is_added else np.exp([odd, -odd]).tolist()
        return modifier | {"data": {"hi": hi, "lo": lo}}
    if has_parts(modifier):
        return modifier | {"data": {"odd": modifier["data"]["odd"]}}
    nominal, ((shift,), _) = np.array(sample["data"], float), histosys_parts(sample, [modifier])
    is_logarithmic = sample.get("morph") == "logarithmic"
    hi, lo = (nominal * np.exp(s) if is_logarithmic else nominal + s for s in (shift, -shift))
    return modifier | {"data": {"hi_data": packed(hi), "lo_data": packed(lo)}}


def symmetrised(spec: Spec, patterns: Iterable[str], must_match: bool = True) -> Spec:
    """A workspace that shares with ``spec`` all that the patterns do not reach."""
    targets, chosen = _targets(spec), set[Target]()
    aliases = {alias: name for alias, (name, _) in aliases_in(parameters_of(spec)).items()}
    for pattern in patterns:
        chosen |= (matches := _matches(pattern, targets, aliases))
        if must_match and not matches:
            raise _unmatched(pattern, targets)

    def changed(sample: Spec) -> Spec:
        modifiers = [
            _symmetric(sample, m) if (sample["name"], m["name"], m["type"]) in chosen else m
            for m in sample["modifiers"]
        ]
        return sample | {"modifiers": modifiers}

    channels = [c | {"samples": list(map(changed, c["samples"]))} for c in spec["channels"]]
    return {**spec, "channels": channels}
