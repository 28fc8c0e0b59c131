"""The exact statistic at a quantile of the quick ones, from *anchors*: the toys that lie there.

Mostly all anchors move alike, and the quantile moves with them. If they scatter, more toys cross it
from the crowded side than from the other. Checks correct a band for that in first order only. So
its threshold is put where the scatter leaves the band its share, and they have little to correct.
"""

from __future__ import annotations

import numpy as np

from pyhf_gvm.calibration.toys.spot_checks import Band, Tail, root_of
from pyhf_gvm.numerics.arrays import Array

COUNTS = (5, 15, 60, 240)  # of anchors, for as long as they leave doubt
_MOVED, _ALIKE = 0.05, 0.02  # in σ
_DOUBT_OF_A_LEVERAGE = 0.5  # relative; it is that of the quick statistics
_FOR_ANCHORS = 0.3  # their share of the variance that the checks may add
_HALVINGS = 30


def anchors(tail: Tail, count: int) -> Array:
    fitted = np.count_nonzero(tail.quick >= 0.0)
    nearest = np.argsort(np.abs(tail.quick - tail.threshold), kind="stable")
    return np.sort(nearest[: min(count, fitted)])


def anchored(tail: Tail, toys: Array, exact: Array) -> Tail:
    """With its exact threshold, from the ``exact`` statistics of those toys."""
    offsets = root_of(exact) - root_of(tail.quick[toys])
    offsets = offsets[np.isfinite(offsets)]
    root, variance = root_of(tail.threshold) + (np.median(offsets) if offsets.size else 0.0), 0.0
    if tail.band and offsets.size and np.ptp(offsets) > _ALIKE:
        scattered, variance = _quantile_with_scatter(root_of(tail.quick), tail.band, offsets)
        # Where counts tie, only the median lies exactly on the tie.
        root = scattered if abs(scattered - root) > _ALIKE else root
    return tail._replace(exact_threshold=float(max(root, 0.0) ** 2), anchoring_variance=variance)


def is_in_doubt(tail: Tail, allowed: float) -> bool:
    """Most of a few can be stuck by chance. So if they move a quantile, more toys must agree."""
    if tail.anchoring_variance:
        return tail.anchoring_variance > _FOR_ANCHORS * allowed
    return not tail.band and abs(tail.offset) > _MOVED


def _quantile_with_scatter(roots: Array, band: Band, offsets: Array) -> tuple[float, float]:
    """If each root moved by one of the offsets, at random; and the variance of the answer."""
    order = np.argsort(roots, kind="stable")
    rising, beyond = roots[order], np.append(np.cumsum(band.weights[order][::-1])[::-1], 0.0)

    def shares(root: float) -> Array:
        return beyond[np.searchsorted(rising, root - offsets)] / band.share

    low, high = float(offsets.min()), float(rising[-1] + offsets.max())
    for _ in range(_HALVINGS):
        middle = 0.5 * (low + high)
        low, high = (middle, high) if shares(middle).mean() >= 1.0 else (low, middle)
    of_the_share = shares(low).var(ddof=1) / len(offsets)
    return low, float((_DOUBT_OF_A_LEVERAGE * band.leverage) ** 2 * of_the_share)
