"""The toys of one hypothesis, with the search over minima spent sparingly (``spot_checks``)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pyhf_gvm.calibration.generating_values import GeneratingValues, ToysFromNormals
from pyhf_gvm.calibration.toys import tail_estimates
from pyhf_gvm.calibration.toys.chunks import ToySet
from pyhf_gvm.calibration.toys.ensembles import Ensemble, Rows
from pyhf_gvm.calibration.toys.pool import Pool
from pyhf_gvm.calibration.toys.spot_checks import Correction, Tail, least_tied
from pyhf_gvm.calibration.toys.statistics import PlainStatistic, once_for_equal_toys, task_for
from pyhf_gvm.calibration.toys.subsets import QuickReplicas
from pyhf_gvm.calibration.toys.supply import Toys
from pyhf_gvm.calibration.toys.tail_estimates import TIE, Estimate
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.numerics.arrays import Array

_FOR_CHECKS = 0.15  # their share of the variance
# Statistics: one that subset simulation is sure to get to, and one that its plain toys reach.
_WITHIN_REACH, _FIRST_LEVEL = 60.0, 0.1
_MOSTLY_RIGHT = 0.3  # the most that checks may change a subset simulation, as a share of it


@dataclass(frozen=True)
class Quick:
    statistic: PlainStatistic
    cost: ClassVar[int] = 1
    label_in_version_1: ClassVar[str] = ""

    @property
    def label(self) -> str:
        return f"quick {self.statistic.label}"

    def __call__(
        self,
        problem: Problem,
        generating: GeneratingValues,
        seed: np.random.SeedSequence,
        count: int,
    ) -> Array:
        task = task_for(problem, ToysFromNormals(generating, problem).drawn(seed, count))
        return once_for_equal_toys(self.statistic.quickly, problem, generating, task)[:, None]


class SparingEnsemble(Ensemble):
    """Its ``values`` are quick ones. What is read off them is corrected by checks."""

    _for_counting = float(np.sqrt(1.0 - 1.3 * _FOR_CHECKS))

    def __init__(self, run: Toys, toys: ToySet, statistic: PlainStatistic) -> None:
        super().__init__(run, toys, statistic)
        self._pool = Pool(run, toys.problem)
        self._announced: set[float] = set()
        self._rare: set[float] = set()
        self._simulations: dict[tuple[float, ...], Rows] = {}

    @property
    def _drawn(self) -> int:
        return len(self._pool)

    def _at_least(self, count: float) -> Array:
        self._pool.grow(self._toys.stream, self._toys.generating, count)
        new = [part for part in self._pool.parts if "quick" not in part.known]
        for part, rows in zip(
            new, self._pool.fit([(p, Quick(self._statistic)) for p in new]), strict=True
        ):
            part.known["quick"] = rows[:, 0]
            self._run.failures += int(np.isnan(rows).sum())
        quick = self._pool.joined("quick")
        self._run.require_a_fit(~np.isnan(quick))
        return quick[~np.isnan(quick)]

    def _tail(self, threshold: float, exact: float | None) -> Tail:
        quick = self._pool.joined("quick")
        fitted = ~np.isnan(quick)
        return Tail(
            np.where(fitted, quick, 0.0), fitted / fitted.sum(), threshold, exact, threshold
        )

    def counted(self, values: Array, threshold: float) -> Estimate:
        return tail_estimates.tail(values, float(least_tied(threshold)) + TIE)

    def _checks(self, tail: Tail, probability: float, sides: int, precision: float) -> Correction:
        per_sigma = 1.0 / tail_estimates.error_in_sigmas(Estimate(probability, 1.0), sides)
        allowed = _FOR_CHECKS * (precision * per_sigma) ** 2
        return self._pool.corrections([(self._statistic, tail)], [allowed])[0]

    def _corrected(
        self, found: Estimate, threshold: float, sides: int, precision: float
    ) -> Estimate:
        checks = self._checks(self._tail(threshold, threshold), found.value, sides, precision)
        value = float(np.clip(found.value + checks.shift, 0.1 * found.value, 1.0))
        return Estimate(value, float(np.sqrt((found.error or 0.0) ** 2 + checks.variance)))

    def quantile(self, values: Array, share: float) -> float:
        """The checks say which quick quantile is the true one, and what its exact value is."""
        tail = self._tail(super().quantile(values, share), None)
        share += self._checks(tail, min(share, 1.0 - share), 1, self._precision or 0.0).shift
        tail = self._tail(super().quantile(values, float(np.clip(share, 0.0, 1.0))), None)
        return (
            self._pool.with_exact_thresholds([(self._statistic, tail)])[0][1].exact_threshold or 0.0
        )

    def announce(self, threshold: float, is_rare: bool = False) -> None:
        if threshold < _WITHIN_REACH:
            self._announced.add(threshold)
        if is_rare:
            self._rare.add(threshold)

    def _needs_no_pilot(self, threshold: float) -> bool:
        is_on_the_way = threshold > _FIRST_LEVEL and any(
            threshold in key for key in self._simulations
        )
        return is_on_the_way or threshold in self._rare

    def _replicas(self, threshold: float, count: int, expected: int) -> Array:
        """One simulation passes all announced thresholds, and serves them all."""
        key = next((key for key in self._simulations if threshold in key), None)
        if key is None:
            key, self._announced = tuple(sorted({threshold, *self._announced})), set()
            self._simulations[key] = self._simulation(QuickReplicas(self._statistic, key), key)
        rows = self._extended(self._simulations[key], count, expected)
        found, quick = rows[:, 4 + 2 * key.index(threshold) :][:, :2].T
        # Toys that are stuck can take over the chains. Then every toy must be searched.
        if (threshold,) in self._searched or np.abs(
            found - quick
        ).sum() > _MOSTLY_RIGHT * quick.sum():
            return super()._replicas(threshold, count, expected)
        return np.column_stack([found, rows[:, 1:4]])


def ensemble(
    run: Toys,
    problem: Problem,
    generating: GeneratingValues,
    statistic: PlainStatistic,
    stream: str,
) -> Ensemble:
    """With toys drawn as they are needed."""
    kind = SparingEnsemble if run.spends_the_search_sparingly else Ensemble
    return kind(run, run.set_of(problem, generating, statistic, stream), statistic)
