"""One ε for several sources, fitted to the data, as Cowan 2019, Sec. 8 suggests.

With the constants of that paper's App. B the likelihood grows without limit as ε → 0. So it is
normalised as a Student-t density, which tends to the Gaussian one.
"""

from __future__ import annotations

from functools import cache
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from pyhf_gvm.calibration.methods import Method
from pyhf_gvm.documents.values import LARGEST_EPSILON
from pyhf_gvm.errors import InputError, listing
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.infer.run import Run
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.distributions import chi2_quantile
from pyhf_gvm.results import CommonEpsilonResult


def fit_epsilon(run: Run, chosen: Array, cl: float) -> CommonEpsilonResult:
    """``chosen`` marks the sources; the others keep their own ε."""
    problem, constraints = run.problem, run.problem.likelihood.constraints
    large = [constraints.names[s] for s in np.flatnonzero(chosen & (constraints.size > 2))]
    if large:
        raise InputError(
            f"No common epsilon can be fitted to {listing(large)}: where more than two parameters "
            "share a variance, the likelihood rises with epsilon whatever the data. Choose other "
            "sources, or give these independent variances."
        )

    def with_epsilon(value: float) -> Problem:
        return problem.with_data(
            problem.data._replace(epsilon=np.where(chosen, value, problem.data.epsilon))
        )

    @cache
    def twice_nll(value: float) -> float:
        trial = with_epsilon(value)
        return Profile(trial).best.deviance + trial.likelihood.saturated(trial.data)

    grid = np.linspace(0.0, LARGEST_EPSILON, 41).tolist()
    lowest = min(grid, key=twice_nll)
    around = max(lowest - grid[1], 0.0), min(lowest + grid[1], LARGEST_EPSILON)
    refined = float(minimize_scalar(twice_nll, bounds=around, options={"xatol": 1e-7}).x)
    best = refined if twice_nll(refined) < twice_nll(lowest) - 1e-9 else lowest

    def excess(value: float) -> float:
        return twice_nll(value) - twice_nll(best) - chi2_quantile(cl)

    points = sorted({*grid, best})
    ends = [brentq(excess, a, b) for a, b in pairwise(points) if (excess(a) < 0) != (excess(b) < 0)]
    ends = sorted([*ends, *(end for end in (0.0, LARGEST_EPSILON) if excess(end) < 0.0)])
    if ends[-1] == LARGEST_EPSILON:
        run.notices.add(
            "at-bound",
            "The interval of the common epsilon reaches 2, the end of its range: these data say "
            "little about it. Choose epsilon from how the errors were estimated.",
        )
    common = run.common(method=Method.name)
    common["epsilon"] = with_epsilon(best).epsilon
    return CommonEpsilonResult(
        best_fit=best,
        intervals=tuple(zip(ends[::2], ends[1::2], strict=True)),
        cl=cl,
        sources=tuple(constraints.names[source] for source in np.flatnonzero(chosen)),
        **common,
    )
