"""A process's histograms as a sample: its nominal yields, its shifts, its floor and its total."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_gvm.documents.bin_lists import packed
from pyhf_gvm.documents.interpolations import log_ratios
from pyhf_gvm.documents.structure import Spec
from pyhf_gvm.formats.datacard.card_model import Effect, MCStatistics, Process
from pyhf_gvm.numerics.arrays import Array

FLOOR = 1e-9  # in events with autoMCStats, and otherwise of the process's rate
_SAME_NORM = 1e-3


class Shift(NamedTuple):
    name: str
    is_logarithmic: bool
    effect: Effect  # its value scales the parameter
    down: Array
    up: Array


def single(contents: Array) -> Array:
    """Combine copies every histogram into single precision."""
    return contents.astype(np.float32).astype(float)


def norm_factors(shift: Shift, nominal: Array, process: Process) -> tuple[float, float] | None:
    """The asymmetric lnN that takes the change of the integral, if that is worth one."""
    ratios = np.array([shift.down.sum(), shift.up.sum()]) / nominal.sum()
    if np.abs(ratios - 1.0).max() < _SAME_NORM:
        return None
    down, up = (float(f"{own:f}") for own in np.maximum(ratios, 0.0) ** shift.effect.value)
    if not (0.0 < down < np.inf and 0.0 < up < np.inf):
        raise shift.effect.line.fault(
            f"the histograms of '{shift.effect.stem}' have {ratios[0]:g} and {ratios[1]:g} times "
            "the nominal integral, which must stay positive. Correct them, or write '-' here.",
            process,
        )
    return down, up


def _histosys(shift: Shift, nominal: Array, start: Array, rescales: bool, width: float) -> Spec:
    """The shifts from ``nominal`` are applied to ``start``."""
    scale, data = shift.effect.value, {}
    for key, varied in (("hi_data", single(shift.up)), ("lo_data", single(shift.down))):
        varied = varied * (nominal.sum() / varied.sum()) if rescales else varied
        if shift.is_logarithmic:
            data[key] = start * np.exp(scale * log_ratios(varied, nominal))
        else:
            data[key] = start + scale * (varied - nominal)
    found = {"name": shift.name, "type": "histosys", "data": data}
    return (
        found if scale == width else found | {"interpolation": "polynomial", "width": width / scale}
    )


def morphed(
    process: Process,
    contents: Array,
    shifts: list[Shift],
    factor: float,
    statistics: MCStatistics | None,
    is_short: bool,
) -> Spec:
    """``factor`` multiplies the events with autoMCStats, and otherwise the shape of unit area.

    ``is_short`` tells that another channel has more bins.
    """
    for other in (own for own in shifts if own.is_logarithmic != shifts[0].is_logarithmic):
        raise other.effect.line.fault(
            f"one process cannot have both shape and shapeN, as '{shifts[0].name}' and "
            f"'{other.name}' are. Use one type.",
            process,
        )
    nominal, is_logarithmic = single(contents), any(own.is_logarithmic for own in shifts)
    unit = 1.0 if statistics else float(nominal.sum())
    scale, floored = factor / unit, np.maximum(nominal, FLOOR * unit)
    if not shifts:
        floored *= 1.0 if statistics else unit / floored.sum()
        return {"name": process.name, "data": (scale * floored).tolist(), "modifiers": []}

    start = floored if is_short and not statistics and not is_logarithmic else nominal
    width = min(1.0, *(own.effect.value for own in shifts))
    rescales = not (statistics and statistics.keeps_norms)
    modifiers = [_histosys(own, nominal, start, rescales, width) for own in shifts]
    for modifier in modifiers:
        modifier["data"] = {key: packed(scale * own) for key, own in modifier["data"].items()}
    found = {"name": process.name, "data": (scale * start).tolist(), "modifiers": modifiers}
    found["floor"] = FLOOR * factor
    if is_logarithmic:
        found["morph"] = "logarithmic"
    if is_logarithmic or not statistics:
        found["total"] = scale * float(nominal.sum())
    return found


def of_a_density(
    process: Process, contents: Array, shifts: list[Shift], factor: float, widths: Array
) -> Spec:
    """The same for a shape in a RooWorkspace, which has a floor only if it is morphed.

    That floor is under the density. A sample has one floor, so it gets that of its emptiest bin.
    """
    if not shifts:
        return {
            "name": process.name,
            "data": (factor * contents / contents.sum()).tolist(),
            "modifiers": [],
        }
    found = morphed(process, contents, shifts, factor, None, is_short=False)
    return found | {"floor": found["floor"] * float(widths[np.argmin(contents / widths)])}


def at_the_start(sample: Spec) -> Array:
    """Its yields before any factor, with no shift."""
    found = np.maximum(sample["data"], sample.get("floor", -np.inf))
    return found * (sample["total"] / found.sum()) if "total" in sample else found
