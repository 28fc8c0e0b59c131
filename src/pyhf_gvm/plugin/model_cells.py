"""Read a pyhf model of stock modifiers into cells."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pyhf

from pyhf_gvm.documents.structure import Spec, samples
from pyhf_gvm.likelihood.cells import Cells, Clipping
from pyhf_gvm.likelihood.interpolation import JUST_ABOVE_ONE, Interpolation
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.plugin.model import Model, spec_of


def _interpolation(settings: Any) -> Interpolation:
    """Where ``modifier_settings`` leaves a type out, pyhf takes code1 or code0."""
    normsys = settings.get("normsys", {}).get("interpcode", "code1")
    histosys = settings.get("histosys", {}).get("interpcode", "code0")
    found = Interpolation(float(normsys == "code4"), float(histosys == "code4p"))
    if histosys != "code2":
        return found
    # pyhf's code2 jumps at α = ±1, by amounts that depend on its version. So they are measured,
    # on one variation that is purely odd and one that is purely even.
    variations = [[[[-1.0], [0.0], [1.0]], [[1.0], [0.0], [1.0]]]]
    alpha = pyhf.tensorlib.astensor([[-2.0, -4.0, 2.0, 4.0]])
    shifts = pyhf.interpolators.code2(variations, subscribe=False)(alpha)
    near, far = np.asarray(shifts, float).reshape(4, 2).T
    tails = zip((2.0 * near - far).tolist(), ((far - near) / [-2, 2, -2, 2]).tolist(), strict=True)
    return replace(found, shift_edge=JUST_ABOVE_ONE, even_powers=(1, 0, 0), tails=tuple(tails))


def clipping_of(model: pyhf.Model) -> Clipping:
    if isinstance(model, Model):
        least = model.clipping
    else:
        least = model.main_model.clip_sample_data, model.main_model.clip_bin_data
    return Clipping(*(-np.inf if value is None else float(value) for value in least))


def _shifts(first_cell: int, sample: Spec, start: dict[str, int]) -> tuple[Array, Array, Array]:
    """The histosys of one sample where they have an effect: cells, parameters and parts."""
    nominal = sample["data"]
    acting = [
        modifier
        for modifier in sample["modifiers"]
        if modifier["type"] == "histosys"
        and not modifier["data"]["hi_data"] == nominal == modifier["data"]["lo_data"]
    ]
    high, low = (
        np.array([modifier["data"][key] for modifier in acting], float).reshape(-1, len(nominal))
        for key in ("hi_data", "lo_data")
    )
    up, down = high - nominal, nominal - low
    which, bins = where = np.nonzero((up != 0.0) | (down != 0.0))
    parameters = np.array([start[modifier["name"]] for modifier in acting], int)
    parts = 0.5 * np.stack([(up + down)[where], (up - down)[where]])
    return first_cell + bins, parameters[which], parts


def samples_in_order(model: pyhf.Model) -> list[tuple[str, Spec]]:
    """Each sample with the name of its channel, in the order of their cells."""
    slices = model.config.channel_slices
    return sorted(samples(spec_of(model)), key=lambda entry: slices[entry[0]].start)


def cells_of(model: pyhf.Model, coupled: Array) -> Cells:
    config = model.config
    start = {name: config.par_slice(name).start for name in config.par_order}
    nominal: list[float] = []
    bins: list[int] = []
    owner: list[int] = []
    shifts, scales, factors, per_bin = [], [], [], []
    # A staterror on several channels has their bins one after another, in pyhf's order.
    offsets: dict[str, dict[str, int]] = {}
    slices = config.channel_slices
    ordered = samples_in_order(model)
    for number, (channel, sample) in enumerate(ordered):
        first, size = len(nominal), len(sample["data"])
        nominal.extend(sample["data"])
        bins += range(slices[channel].start, slices[channel].stop)
        owner += [number] * size
        shifts.append(_shifts(first, sample, start))
        for modifier in (m for m in sample["modifiers"] if m["type"] != "histosys"):
            kind, data, parameter = modifier["type"], modifier["data"], start[modifier["name"]]
            if kind == "normsys":
                scales.append((number, parameter, data["hi"], data["lo"]))
            elif kind in ("normfactor", "lumi"):
                factors.append((number, parameter))
            else:
                if kind == "staterror":
                    seen = offsets.setdefault(modifier["name"], {})
                    used = sum(config.channel_nbins[name] for name in seen)
                    parameter += seen.setdefault(channel, used)
                per_bin += [(first + offset, parameter + offset) for offset in range(size)]

    cells, parameters, parts = (
        np.concatenate(field, axis=-1) for field in zip(*shifts, strict=True)
    )
    scale = np.array(scales, float).reshape(-1, 4).T
    factor, gamma = (np.array(pairs, int).reshape(-1, 2).T for pairs in (factors, per_bin))
    return Cells(
        parameter_count=config.npars,
        nominal=np.array(nominal, float),
        bin=np.array(bins),
        sample=np.array(owner),
        shifts=(cells, parameters, parts),
        scales=(scale[0].astype(int), scale[1].astype(int), scale[2], scale[3]),
        factors=(factor[0], factor[1]),
        per_bin=(gamma[0], gamma[1]),
        labels=tuple(f"{sample['name']} in {channel}" for channel, sample in ordered),
        coupled=coupled,
        absent=len(config.samples) - np.bincount(bins),
        interpolation=_interpolation(config.modifier_settings),
        clipping=clipping_of(model),
    )
