"""Small p-values by subset simulation: Au and Beck, Probab. Eng. Mech. 16 (2001) 263.

Its use on the Gamma Variance Model is ours. A toy is a function of standard normal numbers.

1. Draw plain toys. If a tenth of them reach the threshold, count them and stop.
2. Otherwise keep the top tenth, and multiply the p-value by the share that was kept.
3. Grow these into Markov chains, which move only among toys above the level of those left behind,
   until there are as many toys as before.
4. Repeat.

Each factor of ten in the p-value costs the same number of toys. One such *replica* is rough, but
replicas are independent: their mean is the result, and their scatter its error.

The chains can run on local fits, with spot checks of a few toys of each level. What the checks
change is then part of each replica, and so of their scatter.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from pyhf_gvm.calibration.generating_values import ToysFromNormals
from pyhf_gvm.calibration.toys import tuning
from pyhf_gvm.calibration.toys.statistics import Draw, TestStatistic, ToyStatistic
from pyhf_gvm.calibration.toys.tails.counting import least_tied
from pyhf_gvm.calibration.toys.tuning import KEPT, POPULATION, TIE
from pyhf_gvm.fitting.task import Task
from pyhf_gvm.fitting.toy_fits import task_for
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.distributions import Estimate


@dataclass(frozen=True)
class Replicas(ToyStatistic):
    """A row has a replica's p-value, the probability of its last level, its toys and its failures.

    The p-value is 0 if the threshold was not reached. With local fits a replica serves several
    rising thresholds, and its row goes on with each one's p-value, after the checks and before.
    """

    statistic: TestStatistic
    thresholds: tuple[float, ...]
    is_local: bool

    def label(self) -> str:
        return f"{'quick ' * self.is_local}subset simulations of {self.statistic.label()}"

    def cost(self) -> int:
        return tuning.CHUNK_SIZES[1]  # so that each replica is a chunk

    def __call__(self, draw: Draw) -> Array:
        run = _Replica.with_local_fits if self.is_local else _Replica.with_the_search
        seeds = draw.seed.spawn(draw.size)
        return np.array([run(_Replica(draw._replace(seed=seed), self)) for seed in seeds])


class _Replica:
    def __init__(self, draw: Draw, replicas: Replicas) -> None:
        self._problem, self._start = draw.problem, draw.generating.x
        self._statistic, self._thresholds = replicas.statistic, replicas.thresholds
        self._toys = ToysFromNormals(draw.generating, draw.problem)
        self._rng, self._step = np.random.default_rng(draw.seed), tuning.FIRST_STEP
        self._fitted = self._failed = 0

    def _levels(
        self, compute: Callable[[Task, float], Array]
    ) -> Iterator[tuple[Array, Array, float, float]]:
        """Yield each level's toys, their statistics, its probability, and the next level or ∞."""

        def evaluate(normals: Array, level: float) -> Array:
            values = compute(task_for(self._problem, self._toys(normals)), level)
            self._fitted += len(values)
            self._failed += int(np.isnan(values).sum())
            return np.nan_to_num(values, nan=-np.inf, posinf=np.inf)

        normals = self._rng.standard_normal((POPULATION, self._toys.dimensions))
        values, probability = evaluate(normals, -np.inf), 1.0
        for number in range(tuning.MOST_LEVELS + 1):
            kept = values > (level := _next_level(values))
            is_in_reach = probability >= tuning.SMALLEST_P_VALUE and number < tuning.MOST_LEVELS
            yield normals, values, probability, level if kept.any() and is_in_reach else np.inf
            probability *= kept.mean()
            normals, values = self._grow(normals[kept], values[kept], level, evaluate)

    def _grow(
        self, normals: Array, values: Array, level: float, evaluate: Callable[..., Array]
    ) -> tuple[Array, Array]:
        """Step all chains together. The steps leave the normal distribution as it is."""
        chains = [(normals, values)]
        for _ in range(-(-POPULATION // len(values)) - 1):
            fresh = self._rng.standard_normal(normals.shape)
            proposed = np.sqrt(1.0 - self._step**2) * normals + self._step * fresh
            accepted = (trial := evaluate(proposed, level)) > level
            normals = np.where(accepted[:, None], proposed, normals)
            values = np.where(accepted, trial, values)
            chains.append((normals, values))
            change = 0.5 * min(len(values) / KEPT, 1.0) * (accepted.mean() - tuning.ACCEPTANCE)
            self._step = min(self._step * float(np.exp(change)), 1.0)
        return np.concatenate([c[0] for c in chains]), np.concatenate([c[1] for c in chains])

    def with_the_search(self) -> list[float]:
        least = self._thresholds[0] - TIE
        levels = self._levels(partial(self._statistic.searched, self._problem, self._start))
        _, values, probability, _ = next(level for level in levels if level[3] >= least)
        return [probability * (values >= least).mean(), probability, self._fitted, self._failed]

    def with_local_fits(self) -> list[float]:
        thresholds = self._thresholds
        local = partial(self._statistic.local, self._problem, self._start)
        changes, unchecked, probability = dict.fromkeys(thresholds, 0.0), dict[float, float](), 1.0
        # All levels have one tolerance, or equal counts would not tie, and slip past each other.
        levels = self._levels(lambda task, _: local(task, thresholds[0]))
        while len(unchecked) < len(thresholds):
            normals, values, probability, level = next(levels)
            weight = probability / len(values)
            for threshold in thresholds[len(unchecked) :]:
                # At its last level all toys count, and before that those that are left behind.
                is_last = level >= least_tied(threshold)
                toys = (values <= level) | is_last
                changes[threshold] += weight * self._check(normals[toys], values[toys], threshold)
                if is_last:
                    unchecked[threshold] = weight * float((values >= least_tied(threshold)).sum())
        pairs = [[max(value + changes[key], 0.0), value] for key, value in unchecked.items()]
        return [pairs[-1][0], probability, self._fitted, self._failed, *np.ravel(pairs)]

    def _check(self, normals: Array, values: Array, threshold: float) -> float:
        """Estimate by how many the toys beyond the threshold would change, if all were searched."""
        is_beyond, most = values >= least_tied(threshold), tuning.CHECKS_OF_A_REPLICA
        distances = np.sqrt(threshold) - np.sqrt(np.clip(values, 0.0, threshold))
        chances = tuning.CHECKED_IF_NEAR * np.exp(-distances / tuning.USUAL_RISE) + 1.0 / POPULATION
        picked = ~is_beyond & (self._rng.random(len(values)) < chances)
        beyond = self._rng.permutation(np.flatnonzero(is_beyond))
        picked[beyond[:most]], chances[beyond] = True, min(most / max(len(beyond), 1), 1.0)
        if not picked.any():
            return 0.0
        task, level = task_for(self._problem, self._toys(normals[picked])), threshold - TIE
        exact = self._statistic.checked(self._problem, self._start, task, level)
        self._failed += int(np.isnan(exact).sum())
        crossed = np.where(np.isnan(exact), 0.0, 1.0 * (exact >= level) - is_beyond[picked])
        return float((crossed / chances[picked]).sum())


def _next_level(values: Array) -> float:
    """The value that the kept toys exceed. Ties, as of discrete data, stay or go together."""
    level = float(np.sort(values)[-KEPT - 1])
    # If few toys lie above a tie at the level, the tie is kept, unless that would keep them all.
    few_above = (values > level + TIE).sum() < KEPT // 3
    return level - TIE if few_above and (values < level - TIE).any() else level + TIE


def mean_of_replicas(values: Array) -> Estimate:
    """The p-value with its error.

    Replicas are skewed: a few that all fall short also scatter little. So their variance is taken
    to be at least what it is for a Gaussian tail of the same depth.
    """
    mean = float(values.mean())
    least = mean**2 * np.expm1(-tuning.VARIANCE_PER_DECADE * np.log10(mean))
    return Estimate(mean, float(np.sqrt(max(values.var(ddof=1), least) / len(values))))
