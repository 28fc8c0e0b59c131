"""Upper limits from one pool of toys.

1. Draw the pool without signal, and at a few *rungs* that span the analytic limits.
2. Read CLs on a lattice of signal strengths, and find where each of the six crosses the level. If
   that is past the last rung, add one. If the weights cannot carry a value, draw toys there.
3. Grow the pool until each crossing has its precision. New toys are fitted only where they serve.
4. Check toys at each crossing with the search over minima, and move it by what that changes.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from pyhf_gvm.calibration.toys.pool import HALF_SAMPLES
from pyhf_gvm.calibration.toys.pooled_cls import PooledCLs
from pyhf_gvm.calibration.toys.readings import Reading
from pyhf_gvm.calibration.toys.spot_checks import Correction
from pyhf_gvm.calibration.toys.supply import Toys
from pyhf_gvm.calibration.toys.tail_estimates import Estimate, hazard
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.numerics.arrays import Array

_LATTICE, _STEPS_PER_RUNG = 1.125, 6
_ABOVE_THE_GUESSES = 2  # steps
_FARTHEST = 36  # steps from a guess, which is a factor of 70
# CLs has levelled off if, this many steps above the guess, it has fallen by under 0.1σ within
# a factor of four. A pull that hides the signal does that, and toys further out are very slow.
_PLATEAU_FROM, _PLATEAU_WIDTH, _PLATEAU_FALL = 18, 12, 0.1
_SMOOTH = 0.6  # the least overlap of neighbouring hypotheses that is no jump
_FINEST = 0.125  # of a step, to which a jump is located
_MOST_ADDITIONS, _MOST_ROUNDS = 6, 30
_BELOW = (0.3, 0.6)  # further points of the curve, as shares of its lowest


class Limits(NamedTuple):
    """By their number among the six. ``deviations`` are those of each limit in the half samples."""

    limits: dict[int, Estimate]
    curve: dict[float, list[Estimate]]
    deviations: dict[int, tuple[float, ...]] | None = None


class _Crossing(NamedTuple):
    """Between two steps of the lattice."""

    low: float
    high: float
    share: float

    @property
    def nearest(self) -> float:
        return self.low if self.share < 0.5 else self.high


def _sigmas(log_cls: float) -> float:
    """In which CLs is nearly a straight line."""
    return -float(special.ndtri_exp(max(log_cls, -50.0) - np.log(2.0)))


class _Search:
    def __init__(
        self, toys: Toys, profile: Profile, cl: float, guesses: Mapping[int, float], scale: float
    ) -> None:
        self._toys, self._profile, self._level = toys, profile, 1.0 - cl
        self._origin = float(f"{scale:.2g}")
        steps = {
            which: round(np.log(guess / self._origin) / np.log(_LATTICE))
            for which, guess in guesses.items()
            if 0.0 < guess < np.inf
        }
        # An analytic upper band can run away, so it does not set the range by itself.
        lowest = min(steps.values(), default=0)
        central = max((step for which, step in steps.items() if which <= 3), default=lowest)
        self._top = min(max(steps.values(), default=0), central + 2 * _STEPS_PER_RUNG)
        self._starts = {which: min(steps.get(which, self._top), self._top) for which in guesses}
        self._steps: dict[int, float] = dict(self._starts)
        self._top += _ABOVE_THE_GUESSES
        while self._top > lowest - _FARTHEST and not self._is_possible(self._top):
            self._top -= 1
        rungs = range(self._top, min(lowest, self._top - 1), -_STEPS_PER_RUNG)
        named = {str(number): self._value(step) for number, step in enumerate(rungs)}
        self._cls = PooledCLs(toys, profile, named)
        self._checks: dict[int, tuple[float, Correction]] = {}
        self._unsettled: dict[int, float] = {}  # how far a crossing still moved in the last round
        self._read: set[float] = set()

    def _value(self, step: float) -> float:
        return float(self._origin * _LATTICE**step)

    def _is_possible(self, step: float) -> bool:
        return bool(np.isfinite(self._profile.statistic(self._value(step))))

    def _reading(self, step: float) -> Reading:
        """With the rungs and the toys that it needs."""
        while step > self._top:
            higher = self._top + _STEPS_PER_RUNG
            self._top = higher if self._is_possible(higher) else max(step, self._top)
            self._cls.add_toys_at(f"at {self._top:g}", self._value(self._top))
            self._cls.add_rung(self._value(self._top))
        value = self._value(step)
        for _ in range(_MOST_ADDITIONS):
            if self._cls.reading(value).is_carried:
                break
            self._cls.add_toys_at(f"at {step:g}", value)
        self._read.add(step)
        return self._cls.reading(value)

    def _shift(self, which: int) -> float:
        """Of ln CLs, by the checks."""
        return self._checks[which][1].of_a_logarithm if which in self._checks else 0.0

    def _excess(self, step: float, which: int) -> float:
        """Positive where the value is excluded, as one is that cannot give the data at all."""
        if not self._is_possible(step):
            return np.inf
        log_cls = min(self._reading(step).log_cls[0, which] + self._shift(which), 0.0)
        return _sigmas(log_cls) - _sigmas(float(np.log(self._level)))

    def _jumps(self, low: float, high: float) -> bool:
        if not self._is_possible(high):
            return True
        return self._cls.overlap(self._value(low), self._value(high)) < _SMOOTH

    def _has_levelled_off(self, step: float, which: int) -> bool:
        if step < self._starts[which] + _PLATEAU_FROM:
            return False
        now, before = self._excess(step, which), self._excess(step - _PLATEAU_WIDTH, which)
        return now < min(before + _PLATEAU_FALL, -_PLATEAU_FALL)

    def _crossing(self, which: int) -> _Crossing | None:
        low = float(np.floor(self._steps[which]))
        while not self._excess(low, which) < 0.0 <= self._excess(low + 1.0, which):
            low += 1.0 if self._excess(low, which) < 0.0 else -1.0
            if abs(low - self._starts[which]) > _FARTHEST or self._has_levelled_off(low, which):
                return None
        self._steps[which], high = low, low + 1.0
        while high - low > _FINEST and self._jumps(low, high):
            middle = 0.5 * (low + high)
            low, high = (middle, high) if self._excess(middle, which) < 0.0 else (low, middle)
        before, after = self._excess(low, which), self._excess(high, which)
        return _Crossing(low, high, float(np.clip(before / (before - after), 0.0, 1.0)))

    def _crossings(self) -> dict[int, _Crossing]:
        """Those that exist. They are found again if the pool has grown on the way."""
        while True:
            drawn, found = self._toys.drawn, {w: self._crossing(w) for w in self._starts}
            if drawn == self._toys.drawn:
                return {which: crossing for which, crossing in found.items() if crossing}

    def _grown(self, crossings: Mapping[int, _Crossing]) -> bool:
        """Whether any precision was lacking, and could be added."""
        checks = {which: own for which, (_, own) in self._checks.items()}
        factors = self._cls.shortfalls(
            [
                (self._value(own.nearest), which, checks.get(which))
                for which, own in crossings.items()
            ]
        )
        return bool(factors) and self._cls.grow(factors)

    def _checked(self, crossings: Mapping[int, _Crossing]) -> bool:
        """Whether any crossing lacked its checks, which it now has."""
        due = {
            which: crossing.nearest
            for which, crossing in crossings.items()
            if which not in self._checks or abs(self._checks[which][0] - crossing.nearest) > 1.0
        }
        for value in map(self._value, due.values()):
            if not self._cls.is_interpolated_well(value):
                self._cls.add_rung(value)
                return True
        for step in due.values():
            if self._cls.confirm(self._value(step)):
                for neighbour in filter(self._is_possible, np.arange(step - 2.0, step + 3.0)):
                    self._cls.confirm(self._value(neighbour))
                return True
        found = self._cls.checks([(self._value(step), which) for which, step in due.items()])
        self._checks |= {w: (step, own) for (w, step), own in zip(due.items(), found, strict=True)}
        return bool(due)

    def _slope(self, which: int, crossing: _Crossing) -> float:
        """Of the excess against the value; over three steps, as one alone is noisy."""
        low, high = crossing.low, crossing.high
        own = self._excess(high, which) - self._excess(low, which)
        own /= self._value(high) - self._value(low)
        wider = [step for step in (low - 1.0, high + 1.0) if step in self._read]
        low, high = min([low, *wider]), max([high, *wider])
        rise = self._excess(high, which) - self._excess(low, which)
        mean = rise / (self._value(high) - self._value(low))
        return mean if 0.5 * own < mean < 2.0 * own else own

    def _limit(self, which: int, crossing: _Crossing) -> tuple[Estimate, Array]:
        low, high = self._value(crossing.low), self._value(crossing.high)
        sigmas_per_log = 1.0 / hazard(0.5 * self._level)
        scale = sigmas_per_log / self._slope(which, crossing)
        ends = {crossing.low: 1.0 - crossing.share, crossing.high: crossing.share}
        parts = [own * self._reading(step).deviations(which) for step, own in ends.items() if own]
        deviations = scale * np.sum(parts, axis=0)
        variance = np.mean(deviations**2) + scale**2 * self._checks[which][1].variance
        variance += self._unsettled.get(which, 0.0) ** 2
        if self._jumps(crossing.low, crossing.high):
            variance += (high - low) ** 2 / 12.0
        return Estimate(low + crossing.share * (high - low), float(np.sqrt(variance))), deviations

    def values_of_the_curve(self) -> set[float]:
        first, last = int(min(self._read, default=0)), int(max(self._read, default=0))
        steps = self._read | set(filter(self._is_possible, range(first, last, 2)))
        return {*(share * self._value(first) for share in _BELOW), *map(self._value, steps)}

    def cls_at(self, value: float) -> list[Estimate]:
        """With no further toys. The error is None where they cannot carry the value."""
        if value > self._value(self._top) or np.isinf(self._profile.statistic(value)):
            return [Estimate(np.nan)] * 6
        reading = self._cls.reading(value)
        # What the checks found at a limit holds less and less as CLs rises to 1.
        shifts = np.array([self._shift(which) for which in range(6)])
        six = np.exp(
            reading.log_cls[0] + shifts * np.minimum(reading.log_cls[0] / np.log(self._level), 1.0)
        )
        six[1:] = np.maximum.accumulate(six[1:])
        is_known = reading.is_carried & (reading.effective >= 3.0)
        return [
            Estimate(min(cls, 1.0), cls * reading.error(which) if is_known[which] else None)
            for which, cls in enumerate(six.tolist())
        ]

    def run(self) -> dict[int, tuple[Estimate, Array]]:
        """Each limit, with its deviations in the half samples."""
        for _ in range(_MOST_ROUNDS):
            crossings = self._crossings()
            if self._grown(crossings):
                self._checks.clear()
            elif not self._checked(crossings):
                break
        else:
            self._toys.imprecise = True
            before, crossings = crossings, self._crossings()
            self._checked(crossings)
            for which in before.keys() & crossings.keys():
                first, last = (self._value(own[which].nearest) for own in (before, crossings))
                self._unsettled[which] = last - first
        found = {w: self._limit(w, own) for w, own in crossings.items() if w in self._checks}
        return {w: found.get(w, (Estimate(np.inf), np.zeros(HALF_SAMPLES))) for w in self._starts}


def pooled_limits(
    toys: Toys,
    profiles: tuple[Profile, Profile],
    cl: float,
    guesses: Mapping[int, float],
    scale: float,
) -> Limits:
    """Those of the six limits that have a guess to start from. ``scale`` is about the median one.

    The two ``profiles``, for the observed limit and for the bands, are mostly the same.
    """
    of_bands = {which: guess for which, guess in guesses.items() if which}
    parts = [(profiles[0], dict(guesses))]
    if profiles[0] is not profiles[1] and of_bands:
        parts = [(profiles[0], {0: guesses[0]})] * (0 in guesses) + [(profiles[1], of_bands)]
    searches = [_Search(toys, profile, cl, own, scale) for profile, own in parts]
    found = {which: pair for search in searches for which, pair in search.run().items()}
    curve = {
        value: [searches[0].cls_at(value)[0], *searches[-1].cls_at(value)[1:]]
        for value in sorted(set().union(*(search.values_of_the_curve() for search in searches)))
    }
    deviations = {which: tuple(own[1].tolist()) for which, own in found.items()}
    return Limits({which: own[0] for which, own in found.items()}, curve, deviations)
