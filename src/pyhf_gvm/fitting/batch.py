"""Many similar fits at once, as for toys: each searched for its lowest minimum."""

from __future__ import annotations

import numpy as np

from pyhf_gvm.fitting.descent import Descent
from pyhf_gvm.fitting.newton import newton
from pyhf_gvm.fitting.search import search
from pyhf_gvm.fitting.task import Fits, Task
from pyhf_gvm.numerics.arrays import Array, put, take


def fit_all(descent: Descent, task: Task, start: Array, spare: Array) -> Fits:
    """Fit every row. One that fails from its ``start`` is tried again from the point ``spare``."""
    fits = descent(task, start)
    failed = np.flatnonzero(~fits.converged)
    if failed.size:
        again = descent(take(task, failed), np.repeat(spare, len(failed), axis=0))
        good = again.converged & (again.deviance <= fits.deviance[failed] + 1e-3)
        put(fits, failed[good], take(again, good))
    search(descent, task, fits)
    return fits


def gaussian_start(descent: Descent, task: Task, x: Array) -> Array:
    """Rough fits with Gaussian constraints, from ``x``: no source is far out there by accident."""
    start = np.repeat(x, len(task.lower), axis=0)
    if not task.data.epsilon.any():
        return start
    gaussian = task._replace(data=task.data.gaussian())
    return newton(descent.likelihood, gaussian, start, np.inf).x
