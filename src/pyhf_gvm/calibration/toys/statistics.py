"""What is computed on each toy."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pyhf_gvm.calibration.generating_values import GeneratingValues, ToysFromNormals
from pyhf_gvm.fitting import toy_fits
from pyhf_gvm.fitting.batch import fit_all, keep_lower
from pyhf_gvm.fitting.hypothesis import Hypothesis
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.search import FAR_TAIL, Effort, search
from pyhf_gvm.fitting.search.rounds import LOWER
from pyhf_gvm.fitting.task import Task
from pyhf_gvm.fitting.toy_fits import free_fits, held_fits, local_fits, ratios
from pyhf_gvm.numerics.arrays import Array, take


class Draw(NamedTuple):
    """So many toys from these generating values and this seed."""

    problem: Problem
    generating: GeneratingValues
    seed: np.random.SeedSequence
    size: int

    def task(self, from_normals: bool = False) -> Task:
        """Their fits. The toys of a pool come ``from_normals``, as the pool draws them again."""
        problem, generating, seed, size = self
        if from_normals:
            data = ToysFromNormals(generating, problem).drawn(seed, size)
            return toy_fits.task_for(problem, data)
        return toy_fits.task_for(problem, generating.toys(problem, size, seed))


class ToyStatistic(ABC):
    """A row of numbers for each toy."""

    @abstractmethod
    def __call__(self, draw: Draw) -> Array:
        """Draw and fit the toys. The row of a toy whose fit failed is NaN."""

    @abstractmethod
    def label(self) -> str:
        """Its name in checkpoints, which must never change, and holds no fitted number."""

    def label_in_version_1(self) -> str:
        """The same for the first format of checkpoints; empty if that did not have it."""
        return ""

    def fitted_inputs(self) -> list[float]:
        """Sums of any fitted numbers that the rows depend on, besides the generating values."""
        return []

    def cost(self) -> int:
        """How many plain toys one row is worth."""
        return 1


class TestStatistic(ToyStatistic):
    """One number for each toy, which depends on its data alone. A failed fit gives NaN."""

    def __call__(self, draw: Draw) -> Array:
        compute = partial(self.searched, draw.problem, draw.generating.x)
        return toy_fits.once_for_equal_toys(compute, draw.problem, draw.task())[:, None]

    @abstractmethod
    def searched(self, problem: Problem, start: Array, task: Task, level: float = -np.inf) -> Array:
        """The statistic with the search over minima. A value below ``level`` may be rough."""

    @abstractmethod
    def local(self, problem: Problem, start: Array, task: Task, level: float = -np.inf) -> Array:
        """The statistic from local fits, which may be the rougher the higher ``level`` is."""

    def checked(self, problem: Problem, start: Array, task: Task, level: float | None) -> Array:
        """Refit with the search. Stop once it is clear whether the statistic exceeds any level."""
        return self.searched(problem, start, task, -np.inf if level is None else level)


@dataclass(frozen=True)
class LikelihoodRatio(TestStatistic):
    """The profile likelihood ratio of a hypothesis.

    For an ``upper`` limit it is zero where the best fit lies above the tested value, and for a
    ``lower`` one where it lies below.
    """

    hypothesis: Hypothesis
    upper: bool = False
    lower: bool = False

    def label(self) -> str:
        tested, values = self.hypothesis
        if self.upper or self.lower:
            return f"{'lower ' * self.lower}q of {tested} at {values[0]:.13g}"
        # These values are among the generating ones. Zero is set apart, as the data can tie there.
        return f"w of {tested} at {'the generating values' if any(values) else 0}"

    def label_in_version_1(self) -> str:
        tested, values = self.hypothesis
        texts = [f"{value:.13g}" for value in values]
        return "" if self.lower else f"Ratio({tested}, {texts}, {self.upper})"

    def _is_zero(self, best: Array) -> Array:
        offsets = self.hypothesis.offsets(best)
        is_beyond = (self.upper & (offsets[:, 0] > 0.0)) | (self.lower & (offsets[:, 0] < 0.0))
        return is_beyond | ~offsets.any(axis=1)

    def searched(self, problem: Problem, start: Array, task: Task, level: float = -np.inf) -> Array:
        free = free_fits(problem, task, start)
        statistic = ratios(free, free)
        if (rows := np.flatnonzero(~(self.upper & self._is_zero(free.x)))).size:
            free, start = take(free, rows), toy_fits.starts_of(start, rows)
            held = held_fits(problem, take(task, rows), start, free, self.hypothesis, level)
            zero = ratios(free, free)
            statistic[rows] = np.where(self._is_zero(free.x), zero, ratios(free, held))
        return statistic

    def local(self, problem: Problem, start: Array, task: Task, level: float = -np.inf) -> Array:
        """The held fit comes first, as it is least often stuck if it begins at ``start``."""
        tolerance = toy_fits.LOCAL_TOLERANCE * max(level, 1.0)
        held = local_fits(problem, self.hypothesis.imposed_on(task), start, tolerance=tolerance)
        start = np.where(np.isfinite(held.deviance)[:, None], held.x, start)
        free = local_fits(problem, task, start, tolerance=tolerance)
        rise = np.where(self._is_zero(free.x), 0.0, np.maximum(held.deviance - free.deviance, 0.0))
        return np.where(np.isfinite(free.deviance), rise, np.nan)

    def checked(self, problem: Problem, start: Array, task: Task, level: float | None) -> Array:
        """Searching the held fit can only lower the statistic, and the free fit only raise it."""
        descent, fixed = problem.local_descent, self.hypothesis.imposed_on(task)
        free = free_fits(problem, task, start, np.inf)
        held = fit_all(descent, fixed, start, free.x, spare=problem.start, low_enough=np.inf)
        is_searched = np.zeros((2, len(free.x)), bool)
        while True:
            statistic = np.where(self._is_zero(free.x), ratios(free, free), ratios(free, held))
            due = ~is_searched & (level is None or [statistic < level, statistic >= level])
            if not due.any():
                return statistic
            is_searched |= due
            before = free.deviance.copy()
            search(descent, task, free, wanted=due[0])
            search(descent, fixed, held, Effort(far_tail=free.deviance + FAR_TAIL), due[1])
            # Where one fit has found a lower minimum, the other may follow it there.
            for its_task, follower, leader, rows in (
                (fixed, held, free, np.flatnonzero(free.deviance < before)),
                (task, free, held, np.flatnonzero(held.deviance < free.deviance - LOWER)),
            ):
                if rows.size:
                    keep_lower(follower, rows, descent(take(its_task, rows), leader.x[rows]))


@dataclass(frozen=True)
class SaturatedRatio(TestStatistic):
    """The statistic of the goodness of fit, with the constant terms of fixed sources."""

    def label(self) -> str:
        return "the goodness of fit"

    def label_in_version_1(self) -> str:
        return "Deviance()"

    def searched(self, problem: Problem, start: Array, task: Task, level: float = -np.inf) -> Array:
        free = free_fits(problem, task, start, level)
        return np.where(free.converged, free.deviance, np.nan)

    def local(self, problem: Problem, start: Array, task: Task, level: float = -np.inf) -> Array:
        deviance = local_fits(problem, task, start).deviance
        return np.where(np.isfinite(deviance), deviance, np.nan)


@dataclass(frozen=True)
class FromLocalFits(ToyStatistic):
    """A test statistic without the search over minima, for the toys of a pool."""

    statistic: TestStatistic

    def label(self) -> str:
        return f"quick {self.statistic.label()}"

    def __call__(self, draw: Draw) -> Array:
        compute = partial(self.statistic.local, draw.problem, draw.generating.x)
        task = draw.task(from_normals=True)
        return toy_fits.once_for_equal_toys(compute, draw.problem, task)[:, None]
