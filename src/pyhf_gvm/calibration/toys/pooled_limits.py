"""Upper limits from one pool of toys.

1. Draw the pool, and find on a ``lattice`` of signal strengths where each CLs crosses the level.
2. Grow the pool until each crossing has its precision. New toys are fitted only where they serve.
3. Check toys at each crossing with the search over minima, and move it by what that changes.
4. CLs need not keep falling. Where it dips near the level below a crossing, look there again.
   A dip that may still reach the level goes into the error of the limit.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from pyhf_gvm.calibration.toys.lattice import STEP, Crossing, Lattice
from pyhf_gvm.calibration.toys.pool import HALF_SAMPLES
from pyhf_gvm.calibration.toys.spot_checks import Correction
from pyhf_gvm.calibration.toys.supply import Toys
from pyhf_gvm.calibration.toys.tail_estimates import Estimate, hazard
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.numerics.arrays import Array

_MOST_ROUNDS = 50
_WELL_BELOW, _MOST_LOOKS = 2.0, 4  # steps from a crossing to a dip; rounds for the dips of a limit
_SMALL_SHIFT = 0.2  # of ln CLs, by checks
_BELOW = (0.3, 0.6)  # further points of the curve, as shares of its lowest


class Limits(NamedTuple):
    """By their number among the six. ``deviations`` are those of each limit in the half samples."""

    limits: dict[int, Estimate]
    curve: dict[float, list[Estimate]]
    deviations: dict[int, tuple[float, ...]] | None = None


def _holds_at(step: float, checked: float, checks: Correction) -> bool:
    """A small correction is much the same one step away. A large one need not be."""
    return abs(step - checked) <= (1.0 if abs(checks.shift) < _SMALL_SHIFT else 0.0)


class _Search(Lattice):
    def __init__(
        self, toys: Toys, profile: Profile, cl: float, guesses: Mapping[int, float], scale: float
    ) -> None:
        super().__init__(toys, profile, cl, guesses, scale)
        self._outgrown: set[int] = set()  # checks of a smaller pool, which hold until renewed
        self._looks: Counter[int] = Counter()  # back from each limit

    def _nearest_checks(self, step: float, which: int) -> tuple[float, Correction]:
        return min(self._checks[which].items(), key=lambda own: abs(own[0] - step))

    def _grown(self, crossings: Mapping[int, Crossing]) -> bool:
        """Whether any precision was lacking, and could be added."""
        checks = {
            which: self._nearest_checks(crossings[which].nearest, which)[1]
            for which in crossings.keys() - self._due(crossings).keys()
        }
        factors = self._cls.shortfalls(
            [
                (self._value(own.nearest), which, checks.get(which))
                for which, own in crossings.items()
            ]
        )
        return bool(factors) and self._cls.grow(factors)

    def _due(self, crossings: Mapping[int, Crossing]) -> dict[int, float]:
        """The steps of the crossings that lack their checks."""
        done = {which: own for which, own in self._checks.items() if which not in self._outgrown}
        return {
            which: crossing.nearest
            for which, crossing in crossings.items()
            if not any(_holds_at(crossing.nearest, *own) for own in done.get(which, {}).items())
        }

    def _refined(self, due: Mapping[int, float]) -> bool:
        """Whether any of those steps called for a rung, or had a lower minimum for the data."""
        for which, step in due.items():
            if self._cls.needs_a_rung(value := self._value(step), which):
                self._cls.add_rung(value)
                return True
        for step in due.values():
            if self._cls.confirm(self._value(step)):
                for neighbour in filter(self._is_possible, np.arange(step - 2.0, step + 3.0)):
                    self._cls.confirm(self._value(neighbour))
                return True
        return False

    def _check(self, due: Mapping[int, float]) -> None:
        found = self._cls.checks([(self._value(step), which) for which, step in due.items()])
        for (which, step), own in zip(due.items(), found, strict=True):
            kept = {} if which in self._outgrown else self._checks.get(which, {})
            self._checks[which] = kept | {step: own}
        self._outgrown -= due.keys()

    def _dip(self, which: int, crossing: Crossing | None) -> float | None:
        """The step of the lowest CLs well below the crossing, if that may reach the level."""
        end = crossing.low - _WELL_BELOW if crossing else np.inf
        readings = {s: self._cls.reading(self._value(s)) for s in sorted(self._read) if s < end}
        known = [step for step, reading in readings.items() if reading.is_known[which]]
        if not known:
            return None
        step = max(known, key=lambda step: self._excess(step, which))
        leeway = 2.0 * readings[step].error(which) / hazard(0.5 * self._level)
        return step if self._excess(step, which) + leeway >= 0.0 else None

    def _looked_back(self, crossings: Mapping[int, Crossing]) -> bool:
        """Whether a dip has got more toys, or has become the start of a limit's next search."""
        dips = {
            which: step
            for which in self._starts
            if self._looks[which] < _MOST_LOOKS
            and (step := self._dip(which, crossings.get(which))) is not None
        }
        self._looks.update(dips.keys())
        excluded = {w: step for w, step in dips.items() if self._excess(step, w) >= 0.0}
        self._steps |= excluded
        factors = self._cls.shortfalls([(self._value(s), w, None) for w, s in dips.items()])
        return bool(excluded) or (bool(factors) and self._cls.grow(factors))

    def _slope(self, which: int, crossing: Crossing) -> float:
        """Of the excess against the value; over three steps, as one alone is noisy."""
        low, high = crossing.low, crossing.high
        own = self._excess(high, which) - self._excess(low, which)
        own /= self._value(high) - self._value(low)
        wider = [step for step in (low - 1.0, high + 1.0) if step in self._read]
        low, high = min([low, *wider]), max([high, *wider])
        rise = self._excess(high, which) - self._excess(low, which)
        mean = rise / (self._value(high) - self._value(low))
        return mean if 0.5 * own < mean < 2.0 * own else own

    def _limit(self, which: int, crossing: Crossing) -> tuple[Estimate, Array]:
        low, high = self._value(crossing.low), self._value(crossing.high)
        sigmas_per_log = 1.0 / hazard(0.5 * self._level)
        scale = sigmas_per_log / self._slope(which, crossing)
        ends = {crossing.low: 1.0 - crossing.share, crossing.high: crossing.share}
        parts = [own * self._reading(step).deviations(which) for step, own in ends.items() if own]
        deviations = scale * np.sum(parts, axis=0)
        checked, checks = self._nearest_checks(crossing.nearest, which)
        variance = np.mean(deviations**2) + scale**2 * checks.variance
        if abs(checked - crossing.nearest) > 1.0:  # it has moved on, and the search has run out
            variance += (self._value(checked) - self._value(crossing.nearest)) ** 2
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
        reading, step = self._cls.reading(value), self._step(value)
        # What the nearest checks found holds less and less as CLs rises to 1.
        shares = np.minimum(reading.log_cls[0] / np.log(self._level), 1.0)
        six = np.exp(reading.log_cls[0] + shares * [self._shift(step, w) for w in range(6)])
        six[1:] = np.maximum.accumulate(six[1:])
        errors = [reading.error(which) for which in range(6)]
        for which in self._checks:
            of_checks = shares[which] * np.sqrt(self._nearest_checks(step, which)[1].variance)
            errors[which] = float(np.hypot(errors[which], of_checks))
        return [
            Estimate(min(cls, 1.0), cls * errors[which] if reading.is_known[which] else None)
            for which, cls in enumerate(six.tolist())
        ]

    def _settled_crossings(self) -> dict[int, Crossing]:
        """Each with its precision and its checks, unless the rounds or the checks run out."""
        for _ in range(_MOST_ROUNDS):
            due = self._due(crossings := self._crossings())
            if due and self._cls.has_spent_its_checks:
                break
            if self._grown(crossings):
                self._outgrown = set(self._checks)
            elif due:
                if not self._refined(due):
                    self._check(due)
            elif not self._looked_back(crossings):
                return crossings
        self._toys.imprecise = True
        self._check(self._due(self._crossings()))
        return self._crossings()

    def run(self) -> dict[int, tuple[Estimate, Array]]:
        """Each limit, with its deviations in the half samples."""
        crossings = self._settled_crossings()
        found = {w: self._limit(w, own) for w, own in crossings.items() if w in self._checks}
        return {w: found.get(w, (Estimate(np.inf), np.zeros(HALF_SAMPLES))) for w in self._starts}


def _with_its_dips(limit: Estimate, curve: Mapping[float, Estimate], level: float) -> Estimate:
    """The distance to a dip counts by the chance that CLs is below the level there."""
    if limit.error is None:
        return limit
    variances = [
        special.ndtr(np.log(level / cls) * cls / error) * (limit.value - value) ** 2
        for value, (cls, error) in curve.items()
        if error and value < limit.value / STEP**_WELL_BELOW
    ]
    return Estimate(limit.value, float(np.sqrt(limit.error**2 + max(variances, default=0.0))))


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
    limits = {
        which: _with_its_dips(own[0], {value: six[which] for value, six in curve.items()}, 1.0 - cl)
        for which, own in found.items()
    }
    return Limits(limits, curve, deviations)
