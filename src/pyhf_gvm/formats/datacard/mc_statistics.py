"""``autoMCStats``: the parameters for the finite size of the simulated samples."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pyhf_gvm.documents.structure import Spec
from pyhf_gvm.formats.datacard.card_model import MCStatistics
from pyhf_gvm.formats.datacard.card_parameters import REACH, poisson, unit_gaussian
from pyhf_gvm.formats.datacard.morphing import at_the_start
from pyhf_gvm.numerics.arrays import Array


class Simulated(NamedTuple):
    sample: Spec
    is_signal: bool
    errors: Array  # before any factor, like the sample's data
    coefficient: float  # the product of its factors at the start


def _effective_events(value: float, error: float) -> float:
    return float(np.floor(np.square(value / error) + 0.5))


def _add(own: Simulated, name: str, kind: str, index: int, **more: Any) -> None:
    modifier = {"name": name, "type": kind, "data": [float(own.errors[index])], "bin": index}
    own.sample["modifiers"].append(modifier | more)


def _of_one_process(own: Simulated, name: str, index: int, value: float, threshold: float) -> Spec:
    events = _effective_events(value, own.errors[index])
    if value < 0.999 * own.errors[index] or events > threshold:
        _add(own, name, "shapesys", index, additive=True)
        return unit_gaussian(name)
    _add(own, name, "shapesys", index, unit=events)
    tail = float(special.ndtr(-REACH))
    ends = special.gammaincinv([events, events + 1.0], [tail, 1.0 - tail])
    return poisson(name, events, 1.0, events, (float(ends[0]), float(ends[1])))


def add_parameters(
    channel: str, simulated: Sequence[Simulated], choice: MCStatistics
) -> Iterator[Spec]:
    """Give the samples their modifiers, and yield the settings of those."""
    if choice.threshold < 0.0:
        return
    values = np.array([at_the_start(own.sample) for own in simulated])
    weights = np.array(
        [own.coefficient * (choice.counts_signal or not own.is_signal) for own in simulated]
    )
    totals, variances = weights @ values, weights**2 @ np.square([own.errors for own in simulated])
    for index in np.flatnonzero(variances > 0.0).tolist():
        name = f"prop_bin{channel}_bin{index}"
        present = [
            pair for pair in zip(simulated, values, strict=True) if pair[0].errors[index] > 0
        ]
        if _effective_events(totals[index], math.sqrt(variances[index])) > choice.threshold:
            for own, _ in present:
                _add(own, name, "staterror", index, additive=True)
            yield unit_gaussian(name)
        else:
            for own, value in present:
                label = f"{name}_{own.sample['name']}"
                yield _of_one_process(own, label, index, value[index], choice.threshold)
