"""The systematics whose two variations are not opposite, as ``inspect`` and the report list them.

The *even part* of a systematic is (up + down)/2 − nominal, and its odd part (up − down)/2. For a
factor both are taken in the logarithm. It is *one-sided* in a bin where the even part is as large
as the odd one, so that no variation goes the other way.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_gvm.documents.interpolations import histosys_parts
from pyhf_gvm.documents.structure import ADDITIVE, Spec
from pyhf_gvm.numerics.arrays import Array

_ROUNDING = 1e-6  # of a nominal yield: files keep about seven digits
_SUMS_OF_A_SAMPLE, _MOST_SUMS = 3, 15  # so that the largest background does not fill the list


def normsys_parts(modifier: Spec) -> tuple[float, float]:
    """The odd and the even part of its factor."""
    hi, lo = modifier["data"]["hi"], modifier["data"]["lo"]
    is_added = modifier.get("interpolation") in ADDITIVE
    up, down = (hi - 1.0, lo - 1.0) if is_added else np.log([hi, lo]).tolist()
    return 0.5 * (up - down), 0.5 * (up + down)


class _Variations(NamedTuple):
    """Of one sample, in events, as (systematics, bins)."""

    names: list[str]
    odd: Array
    even: Array
    up: Array
    down: Array


def _variations(sample: Spec, nominal: Array) -> _Variations:
    shapes, factors = (
        [modifier for modifier in sample["modifiers"] if modifier["type"] == kind]
        for kind in ("histosys", "normsys")
    )
    odd, even = histosys_parts(sample, shapes)
    if sample.get("morph") == "logarithmic":
        up, down = nominal * np.exp(even + odd), nominal * np.exp(even - odd)
        odd, even = nominal * odd, nominal * even
    else:
        up, down = nominal + even + odd, nominal + even - odd
    rows = [(*normsys_parts(m), m["data"]["hi"], m["data"]["lo"]) for m in factors]
    of_factors = np.reshape(rows, (-1, 4)).T[:, :, None] * nominal
    tables = map(np.concatenate, zip((odd, even, up, down), of_factors, strict=True))
    return _Variations([modifier["name"] for modifier in (*shapes, *factors)], *tables)


def _keep_the_worst(
    worst: dict[str, tuple[float, Spec]], sizes: Array, variations: _Variations, place: Spec
) -> None:
    """For each systematic with a positive size, keep the bin in which that is largest."""
    for row in np.flatnonzero(sizes.max(axis=1) > 0.0).tolist():
        name, index = variations.names[row], int(sizes[row].argmax())
        if sizes[row, index] > worst.get(name, (0.0,))[0]:
            up, down = (float(table[row, index]) for table in variations[3:])
            entry = {"name": name, **_in_bin(place, index), "up": up, "down": down}
            worst[name] = float(sizes[row, index]), entry


def _in_bin(place: Spec, index: int) -> Spec:
    return place | {"bin": index, "nominal": float(place["nominal"][index])}


def _largest_first(entries: list[tuple[float, Spec]]) -> list[Spec]:
    return [entry for _, entry in sorted(entries, key=lambda pair: -pair[0])]


def asymmetries(spec: Spec) -> Spec:
    """The lists ``one_sided``, ``driving_negative`` and ``even_sums``, each with the worst first.

    A systematic is listed once, with its worst bin. The sizes are compared in units of the Poisson
    error of the bin. The sums of a sample with a free factor, as a signal has, are never cut off.
    """
    one_sided: dict[str, tuple[float, Spec]] = {}
    negative: dict[str, tuple[float, Spec]] = {}
    sums: dict[str, list[tuple[float, Spec]]] = {}
    are_free = set()
    for channel in spec["channels"]:
        yields = np.array([sample["data"] for sample in channel["samples"]], float)
        noise = np.sqrt(np.abs(yields.sum(axis=0)) + 1.0)
        for sample, nominal in zip(channel["samples"], yields, strict=True):
            variations, rounding = _variations(sample, nominal), _ROUNDING * np.abs(nominal)
            place = {
                "channel": channel["name"],
                "sample": sample["name"],
                "bin": 0,
                "nominal": nominal,
            }
            even, lowest = np.abs(variations.even), np.minimum(variations.up, variations.down)
            is_one_sided = (even > rounding) & (even >= np.abs(variations.odd) - rounding)
            _keep_the_worst(one_sided, is_one_sided * even / noise, variations, place)
            is_driven = (lowest < -rounding) & (nominal >= 0.0)
            _keep_the_worst(negative, is_driven * -lowest / noise, variations, place)
            total = variations.even.sum(axis=0)
            for index in np.flatnonzero(np.abs(total) > rounding * len(even)).tolist():
                ratio = float(total[index] / nominal[index]) if nominal[index] else None
                entry = _in_bin(place, index) | {
                    "even_sum": float(total[index]),
                    "times_nominal": ratio,
                }
                sums.setdefault(sample["name"], []).append(
                    (abs(total[index]) / noise[index], entry)
                )
            if any(modifier["type"] == "normfactor" for modifier in sample["modifiers"]):
                are_free.add(sample["name"])
    worst = [
        pair
        for pairs in sums.values()
        for pair in sorted(pairs, key=lambda p: -p[0])[:_SUMS_OF_A_SAMPLE]
    ]
    ranked = enumerate(_largest_first(worst))
    return {
        "one_sided": _largest_first(list(one_sided.values())),
        "driving_negative": _largest_first(list(negative.values())),
        "even_sums": [
            entry for rank, entry in ranked if rank < _MOST_SUMS or entry["sample"] in are_free
        ],
    }
