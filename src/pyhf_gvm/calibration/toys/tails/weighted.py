"""The tails behind the six values of CLs, as sums over the weighted toys of a pool."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pyhf_gvm.calibration.toys import tuning
from pyhf_gvm.calibration.toys.tails.counting import least_tied
from pyhf_gvm.numerics.arrays import Array, blocks
from pyhf_gvm.numerics.distributions import BAND_SIGMAS, BAND_TAILS, hazard


class WeightedTails(NamedTuple):
    """At one signal strength, before any check: for the observed statistic, then the five bands.

    The first row of the tails is from the whole pool, and the others are from its half samples.
    """

    signal: Array
    background: Array
    thresholds: Array
    effective: Array  # the number of toys in each signal tail
    steepness: Array  # the change of ln CLs if the background's tail were off by 1σ
    has_sound_weights: bool
    signal_toys: float  # their effective number under the signal hypothesis

    @property
    def log_cls(self) -> Array:
        signal, background = np.maximum(self.signal, 1e-300), np.maximum(self.background, 1e-300)
        return np.minimum(np.log(signal / background), 0.0)

    @property
    def is_known(self) -> Array:
        """For each CLs, whether the toys give it an error."""
        return self.has_sound_weights & (self.effective >= tuning.FEWEST_FOR_AN_ERROR)

    @property
    def has_a_heavy_tail(self) -> bool:
        """A ratio of two fixed densities has P(q ≥ t) ≤ exp(−t/2), by Markov's inequality.

        A signal tail that is two errors above that holds toys whose fits end in another minimum.
        """
        least = self.signal[0] * (1.0 - 2.0 / np.sqrt(np.maximum(self.effective, 1.0)))
        return self.has_sound_weights and bool((least > np.exp(-0.5 * self.thresholds)).any())

    def deviations(self, which: int) -> Array:
        """How far ln CLs of each half sample lies from that of the whole pool."""
        logs = self.log_cls[:, which]
        return np.clip(logs[1:] - logs[0], -tuning.FARTHEST_HALF, tuning.FARTHEST_HALF)

    def error(self, which: int) -> float:
        """The Monte Carlo error of ln CLs."""
        return float(np.sqrt(np.mean(self.deviations(which) ** 2)))

    def allowed(self, which: int, precision: float) -> float:
        """The error of ln CLs if each tail has the precision. Past one half no σ is quoted."""
        of_one_tail = hazard(float(np.clip(self.signal[0, which], 1e-300, 0.5)))
        both = np.hypot(1.0, self.steepness[which] / of_one_tail)
        return precision * of_one_tail * float(np.clip(both, *tuning.ERROR_OF_A_RATIO))


def weighted_tails(
    local: Array, weights: Sequence[Array], observed: float, half_samples: Array
) -> WeightedTails:
    """The ``weights`` are those with signal and without. A toy with no fit has the statistic −∞.

    With a third set of weights, their median statistic takes the place of the ``observed`` one.
    """
    order = np.argsort(-local, kind="stable")[: np.count_nonzero(local >= 0.0)]
    falling, ordered = local[order], np.array(weights)[:, order]
    halves, parts = np.vstack([np.ones(len(order), bool), half_samples[:, order]]), []
    for rows in blocks(len(halves), len(order)):
        sums = np.cumsum(ordered[:, None] * halves[rows], axis=2)
        sums /= np.maximum(sums[:, :, -1:], 1e-300)
        # A band's threshold is the largest statistic whose tail reaches the band's share.
        places = [(sums[1] < share - 1e-12).sum(axis=1) for share in BAND_TAILS]
        first = observed if len(weights) == 2 else falling[(sums[2] < 0.5).sum(axis=1)]
        bands = falling[np.minimum(np.transpose(places), len(order) - 1)]
        thresholds = np.column_stack([first + np.zeros(len(bands)), bands])
        counts = np.searchsorted(-falling, -least_tied(thresholds), side="right")
        tails = np.take_along_axis(sums[:2], np.maximum(counts - 1, 0)[None], axis=2) * (counts > 0)
        parts.append((*tails, thresholds, counts))
    signal, background, thresholds, counts = map(np.concatenate, zip(*parts, strict=True))
    effective = np.array([_effective_count(ordered[0, :count]) for count in counts[0]])
    steepness = np.append(0.0, _steepness(falling, ordered[:2]))
    # A hypothesis far from all that were drawn has a few large weights, or none.
    count, error = _effective_count(weights[0]), np.sqrt(weights[0] @ weights[0])
    is_sound = bool(abs(weights[0].sum() - 1.0) < 4.0 * error and count >= tuning.FEWEST_EFFECTIVE)
    return WeightedTails(signal, background, thresholds[0], effective, steepness, is_sound, count)


def _steepness(falling: Array, weights: Array) -> Array:
    """That of each band, from toys in the order of their statistics. It is 0 where counts tie."""
    sums = np.cumsum(weights, axis=1)
    sums /= np.maximum(sums[:, -1:], 1e-300)
    shares = special.ndtr(np.add.outer([-tuning.NUDGE, tuning.NUDGE], -BAND_SIGMAS))
    places = np.minimum(np.searchsorted(sums[1], shares), len(falling) - 1)
    counts = np.searchsorted(-falling, -least_tied(falling[places]), side="right")
    tails = np.log(np.maximum(sums[:, counts - 1], 1e-300))
    rise = np.diff(tails[0] - tails[1], axis=0)[0] / (2.0 * tuning.NUDGE)
    return np.where((counts - places).max(axis=0) > tuning.TIED_SHARE * len(falling), 0.0, rise)


def _effective_count(weights: Array) -> float:
    scaled = weights / max(weights.max(initial=0.0), 1e-300)
    return float(scaled.sum() ** 2 / max(scaled @ scaled, 1e-300))


def leverage_of_a_band(local: Array, threshold: float, signal: Array, background: Array) -> float:
    """A quantile gives way to a toy that crosses it, so the toys beside it leave both tails.

    The result is the ratio of their influences on the two, or 1 if ties hold the quantile in place.
    """
    fitted = local >= 0.0
    distance = np.abs(np.sqrt(local[fitted]) - np.sqrt(threshold))
    beside = distance <= np.quantile(distance, tuning.BESIDE_A_QUANTILE)
    if (distance < 0.5 * tuning.LOCAL_TIE).sum() >= 0.5 * beside.sum():
        return 1.0
    return float(signal[fitted][beside].sum() / max(background[fitted][beside].sum(), 1e-300))
