"""The six values of CLs from weighted toys, with their scatter between halves of the pool."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pyhf_gvm.calibration.distributions import BAND_SIGMAS
from pyhf_gvm.calibration.toys.pool import HALF_SAMPLES
from pyhf_gvm.calibration.toys.spot_checks import least_tied
from pyhf_gvm.calibration.toys.tail_estimates import hazard
from pyhf_gvm.numerics.arrays import Array, blocks

BAND_TAILS = special.ndtr(-BAND_SIGMAS)
_LEAST_OF_A_RATIO, _MOST_OF_A_RATIO = 1.15, 2.5  # the error allowed to CLs, over that of one tail
_TIED = 0.02  # a share of the toys with one and the same statistic
_NUDGE = 0.3  # in σ, by which a band is moved to find its steepness
_FEWEST_EFFECTIVE = 50.0  # toys that carry a hypothesis


class Reading(NamedTuple):
    """At one value, before any check: for the observed statistic, and then for the five bands.

    The first row of the tails is from the whole pool, and the others are from its half samples.
    """

    signal: Array
    background: Array
    thresholds: Array
    effective: Array  # the number of toys in each signal tail
    steepness: Array  # the change of ln CLs if the background's tail were off by 1σ
    is_carried: bool  # whether the weights can be trusted
    signal_toys: float  # the effective number under the signal hypothesis

    @property
    def log_cls(self) -> Array:
        signal, background = np.maximum(self.signal, 1e-300), np.maximum(self.background, 1e-300)
        return np.minimum(np.log(signal / background), 0.0)

    @property
    def is_known(self) -> Array:
        """For each CLs, whether the toys give it an error."""
        return self.is_carried & (self.effective >= 3.0)

    @property
    def has_a_heavy_tail(self) -> bool:
        """A ratio of two fixed densities has P(q ≥ t) ≤ exp(−t/2), by Markov's inequality.

        A signal tail that is clearly above that holds toys whose fits end in another minimum.
        """
        least = self.signal[0] * (1.0 - 2.0 / np.sqrt(np.maximum(self.effective, 1.0)))
        return self.is_carried and bool((least > np.exp(-0.5 * self.thresholds)).any())

    def deviations(self, which: int) -> Array:
        """Of each half sample's ln CLs. One that has no toy in a tail counts as far off."""
        return np.clip(self.log_cls[1:, which] - self.log_cls[0, which], -2.0, 2.0)

    def allowed(self, which: int, precision: float) -> float:
        """The error of ln CLs if each tail has the precision. Past one half no σ is quoted."""
        own = hazard(float(np.clip(self.signal[0, which], 1e-300, 0.5)))
        both = np.hypot(1.0, self.steepness[which] / own)
        return precision * own * float(np.clip(both, _LEAST_OF_A_RATIO, _MOST_OF_A_RATIO))

    def error(self, which: int) -> float:
        return float(np.sqrt(np.mean(self.deviations(which) ** 2)))


def read(quick: Array, weights: Sequence[Array], observed: float, half_samples: Array) -> Reading:
    """The ``weights`` are those with signal and without. A toy with no fit has the statistic −∞.

    With a third set of weights, their median statistic takes the place of the ``observed`` one.
    """
    order = np.argsort(-quick, kind="stable")[: np.count_nonzero(quick >= 0.0)]
    falling, ordered = quick[order], np.array(weights)[:, order]
    halves, parts = np.vstack([np.ones(len(quick), bool), half_samples]), []
    for rows in blocks(1 + HALF_SAMPLES, len(order)):
        kept = halves[rows][:, order]
        sums = np.cumsum(ordered[:, None] * kept, axis=2)
        sums /= np.maximum(sums[:, :, -1:], 1e-300)
        # The largest statistic whose tail reaches each band's share.
        places = [(sums[1] < share - 1e-12).sum(axis=1) for share in BAND_TAILS]
        first = observed if len(weights) == 2 else falling[(sums[2] < 0.5).sum(axis=1)]
        bands = falling[np.minimum(np.transpose(places), len(order) - 1)]
        thresholds = np.column_stack([first + np.zeros(len(kept)), bands])
        counts = np.searchsorted(-falling, -least_tied(thresholds), side="right")
        tails = np.take_along_axis(sums[:2], np.maximum(counts - 1, 0)[None], axis=2) * (counts > 0)
        parts.append((*tails, thresholds, counts))
    signal, background, thresholds, counts = map(np.concatenate, zip(*parts, strict=True))
    effective = np.array([_effective_count(ordered[0, :count]) for count in counts[0]])
    steepness = np.append(0.0, _steepness(falling, ordered[0], ordered[1]))
    of_the_signal = _is_carried(weights[0]), _effective_count(weights[0])
    return Reading(signal, background, thresholds[0], effective, steepness, *of_the_signal)


def _steepness(falling: Array, signal: Array, background: Array) -> Array:
    """Of each band, from toys in the order of their statistics. It is 0 where counts are few."""
    sums = np.cumsum([signal, background], axis=1)
    sums /= np.maximum(sums[:, -1:], 1e-300)
    shares = special.ndtr(np.add.outer([-_NUDGE, _NUDGE], -BAND_SIGMAS))
    places = np.minimum(np.searchsorted(sums[1], shares), len(falling) - 1)
    counts = np.searchsorted(-falling, -least_tied(falling[places]), side="right")
    tails = np.log(np.maximum(sums[:, counts - 1], 1e-300))
    rise = np.diff(tails[0] - tails[1], axis=0)[0] / (2.0 * _NUDGE)
    return np.where((counts - places).max(axis=0) > _TIED * len(falling), 0.0, rise)


def _effective_count(weights: Array) -> float:
    scaled = weights / max(weights.max(initial=0.0), 1e-300)
    return float(scaled.sum() ** 2 / max(scaled @ scaled, 1e-300))


def _is_carried(weights: Array) -> bool:
    """A hypothesis far from all that were drawn has a few large weights, or none."""
    is_normalised = abs(weights.sum() - 1.0) < min(4.0 * np.sqrt(weights @ weights), 0.3)
    return bool(is_normalised and _effective_count(weights) >= _FEWEST_EFFECTIVE)
