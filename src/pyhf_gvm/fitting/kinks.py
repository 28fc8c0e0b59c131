"""Minimise across the kinks of pyhf's interpolation codes 0, 1 and 2.

Between its kinks the likelihood is smooth. So each parameter is bounded by the kinks on either
side of it, and one that comes to rest on a kink is let across if it is downhill there too. If it
is not, the minimum lies on the kink.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyhf_gvm.fitting.task import Fits, Task
from pyhf_gvm.likelihood.core import Likelihood
from pyhf_gvm.numerics.arrays import Array, put, take

_MOST_ROUNDS = 100
_NO_JUMP = 1e-9  # in the deviance
_FLAT = 1e-6  # a slope that is not worth following


def across_kinks(
    minimise: Callable[[Task, Array], Fits], likelihood: Likelihood, task: Task, start: Array
) -> Fits:
    """``minimise`` finds a local minimum of a smooth likelihood within bounds."""
    if not likelihood.response.kinks.size:
        return minimise(task, start)
    fits = Fits(task.clip(start), np.full(len(start), np.inf), np.zeros(len(start), bool))
    rows, x = np.arange(len(start)), fits.x.copy()
    for _ in range(_MOST_ROUNDS):
        whole = take(task, rows)
        found = minimise(_between_kinks(likelihood, whole, x), x)
        put(fits, rows, found)
        x = _let_across(likelihood, whole, found)
        crossed = (x != found.x).any(axis=1)
        rows, x = rows[crossed], x[crossed]
        if not rows.size:
            break
    fits.converged[rows] = False
    return fits


def _between_kinks(likelihood: Likelihood, task: Task, x: Array) -> Task:
    lower, upper, interpolated = task.lower, task.upper, likelihood.response.interpolated
    for before, after in likelihood.response.kinks:
        lower = np.where(
            interpolated & (x > before), np.maximum(lower, np.minimum(after, x)), lower
        )
        upper = np.where(interpolated & (x <= before), np.minimum(upper, before), upper)
    return Task(task.data, lower, upper)


def _let_across(likelihood: Likelihood, task: Task, fits: Fits) -> Array:
    """The points, with each parameter that gains by it moved to the other side of its kink."""
    other_side = fits.x.copy()
    for before, after in likelihood.response.kinks:
        other_side[fits.x == before], other_side[fits.x == after] = after, before
    resting = likelihood.response.interpolated & (task.clip(other_side) != fits.x)
    row, parameter = np.nonzero(resting & np.isfinite(fits.deviance)[:, None])
    x = fits.x.copy()
    if not row.size:
        return x
    moved, entry, data = x[row], (np.arange(len(row)), parameter), take(task.data, row)
    moved[entry] = other_side[row, parameter]
    jump = likelihood.deviance(moved, data) - fits.deviance[row]
    slope = likelihood.gradient(moved, data)[entry] * np.sign(moved[entry] - x[row, parameter])
    crossing = (np.abs(jump) <= _NO_JUMP) & (slope < -_FLAT)
    # Two jumps downwards need not add up, so each row takes only its largest.
    order = np.argsort(jump, kind="stable")
    largest = order[np.unique(row[order], return_index=True)[1]]
    crossing[largest] |= jump[largest] < -_NO_JUMP
    x[row[crossing], parameter[crossing]] = moved[entry][crossing]
    return x
