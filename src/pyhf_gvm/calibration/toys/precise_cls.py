"""Bring values of CLs from a pool to their precision: with more toys, and then with checks.

Toys are added where a tail lacks them, in this order.

1. A small tail gets toys that lean towards it.
2. In a model with heavy tails, it also gets enough plain signal toys to show what those miss.
3. The streams that lower its variance most are grown.

Toys and checks both have a limit. A result that meets one keeps its larger error, and says so.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyhf_gvm.calibration.toys import anchoring
from pyhf_gvm.calibration.toys.leaning import around_the_data, leaning, towards_a_deficit
from pyhf_gvm.calibration.toys.pooled_cls import PooledCLs
from pyhf_gvm.calibration.toys.spot_checks import Correction, Tail
from pyhf_gvm.calibration.toys.statistics import LikelihoodRatio, PlainStatistic
from pyhf_gvm.calibration.toys.supply import Toys
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.numerics.arrays import Array

_FIRST_LEANING = 0.5  # toys, at a precision of 1σ
_SMALL_TAIL = 0.015
_SERVED = 1.4  # the factor in the signal strength within which one leaning stream will do
_FOR_THE_BULK = 0.1  # the weight in planning of each hypothesis as a whole, beside the tail
_MOST_GROWTH = 48  # times the first toys
_FOR_CHECKS, _FOR_DEAR_CHECKS = 0.2, 0.45  # their share of the variance
_BESIDE_A_RUNG = 0.07  # in the logarithm of the signal strength
_FEWEST_IN_A_TAIL = 8.0  # toys
_PLAIN_IN_A_HEAVY_TAIL = 5.0  # that plain signal toys would put there
# The most toys and checks at a precision of 1σ, for a model with this work or more. A cheaper one
# may have more of them, in proportion.
_TOYS_IN_ALL, _CHECKS_OF_A_TAIL, _CHECKS_IN_ALL, _DEAR_WORK = 100.0, 1.0, 5.0, 5e5
# With a CLb above this there is no deficit: toys with less signal reach the data by themselves.
_NO_DEFICIT = 0.3


class PreciseCLs(PooledCLs):
    def __init__(self, toys: Toys, profile: Profile, rungs: dict[str, float]) -> None:
        super().__init__(toys, profile, rungs)
        is_dear = profile.problem.likelihood.has_multipliers  # they make a search ten times slower
        self._for_checks = _FOR_DEAR_CHECKS if is_dear else _FOR_CHECKS
        work = profile.problem.likelihood.response.work * (10 if is_dear else 1)
        self._allowance = max(_DEAR_WORK / work, 1.0) / self.precision**2
        self._leaning: list[tuple[float, int]] = []  # the tails that have a stream of their own
        self._deficits: list[tuple[float, str]] = []  # likewise, for the data
        self._most = _MOST_GROWTH * len(self._pool)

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
        thin = max(thin, self._lacking_plain_toys(value, which))
        return max(variance / reading.allowed(which, self.precision) ** 2, thin)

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

    def reach_the_data(self, value: float) -> None:
        """After a deep deficit no toy of any hypothesis is as extreme as the data. Draw some."""
        if self.reading(value).background[0, 0] > _NO_DEFICIT:
            return
        problem, count = self.profile.problem, _FIRST_LEANING / self.precision**2
        for way in ("towards", "around"):
            known = [abs(np.log(own / value)) for own, w in self._deficits if w == way]
            if self.reading(value).is_known[0] or min(known, default=np.inf) < np.log(_SERVED):
                continue
            self._deficits.append((value, way))
            signal, threshold = self._hypothesis(value), float(self.reading(value).thresholds[0])
            if way == "towards":
                found = towards_a_deficit(problem, signal, self._hypothesis(0.0), threshold)
            else:
                found = around_the_data(problem, signal)
            if found:
                self._pool.grow(f"pool {way} the data {len(known)}", found, count)
                self._readings.clear()

    def _lacking_plain_toys(self, value: float, which: int) -> float:
        """The factor by which signal toys fall short of showing what else lies in a heavy tail.

        Background and leaning toys reach a tail by one way, a deficit. If another minimum opens a
        second way, their weights give no sign of it, and the tail is too small with a small error.
        """
        reading = self.reading(value)
        expected = reading.signal_toys * reading.signal[0, which]
        return _PLAIN_IN_A_HEAVY_TAIL / max(expected, 1e-3) if self._has_a_heavy_tail else 0.0

    def _add_plain_toys(self, value: float, which: int) -> bool:
        """Whether they were lacking, and could be added."""
        factor = self._lacking_plain_toys(value, which)
        if factor <= 1.0 or self._is_full(value):
            return False
        count = self.reading(value).signal_toys * (min(1.1 * factor, 3.0) - 1.0)
        stream = f"signal pool for {value:.6g}"
        count += self._pool.count(stream)
        for part in self._pool.grow(stream, self._hypothesis(value), count):
            part.serves = (value,)
        self._readings.clear()
        return True

    def _is_full(self, value: float) -> bool:
        return sum(part.size for part in self._ladder.parts_at(value)) >= self._most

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
        for add in (self._lean_towards, self._add_plain_toys):
            if sum(add(value, which) for value, which, _ in factors):
                return True
        wanted = [
            (value, self._missing(value, which, min(factor, 3.0)))
            for value, which, factor in factors
            if not self._is_full(value)
        ]
        room = _TOYS_IN_ALL * self._allowance - len(self._pool)
        if not wanted or room <= 0:
            self._toys.imprecise = True
            return False
        most = {stream: max(missing[stream] for _, missing in wanted) for stream in wanted[0][1]}
        share = min(room / sum(most.values()), 1.0)
        for stream, count in most.items():
            added = 0
            for part in self._pool.grow(stream, None, self._pool.count(stream) + share * count):
                part.serves = tuple(value for value, missing in wanted if missing[stream] > added)
                added += part.size
        self._readings.clear()
        return True

    def _to_check(
        self, places: Sequence[tuple[float, int]]
    ) -> tuple[list[tuple[PlainStatistic, Tail]], list[float]]:
        """Their tails, and the variance that checks may add to each."""
        tails: list[tuple[PlainStatistic, Tail]] = [
            (LikelihoodRatio((self._poi,), (value,), upper=True), self._influences(value, which)[0])
            for value, which in places
        ]
        allowed = [
            self._for_checks * self.reading(value).allowed(which, self.precision) ** 2
            for value, which in places
        ]
        return tails, allowed

    def needs_a_rung(self, value: float, which: int) -> bool:
        """Whether the ladder misses the statistic of the data there, or those of a band's toys."""
        if not self.is_interpolated_well(value):
            return True
        if not which or np.abs(np.log(np.divide(self._ladder.rungs, value))).min() < _BESIDE_A_RUNG:
            return False
        tails, allowed = self._to_check([(value, which)])
        [(_, tail)] = self._pool.with_exact_thresholds(tails, allowed, anchoring.COUNTS[1])
        return anchoring.is_in_doubt(tail, allowed[0])

    def checks(self, places: Sequence[tuple[float, int]]) -> list[Correction]:
        """What the search over minima changes in ln CLs, for each value and one of the six."""
        return self._pool.corrections(*self._to_check(places), _CHECKS_OF_A_TAIL * self._allowance)

    @property
    def has_spent_its_checks(self) -> bool:
        """Where one toy in three is stuck, they could otherwise go on for hours."""
        return self._pool.checks_made >= _CHECKS_IN_ALL * self._allowance


def _shares(values: Array) -> Array:
    return values / max(values.sum(), 1e-300)
