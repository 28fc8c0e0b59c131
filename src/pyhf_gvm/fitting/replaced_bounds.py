"""Keep the bounds of the parameters that quantities have replaced, which no minimiser sees.

A fit that takes such a parameter past its bound is made again in other parameters. A quantity that
floats gives its place back. If all are held, the parameter stays on its bound, and the quantities
are solved for another. That is the method of active sets.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyhf_gvm.fitting.task import Fits, Task
from pyhf_gvm.likelihood.core import Likelihood
from pyhf_gvm.likelihood.replacement import Replacement
from pyhf_gvm.numerics.arrays import Array, put, take

Minimiser = Callable[[Likelihood, Task, Array], Fits]

ON_A_BOUND = 1e-9  # in σ: solving for a parameter that rests on its bound leaves this much rounding


def within_replaced_bounds(
    likelihood: Likelihood, task: Task, fits: Fits, minimiser: Minimiser
) -> Fits:
    """The fits, with those replaced that took a replaced parameter past its bounds."""
    if (replacement := likelihood.response.replacement) is None:
        return fits
    pivots, x = replacement.pivots, replacement.in_the_model(fits.x)
    inside = np.clip(x[:, pivots], *replacement.bounds[:, pivots])
    excess = np.nan_to_num(np.abs(x[:, pivots] - inside) / replacement.widths[pivots])
    rows = np.flatnonzero((excess.max(axis=1) > ON_A_BOUND) & np.isfinite(fits.deviance))
    if not rows.size:
        return fits
    x[:, pivots], lower, upper = inside, task.lower.copy(), task.upper.copy()
    held = (lower == upper)[:, pivots]
    lower[:, pivots], upper[:, pivots] = replacement.bounds[:, pivots]
    stopped = rows[held[rows].all(axis=1)]
    worst = stopped, pivots[excess[stopped].argmax(axis=1)]
    lower[worst] = upper[worst] = x[worst]
    of_the_model = Task(task.data, lower, upper)
    kinds = np.column_stack([held, (lower < upper)[:, replacement.quantities.inputs]])
    for kind in np.unique(kinds[rows], axis=0):
        alike = rows[(kinds[rows] == kind).all(axis=1)]
        tasks = take(task, alike), take(of_the_model, alike)
        put(fits, alike, _again(likelihood, replacement, *tasks, x[alike], minimiser))
    return fits


def _again(
    likelihood: Likelihood,
    replacement: Replacement,
    task: Task,
    of_the_model: Task,
    x: Array,
    minimiser: Minimiser,
) -> Fits:
    """For rows that hold the same quantities. ``x`` and ``of_the_model`` have no quantities."""
    pivots, (data, lower, upper) = replacement.pivots, of_the_model
    held = (task.lower == task.upper)[0, pivots]
    floating = (lower < upper)[0] & np.isin(np.arange(x.shape[1]), replacement.quantities.inputs)
    response = replacement.response_for(held, floating)
    if response is None:
        y = task.clip(replacement.with_quantities(x))
        return Fits(y, np.full(len(x), np.inf), np.zeros(len(x), bool))
    if other := response.replacement:
        lower[:, other.pivots] = upper[:, other.pivots] = task.lower[:, pivots[held]]
    changed = Task(data, lower, upper)
    fits = minimiser(
        replace(likelihood, response=response).for_one_problem(), changed, changed.clip(x)
    )
    y = replacement.with_quantities(other.in_the_model(fits.x) if other else fits.x)
    y[:, pivots[held]] = task.lower[:, pivots[held]]
    # A ratio does not exist where its denominator rests on zero.
    exists = np.asarray(np.isfinite(y).all(axis=1))
    fits = Fits(task.clip(np.nan_to_num(y)), fits.deviance, fits.converged & exists)
    # A quantity that has passed bounds of its own in turn is held on them.
    is_past = (fits.x != y) & exists[:, None]
    if (rows := np.flatnonzero(is_past[:, pivots].any(axis=1))).size:
        on_bounds = Task(data, *(np.where(is_past, fits.x, bound) for bound in task[1:]))
        put(fits, rows, minimiser(likelihood, take(on_bounds, rows), fits.x[rows]))
    return fits
