"""The compiled minimiser: Gauss-Newton steps in the space of the bins, corrected by L-BFGS.

src/kernel/minimiser.hpp describes it.
"""

from __future__ import annotations

from pyhf_gvm.fitting.task import Fits, Task
from pyhf_gvm.likelihood.core import Likelihood
from pyhf_gvm.numerics.arrays import Array


def quasi_newton(
    likelihood: Likelihood, task: Task, start: Array, tolerance: float, past_saddles: bool = False
) -> Fits:
    """Descend until a step promises less than ``tolerance``.

    ``past_saddles`` is for data with symmetries, such as u = 0. Random data have none.
    """
    return Fits(*likelihood.kernel.minimise(start, *task, tolerance, past_saddles))
