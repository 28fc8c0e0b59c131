"""Where each of the six CLs of a pool crosses the level, on a lattice of signal strengths.

1. Draw the pool without signal, and at a few *rungs* that span the analytic limits.
2. From each guess, walk along the lattice to a crossing. Past the last rung, add one. If the
   weights cannot carry a value, draw toys there.
3. Where the fit to the data jumps within that step, narrow it down.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from pyhf_gvm.calibration.toys.precise_cls import PreciseCLs
from pyhf_gvm.calibration.toys.readings import Reading
from pyhf_gvm.calibration.toys.spot_checks import Correction
from pyhf_gvm.calibration.toys.supply import Toys
from pyhf_gvm.fitting.profile import Profile

STEP = 1.125  # the ratio of neighbouring signal strengths
_STEPS_PER_RUNG = 6
_ABOVE_THE_GUESSES = 2  # steps
_FARTHEST = 36  # steps from a guess, which is a factor of 70
# CLs has levelled off if, this many steps above the guess, it has fallen by under 0.1σ within
# a factor of four. A pull that hides the signal does that, and toys further out are very slow.
_PLATEAU_FROM, _PLATEAU_WIDTH, _PLATEAU_FALL = 18, 12, 0.1
_SMOOTH = 0.6  # the least overlap of neighbouring hypotheses that is no jump
_FINEST = 0.125  # of a step, to which a jump is located
_MOST_ADDITIONS = 6


class Crossing(NamedTuple):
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


class Lattice:
    def __init__(
        self, toys: Toys, profile: Profile, cl: float, guesses: Mapping[int, float], scale: float
    ) -> None:
        self._toys, self._profile, self._level = toys, profile, 1.0 - cl
        self._origin = float(f"{scale:.2g}")
        steps = {
            which: round(self._step(guess))
            for which, guess in guesses.items()
            if 0.0 < guess < np.inf
        }
        # An analytic upper band can run away, so it does not set the range by itself.
        lowest = min(steps.values(), default=0)
        central = max((step for which, step in steps.items() if which <= 3), default=lowest)
        top = min(max(steps.values(), default=0), central + 2 * _STEPS_PER_RUNG)
        self._starts = {which: min(steps.get(which, top), top) for which in guesses}
        # Without a guess, the first crossing may lie anywhere above those of the lower bands.
        self._steps: dict[int, float] = dict(self._starts)
        for which in guesses.keys() - steps.keys():
            lower = [self._starts[own] for own in steps if 0 < own < which]
            self._steps[which] = max(lower, default=lowest - _STEPS_PER_RUNG)
        top += _ABOVE_THE_GUESSES
        while top > lowest - _FARTHEST and not self._is_possible(top):
            top -= 1
        rungs = range(top, min(lowest, top - 1), -_STEPS_PER_RUNG)
        self._top: float = top
        named = {str(number): self._value(step) for number, step in enumerate(rungs)}
        self._cls = PreciseCLs(toys, profile, named)
        self._checks: dict[int, dict[float, Correction]] = {}  # of each limit, by their steps
        self._read: set[float] = set()

    def _value(self, step: float) -> float:
        return float(self._origin * STEP**step)

    def _step(self, value: float) -> float:
        return float(np.log(value / self._origin) / np.log(STEP))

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

    def _shift(self, step: float, which: int) -> float:
        """Of ln CLs, between the checks on either side."""
        checks = self._checks.get(which, {step: Correction()})
        steps = sorted(checks)
        return float(np.interp(step, steps, [checks[own].of_a_logarithm for own in steps]))

    def _excess(self, step: float, which: int) -> float:
        """Positive where the value is excluded, as one is that cannot give the data at all."""
        if not self._is_possible(step):
            return np.inf
        if which == 0 and self._reading(step).is_carried:
            self._cls.reach_the_data(self._value(step))
        log_cls = min(self._reading(step).log_cls[0, which] + self._shift(step, which), 0.0)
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

    def _crossing(self, which: int) -> Crossing | None:
        low, start = float(np.floor(self._steps[which])), self._starts[which]
        bottom = min(low, start) - _FARTHEST  # a dip can lie far below the guess
        while not self._excess(low, which) < 0.0 <= self._excess(low + 1.0, which):
            low += 1.0 if self._excess(low, which) < 0.0 else -1.0
            if not bottom <= low <= start + _FARTHEST or self._has_levelled_off(low, which):
                return None
        self._steps[which], high = low, low + 1.0
        while high - low > _FINEST and self._jumps(low, high):
            middle = 0.5 * (low + high)
            low, high = (middle, high) if self._excess(middle, which) < 0.0 else (low, middle)
        before, after = self._excess(low, which), self._excess(high, which)
        return Crossing(low, high, float(np.clip(before / (before - after), 0.0, 1.0)))

    def _crossing_below(self, which: int, higher: Crossing) -> Crossing | None:
        """What a higher band excludes, this one does too, so its search gave up too early."""
        self._steps[which] = self._starts[which] = int(np.floor(higher.low))
        return self._crossing(which)

    def _crossings(self) -> dict[int, Crossing]:
        """Those that exist. They are found again if the pool has grown on the way."""
        while True:
            drawn, found = self._toys.drawn, {w: self._crossing(w) for w in self._starts}
            for which in sorted(found.keys() - {0}, reverse=True):
                if not found[which] and (higher := found.get(which + 1)):
                    found[which] = self._crossing_below(which, higher)
            if drawn == self._toys.drawn:
                return {which: crossing for which, crossing in found.items() if crossing}
