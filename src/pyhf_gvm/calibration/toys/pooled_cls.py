"""The six values of CLs at any signal strength, read off one pool of toys.

Both tails are weighted sums over the whole pool. So the far tail of the signal hypothesis, which
decides CLs, is filled by background toys, and nearby signal strengths share all their toys.
"""

from __future__ import annotations

import numpy as np

from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.calibration.toys.ladder import Ladder
from pyhf_gvm.calibration.toys.pool import Pool
from pyhf_gvm.calibration.toys.readings import BAND_TAILS, Reading, read
from pyhf_gvm.calibration.toys.spot_checks import Band, Tail
from pyhf_gvm.calibration.toys.supply import Toys
from pyhf_gvm.calibration.toys.toy_cls import typical_strength
from pyhf_gvm.fitting.profile import Profile, possible
from pyhf_gvm.numerics.arrays import Array

_BACKGROUND = "background pool"
# At a precision of 1σ, the first toys: without signal, and with all signals.
_FIRST_BACKGROUND, _FIRST_SIGNAL = 0.75, 1.25
_STUCK_FREE_FITS = 0.1  # their share, as assumed before any check of a model with heavy tails
_NEARLY_THE_SAME = 0.05  # in σ: the statistic of the data, and its interpolation


class PooledCLs:
    """``profile`` is that of the data, whose fits give the generating values."""

    def __init__(self, toys: Toys, profile: Profile, rungs: dict[str, float]) -> None:
        """Each of the first ``rungs`` has toys of its own, whose stream goes by its name."""
        self._toys, self.profile, self._poi = toys, profile, int(profile.tested[0])
        self.precision = toys.settings.precision or 0.0
        self._pool = Pool(toys, profile.problem)
        self._ladder = Ladder(self._pool, profile)
        self._hypotheses: dict[float, GeneratingValues] = {}
        self._readings: dict[float, Reading] = {}
        self._has_a_heavy_tail = False
        self._each = _FIRST_SIGNAL / self.precision**2 / max(len(rungs), 2)
        self._ladder.rungs += rungs.values()
        self._draw(_BACKGROUND, 0.0, _FIRST_BACKGROUND / self.precision**2)
        for name, value in rungs.items():
            self._draw(f"signal pool {name}", value, self._each)

    def _hypothesis(self, value: float) -> GeneratingValues:
        x = possible(self.profile, value).x
        if value not in self._hypotheses or self._hypotheses[value].x is not x:
            self._hypotheses[value] = GeneratingValues.at(self.profile.problem, x, [self._poi])
        return self._hypotheses[value]

    def _draw(self, stream: str, value: float, count: float) -> None:
        self._pool.grow(stream, self._hypothesis(value), count)
        self._readings.clear()

    def add_toys_at(self, name: str, value: float) -> None:
        stream = f"signal pool {name}"
        self._draw(stream, value, self._pool.count(stream) + self._each)

    def is_interpolated_well(self, value: float) -> bool:
        """Whether the ladder gives the statistic of the data, which has kinks where toys do."""
        exact, quick = self.profile.upper_statistic(value), self._ladder.of_the_data(value)
        return value in self._ladder.rungs or bool(
            abs(np.sqrt(quick) - np.sqrt(exact)) < _NEARLY_THE_SAME
        )

    def add_rung(self, value: float) -> None:
        self._ladder.rungs += [value] * (value not in self._ladder.rungs)
        self._readings.clear()

    def confirm(self, value: float) -> bool:
        """Search the fit to the data by brute force. True if that finds a lower minimum."""
        before = self.profile.best, self.profile.at(value)
        self.profile.confirm(value)
        if changed := before != (self.profile.best, self.profile.at(value)):
            self._readings.clear()
        return changed

    def _weights(self, of: float, at: float) -> Array:
        """Under one signal strength, of the toys that are fitted at another."""
        return self._pool.weights(self._hypothesis(of), self._ladder.parts_at(at))

    def _sample(self, value: float) -> tuple[Array, Array, Array]:
        """The quick statistics, and the weights with signal and without. With no fit, −∞ and 0."""
        quick = self._ladder.statistics(value)
        fitted = ~np.isnan(quick)
        signal, background = (self._weights(own, value) * fitted for own in (value, 0.0))
        return np.where(fitted, quick, -np.inf), signal, background

    def overlap(self, first: float, second: float) -> float:
        """The probability that two hypotheses share: near 1, unless the fit jumps between them."""
        one, other = (self._weights(value, second) for value in (first, second))
        return float(np.minimum(one / one.sum(), other / other.sum()).sum())

    def _observed_statistic(self, value: float) -> float:
        is_the_same = self.is_interpolated_well(value)
        return (
            self._ladder.of_the_data(value) if is_the_same else self.profile.upper_statistic(value)
        )

    def reading(self, value: float) -> Reading:
        if value not in self._readings:
            self._readings[value] = self._read(value)
            self._has_a_heavy_tail |= self._readings[value].has_a_heavy_tail
        return self._readings[value]

    def _read(self, value: float) -> Reading:
        quick, *weights = self._sample(value)
        strength = typical_strength(self.profile, value)
        if strength is not None:
            weights.append(self._weights(strength, value))
        return read(quick, weights, self._observed_statistic(value), self._pool.half_samples)

    def _influences(self, value: float, which: int) -> tuple[Tail, Array, Array]:
        """Each toy's influence on ln CLs is the first array less the second."""
        (quick, signal, background), reading = self._sample(value), self.reading(value)
        threshold, exact, band = float(reading.thresholds[which]), None, None
        signal /= signal.sum() * max(reading.signal[0, which], 1e-300)
        background /= background.sum() * max(reading.background[0, which], 1e-300)
        if which:
            leverage = _giving_way(quick, threshold, signal, background)
            band = Band(background / background.sum(), BAND_TAILS[which - 1], leverage)
            background *= leverage
        elif typical_strength(self.profile, value) is None:
            exact = self.profile.upper_statistic(value)
        rising = _STUCK_FREE_FITS * float(reading.signal[0, which]) * self._has_a_heavy_tail
        tail = Tail(quick, signal - background, threshold, exact, (value, which), band, rising)
        return tail, signal, background


def _giving_way(quick: Array, threshold: float, signal: Array, background: Array) -> float:
    """A quantile gives way to a toy that crosses it, so the toys beside it leave the tails."""
    fitted = quick >= 0.0
    distance = np.abs(np.sqrt(quick[fitted]) - np.sqrt(threshold))
    beside = distance <= np.quantile(distance, 0.05)
    if (distance < 1e-3).sum() >= 0.5 * beside.sum():  # discrete data hold it in place
        return 1.0
    return float(signal[fitted][beside].sum() / max(background[fitted][beside].sum(), 1e-300))
