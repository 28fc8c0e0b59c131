"""The fits of a batch of toys: searched for their lowest minima, or only local.

A ``start`` is the point that the toys were drawn from: one row, or one for each toy.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from pyhf_gvm.fitting.allowed_region import allowed_points
from pyhf_gvm.fitting.batch import fit_all, keep_lower
from pyhf_gvm.fitting.descent import rough_fits
from pyhf_gvm.fitting.hypothesis import Hypothesis
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.search import FAR_TAIL
from pyhf_gvm.fitting.search.many_starts import lowest_from_a_few_starts
from pyhf_gvm.fitting.search.rounds import LOWER
from pyhf_gvm.fitting.task import Fits, Task
from pyhf_gvm.likelihood.constraints import Dataset
from pyhf_gvm.numerics.arrays import Array, put, take

# The gain in the deviance at which a local fit stops. Its last step is still taken, so it ends
# much nearer than this to its minimum.
LOCAL_TOLERANCE = 3e-3
_FAR_PULL = 30.0  # in σ. Beyond it a log term is so flat that a local fit can stall on it


def task_for(problem: Problem, toys: Dataset) -> Task:
    return take(problem.task, np.zeros(len(toys.observed), int))._replace(data=toys)


def starts_of(start: Array, rows: Array) -> Array:
    return start if len(start) == 1 else start[rows]


def once_for_equal_toys(compute: Callable[[Task], Array], problem: Problem, task: Task) -> Array:
    """If a model has nothing but counts, many toys are the same, and only one of them is fitted."""
    if problem.live_sources.any():
        return compute(task)
    _, first, which = np.unique(task.data.observed, axis=0, return_index=True, return_inverse=True)
    return compute(take(task, first))[which.ravel()]


def free_fits(problem: Problem, task: Task, start: Array, low_enough: float = -np.inf) -> Fits:
    """Fit each toy, and search on from a deviance that is not ``low_enough``."""
    is_by_newton = not (problem.likelihood.kernel or problem.likelihood.response.is_large)
    if task.data.epsilon.any() and is_by_newton:
        start = _without_far_pulls(problem, task, start)
    return fit_all(problem.toy_descent, task, start, spare=problem.start, low_enough=low_enough)


def held_fits(
    problem: Problem,
    task: Task,
    start: Array,
    free: Fits,
    hypothesis: Hypothesis,
    level: float = -np.inf,
) -> Fits:
    """Fit each toy under the hypothesis. A free fit that lies above that is redone in place.

    Each fit starts from the free fit and from ``start``. From the free fit alone, a rare toy stays
    in a high minimum, and its false statistic puts a floor under every p-value. There is no search
    for a toy whose statistic is below ``level`` already.
    """
    descent, held = problem.toy_descent, Fits(*(field.copy() for field in free))
    rows = np.flatnonzero(hypothesis.offsets(free.x).any(axis=1) & free.converged)
    if rows.size:
        fixed = hypothesis.imposed_on(take(task, rows))
        starts, lowest = (starts_of(start, rows), free.x[rows]), free.deviance[rows]
        limits = {"low_enough": lowest + level, "far_tail": lowest + FAR_TAIL}
        put(held, rows, fit_all(descent, fixed, *starts, spare=problem.start, **limits))
    rows = np.flatnonzero(held.converged & (held.deviance < free.deviance - LOWER))
    if rows.size:
        put(free, rows, fit_all(descent, take(task, rows), held.x[rows], spare=problem.start))
    return held


def ratios(free: Fits, held: Fits) -> Array:
    """w of each toy: infinite if the hypothesis is impossible, and NaN if a fit failed."""
    statistic = np.maximum(held.deviance - free.deviance, 0.0)
    settled = held.converged | np.isinf(held.deviance)
    return np.where(free.converged & settled, statistic, np.nan)


def local_fits(
    problem: Problem, task: Task, *starts: Array, tolerance: float = LOCAL_TOLERANCE
) -> Fits:
    """The lowest end from the starts, with no search over sources, and converged or not.

    No result rests on these fits without spot checks.
    """
    likelihood, every = problem.local_descent.likelihood, np.arange(len(task.lower))
    descent = partial(rough_fits, likelihood, tolerance=tolerance, patience=50)
    # Asked for by name, or for a model that only pyhf can evaluate, Minuit does these fits too.
    if problem.optimizer == "minuit":
        descent = partial(problem.toy_descent, persist=False)
    fits, *others = (descent(task, np.broadcast_to(start, task.lower.shape)) for start in starts)
    for other in others:
        lower = other.deviance < fits.deviance
        put(fits, every[lower], take(other, lower))
    if (rows := np.flatnonzero(np.isinf(fits.deviance))).size:
        impossible = take(task, rows)
        put(fits, rows, descent(impossible, allowed_points(likelihood, impossible, fits.x[rows])))
    # Without this a toy would keep the side of a parabola's vertex that it was drawn on, and so
    # many would be wrong that checks could not mend them.
    if problem.nonlinear.floating_in(task).curved.parameter.size:
        fits = lowest_from_a_few_starts(problem.local_descent, task, fits)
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
