"""The toys of one hypothesis."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from pyhf_gvm.calibration.toys import tail_estimates
from pyhf_gvm.calibration.toys.chunks import ToySet
from pyhf_gvm.calibration.toys.statistics import PlainStatistic, ToyStatistic
from pyhf_gvm.calibration.toys.subsets import Replicas, mean_of_replicas
from pyhf_gvm.calibration.toys.supply import Toys
from pyhf_gvm.calibration.toys.tail_estimates import Estimate
from pyhf_gvm.numerics.arrays import Array

_PILOT = 1000  # plain toys that decide how to go on to a precision
_FEWEST_BEYOND = 10  # of them, or the p-value is left to subset simulation
_FEWEST_REPLICAS = 10  # from which their scatter is trusted
_COARSE = 0.1  # a precision from which half as many replicas, and half the pilot, will do
_CHEAP = 3000  # plain toys that cost less than any subset simulation
_FOR_A_CLOSE_CALL = (4, 16)  # times the usual toys for a median
# Replicas after which a precision of 1σ is given up. It is twenty times what 5σ usually takes.
_MOST_REPLICAS_AT_ONE_SIGMA = 1.0


def fitted_rows(run: Toys, toys: ToySet) -> Array:
    """Those of the ``ntoys`` that were fitted."""
    return Rows(run, toys).fitted(run.settings.ntoys)


class Rows:
    """The rows of one set, chunk by chunk: from memory, the checkpoint or the workers."""

    def __init__(self, run: Toys, toys: ToySet, unit: str = "toy") -> None:
        self._run, self._toys, self._unit = run, toys, unit
        self.chunk_size = run.place(toys)[1]
        self._chunks: list[Array] = []
        self.count = 0

    def extend(self, count: int, expected: int = 0) -> Array:
        """All rows, of which there are then at least ``count``. The work may take ``expected``."""
        size, first, starts = (
            self.chunk_size,
            len(self._chunks),
            range(self.count, count, self.chunk_size),
        )
        chunks = [(self._toys, first + i, min(size, count - s)) for i, s in enumerate(starts)]
        self._chunks += self._run.rows(chunks, self._unit, self.count, max(expected - count, 0))
        self.count = max(count, self.count)
        return np.concatenate(self._chunks)

    def fitted(self, count: int) -> Array:
        """The same without the toys that failed, which are counted for the run."""
        before = self.count
        rows = self.extend(count)
        fitted = ~np.isnan(rows[:, 0])
        self._run.drawn += self.count - before
        self._run.failures += int((~fitted[before:]).sum())
        self._run.require_a_fit(fitted)
        return rows if fitted.all() else rows[fitted]


class Ensemble:
    """The distribution of a statistic under one hypothesis. Every toy has the whole search."""

    _for_counting = 1.0  # the part of the precision that is left for the number of toys

    def __init__(self, run: Toys, toys: ToySet, statistic: PlainStatistic) -> None:
        self._run, self._toys, self._statistic = run, toys, statistic
        self._precision = run.settings.precision
        self._searched: dict[tuple[float, ...], Rows] = {}  # subset simulations
        self.spent = 0  # on the last tail

    @cached_property
    def _plain(self) -> Rows:
        return Rows(self._run, self._toys)

    @property
    def _drawn(self) -> int:
        return self._plain.count

    def _at_least(self, count: float) -> Array:
        size = self._plain.chunk_size
        return self._plain.fitted(size * int(np.ceil(count / size)))[:, 0]

    def values(self, least: float | None = None) -> Array:
        """The plain toys: ``ntoys`` of them, or with a precision at ``least`` that many."""
        if self._precision is None:
            return self._plain.fitted(self._run.settings.ntoys)[:, 0]
        if least is None:
            least = _PILOT // 2 if self._precision >= _COARSE else _PILOT
        values = self._at_least(least)
        self._run.most_for_a_tail = max(self._run.most_for_a_tail, self._drawn)
        return values

    def counted(self, values: Array, threshold: float) -> Estimate:
        return tail_estimates.tail(values, threshold)

    def _corrected(
        self, found: Estimate, threshold: float, sides: int, precision: float
    ) -> Estimate:
        return found

    def quantile(self, values: Array, share: float) -> float:
        """The statistic that this share of its ``values`` do not exceed."""
        return float(np.quantile(values, share, method="inverted_cdf"))

    def announce(self, threshold: float, is_rare: bool = False) -> None:
        """That its tail will be asked for, in case the work can be shared."""

    def _needs_no_pilot(self, threshold: float) -> bool:
        """Whether it is clear without plain toys that the tail goes to subset simulation."""
        return False

    def median(self, precision: float | None = None) -> Estimate:
        """The statistic of the median toy, and its error in σ, to any ``precision``."""
        count = precision and tail_estimates.toys_for(0.5, precision)
        found = tail_estimates.median(values := self.values(count))
        # Where two counts are nearly equally entitled to be the median, more toys must decide.
        for factor in _FOR_A_CLOSE_CALL if precision and count else ():
            if (found.error or 0.0) > 1.2 * (precision or 0.0):
                found = tail_estimates.median(values := self.values(factor * (count or 0.0)))
        return found._replace(value=self.quantile(values, 0.5))

    def tail(self, threshold: float, sides: int = 1, precision: float | None = None) -> Estimate:
        """The probability of the threshold or more. Without an error it is an upper bound."""
        precision = precision or self._precision
        if precision and self._needs_no_pilot(threshold):
            found = self._rare_tail(threshold, sides, precision)
            self._run.most_for_a_tail = max(self._run.most_for_a_tail, self.spent)
            return found
        found, self.spent = self.counted(values := self.values(), threshold), 0
        while precision is not None:
            wanted = self._toys_wanted(found, len(values), sides, precision)
            if wanted is None:
                found = self._rare_tail(threshold, sides, precision)
                break
            if wanted <= len(values):
                found = self._corrected(found, threshold, sides, precision)
                break
            found = self.counted(
                values := self.values(wanted * self._drawn / len(values)), threshold
            )
        self.spent += self._drawn
        self._run.most_for_a_tail = max(self._run.most_for_a_tail, self.spent)
        return found

    def _toys_wanted(
        self, found: Estimate, count: int, sides: int, precision: float
    ) -> float | None:
        """How many plain toys to have next; None if subset simulation is cheaper."""
        if found.error is None or found.value * count < _FEWEST_BEYOND - 0.5:
            is_cheap = found.error is not None and found.value * _CHEAP > _FEWEST_BEYOND
            return 1.2 * _FEWEST_BEYOND / found.value if precision >= _COARSE and is_cheap else None
        precision *= self._for_counting
        needed = count * (tail_estimates.error_in_sigmas(found, sides) / precision) ** 2
        if needed <= count:
            return count
        # A tail that an earlier, deeper one has not paid for may be cheaper by subsets.
        if needed - count > tail_estimates.toys_for(0.01, precision) * 1.5:
            return None
        return min(1.05 * needed, 4.0 * count)

    def _simulation(self, replicas: ToyStatistic, thresholds: tuple[float, ...]) -> Rows:
        stream = f"{self._toys.stream} subset"
        toys = replace(self._toys, statistic=replicas, stream=stream, thresholds=thresholds)
        return Rows(self._run, toys, "replica")

    def _extended(self, simulation: Rows, count: int, expected: int) -> Array:
        before = simulation.count
        rows = simulation.extend(count, expected)
        self._run.drawn += int(rows[before:, 2].sum())
        self._run.failures += int(rows[before:, 3].sum())
        return rows

    def _replicas(self, threshold: float, count: int, expected: int) -> Array:
        """At least ``count`` rows of a subset simulation."""
        if (key := (threshold,)) not in self._searched:
            self._searched[key] = self._simulation(Replicas(self._statistic, threshold), key)
        return self._extended(self._searched[key], count, expected)

    def _rare_tail(self, threshold: float, sides: int, precision: float) -> Estimate:
        most = max(_MOST_REPLICAS_AT_ONE_SIGMA / precision**2, 5 * _FEWEST_REPLICAS)
        is_coarse = max(precision, self._precision or 0.0) >= _COARSE
        count = needed = _FEWEST_REPLICAS // 2 if is_coarse else _FEWEST_REPLICAS
        # Two are enough to show that the threshold is out of reach.
        rows = self._replicas(threshold, 2, count)
        while rows[:, 0].any():
            rows = self._replicas(threshold, count, needed)
            found, count = mean_of_replicas(rows[:, 0]), len(rows)
            needed = int(
                np.ceil(count * (tail_estimates.error_in_sigmas(found, sides) / precision) ** 2)
            )
            if needed <= count or count >= most:
                self._run.imprecise |= needed > count
                break
            count = min(max(needed, count + 2), count + count // 4)
        self.spent = int(rows[:, 2].sum())
        return found if rows[:, 0].any() else Estimate(min(10.0 * float(rows[:, 1].max()), 1.0))
