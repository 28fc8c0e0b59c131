"""The quick q̃ of every toy of a pool at any signal strength, from fits at a few.

Each toy is fitted freely, and then at the *rungs* above its best fit, each time starting from the
fit before. A fit also gives the slope of the profile, so a cubic fills the gaps. Where the
fit to the data jumps to another minimum, the toys are started from that one too. Toys that serve
only a few signal strengths are fitted only at the rungs around those.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from pyhf_gvm.calibration.generating_values import GeneratingValues, ToysFromNormals
from pyhf_gvm.calibration.toys.pool import Part, Pool
from pyhf_gvm.calibration.toys.statistics import once_for_equal_toys, quick_fits, task_for
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.fitting.task import Task
from pyhf_gvm.likelihood.constraints import Dataset
from pyhf_gvm.numerics.arrays import Array, take

_IMPOSSIBLE = 1e6  # stands for an infinite statistic
_LEEWAY = 1.2  # the factor by which a signal strength may move and still be served
_GUIDED = 0.01  # the tolerance of a fit in a model that is large enough to have no ties
_JUMP, _MOST_JUMPS = 0.1, 2  # in the deviance; and how many are followed


@dataclass(frozen=True)
class QuickProfiles:
    """A row has the value, the deviance and its slope: of the free fit, and then at each rung."""

    poi: int
    rungs: tuple[float, ...]
    other_starts: tuple[Array, ...] = ()
    cost: ClassVar[int] = 1
    label_in_version_1: ClassVar[str] = ""

    @property
    def label(self) -> str:
        return f"quick profiles of {self.poi} at {', '.join(f'{v:.13g}' for v in self.rungs)}"

    def __call__(
        self,
        problem: Problem,
        generating: GeneratingValues,
        seed: np.random.SeedSequence,
        count: int,
    ) -> Array:
        task = task_for(problem, ToysFromNormals(generating, problem).drawn(seed, count))
        return once_for_equal_toys(self._of, problem, generating, task)

    def _free_starts(self, problem: Problem, generating: GeneratingValues) -> list[Array]:
        """Where systematics can hide or reshape the signal, it has a minimum of its own."""
        without_signal = np.where(np.arange(generating.x.size) == self.poi, 0.0, generating.x)
        is_rugged = bool(self.other_starts) or problem.likelihood.has_multipliers
        return [generating.x] + [without_signal] * bool(is_rugged and generating.x[0, self.poi])

    def _of(self, problem: Problem, generating: GeneratingValues, task: Task) -> Array:
        likelihood = problem.hurried_descent.likelihood
        minimised = likelihood.guide or likelihood

        def slopes(x: Array, data: Dataset) -> Array:
            return minimised.deviance_and_gradient(x, data)[1][:, self.poi]

        fit = (
            partial(quick_fits, problem, tolerance=_GUIDED)
            if likelihood.guide
            else partial(quick_fits, problem)
        )
        x, deviance, _ = fit(task, *self._free_starts(problem, generating))
        fitted = np.isfinite(deviance)
        found = np.zeros((len(x), 1 + len(self.rungs), 3))
        found[:] = np.column_stack([x[:, self.poi], deviance, slopes(x, task.data)])[:, None]
        for place, rung in enumerate(self.rungs, 1):
            rows = np.flatnonzero(fitted & (found[:, 0, 0] < rung))
            if not rows.size:
                continue
            held = take(task, rows).fixing(np.array([self.poi]), np.array([rung]))
            fits = fit(held, x[rows], *self.other_starts)
            possible = np.isfinite(fits.deviance)
            slope = np.where(possible, slopes(fits.x, held.data), 0.0)
            value = np.where(possible, fits.deviance, deviance[rows] + _IMPOSSIBLE)
            found[rows, place] = np.column_stack([np.full(len(rows), rung), value, slope])
            x[rows] = fits.x
        found[:, :, 2] = np.nan_to_num(found[:, :, 2])
        found[~fitted] = np.nan
        return found.reshape(len(x), -1)


def _between(low: Array, high: Array, value: float) -> Array:
    """Hermite's cubic through (value, deviance, slope) at both ends, limited so as to rise."""
    width = np.maximum(high[:, 0] - low[:, 0], 1e-300)
    rise, u = high[:, 1] - low[:, 1], np.clip((value - low[:, 0]) / width, 0.0, 1.0)
    first, last = (np.clip(end[:, 2] * width, 0.0, 3.0 * np.abs(rise)) for end in (low, high))
    square, cube = 3.0 * rise - 2.0 * first - last, first + last - 2.0 * rise
    return low[:, 1] + u * (first + u * (square + u * cube))


