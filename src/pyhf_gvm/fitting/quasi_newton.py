"""The compiled minimiser: Gauss-Newton steps in the space of the bins, corrected by L-BFGS.

src/kernel/minimiser.hpp describes it.
"""

from __future__ import annotations

import numpy as np

from pyhf_gvm.fitting.task import Fits, Task
from pyhf_gvm.likelihood.core import Likelihood
from pyhf_gvm.numerics.arrays import Array, put, take


def quasi_newton(
    likelihood: Likelihood, task: Task, start: Array, tolerance: float, past_saddles: bool = False
) -> Fits:
    """Descend until a step promises less than ``tolerance``.

    ``past_saddles`` is for data with symmetries, such as u = 0. Random data have none.
    """
    return Fits(*likelihood.kernel.minimise(start, *task, tolerance, past_saddles))


def guided(likelihood: Likelihood, task: Task, start: Array, tolerance: float) -> Fits:
    """To the minima of the simplified model, with the true deviance there."""
    x, guessed, converged = likelihood.guide.minimise(start, *task, tolerance, False)
    fits = Fits(x, likelihood.deviance(x, task.data), converged)
    # A minimum on the edge of the possible may lie just beyond the true edge.
    if (rows := np.flatnonzero(np.isinf(fits.deviance) & (guessed < np.inf))).size:
        put(fits, rows, quasi_newton(likelihood, take(task, rows), start[rows], tolerance))
    return fits
