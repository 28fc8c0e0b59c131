"""iminuit's MIGRAD on the same likelihood and gradient."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pyhf_gvm.fitting.task import Fits, Task
from pyhf_gvm.likelihood.core import Likelihood
from pyhf_gvm.numerics.arrays import Array, join, take

if TYPE_CHECKING:
    from iminuit import Minuit

# Minuit maps a two-sided range through a sine, which cannot resolve one wider than this.
_WIDEST = 1e6
# Stands in for an infinite deviance, on which Minuit's line search would fail.
_WALL = 1e6
# iminuit follows a failed MIGRAD with a simplex search. With many more parameters than this it can
# take minutes and gigabytes, as every call leaves a vector in memory for good (seen in 2.33).
_MOST_FOR_A_SIMPLEX, _RETRIES = 30, 4


def migrad(likelihood: Likelihood, task: Task, start: Array) -> Fits:
    """Minimise each row in turn."""
    return join([_one(likelihood, take(task, [row]), start[[row]]) for row in range(len(start))])


def _one(likelihood: Likelihood, task: Task, start: Array) -> Fits:
    from iminuit import Minuit  # most runs never need it, and it is slow to import

    x = task.clip(start)
    first = likelihood.deviance(x, task.data)
    free = np.flatnonzero(task.lower[0] < task.upper[0])
    if not free.size or np.isinf(first[0]):
        return Fits(x, first, np.isfinite(first))

    def point(values: Array) -> Array:
        x[0, free] = values
        return task.clip(x)

    def deviance(values: Array) -> float:
        return float(min(likelihood.deviance(point(values), task.data)[0], first[0] + _WALL))

    def gradient(values: Array) -> Array:
        return np.nan_to_num(likelihood.gradient(point(values), task.data)[0, free])

    minuit = Minuit(deviance, x[0, free].copy(), grad=gradient)
    lower, upper = task.lower[0, free], task.upper[0, free]
    minuit.limits = np.column_stack(
        [np.where(lower < -_WIDEST, -np.inf, lower), np.where(upper > _WIDEST, np.inf, upper)]
    )
    curvature = likelihood.information(x, task.data.variance).diagonal()[0, free]
    minuit.errors = np.where(curvature > 1e-70, curvature, 1.0) ** -0.5
    minuit.errordef, minuit.tol, minuit.strategy = 1.0, 1e-3, 1
    # At level 0 Minuit still prints its errors among our results. The level is one for all fits.
    users_level, minuit.print_level = minuit.print_level, -1
    try:
        _run(minuit)
    finally:
        minuit.print_level = users_level
    end = point(np.array(minuit.values))
    value = likelihood.deviance(end, task.data)
    return Fits(end, value, np.isfinite(value) & minuit.valid)


def _run(minuit: Minuit) -> None:
    # Five times Minuit's own limit. On a kink it would go on for ever.
    calls = min(1000 + 500 * minuit.npar + 25 * minuit.npar**2, 200_000)
    if minuit.npar <= _MOST_FOR_A_SIMPLEX:
        minuit.migrad(calls)
        return
    for _ in range(1 + _RETRIES):
        end = minuit.migrad(calls, iterate=1).fmin
        if end is None or end.is_valid or end.has_reached_call_limit:
            return
        minuit.strategy = 2
