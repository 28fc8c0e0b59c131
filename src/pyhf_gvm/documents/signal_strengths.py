"""Whether a parameter is a signal strength, so that zero means no signal and a limit has sense."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyhf_gvm.documents import formulas
from pyhf_gvm.documents.structure import STOCK, Spec, is_formula, names_used_by, samples, texts_of

_MOSTLY_POSITIVE = 0.5  # of its absolute yields. The slope of a template in a mass sums to about 0


def _switches_off(modifier: Spec, name: str, start: Callable[[str], float]) -> bool:
    if modifier["type"] not in STOCK:  # a user's own may do anything
        return bool(modifier["name"] == name)
    if modifier["type"] != "normfactor" or name not in names_used_by(modifier):
        return False

    def at_zero(own: str) -> np.float64:
        return np.float64(0.0 if own == name else start(own))

    texts = texts_of(modifier) if is_formula(modifier) else []
    with np.errstate(all="ignore"):
        return all(formulas.parse(text).evaluate(np, at_zero) == 0.0 for text in texts)


def scales_a_signal(spec: Spec, name: str, start: Callable[[str], float]) -> bool:
    """Whether some sample vanishes with it. ``start`` gives the values of the other parameters."""
    return any(
        np.sum(sample["data"]) >= _MOSTLY_POSITIVE * np.abs(sample["data"]).sum()
        for _, sample in samples(spec)
        if any(_switches_off(modifier, name, start) for modifier in sample["modifiers"])
    )
