"""Many similar fits at once, as for toys: each searched for its lowest minimum."""

from __future__ import annotations

import numpy as np

from pyhf_gvm.fitting.descent import Descent
from pyhf_gvm.fitting.search import Effort, search
from pyhf_gvm.fitting.task import Fits, Task
from pyhf_gvm.numerics.arrays import Array, put, take

_SAME = 1e-3  # in the deviance


def fit_all(
    descent: Descent,
    task: Task,
    *starts: Array,
    spare: Array,
    low_enough: Array | float = -np.inf,
    far_tail: Array | float = np.inf,
) -> Fits:
    """Fit every row from each of the ``starts``, and search from the lowest.

    A start is one point, or one for each row. Rows that fail are tried again from ``spare``.
    There is no search from a deviance that is ``low_enough``, and it is cut short while one stays
    above ``far_tail``.
    """
    every = np.arange(len(task.lower))
    first, *others = (np.broadcast_to(start, task.lower.shape) for start in starts)
    fits = descent(task, first)
    for start in others:
        keep_lower(fits, every, descent(task, start))
    failed = np.flatnonzero(~fits.converged)
    if failed.size:
        keep_lower(fits, failed, descent(take(task, failed), np.repeat(spare, len(failed), axis=0)))
    search(descent, task, fits, Effort(far_tail=far_tail), fits.deviance > low_enough)
    return fits


def keep_lower(fits: Fits, rows: Array, others: Fits) -> None:
    """Between two that are as low, one that converged wins. A lower point disproves a minimum."""
    lead = _SAME * (1.0 * others.converged - fits.converged[rows])
    better = others.deviance < fits.deviance[rows] + lead
    put(fits, rows[better], take(others, better))
