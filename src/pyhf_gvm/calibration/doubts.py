"""Reasons not to trust an analytic answer to 0.1σ. The rules are ours.

scripts/auto_table.py tests them against toys. Each function returns plain sentences, or none.
"""

from __future__ import annotations

import numpy as np

from pyhf_gvm.calibration import rstar
from pyhf_gvm.calibration.bartlett import Bartlett
from pyhf_gvm.errors import FitError
from pyhf_gvm.fitting.hypothesis import FittedHypothesis
from pyhf_gvm.fitting.nonlinear import turns_round
from pyhf_gvm.fitting.notices import Notices, telling_apart
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Point, Profile
from pyhf_gvm.numerics.arrays import Array

# In σ, for each estimate of the error. It leaves room below 0.1 for what the estimates miss.
LARGEST_ERROR = 0.06
# The error on the POI's error up to which our asymptotic CLs is that good: observed, and bands.
_LARGEST_EPSILON, _LARGEST_EPSILON_FOR_BANDS = 0.12, 0.06
_REACH_OF_A_TOY = 3.0  # in σ from its generating value; one in 700 goes further to a given side
_VALUES_FOR_A_TURN = 25  # over that reach, a quarter of a σ apart

# The warnings that are reasons in themselves.
OF_WARNINGS = {
    "outside-expansion": "a pull is outside the range of the expansion in epsilon",
    "one-sided": "one-sided systematics bias the formulas (see 'inspect' and --symmetrise)",
    "no-limit": "the asymptotic formulas find no end",
}


def of_warnings(notices: Notices) -> list[str]:
    reasons = [OF_WARNINGS[notice.code] for notice in notices.all() if notice.code in OF_WARNINGS]
    reasons += ["the result rests on few events"] * (notices.low_count_error > LARGEST_ERROR)
    return reasons + ["a fit ends on a bound"] * notices.has_a_nuisance_on_a_bound


def _distance_to_rstar(test: FittedHypothesis) -> float:
    """The distance from the Bartlett-corrected root. It is infinite where r* does not exist."""
    if abs(root := test.signed_root) < rstar.NEAR_BEST_FIT:
        return 0.0
    if not np.isfinite(root) or not np.isfinite(shift := rstar.adjustment(test)):
        return np.inf
    factor = Bartlett(test.problem, test.held).factor(test.hypothesis.tested)
    return float(abs(root + shift - root / np.sqrt(factor)))


def distance_to_rstar(profile: Profile, values: list[float]) -> float:
    """r* and the Bartlett correction err differently, so their distance estimates the error.

    Two errors can cancel in it by accident, so the largest is taken: over the values, and with and
    without ε. The tested parameter has no bounds here, as r* needs a best fit inside them.
    """
    index = int(profile.tested[0])
    free = profile.problem.with_bounds(index, -np.inf, np.inf)
    datasets = [free.data, free.data.gaussian()] if free.epsilon else [free.data]
    try:
        profiles = [Profile(free.with_data(data, profile.best.x), [index]) for data in datasets]
        return max(_distance_to_rstar(p.fitted(p.hypothesis(v))) for p in profiles for v in values)
    except FitError:
        return np.inf


def of_rstar(distance: float) -> list[str]:
    if np.isinf(distance):
        return ["r*, with which the formulas are checked, does not exist"]
    return [f"r* differs by up to {distance:.2f} sigma"] if distance > LARGEST_ERROR else []


def of_asymptotic_cls(effective_epsilon: float, bands: bool) -> list[str]:
    largest = _LARGEST_EPSILON_FOR_BANDS if bands else _LARGEST_EPSILON
    if effective_epsilon <= largest:
        return []
    which = "the bands of the asymptotic CLs" if bands else "the asymptotic CLs"
    return [f"the error on the signal's error is {effective_epsilon:.2f}, too large for {which}"]


def of_a_bound(problem: Problem, index: int, best: Array, end: float, sigmas: float) -> list[str]:
    """Wilks' theorem fails at an end from which the fit of a toy could reach a bound."""
    reach = (sigmas + 0.5) * abs(end - best[0, index]) / sigmas
    near = np.abs(np.array(problem.bounds(index)) - end).min() <= reach
    return [f"the interval comes near a bound of '{problem.names[index]}'"] if near else []


def of_turning_yields(problem: Problem, point: Point) -> list[str]:
    """Wilks' theorem fails where a toy's fit could reach a vertex, or the minimum beyond it."""
    nonlinear, likelihood = problem.nonlinear, problem.likelihood
    if not nonlinear.parameter.size or np.isinf(point.deviance):
        return []
    names = [telling_apart(problem, point.x, other.x) for other in point.others]
    names = [name for name in names if name in np.array(problem.names)[nonlinear.parameter]]
    expansion, curved = Bartlett(problem, point.x), nonlinear.curved
    for index, span in zip(curved.parameter.tolist(), curved.span.tolist(), strict=True):
        reach = min(_REACH_OF_A_TOY * expansion.resolution(index), span)
        values = point.x[0, index] + reach * np.linspace(-1.0, 1.0, _VALUES_FOR_A_TURN)
        if turns_round(likelihood, problem.task, point.x, index, values):
            names.append(problem.names[index])
    return [turning_in(name) for name in names]


def turning_in(name: str) -> str:
    return f"the yields turn round in '{name}'"


def of_a_large_correction(sigmas: float) -> list[str]:
    """Without r*, what a correction misses is taken to be a third of its size."""
    large = abs(sigmas) / 3.0 > LARGEST_ERROR
    return [f"the Bartlett correction is as large as {abs(sigmas):.2f} sigma"] if large else []
