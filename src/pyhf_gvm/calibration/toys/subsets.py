"""Small p-values by subset simulation: Au and Beck, Probab. Eng. Mech. 16 (2001) 263.

Its use on the Gamma Variance Model is ours. A toy is a function of standard normal numbers.

1. Draw plain toys. If a tenth of them reach the threshold, count them and stop.
2. Otherwise keep the top tenth, and multiply the p-value by the share that was kept.
3. Grow these into Markov chains, which move only among toys above the level of those left behind,
   until there are as many toys as before.
4. Repeat.

Each factor of ten in the p-value costs the same number of toys. One such *replica* is rough, but
replicas are independent: their mean is the result, and their scatter its error.

The chains can run on quick statistics, with ``spot_checks`` of a few toys of each level. What the
checks change is then part of each replica, and so of their scatter.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pyhf_gvm.calibration.generating_values import GeneratingValues, ToysFromNormals
from pyhf_gvm.calibration.toys.spot_checks import least_tied
from pyhf_gvm.calibration.toys.statistics import PlainStatistic, task_for
from pyhf_gvm.calibration.toys.tail_estimates import TIE, Estimate
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.numerics.arrays import Array

POPULATION = 300
_KEPT = POPULATION // 10
_ACCEPTANCE = 0.4  # that the size of the steps is tuned to
SMALLEST_P_VALUE = 1e-16  # about 8σ
_MOST_LEVELS = 60
_CHECKED = 8  # of the toys beyond a threshold
_NEAR_CHANCE, _NEAR = 0.1, 0.1  # of a check for a toy just short of it; and that distance, in σ
_VARIANCE_PER_DECADE = 0.1  # of the logarithm of one replica's p-value


@dataclass(frozen=True)
class Replicas:
    """Each row has a replica's p-value, the probability of its last level, its toys and failures.

    The p-value is 0 if the threshold was not reached.
    """

    statistic: PlainStatistic
    threshold: float
    cost: ClassVar[int] = 10**6  # one in each chunk
    label_in_version_1: ClassVar[str] = ""

    @property
    def label(self) -> str:
        return f"subset simulations of {self.statistic.label}"

    def __call__(
        self,
        problem: Problem,
        generating: GeneratingValues,
        seed: np.random.SeedSequence,
        count: int,
    ) -> Array:
        toys = ToysFromNormals(generating, problem)
        replicas = (_Replica(problem, toys, self.statistic, own) for own in seed.spawn(count))
        return np.array([replica.run(self.threshold) for replica in replicas])


@dataclass(frozen=True)
class QuickReplicas:
    """Rows start as those of ``Replicas``. Each threshold adds its p-value, and that unchecked."""

    statistic: PlainStatistic
    thresholds: tuple[float, ...]  # rising
    cost: ClassVar[int] = 10**6
    label_in_version_1: ClassVar[str] = ""

    @property
    def label(self) -> str:
        return f"quick subset simulations of {self.statistic.label}"

    def __call__(
        self,
        problem: Problem,
        generating: GeneratingValues,
        seed: np.random.SeedSequence,
        count: int,
    ) -> Array:
        toys = ToysFromNormals(generating, problem)
        replicas = (_QuickReplica(problem, toys, self.statistic, own) for own in seed.spawn(count))
        return np.array([replica.run_to(self.thresholds) for replica in replicas])


class _Replica:
    def __init__(
        self,
        problem: Problem,
        toys: ToysFromNormals,
        statistic: PlainStatistic,
        seed: np.random.SeedSequence,
    ) -> None:
        self._problem, self._toys, self._statistic = problem, toys, statistic
        self._of: Callable[..., Array] = statistic.of
        self._rng = np.random.default_rng(seed)
        self._step, self._fitted, self._failed = 0.6, 0, 0

    def _evaluate(self, normals: Array, level: float) -> Array:
        """The statistics, of which those below ``level`` may be rough. A failed toy is −∞."""
        task = task_for(self._problem, self._toys(normals))
        values = self._of(self._problem, self._toys.generating, task, level)
        self._fitted += len(values)
        self._failed += int(np.isnan(values).sum())
        return np.nan_to_num(values, nan=-np.inf, posinf=np.inf)

    def _levels(self) -> Iterator[tuple[Array, Array, float, float]]:
        """The toys of each level with their statistics, its probability, and the next level.

        That is infinite if there is none.
        """
        normals = self._rng.standard_normal((POPULATION, self._toys.dimensions))
        values, probability = self._evaluate(normals, -np.inf), 1.0
        for number in range(_MOST_LEVELS + 1):
            level = _next_level(values)
            kept = values > level
            goes_on = kept.any() and probability >= SMALLEST_P_VALUE and number < _MOST_LEVELS
            yield normals, values, probability, level if goes_on else np.inf
            probability *= kept.mean()
            normals, values = self._grow(normals[kept], values[kept], level)

    def run(self, threshold: float) -> tuple[float, float, int, int]:
        _, values, probability, _ = next(own for own in self._levels() if own[3] >= threshold - TIE)
        reached = float((values >= threshold - TIE).mean())
        return probability * reached, probability, self._fitted, self._failed

    def _grow(self, normals: Array, values: Array, level: float) -> tuple[Array, Array]:
        """Steps of all chains together. They leave the normal distribution as it is."""
        chains = [(normals, values)]
        for _ in range(-(-POPULATION // len(values)) - 1):
            fresh = self._rng.standard_normal(normals.shape)
            proposed = np.sqrt(1.0 - self._step**2) * normals + self._step * fresh
            trial = self._evaluate(proposed, level)
            accepted = trial > level
            normals, values = (
                np.where(accepted[:, None], proposed, normals),
                np.where(accepted, trial, values),
            )
            chains.append((normals, values))
            tuning = 0.5 * min(len(values) / _KEPT, 1.0) * (accepted.mean() - _ACCEPTANCE)
            self._step = float(np.clip(self._step * np.exp(tuning), 0.02, 1.0))
        return np.concatenate([c[0] for c in chains]), np.concatenate([c[1] for c in chains])


class _QuickReplica(_Replica):
    def _change(self, normals: Array, values: Array, threshold: float) -> float:
        """By how many the toys that reach the threshold would change, if all were searched."""
        is_beyond = values >= least_tied(threshold)
        distances = np.sqrt(threshold) - np.sqrt(np.clip(values, 0.0, threshold))
        chances = _NEAR_CHANCE * np.exp(-distances / _NEAR) + 1.0 / POPULATION
        picked = ~is_beyond & (self._rng.random(len(values)) < chances)
        beyond = self._rng.permutation(np.flatnonzero(is_beyond))
        picked[beyond[:_CHECKED]] = True
        chances[beyond] = min(_CHECKED / max(len(beyond), 1), 1.0)
        if not picked.any():
            return 0.0
        task, level = task_for(self._problem, self._toys(normals[picked])), threshold - TIE
        exact = self._statistic.checked(self._problem, self._toys.generating, task, level)
        self._failed += int(np.isnan(exact).sum())
        crossed = np.where(np.isnan(exact), 0.0, 1.0 * (exact >= level) - is_beyond[picked])
        return float((crossed / chances[picked]).sum())

    def run_to(self, thresholds: tuple[float, ...]) -> list[float]:
        # With one tolerance at all levels. Or equal counts would not tie, and slip past them.
        self._of = lambda problem, at, task, _: self._statistic.quickly(
            problem, at, task, thresholds[0]
        )
        changes, quick, probability = dict.fromkeys(thresholds, 0.0), {}, 1.0
        for normals, values, probability, level in self._levels():
            weight = probability / len(values)
            for threshold in (own for own in thresholds if own not in quick):
                # At its last level all toys count, and before that those that are left behind.
                is_last = level >= least_tied(threshold)
                own = (values <= level) | is_last
                changes[threshold] += weight * self._change(normals[own], values[own], threshold)
                if is_last:
                    quick[threshold] = weight * float((values >= least_tied(threshold)).sum())
            if len(quick) == len(thresholds):
                break
        pairs = [[max(quick[own] + changes[own], 0.0), quick[own]] for own in thresholds]
        return [pairs[-1][0], probability, self._fitted, self._failed, *np.ravel(pairs)]


def _next_level(values: Array) -> float:
    """The value that the kept toys exceed. Ties, as of discrete data, stay or go together."""
    level = float(np.sort(values)[-_KEPT - 1])
    # If few toys lie above a tie at the level, the tie is kept, unless that would keep them all.
    few_above = (values > level + TIE).sum() < _KEPT // 3
    return level - TIE if few_above and (values < level - TIE).any() else level + TIE


def mean_of_replicas(values: Array) -> Estimate:
    """The p-value with its error.

    Replicas are skewed: a few that all fall short also scatter little. So their variance is taken
    to be at least what it is for a Gaussian tail of the same depth.
    """
    mean = float(values.mean())
    least = mean**2 * np.expm1(-_VARIANCE_PER_DECADE * np.log10(mean))
    return Estimate(mean, float(np.sqrt(max(values.var(ddof=1), least) / len(values))))
