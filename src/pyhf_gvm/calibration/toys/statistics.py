"""The test statistics of toys."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.fitting.batch import fit_all
from pyhf_gvm.fitting.descent import rough_fits
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.search import FAR_TAIL
from pyhf_gvm.fitting.task import Fits, Task
from pyhf_gvm.likelihood.constraints import Dataset
from pyhf_gvm.numerics.arrays import Array, put, take


class ToyStatistic(Protocol):
    """What is computed on each toy."""

    def __call__(
        self,
        problem: Problem,
        generating: GeneratingValues,
        seed: np.random.SeedSequence,
        count: int,
    ) -> Array:
        """Draw ``count`` toys and return one row for each, of NaN if its fit failed."""

    @property
    def cost(self) -> int:
        """How many plain toys one row is worth."""

    @property
    def label(self) -> str:
        """Identifies it in checkpoints, so it never changes and holds no fitted number."""

    @property
    def label_in_version_1(self) -> str:
        """The same for the first format of checkpoints; empty if that did not have it."""


class PlainStatistic(ToyStatistic, Protocol):
    """One number for each toy, which depends on its data alone."""

    def of(
        self, problem: Problem, generating: GeneratingValues, task: Task, level: float = -np.inf
    ) -> Array:
        """NaN where a fit failed. A value that is known to be below ``level`` may be rough."""


def task_for(problem: Problem, data: Dataset) -> Task:
    return take(problem.task, np.zeros(len(data.observed), int))._replace(data=data)


def toy_tasks(
    problem: Problem, generating: GeneratingValues, seed: np.random.SeedSequence, count: int
) -> Task:
    return task_for(problem, generating.toys(problem, count, seed))


def _drawn_and_fitted(
    statistic: PlainStatistic,
    problem: Problem,
    generating: GeneratingValues,
    seed: np.random.SeedSequence,
    count: int,
) -> Array:
    task = toy_tasks(problem, generating, seed, count)
    if problem.live_sources.any():
        return statistic.of(problem, generating, task)[:, None]
    # With nothing but counts, many toys are the same.
    _, first, which = np.unique(task.data.observed, axis=0, return_index=True, return_inverse=True)
    return statistic.of(problem, generating, take(task, first))[which.ravel(), None]


def free_fits(
    problem: Problem, task: Task, generating: GeneratingValues, low_enough: float = -np.inf
) -> Fits:
    start, likelihood = generating.x, problem.likelihood
    if task.data.epsilon.any() and not likelihood.kernel:
        # A toy's pulls can lie where a term is concave, and there Newton's steps are short.
        gaussian = task._replace(data=task.data.gaussian())
        start = rough_fits(likelihood, gaussian, np.repeat(start, len(task.lower), axis=0), 1e-3).x
    return fit_all(problem.toy_descent, task, start, spare=problem.start, low_enough=low_enough)


def held_fits(
    problem: Problem,
    task: Task,
    generating: GeneratingValues,
    free: Fits,
    tested: Array,
    values: Array,
    level: float = -np.inf,
) -> Fits:
    """Fits with ``tested`` fixed. Where one lies below its free fit, that is redone in place.

    Each starts from the free fit and from the generating values. From the free fit alone, a rare
    toy stays in a high minimum, and its false statistic puts a floor under every p-value.
    """
    descent, held = problem.toy_descent, Fits(*(field.copy() for field in free))
    rows = np.flatnonzero((free.x[:, tested] != values).any(axis=1) & free.converged)
    if rows.size:
        fixed = take(task, rows).fixing(tested, values)
        starts, lowest = (generating.x, free.x[rows]), free.deviance[rows]
        limits = {"low_enough": lowest + level, "far_tail": lowest + FAR_TAIL}
        put(held, rows, fit_all(descent, fixed, *starts, spare=problem.start, **limits))
    rows = np.flatnonzero(held.converged & (held.deviance < free.deviance - 1e-5))
    if rows.size:
        put(free, rows, fit_all(descent, take(task, rows), held.x[rows], spare=problem.start))
    return held


def ratios(free: Fits, held: Fits) -> Array:
    """w of each toy, infinite if the hypothesis is impossible, or NaN if a fit failed."""
    statistic = np.maximum(held.deviance - free.deviance, 0.0)
    settled = held.converged | np.isinf(held.deviance)
    return np.where(free.converged & settled, statistic, np.nan)


@dataclass(frozen=True)
class LikelihoodRatio:
    """The profile likelihood ratio. With ``upper`` it is zero where the fit exceeds the value.

    With ``lower`` it is zero where the fit falls short of it.
    """

    tested: tuple[int, ...]
    values: tuple[float, ...]
    upper: bool = False
    lower: bool = False
    cost: ClassVar[int] = 1

    @property
    def label(self) -> str:
        if self.upper or self.lower:
            return f"{'lower ' * self.lower}q of {self.tested} at {self.values[0]:.13g}"
        # These values are among the generating ones. Zero is set apart, as the data can tie there.
        return f"w of {self.tested} at {'the generating values' if any(self.values) else 0}"

    @property
    def label_in_version_1(self) -> str:
        if self.lower:
            return ""
        return f"Ratio({self.tested}, {[f'{value:.13g}' for value in self.values]}, {self.upper})"

    def of(
        self, problem: Problem, generating: GeneratingValues, task: Task, level: float = -np.inf
    ) -> Array:
        tested, values = np.array(self.tested), np.array(self.values)
        free = free_fits(problem, task, generating)
        statistic = np.where(free.converged, 0.0, np.nan)
        rows = np.flatnonzero((free.x[:, tested[0]] < values[0]) | (not self.upper))
        if rows.size:
            free = take(free, rows)
            held = held_fits(problem, take(task, rows), generating, free, tested, values, level)
            statistic[rows] = ratios(free, held)
            if self.upper:
                statistic[rows] *= free.x[:, tested[0]] < values[0]
            if self.lower:
                statistic[rows[free.x[:, tested[0]] <= values[0]]] = 0.0
        return statistic

    __call__ = _drawn_and_fitted


@dataclass(frozen=True)
class SaturatedRatio:
    """The statistic of the goodness of fit, with the constant terms of fixed sources."""

    cost: ClassVar[int] = 1
    label: ClassVar[str] = "the goodness of fit"
    label_in_version_1: ClassVar[str] = "Deviance()"

    def of(
        self, problem: Problem, generating: GeneratingValues, task: Task, level: float = -np.inf
    ) -> Array:
        free = free_fits(problem, task, generating, level)
        return np.where(free.converged, free.deviance, np.nan)

    __call__ = _drawn_and_fitted
