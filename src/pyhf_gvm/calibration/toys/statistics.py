"""The test statistics of toys."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Protocol

import numpy as np

from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.fitting.allowed_region import allowed_points
from pyhf_gvm.fitting.batch import fit_all, keep_lower
from pyhf_gvm.fitting.descent import rough_fits
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.search import FAR_TAIL, Effort, search
from pyhf_gvm.fitting.search.many_starts import lowest_from_a_few_starts
from pyhf_gvm.fitting.task import Fits, Task
from pyhf_gvm.likelihood.constraints import Dataset
from pyhf_gvm.numerics.arrays import Array, put, take

_QUICK = 3e-3  # the tolerance of a quick fit, whose last step is still taken
_FAR_PULL = 30.0  # in σ. Beyond it a log term is so flat that a quick fit can stall on it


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

    def quickly(
        self, problem: Problem, generating: GeneratingValues, task: Task, level: float = -np.inf
    ) -> Array:
        """The same without the search over sources, and as far as the fastest minimiser gets."""

    def checked(
        self, problem: Problem, generating: GeneratingValues, task: Task, level: float
    ) -> Array:
        """The statistic, searched for only as far as it takes to tell its side of the level."""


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
    return once_for_equal_toys(statistic.of, problem, generating, task)[:, None]


def once_for_equal_toys(
    compute: Callable[[Problem, GeneratingValues, Task], Array],
    problem: Problem,
    generating: GeneratingValues,
    task: Task,
) -> Array:
    """With nothing but counts, many toys are the same."""
    if problem.live_sources.any():
        return compute(problem, generating, task)
    _, first, which = np.unique(task.data.observed, axis=0, return_index=True, return_inverse=True)
    return compute(problem, generating, take(task, first))[which.ravel()]


def free_fits(
    problem: Problem,
    task: Task,
    generating: GeneratingValues,
    low_enough: float = -np.inf,
) -> Fits:
    start = generating.x
    is_by_newton = not (problem.likelihood.kernel or problem.likelihood.response.is_large)
    if task.data.epsilon.any() and is_by_newton:
        start = _without_far_pulls(problem, task, start)
    return fit_all(problem.toy_descent, task, start, spare=problem.start, low_enough=low_enough)


def quick_fits(problem: Problem, task: Task, *starts: Array, tolerance: float = _QUICK) -> Fits:
    """The lowest end from the starts, converged or not. No result rests on these unchecked."""
    likelihood, every = problem.hurried_descent.likelihood, np.arange(len(task.lower))
    # Asked for by name, or for a model that only pyhf can evaluate, Minuit does these fits too.
    descent = partial(rough_fits, likelihood, tolerance=tolerance, patience=50)
    if problem.optimizer == "minuit":
        descent = partial(problem.toy_descent, persist=False)
    fits, *others = (descent(task, np.broadcast_to(start, task.lower.shape)) for start in starts)
    for other in others:
        lower = other.deviance < fits.deviance
        put(fits, every[lower], take(other, lower))
    if (rows := np.flatnonzero(np.isinf(fits.deviance))).size:
        own = take(task, rows)
        put(fits, rows, descent(own, allowed_points(likelihood, own, fits.x[rows])))
    # Without this a toy would keep the side of a parabola's vertex that it was drawn on, and so
    # many would be wrong that checks could not mend them.
    if problem.nonlinear.floating_in(task).curved.parameter.size:
        fits = lowest_from_a_few_starts(problem.hurried_descent, task, fits)
    _refit_far_pulls(problem, task, fits)
    return fits


def _refit_far_pulls(problem: Problem, task: Task, fits: Fits) -> None:
    constraints = problem.likelihood.constraints
    squares = constraints.squared_pulls(fits.x[:, constraints.index], task.data.aux)
    is_far = ((squares > _FAR_PULL**2) & (task.data.epsilon > 0.0)).any(axis=1)
    if (rows := np.flatnonzero(is_far)).size:
        far = take(task, rows)
        keep_lower(
            fits, rows, problem.toy_descent(far, _without_far_pulls(problem, far, fits.x[rows]))
        )


def _without_far_pulls(problem: Problem, task: Task, start: Array) -> Array:
    """The fit with Gaussian constraints. Where a term is concave, Newton's steps are short."""
    gaussian = task._replace(data=task.data.gaussian())
    return rough_fits(
        problem.likelihood, gaussian, np.broadcast_to(start, task.lower.shape), 1e-3
    ).x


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
        starts, lowest = (generating.of(rows).x, free.x[rows]), free.deviance[rows]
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
            held = held_fits(
                problem, take(task, rows), generating.of(rows), free, tested, values, level
            )
            statistic[rows] = ratios(free, held)
            if self.upper:
                statistic[rows] *= free.x[:, tested[0]] < values[0]
            if self.lower:
                statistic[rows[free.x[:, tested[0]] <= values[0]]] = 0.0
        return statistic

    def quickly(
        self, problem: Problem, generating: GeneratingValues, task: Task, level: float = -np.inf
    ) -> Array:
        """The held fit starts from the generating values, where it is least often stuck."""
        fixed = task.fixing(np.array(self.tested), np.array(self.values))
        tolerance = _QUICK * max(level, 1.0)
        held = quick_fits(problem, fixed, generating.x, tolerance=tolerance)
        start = np.where(np.isfinite(held.deviance)[:, None], held.x, generating.x)
        free = quick_fits(problem, task, start, tolerance=tolerance)
        statistic = np.where(
            self._is_zero(free.x), 0.0, np.maximum(held.deviance - free.deviance, 0.0)
        )
        return np.where(np.isfinite(free.deviance), statistic, np.nan)

    def _is_zero(self, fitted: Array) -> Array:
        offsets = fitted[:, self.tested] - self.values
        is_beyond = (self.upper & (offsets[:, 0] > 0.0)) | (self.lower & (offsets[:, 0] < 0.0))
        return is_beyond | ~offsets.any(axis=1)

    def checked(
        self, problem: Problem, generating: GeneratingValues, task: Task, level: float
    ) -> Array:
        """A search of the held fit can only lower it, and one of the free fit only raise it."""
        descent, fixed = (
            problem.hurried_descent,
            task.fixing(np.array(self.tested), np.array(self.values)),
        )
        free = free_fits(problem, task, generating, np.inf)
        held = fit_all(descent, fixed, generating.x, free.x, spare=problem.start, low_enough=np.inf)
        is_searched = np.zeros((2, len(free.x)), bool)
        while True:
            statistic = np.where(self._is_zero(free.x), ratios(free, free), ratios(free, held))
            due = ~is_searched & [statistic < level, statistic >= level]
            if not due.any():
                return statistic
            is_searched |= due
            before = free.deviance.copy()
            search(descent, task, free, wanted=due[0])
            search(descent, fixed, held, Effort(far_tail=free.deviance + FAR_TAIL), due[1])
            # Where one fit has found a lower minimum, the other may follow it there.
            for own, fits, other, rows in (
                (fixed, held, free, np.flatnonzero(free.deviance < before)),
                (task, free, held, np.flatnonzero(held.deviance < free.deviance - 1e-5)),
            ):
                if rows.size:
                    keep_lower(fits, rows, descent(take(own, rows), other.x[rows]))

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

    def quickly(
        self, problem: Problem, generating: GeneratingValues, task: Task, level: float = -np.inf
    ) -> Array:
        deviance = quick_fits(problem, task, generating.x).deviance
        return np.where(np.isfinite(deviance), deviance, np.nan)

    checked = of

    __call__ = _drawn_and_fitted
