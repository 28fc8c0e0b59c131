"""The toys of one hypothesis, and any tail of their statistic.

With a precision, a pilot of plain toys decides how to go on: with more of them, or with subset
simulation where that is cheaper.
"""

from __future__ import annotations

import numpy as np

from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.calibration.toys import tuning
from pyhf_gvm.calibration.toys.checks.choosing import Correction, Tail
from pyhf_gvm.calibration.toys.checks.spot_checks import SpotChecks
from pyhf_gvm.calibration.toys.running.chunks import ToySet
from pyhf_gvm.calibration.toys.running.supply import GrowingSet, Toys, require_a_fit
from pyhf_gvm.calibration.toys.statistics import FromLocalFits, TestStatistic
from pyhf_gvm.calibration.toys.tails import counting
from pyhf_gvm.calibration.toys.tails.pool import Pool
from pyhf_gvm.calibration.toys.tails.subsets import Replicas, mean_of_replicas
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.distributions import Estimate, error_in_sigmas, slope_of_a_tail


class Ensemble:
    """The distribution of a statistic under one hypothesis. Every toy has the whole search."""

    share_of_the_replicas = 1.0  # that a tail may take. The budget of a band is smaller
    _left_for_counting = 1.0  # the part of the precision that is left for the number of toys

    def __init__(self, supply: Toys, toys: ToySet, statistic: TestStatistic) -> None:
        self._supply, self._toys, self._statistic = supply, toys, statistic
        self._precision, self._drawn = supply.settings.precision, 0
        self._plain: GrowingSet | None = None
        self._simulations: dict[Replicas, GrowingSet] = {}
        self._announced: set[float] = set()

    def _at_least(self, count: float) -> Array:
        self._plain = plain = self._plain or GrowingSet(self._supply, self._toys)
        whole_chunks = plain.chunk_size * int(np.ceil(count / plain.chunk_size))
        values = plain.fitted(whole_chunks if self._precision else int(count))[:, 0]
        self._drawn = plain.count
        return values

    def values(self, least: float | None = None) -> Array:
        """The statistics of ``ntoys`` plain toys, or with a precision of at ``least`` that many."""
        if self._precision is None:
            return self._at_least(self._supply.settings.ntoys)
        values = self._at_least(least or tuning.PILOT // (1 + (self._precision >= tuning.COARSE)))
        self._supply.most_for_a_tail = max(self._supply.most_for_a_tail, self._drawn)
        return values

    def counted(self, values: Array, threshold: float) -> Estimate:
        return counting.tail(values, threshold)

    def quantile(self, values: Array, share: float) -> float:
        """The statistic that this share of the ``values`` do not exceed."""
        return float(np.quantile(values, share, method="inverted_cdf"))

    def median(self) -> Estimate:
        """The statistic of the median toy, with its error in σ."""
        precision = (self._precision or np.inf) * tuning.FOR_A_MEDIAN
        # Where two counts are nearly equally entitled to be the median, more toys must decide.
        for factor in tuning.FOR_A_CLOSE_CALL:
            values = self.values(factor * counting.toys_for(0.5, precision))
            if (error := counting.error_of_the_median(values)) <= tuning.SLACK * precision:
                break
        return Estimate(self.quantile(values, 0.5), error)

    def announce(self, threshold: float) -> None:
        """Say that this tail will be asked for, so that one subset simulation can serve several."""
        if threshold < tuning.WITHIN_REACH:
            self._announced.add(threshold)

    def tail(
        self, threshold: float, sides: int = 1, precision: float | None = None, rare: bool = False
    ) -> Estimate:
        """The probability of the threshold or more. Without an error it is an upper bound.

        If the tail is known to be ``rare``, plain toys are not tried first.
        """
        if not (precision := precision or self._precision):
            return self.counted(self.values(), threshold)
        has_a_pilot = not self._needs_no_pilot(threshold, rare)
        tail = self._plain_tail(threshold, sides, precision) if has_a_pilot else None
        spent = self._drawn * has_a_pilot
        if tail is None:
            tail, in_replicas = self._rare_tail(threshold, sides, precision)
            spent += in_replicas
        self._supply.most_for_a_tail = max(self._supply.most_for_a_tail, spent)
        return tail

    def _needs_no_pilot(self, threshold: float, is_rare: bool) -> bool:
        return False

    def _plain_tail(self, threshold: float, sides: int, precision: float) -> Estimate | None:
        """Add plain toys until the precision is met. Give up if subset simulation is cheaper."""
        values, fewest = self.values(), tuning.FEWEST_BEYOND
        goal = precision * self._left_for_counting
        for_subsets = tuning.FOR_SUBSETS * counting.toys_for(tuning.SMALL_P_VALUE, goal)
        while (tail := self.counted(values, threshold)).error is not None:
            if tail.value * (count := len(values)) < fewest - 0.5:
                if precision < tuning.COARSE or tail.value * tuning.CHEAP_TOYS <= fewest:
                    break
                wanted = tuning.SLACK * fewest / tail.value
            elif (needed := count * (error_in_sigmas(tail, sides) / goal) ** 2) <= count:
                return tail
            elif needed - count > for_subsets:
                break
            else:
                wanted = tuning.MARGIN * needed
            values = self.values(wanted * self._drawn / count)
        return None

    def _simulated(self, replicas: Replicas, count: int, expected: int) -> Array:
        """At least ``count`` rows of that subset simulation."""
        if replicas not in self._simulations:
            stream, thresholds = f"{self._toys.stream} subset", replicas.thresholds
            toys = self._toys._replace(statistic=replicas, stream=stream, thresholds=thresholds)
            self._simulations[replicas] = GrowingSet(self._supply, toys, "replica")
        before = self._simulations[replicas].count
        rows = self._simulations[replicas].extend(count, expected)
        self._supply.drawn += int(rows[before:, 2].sum())
        self._supply.failures += int(rows[before:, 3].sum())
        return rows

    def _replicas(self, threshold: float, count: int, expected: int) -> Array:
        return self._simulated(Replicas(self._statistic, (threshold,), False), count, expected)

    def _rare_tail(self, threshold: float, sides: int, precision: float) -> tuple[Estimate, int]:
        """Add replicas until the precision is met. Also return how many toys they took."""
        most = max(tuning.MOST_REPLICAS / precision**2, 5 * tuning.FEWEST_REPLICAS)
        is_coarse = max(precision, self._precision or 0.0) >= tuning.COARSE
        count = needed = tuning.FEWEST_REPLICAS // (1 + is_coarse)
        # Two replicas are enough to show that the threshold is out of reach.
        rows = self._replicas(threshold, 2, count)
        while rows[:, 0].any():
            rows = self._replicas(threshold, count, needed)
            tail, count = mean_of_replicas(rows[:, 0]), len(rows)
            needed = int(np.ceil(count * (error_in_sigmas(tail, sides) / precision) ** 2))
            if needed <= count or count >= most * self.share_of_the_replicas:
                self._supply.unsettled |= {"a far tail": None} if needed > count else {}
                break
            count = min(max(needed, count + 2), count + count // 4)
        if not rows[:, 0].any():  # the level before the last is sure to lie above the tail
            tail = Estimate(min(tuning.POPULATION / tuning.KEPT * float(rows[:, 1].max()), 1.0))
        return tail, int(rows[:, 2].sum())


class CheckedEnsemble(Ensemble):
    """Its ``values`` are from local fits. Spot checks correct whatever is read off them."""

    _left_for_counting = (1.0 - tuning.SLACK_AFTER_CHECKS * tuning.FOR_ENSEMBLE_CHECKS) ** 0.5

    def __init__(self, supply: Toys, toys: ToySet, statistic: TestStatistic) -> None:
        super().__init__(supply, toys, statistic)
        self._pool, self._local = Pool(supply, toys.problem), np.zeros(0)
        self._checks = SpotChecks(self._pool)

    def _at_least(self, count: float) -> Array:
        added = self._pool.grow(self._toys.stream, self._toys.generating, count)
        for rows in self._pool.fit([(chunk, FromLocalFits(self._statistic)) for chunk in added]):
            self._local = np.append(self._local, rows)
            self._supply.failures += int(np.isnan(rows).sum())
        self._drawn = len(self._local)
        return self._local[require_a_fit(self._local)]

    def counted(self, values: Array, threshold: float) -> Estimate:
        return counting.tail(values, float(counting.least_tied(threshold)) + tuning.TIE)

    def _beyond(self, threshold: float, exact: float | None = None) -> Tail:
        fitted = ~np.isnan(self._local)
        local, influence = np.where(fitted, self._local, 0.0), fitted / fitted.sum()
        return Tail(self._statistic, local, influence, threshold, exact, threshold)

    def _checked(self, tail: Tail, probability: float, sides: int, precision: float) -> Correction:
        error = precision * slope_of_a_tail(probability, sides)
        return self._checks.corrections([tail], [tuning.FOR_ENSEMBLE_CHECKS * error**2])[0]

    def _plain_tail(self, threshold: float, sides: int, precision: float) -> Estimate | None:
        if (tail := super()._plain_tail(threshold, sides, precision)) is None:
            return None
        checks = self._checked(self._beyond(threshold, threshold), tail.value, sides, precision)
        value = float(np.clip(tail.value + checks.shift, tuning.LEAST_LEFT * tail.value, 1.0))
        return Estimate(value, float(np.sqrt((tail.error or 0.0) ** 2 + checks.variance)))

    def quantile(self, values: Array, share: float) -> float:
        """The checks say which quantile of the local fits is meant, and give its exact value."""
        tail = self._beyond(super().quantile(values, share))
        share += self._checked(tail, min(share, 1.0 - share), 1, self._precision or 0.0).shift
        tail = self._beyond(super().quantile(values, float(np.clip(share, 0.0, 1.0))))
        return self._checks.with_exact_thresholds([tail], [0.0])[0].exact_threshold or 0.0

    def _passing(self, threshold: float) -> Replicas | None:
        """The simulation on local fits that serves this threshold, if one has been begun."""
        local = (replicas for replicas in self._simulations if replicas.is_local)
        return next((replicas for replicas in local if threshold in replicas.thresholds), None)

    def _needs_no_pilot(self, threshold: float, is_rare: bool) -> bool:
        return is_rare or (threshold > tuning.FIRST_LEVEL and self._passing(threshold) is not None)

    def _replicas(self, threshold: float, count: int, expected: int) -> Array:
        if (replicas := self._passing(threshold)) is None:
            thresholds, self._announced = tuple(sorted({threshold, *self._announced})), set()
            replicas = Replicas(self._statistic, thresholds, True)
        rows = self._simulated(replicas, count, expected)
        checked, unchecked = rows[:, 4 + 2 * replicas.thresholds.index(threshold) :][:, :2].T
        # Toys that are stuck can take over the chains. Then all are searched, if the budget allows.
        is_stuck = np.abs(checked - unchecked).sum() > tuning.MOSTLY_RIGHT * unchecked.sum()
        is_begun = Replicas(self._statistic, (threshold,), False) in self._simulations
        if is_begun or (is_stuck and self.share_of_the_replicas == 1.0):
            return super()._replicas(threshold, count, expected)
        return np.column_stack([checked, rows[:, 1:4]])


def ensemble(
    supply: Toys, problem: Problem, truth: GeneratingValues, statistic: TestStatistic, stream: str
) -> Ensemble:
    """An ensemble of the kind that the run's algorithm takes. Toys are drawn as they are needed."""
    kind = CheckedEnsemble if supply.has_spot_checks else Ensemble
    return kind(supply, ToySet(problem, truth, statistic, stream), statistic)
