"""Which toys to check, and what their checks say about all the others.

A toy's *influence* a is by how much the answer moves if it crosses the threshold. If it does so
with the chance P, and is checked with the probability π, the checks add the variance
Σ a² P (1/π − 1). That is least for π ∝ |a| √P. P is learnt from the checks so far, so their number
rises where the search matters.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_gvm.calibration.toys import tuning
from pyhf_gvm.calibration.toys.statistics import TestStatistic
from pyhf_gvm.calibration.toys.tails.counting import least_tied
from pyhf_gvm.numerics.arrays import Array


def root_of(statistic: Array | float) -> Array:
    return np.sqrt(np.clip(statistic, 0.0, tuning.IMPOSSIBLE))


class Band(NamedTuple):
    """A quantile of weighted toys that is no result itself, but the threshold of one."""

    weights: Array  # which add up to 1
    share: float  # beyond the quantile
    leverage: float  # by how much the answer moves with the logarithm of that share


class Tail(NamedTuple):
    """The toys of a pool on either side of a threshold, by their statistics from ``local`` fits."""

    statistic: TestStatistic
    local: Array
    influence: Array
    threshold: float
    exact_threshold: float | None  # None for a quantile, until checks have found it
    key: object = None  # under which its checks are remembered
    band: Band | None = None
    rising: float = 0.0  # the chance, before any check, that a toy far short of it gets there
    added_variance: float = 0.0  # of the answer, from all that the checks of this tail leave open

    @property
    def is_beyond(self) -> Array:
        return self.local >= least_tied(self.threshold)

    @property
    def level(self) -> float:
        """The least exact statistic that is in the tail."""
        return (self.exact_threshold or 0.0) - tuning.TIE

    @property
    def offset(self) -> float:
        """How far the exact threshold lies above that from local fits, in σ."""
        return float(root_of(self.exact_threshold or 0.0) - root_of(self.threshold))


class Correction(NamedTuple):
    """What the checks add to the answer, and the variance of that."""

    shift: float = 0.0
    variance: float = 0.0

    @property
    def of_a_logarithm(self) -> float:
        """The shift of the answer's logarithm, if the influences were shares of the answer."""
        return float(np.log1p(max(self.shift, tuning.LEAST_LEFT - 1.0)))


def _size_class(roots: Array) -> Array:
    return np.minimum(roots // tuning.CLASS_WIDTH, tuning.LAST_CLASS)


class CrossingChances:
    """Learns from the checks so far how often the search takes a toy across a threshold.

    A large statistic is far more often stuck than a small one. So a toy's chance comes from the
    checked toys of the same tail that are about as large; failing those, from those of all tails.
    """

    def __init__(self) -> None:
        # For each tail: by how much checks moved the roots, and the roots that they started from.
        self._moves: dict[object, tuple[Array, Array]] = {}

    def chances(self, tail: Tail) -> Array:
        """For each toy, the chance that a check would take it across the threshold."""
        roots, is_beyond, weight = root_of(tail.local), tail.is_beyond, tuning.WEIGHT_OF_A_GUESS
        needed, classes = root_of(least_tied(tail.threshold)) - roots, _size_class(roots)
        # A stuck fit can give any large statistic, but the search seldom raises one by much.
        chances = tuning.CROSSES_BY_ROUNDING * np.exp(-np.abs(needed) / tuning.ROUNDING)
        rises = np.exp(-np.abs(needed) / tuning.USUAL_RISE)
        chances += tuning.STUCK * np.where(is_beyond, 1.0, rises)
        chances += tail.rising * ~is_beyond
        for is_this_tail in (False, True):
            known = [pair for key, pair in self._moves.items() if (key == tail.key) == is_this_tail]
            moves, starts = np.concatenate([np.zeros((2, 0)), *known], axis=1)
            for number in np.unique(classes).tolist() if known else ():
                toys, alike = classes == number, np.abs(_size_class(starts) - number) <= 1
                below = np.searchsorted(np.sort(moves[alike]), needed[toys])
                seen = np.where(is_beyond[toys], below, alike.sum() - below)
                chances[toys] = (seen + weight * chances[toys]) / (alike.sum() + weight)
        return chances

    def probabilities(self, tail: Tail, variance: float, most: float = np.inf) -> Array:
        """π for each toy, so that the checks add about that variance, or number at ``most``."""
        worth = np.abs(tail.influence) * np.sqrt(self.chances(tail))
        chosen = np.zeros(len(worth))
        # A toy that is checked for certain adds no variance, so each pass spreads it anew.
        for number in range(tuning.MOST_PASSES):
            rest, odds = worth[chosen < 1.0], 1.0 / np.maximum(chosen[chosen < 1.0], 1e-300) - 1.0
            if number >= tuning.USUAL_PASSES and rest**2 @ odds < tuning.FAR_TOO_MUCH * variance:
                break
            chosen = np.maximum(chosen, worth * rest.sum() / (variance + rest @ rest))
        if np.minimum(chosen, 1.0).sum() > most:
            chosen = worth * most / worth.sum()
        is_sure = (tail.influence == 0.0) | (tail.threshold <= tuning.TIE)
        return np.where(is_sure, 0.0, np.clip(chosen, tuning.LEAST_PROBABILITY, 1.0))

    def correction(
        self, tail: Tail, probabilities: Array, picked: Array, exact: Array
    ) -> Correction:
        """Sum up what the ``exact`` statistics of the ``picked`` toys change, and learn from it."""
        local = tail.local[picked]
        exact = np.where(np.isnan(exact), local, exact)  # a failed fit moves nothing
        self._moves[tail.key] = root_of(exact) - root_of(local) - tail.offset, root_of(local)
        crossed = 1.0 * (exact >= tail.level) - tail.is_beyond[picked]
        changes = crossed * tail.influence[picked] / probabilities[picked]
        odds = np.where(probabilities > 0.0, 1.0 / np.maximum(probabilities, 1e-300) - 1.0, 0.0)
        foreseen = (tail.influence**2 * self.chances(tail)) @ odds
        seen = changes**2 @ (1.0 - probabilities[picked])
        return Correction(float(changes.sum()), float(max(foreseen, seen)))