class Ladder:
    def __init__(self, pool: Pool, profile: Profile) -> None:
        self._pool, self._profile, self._poi = pool, profile, int(profile.tested[0])
        self._other_starts: dict[float, Array | None] = {}
        self.rungs: list[float] = []
        self._fitted = 0, 0  # how many parts and rungs

    def _jumps(self) -> tuple[Array, ...]:
        """The first fits to the data that a descent from the rung below does not reach."""
        problem, before = self._profile.problem, self._profile.best
        for rung in (rung for rung in self.rungs if rung > self._profile.best.x[0, self._poi]):
            point = self._profile.at(rung)
            if rung not in self._other_starts:
                task = problem.task.fixing(np.array([self._poi]), np.array([rung]))
                reached = quick_fits(problem, task, before.x).deviance[0]
                self._other_starts[rung] = point.x if reached > point.deviance + _JUMP else None
            before = point
        return tuple(x for x in self._other_starts.values() if x is not None)[:_MOST_JUMPS]

    def _rungs_of(self, part: Part) -> list[float]:
        if not part.serves:
            return self.rungs
        near = np.minimum(np.outer(part.serves, [1.0 / _LEEWAY, 1.0, _LEEWAY]), self.rungs[-1])
        return sorted({rung for value in near.flat for rung in self._ends(value) if rung})

    def fit(self) -> None:
        """Bring the fits up to date with the pool and the rungs."""
        self.rungs.sort()
        if self._fitted == (now := (len(self._pool.parts), len(self.rungs))):
            return
        self._fitted = now
        starts = self._jumps()
        work = [
            (part, QuickProfiles(self._poi, missing, starts))
            for part in self._pool.parts
            if (missing := tuple(rung for rung in self._rungs_of(part) if rung not in part.known))
        ]
        for (part, statistic), rows in zip(work, self._pool.fit(work), strict=True):
            free, *held = rows.reshape(part.size, -1, 3).transpose(1, 0, 2)
            before = part.known.get("free")
            failed = np.isnan(free[:, 0]) & (True if before is None else ~np.isnan(before[:, 0]))
            self._pool.toys.failures += int(failed.sum())
            part.known |= zip(statistic.rungs, held, strict=True)
            part.known["free"] = (
                free if before is None else np.where(failed[:, None], np.nan, before)
            )
        self._pool.toys.require_a_fit(~np.isnan(self._pool.joined("free")[:, 0]))

    def _ends(self, value: float) -> tuple[float | None, float]:
        above = int(np.searchsorted(self.rungs, value))
        return self.rungs[above - 1] if above else None, self.rungs[above]

    @staticmethod
    def _statistics(free: Array, low: Array, high: Array, value: float) -> Array:
        lowest = np.minimum(free[:, 1], np.minimum(low[:, 1], high[:, 1]))
        statistics = np.maximum(_between(low, high, value) - lowest, 0.0)
        return np.where(free[:, 0] >= value, 0.0, statistics + 0.0 * free[:, 0])

    def parts_at(self, value: float) -> list[Part]:
        """Those that are fitted on both sides of it."""
        self.fit()
        ends = [rung for rung in self._ends(value) if rung]
        return [part for part in self._pool.parts if all(rung in part.known for rung in ends)]

    def statistics(self, value: float) -> Array:
        """At a value up to the highest rung. NaN for a toy whose fit failed, or that has none."""
        parts, (below, above) = self.parts_at(value), self._ends(value)
        free, low, high = (
            np.concatenate([part.known[key] for part in parts])
            for key in ("free", below or "free", above)
        )
        found = np.full(len(self._pool), np.nan)
        found[self._pool.marks(parts)] = self._statistics(free, low, high, value)
        return found

    def of_the_data(self, value: float) -> float:
        """Interpolated in the same way, so that toys that equal the data tie with them."""
        profile = self._profile
        problem, fitted = profile.problem, profile.best.x[0, self._poi]

        def node(rung: float | None) -> Array:
            point = profile.best if rung is None or rung <= fitted else profile.at(rung)
            slope = problem.likelihood.gradient(point.x, problem.data)[0, self._poi]
            return np.array([[point.x[0, self._poi], point.deviance, slope]])

        low, high = map(node, self._ends(value))
        return float(self._statistics(node(None), low, high, value)[0])
