"""The least yields of cells and of bins, on numpy. The batch axis is the last."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pyhf_gvm.likelihood.cell_maps import CellMaps
from pyhf_gvm.numerics.arrays import Array


class Clipped(NamedTuple):
    """The yields of the bins, with the slope and the bend of the clipping of cells and of bins."""

    expected: Array
    cell_slope: Any = 1.0
    cell_bend: Any = 0.0
    bin_slope: Any = 1.0
    bin_bend: Any = 0.0


def _clip(values: Array, least: Any, width: Array) -> tuple[Array, ...]:
    """max(values, least) and its two derivatives; a hyperbola if it has a ``width``."""
    sharp = np.maximum(values, least), 1.0 * ~(values < least), np.zeros_like(values)
    if not (np.isfinite(least).any() and width.any()):
        return sharp
    height = values - np.where(np.isfinite(least), least, 0.0)
    root = np.hypot(height, width)
    above = np.maximum(height, 0.0) + 0.5 * width**2 / (root + np.abs(height))
    soft = least + above, above / root, 0.5 * width**2 / root**3
    return tuple(np.where(np.isfinite(least), *pair) for pair in zip(soft, sharp, strict=True))


def _clipped_cells(
    maps: CellMaps, cells: Array, multiplier: Array, width: Array
) -> tuple[Array, ...]:
    least = maps.cells.clipping.cell
    found = _clip(cells, least, width)
    if not maps.cells.signed:
        return found
    value, slope, bend = _clip(-cells, 0.0, width)
    mirrored = max(least, 0.0) - value, slope, -bend
    return tuple(np.where(multiplier < 0.0, *pair) for pair in zip(mirrored, found, strict=True))


def clipped_bins(maps: CellMaps, cells: Array, multiplier: Array, softness: float) -> Clipped:
    if not maps.clips:
        return Clipped(maps.to_bins @ cells)
    width = softness * maps.poisson_error
    cells, *of_cells = _clipped_cells(maps, cells, multiplier, width[maps.bin])
    bins, *of_bins = _clip(maps.to_bins @ cells + maps.constant, maps.least_in_bins, width)
    return Clipped(bins, *of_cells, *of_bins)
