"""The exact statistic at a quantile of the local fits, from a search of the toys that lie there.

Mostly all those toys move alike, and the quantile moves with them. If they scatter, more toys cross
it from the crowded side than from the other. Checks correct a band for that in first order only. So
its threshold is put where the scatter leaves the band its share, and they have little to correct.
"""

from __future__ import annotations

import numpy as np

from pyhf_gvm.calibration.toys import tuning
from pyhf_gvm.calibration.toys.checks.choosing import Band, Tail, root_of
from pyhf_gvm.numerics.arrays import Array


def nearest_toys(tail: Tail, count: int) -> Array:
    nearest = np.argsort(np.abs(tail.local - tail.threshold), kind="stable")
    return np.sort(nearest[: min(count, np.count_nonzero(tail.local >= 0.0))])


def with_exact_threshold(tail: Tail, toys: Array, exact: Array) -> Tail:
    """Move the threshold as the search has moved the statistics of those toys to ``exact``."""
    offsets = root_of(exact) - root_of(tail.local[toys])
    offsets = offsets[np.isfinite(offsets)]
    root, variance = root_of(tail.threshold) + (np.median(offsets) if offsets.size else 0.0), 0.0
    if tail.band and offsets.size and np.ptp(offsets) > tuning.MOVED_ALIKE:
        scattered, variance = _quantile_with_scatter(root_of(tail.local), tail.band, offsets)
        # Where counts tie, only the median lies exactly on the tie.
        root = scattered if abs(scattered - root) > tuning.MOVED_ALIKE else root
    return tail._replace(exact_threshold=float(max(root, 0.0) ** 2), added_variance=variance)


def is_in_doubt(tail: Tail, allowed: float) -> bool:
    """Whether more toys must be searched, as most of a few can be stuck by chance."""
    if tail.added_variance:
        return tail.added_variance > tuning.FOR_A_QUANTILE * allowed
    return not tail.band and abs(tail.offset) > tuning.SAME_ROOT


def _quantile_with_scatter(roots: Array, band: Band, offsets: Array) -> tuple[float, float]:
    """The quantile if each root moved by a random one of the offsets, and the answer's variance."""
    order = np.argsort(roots, kind="stable")
    rising, beyond = roots[order], np.append(np.cumsum(band.weights[order][::-1])[::-1], 0.0)

    def shares(root: float) -> Array:
        return beyond[np.searchsorted(rising, root - offsets)] / band.share

    low, high = float(offsets.min()), float(rising[-1] + offsets.max())
    for _ in range(30):  # halvings, to a billionth of the range
        middle = 0.5 * (low + high)
        low, high = (middle, high) if shares(middle).mean() >= 1.0 else (low, middle)
    of_the_share = shares(low).var(ddof=1) / len(offsets)
    return low, float((tuning.DOUBT_OF_A_LEVERAGE * band.leverage) ** 2 * of_the_share)
