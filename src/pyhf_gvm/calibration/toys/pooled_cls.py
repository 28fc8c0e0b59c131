"""The six values of CLs at any signal strength, read off one pool of toys.

Both tails are weighted sums over the whole pool. So the far tail of the signal hypothesis, which
decides CLs, is filled by background toys, and nearby signal strengths share all their toys.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.calibration.toys.ladder import Ladder
from pyhf_gvm.calibration.toys.leaning import leaning
from pyhf_gvm.calibration.toys.pool import Pool
from pyhf_gvm.calibration.toys.readings import Reading, read
from pyhf_gvm.calibration.toys.spot_checks import Correction, Tail
from pyhf_gvm.calibration.toys.statistics import LikelihoodRatio
from pyhf_gvm.calibration.toys.supply import Toys
from pyhf_gvm.calibration.toys.toy_cls import typical_strength
from pyhf_gvm.fitting.profile import Profile, possible
from pyhf_gvm.fitting.search.multipliers import has_multipliers
from pyhf_gvm.numerics.arrays import Array

_BACKGROUND = "background pool"
# At a precision of 1σ, the first toys: without signal, with all signals, and for a small tail.
_FIRST_BACKGROUND, _FIRST_SIGNAL, _FIRST_LEANING = 0.75, 1.25, 0.5
_SMALL_TAIL = 0.015
_SERVED = 1.4  # the factor in the signal strength within which one leaning stream will do
_FOR_THE_BULK = 0.1  # the weight in planning of each hypothesis as a whole, beside the tail
_MOST_GROWTH = 48  # times the first toys
_FOR_CHECKS, _FOR_DEAR_CHECKS = 0.2, 0.45  # their share of the variance
_FEWEST_IN_A_TAIL = 8.0  # toys
_NEARLY_THE_SAME = 0.05  # in σ: the statistic of the data, and its interpolation


class PooledCLs:
    """``profile`` is that of the data, whose fits give the generating values."""

    def __init__(self, toys: Toys, profile: Profile, rungs: dict[str, float]) -> None:
        """Each of the first ``rungs`` has toys of its own, whose stream goes by its name."""
        self._toys, self.profile, self._poi = toys, profile, int(profile.tested[0])
        self.precision = toys.settings.precision or 0.0
        is_dear = has_multipliers(profile.problem.likelihood)  # they make a search ten times slower
        self._for_checks = _FOR_DEAR_CHECKS if is_dear else _FOR_CHECKS
        self._pool = Pool(toys, profile.problem)
        self._ladder = Ladder(self._pool, profile)
        self._hypotheses: dict[float, GeneratingValues] = {}
        self._readings: dict[float, Reading] = {}
        self._leaning: list[tuple[float, int]] = []  # the tails that have a stream of their own
        self._each = _FIRST_SIGNAL / self.precision**2 / max(len(rungs), 2)
        self._ladder.rungs += rungs.values()
        self._draw(_BACKGROUND, 0.0, _FIRST_BACKGROUND / self.precision**2)
        for name, value in rungs.items():
            self._draw(f"signal pool {name}", value, self._each)
        self._most = _MOST_GROWTH * len(self._pool)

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

    def _lean_towards(self, value: float, which: int) -> bool:
        """Whether that tail is small, and has now got a stream of its own."""
        known = [abs(np.log(own / value)) for own, w in self._leaning if w == which]
        reading = self.reading(value)
        if reading.signal[0, which] > _SMALL_TAIL or min(known, default=np.inf) < np.log(_SERVED):
            return False
        self._leaning.append((value, which))
        hypotheses = self._hypothesis(value), self._hypothesis(0.0)
        found = leaning(self.profile.problem, *hypotheses, float(reading.thresholds[which]))
        if found:
            stream = f"leaning pool {which}.{len(known)}"
            for part in self._pool.grow(stream, found, _FIRST_LEANING / self.precision**2):
                part.serves = (value,)
            self._readings.clear()
        return found is not None

    def _missing(self, value: float, which: int, factor: float) -> dict[str, float]:
        """The further toys of each stream that divide the variance of one CLs by that factor."""
        tail, signal, background = self._influences(value, which)
        tails = self.reading(value).signal[0, which], self.reading(value).background[0, which]
        # The weights are normalised, so a toy outside the tails moves them too.
        moves = signal * (tail.is_beyond - tails[0]) - background * (tail.is_beyond - tails[1])
        squares = [_shares(own**2) for own in (moves, signal, background)]
        shares = squares[0] + _FOR_THE_BULK * (squares[1] + squares[2])
        return self._pool.wanted(shares, self._ladder.parts_at(value), factor)

    def grow(self, factors: Sequence[tuple[float, int, float]]) -> bool:
        """Divide the variance of each value's CLs by a factor. False if the pool is full."""
        if sum(self._lean_towards(value, which) for value, which, _ in factors):
            return True
        wanted = [
            (value, self._missing(value, which, min(factor, 3.0)))
            for value, which, factor in factors
            if sum(part.size for part in self._ladder.parts_at(value)) < self._most
        ]
        if not wanted:
            self._toys.imprecise = True
            return False
        for stream in wanted[0][1]:
            most, added = max(missing[stream] for _, missing in wanted), 0
            for part in self._pool.grow(stream, None, self._pool.count(stream) + most):
                part.serves = tuple(value for value, missing in wanted if missing[stream] > added)
                added += part.size
        self._readings.clear()
        return True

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
        return self._readings[value]

    def _read(self, value: float) -> Reading:
        quick, *weights = self._sample(value)
        strength = typical_strength(self.profile, value)
        if strength is not None:
            weights.append(self._weights(strength, value))
        return read(quick, weights, self._observed_statistic(value), self._pool.half_samples)

    def shortfalls(
        self, places: Sequence[tuple[float, int, Correction | None]]
    ) -> list[tuple[float, int, float]]:
        """The values and CLs that lack their precision, each with the factor for its toys."""
        found = [
            (value, w, self._shortfall(value, w, checks), checks) for value, w, checks in places
        ]
        # Checks may take more than their share, and what is in hand is then worth keeping.
        return [own[:3] for own in found if own[2] > (1.3 if own[3] else 1.05)]

    def _shortfall(self, value: float, which: int, checks: Correction | None) -> float:
        reading = self.reading(value)
        variance = reading.error(which) ** 2
        variance = variance + checks.variance if checks else variance / (1.0 - self._for_checks)
        thin = _FEWEST_IN_A_TAIL / max(reading.effective[which], 1e-3)
        return max(variance / reading.allowed(which, self.precision) ** 2, thin)

    def _influences(self, value: float, which: int) -> tuple[Tail, Array, Array]:
        """Each toy's influence on ln CLs is the first array less the second."""
        (quick, signal, background), reading = self._sample(value), self.reading(value)
        threshold, exact = float(reading.thresholds[which]), None
        signal /= signal.sum() * max(reading.signal[0, which], 1e-300)
        background /= background.sum() * max(reading.background[0, which], 1e-300)
        if which:
            background *= _giving_way(quick, threshold, signal, background)
        elif typical_strength(self.profile, value) is None:
            exact = self.profile.upper_statistic(value)
        return (
            Tail(quick, signal - background, threshold, exact, (value, which)),
            signal,
            background,
        )

    def checks(self, places: Sequence[tuple[float, int]]) -> list[Correction]:
        """What the search over minima changes in ln CLs, for each value and one of the six."""
        tails = [
            (LikelihoodRatio((self._poi,), (value,), upper=True), self._influences(value, which)[0])
            for value, which in places
        ]
        allowed = [
            self._for_checks * self.reading(value).allowed(which, self.precision) ** 2
            for value, which in places
        ]
        return self._pool.corrections(tails, allowed)


def _giving_way(quick: Array, threshold: float, signal: Array, background: Array) -> float:
    """A quantile gives way to a toy that crosses it, so the toys beside it leave the tails."""
    fitted = quick >= 0.0
    distance = np.abs(np.sqrt(quick[fitted]) - np.sqrt(threshold))
    beside = distance <= np.quantile(distance, 0.05)
    if (distance < 1e-3).sum() >= 0.5 * beside.sum():  # discrete data hold it in place
        return 1.0
    return float(signal[fitted][beside].sum() / max(background[fitted][beside].sum(), 1e-300))


def _shares(values: Array) -> Array:
    return values / max(values.sum(), 1e-300)
