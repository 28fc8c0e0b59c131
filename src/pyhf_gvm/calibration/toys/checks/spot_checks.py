"""Run the spot checks of a pool, round by round, and remember what each has shown."""

from __future__ import annotations

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyhf_gvm.calibration.toys import tuning
from pyhf_gvm.calibration.toys.checks import exact_quantiles
from pyhf_gvm.calibration.toys.checks.choosing import Correction, CrossingChances, Tail
from pyhf_gvm.calibration.toys.statistics import Draw, TestStatistic, ToyStatistic
from pyhf_gvm.calibration.toys.tails.pool import Pool
from pyhf_gvm.fitting.toy_fits import task_for
from pyhf_gvm.likelihood.constraints import Dataset
from pyhf_gvm.numerics.arrays import Array, join, take


@dataclass(frozen=True)
class _Refit(ToyStatistic):
    """Refit toys that are drawn already with the search. ``names`` says which they are.

    With a ``level`` the search stops once it is clear whether the statistic exceeds that.
    """

    statistic: TestStatistic
    level: float | None
    data: Dataset
    starts: Array
    names: str

    def label(self) -> str:
        digest = hashlib.sha256(self.names.encode()).hexdigest()[:16]
        at = f" at {self.level:.3g}" if self.level else ""
        return f"the checks {digest} of {self.statistic.label()}{at}"

    def fitted_inputs(self) -> list[float]:
        return [self.level or 0.0, *(float(part.mean(axis=0).sum()) for part in self.data[:3])]

    def __call__(self, draw: Draw) -> Array:
        task = task_for(draw.problem, self.data)
        return self.statistic.checked(draw.problem, self.starts, task, self.level)[:, None]


class Check(NamedTuple):
    """The statistic that a refit gave for one toy, and the level at which its search stopped."""

    value: float
    level: float | None


def known_value(checks: Sequence[Check], level: float | None) -> float | None:
    """The value from a toy's earlier checks, if one of them tells its side of this level.

    A value above the level of its check can only be too low, and one below it too high. With no
    level the exact statistic is wanted.
    """
    for value, then in checks:
        if then is None or (level is not None and (value >= then) == (value >= level)):
            return value
    return None


class SpotChecks:
    """``made`` counts the toys that have been refitted."""

    def __init__(self, pool: Pool) -> None:
        self._pool, self._chances, self.made = pool, CrossingChances(), 0
        self._checks: dict[tuple[TestStatistic, int], list[Check]] = defaultdict(list)

    def _refit(self, statistic: TestStatistic, level: float | None, toys: Array) -> _Refit:
        """The refit of the toys with those places in the pool, which are in order."""
        pool = self._pool
        firsts = np.cumsum([0, *(chunk.size for chunk in pool.chunks)])
        owners = np.searchsorted(firsts, toys, side="right") - 1
        rows = {n: toys[owners == n] - firsts[n] for n in np.unique(owners).tolist()}
        data = [take(pool.data(pool.chunks[n]), rows[n]) for n in rows]
        starts = np.array([pool.streams[chunk.stream].generating.x[0] for chunk in pool.chunks])
        strengths = [f"{value:.3g}" for value in starts[: owners[-1] + 1, pool.problem.poi or 0]]
        layout = [(c.stream, c.number, mu) for c, mu in zip(pool.chunks, strengths, strict=False)]
        return _Refit(statistic, level, join(data), starts[owners], repr((layout, toys.tolist())))

    def _searched(self, wanted: Sequence[tuple[TestStatistic, float | None, Array]]) -> list[Array]:
        """For each statistic and level, its values on the given toys after the search."""
        pool, checks, work = self._pool, self._checks, []
        for statistic, level, toys in wanted:
            new = toys[[known_value(checks[statistic, i], level) is None for i in toys.tolist()]]
            for first in range(0, len(new), tuning.CHECKS_AT_ONCE):
                some = new[first : first + tuning.CHECKS_AT_ONCE]
                work.append((self._refit(statistic, level, some), some.tolist()))
        chunks = [(pool.set_of(pool.chunks[0].stream, refit), 0, len(toys)) for refit, toys in work]
        for (refit, toys), rows in zip(work, pool.supply.rows(chunks, "check"), strict=True):
            for toy, value in zip(toys, rows[:, 0].tolist(), strict=True):
                checks[refit.statistic, toy].append(Check(value, refit.level))
            pool.supply.failures += int(np.isnan(rows).sum())
            self.made += len(toys)
        return [
            np.array([known_value(checks[statistic, toy], level) for toy in toys.tolist()], float)
            for statistic, level, toys in wanted
        ]

    def with_exact_thresholds(
        self, tails: Sequence[Tail], variances: Sequence[float], most: float = np.inf
    ) -> list[Tail]:
        """Find those that are quantiles, each from at ``most`` that many toys that lie there."""
        result, counts = list(tails), tuning.TOYS_AT_A_QUANTILE
        due = [i for i, tail in enumerate(tails) if tail.exact_threshold is None]
        for count in (count for count in counts if count <= max(most, counts[1])):
            toys = {i: exact_quantiles.nearest_toys(tails[i], count) for i in due}
            searched = self._searched([(tails[i].statistic, None, toys[i]) for i in due])
            for i, exact in zip(due, searched, strict=True):
                result[i] = exact_quantiles.with_exact_threshold(tails[i], toys[i], exact)
            due = [i for i in due if exact_quantiles.is_in_doubt(result[i], variances[i])]
        return result

    def corrections(
        self, tails: Sequence[Tail], variances: Sequence[float], most: float = np.inf
    ) -> list[Correction]:
        """Check enough toys of each tail that the variance which this adds is below the given one.

        If that takes more than ``most`` checks of a tail, the variance stays larger.
        """
        tails = self.with_exact_thresholds(tails, variances, tuning.CHECKS_AT_A_QUANTILE * most)
        result, due, chances = [Correction()] * len(tails), list(range(len(tails))), self._chances
        for leeway in (tuning.LEEWAY_FOR_LEARNING, *tuning.LEEWAYS):
            chosen = {i: chances.probabilities(tails[i], leeway * variances[i], most) for i in due}
            picked = {i: np.flatnonzero(self._pool.lots() < chosen[i]) for i in due}
            wanted = [(tails[i].statistic, tails[i].level, picked[i]) for i in due]
            searched = dict(zip(due, self._searched(wanted), strict=True))
            for i in due * 2:  # twice, so that each learns from all the others
                result[i] = chances.correction(tails[i], chosen[i], picked[i], searched[i])
            if leeway != tuning.LEEWAY_FOR_LEARNING:
                due = [i for i in due if result[i].variance > tuning.SLACK * variances[i]]
        pairs = zip(result, tails, strict=True)
        return [Correction(c.shift, c.variance + tail.added_variance) for c, tail in pairs]
