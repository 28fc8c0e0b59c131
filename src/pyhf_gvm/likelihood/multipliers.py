"""Multipliers: parameters that can scale up a sample whose systematics are as large as itself.

Systematics can leave little of such a sample, in a shape that suits the data, or turn it negative.
That gains nothing until a multiplier magnifies it, and the multiplier alone gains nothing either.
So no scan of one source finds these minima, and the search also starts with a multiplier raised.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyhf_gvm.likelihood.cells import Cells
from pyhf_gvm.likelihood.constraints import Constraints
from pyhf_gvm.numerics.arrays import Array

_UNCERTAIN = 0.5  # the systematics of a cell, over its yield, from which it counts
_UNCERTAIN_SHARE = 0.25  # the same over all cells that a multiplier scales
_FREE_FACTOR, _NORMSYS_FACTOR = 4.0, 50.0  # by which each kind is to raise its sample
_LARGE_NORMSYS = 1.3  # a smaller one would need too large a pull
_WIDE = 0.7  # the relative width from which a per-bin factor counts


class Multipliers(NamedTuple):
    """Pairs of parameters that are raised together; one that goes alone is listed twice."""

    parameters: Array
    values: Array
    spread: Any  # (pairs, bins): the systematics of the cells that they scale, once raised


NO_MULTIPLIERS = Multipliers(np.zeros((0, 2), int), np.zeros((0, 2)), None)


def _largest_normsys(cells: Cells) -> tuple[Array, Array]:
    """For each sample: the parameter, or −1 if none is large, and its raised value."""
    sample, parameter, hi, lo = cells.acting_scales
    large = np.flatnonzero(np.maximum(hi, lo) > _LARGE_NORMSYS)
    large = large[np.argsort(-np.maximum(hi, lo)[large], kind="stable")]
    largest = large[np.unique(sample[large], return_index=True)[1]]
    found, value = np.full(len(cells.labels), -1), np.zeros(len(cells.labels))
    found[sample[largest]] = parameter[largest]
    rate = np.where(hi > lo, np.log(hi), -np.log(lo))[largest]
    value[sample[largest]] = np.log(_NORMSYS_FACTOR) / rate
    return found, value


def multipliers_of(cells: Cells, constraints: Constraints) -> Multipliers:
    spread, width = cells.shifts.spread, np.full(cells.parameter_count, np.inf)
    width[constraints.index] = constraints.sigma
    normsys, pull = (per_sample[cells.sample] for per_sample in _largest_normsys(cells))
    # Rows of: cell, factor, two parameters, and their values.
    rows: list[tuple[Any, ...]] = []
    excess = spread - _UNCERTAIN_SHARE * np.abs(cells.nominal)
    spread = np.where(spread > _UNCERTAIN * np.abs(cells.nominal), spread, 0.0)
    mostly_uncertain = np.bincount(cells.sample, excess)[cells.sample] > 0.0
    for cell in np.flatnonzero((spread > 0.0) & mostly_uncertain & (normsys >= 0)).tolist():
        rows.append((cell, _NORMSYS_FACTOR, normsys[cell], normsys[cell], pull[cell], pull[cell]))
    scaled, owner = cells.cells_of(cells.factors[0])
    owner = cells.factors[1][owner]
    # Once one free normalisation scales such a sample, the others can make room for it.
    excess_scaled = np.bincount(owner, excess[scaled], cells.parameter_count)
    any_uncertain = (excess_scaled[np.isinf(width)] > 0.0).any()
    for cell, p in zip(scaled.tolist(), owner.tolist(), strict=True):
        if spread[cell] and any_uncertain and width[p] == np.inf:
            rows.append((cell, _FREE_FACTOR, p, p, _FREE_FACTOR, _FREE_FACTOR))
    # A hardly constrained per-bin factor costs so little that a normsys is raised with it.
    for cell, p in zip(*(field.tolist() for field in cells.per_bin), strict=True):
        if spread[cell] and _WIDE < width[p] < np.inf:
            value = max(1.0 + 2.0 * width[p], _FREE_FACTOR)
            rows.append((cell, value, p, p, value, value))
            if normsys[cell] >= 0:
                rows.append((cell, value * _NORMSYS_FACTOR, p, normsys[cell], value, pull[cell]))

    table = np.array(rows, float).reshape(-1, 6)
    _, first, place = np.unique(table[:, 2:4], axis=0, return_index=True, return_inverse=True)
    scaled = table[:, 0].astype(int)
    entries = table[:, 1] * spread[scaled], (place.ravel(), cells.bin[scaled])
    by_bin = sparse.csr_array(entries, (len(first), cells.bins))
    return Multipliers(table[first, 2:4].astype(int), table[first, 4:], by_bin)
