"""Goodness of fit, against the saturated model."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyhf_gvm.calibration import doubts, even_parts, few_events
from pyhf_gvm.calibration.methods import BartlettCorrection
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.infer.run import Run, factor_fields
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.distributions import PValue
from pyhf_gvm.results import GoodnessOfFitResult


def degrees_of_freedom(problem: Problem, x: Array) -> int:
    """Observations less free parameters, counting only those of each that matter."""
    likelihood, constraints = problem.likelihood, problem.likelihood.constraints
    # A parameter still counts where the fit rests on a vertex, at which it has no slope.
    point = likelihood.response.expand(problem.nonlinear.beside(problem.task, x))
    free = np.setdiff1d(np.flatnonzero(problem.floating), constraints.index)
    columns = point.jacobian.columns(free)[0]
    # A factor of zero is differentiated as 1e-40.
    columns[np.abs(columns) < 1e-35] = 0.0
    used = likelihood.noise.informative(point.expected[0]) | columns.any(axis=1)
    columns = columns / np.sqrt(likelihood.noise.variance(point.expected[0]))[:, None]
    columns = columns[:, columns.any(axis=0)]
    unit = columns / np.linalg.norm(columns, axis=0)
    rank = np.linalg.matrix_rank(unit, tol=1e-8) if unit.size else 0
    # A fixed member of a group still measures the variance that the group shares.
    extra = problem.live_sources[constraints.source] & ~problem.floating[constraints.index]
    return int(used.sum() + extra.sum() - rank)


def _calibrate(run: Run, x: Array, statistic: float, ndof: int) -> dict[str, Any]:
    problem, method = run.problem, run.method
    probability, significance, factor = method.goodness_of_fit(problem, x, statistic, ndof)
    if method.by_toys and probability.error is None:
        run.note_bound("the p-value is an upper bound and the significance a lower one")
    if not method.by_toys:
        run.notices.low_count_error = few_events.error_of_the_goodness_of_fit(problem, x, ndof)
        if problem.likelihood.response.has_even_parts:
            expansion = method.expansion(problem, x)
            run.notices.even_parts.append(even_parts.shift_of_the_goodness_of_fit(expansion, ndof))
    if run.assessing:
        uncorrected = PValue.of_chi2(statistic, ndof, 2, None).significance.value
        run.doubt(doubts.of_a_large_correction(uncorrected - significance.value))
    return _fields(probability, significance) | factor_fields(factor)


def _fields(probability: tuple[Any, Any], significance: tuple[Any, Any]) -> dict[str, Any]:
    names = "p_value", "p_value_error", "significance", "significance_error"
    return dict(zip(names, (*probability, *significance), strict=True))


def goodness_of_fit(run: Run) -> GoodnessOfFitResult:
    """r* has no counterpart here, so under that method the analytic Bartlett factor is used."""
    problem = run.problem
    profile = Profile(problem)
    run.confirm(profile)
    best = profile.best
    run.inspect(best)
    statistic = max(best.deviance - problem.constant_terms(), 0.0)
    ndof = 0 if problem.stand_in else degrees_of_freedom(problem, best.x)
    if ndof > 0:
        fields = _calibrate(run, best.x, statistic, ndof)
    else:
        fields = _fields((None, None), (None, None)) | factor_fields(None)
        reason = (
            "There are as many free parameters as observations, so nothing is left to test and "
            "there is no p-value. To test one hypothesis, fix its parameters with --fix."
        )
        if problem.stand_in:
            reason = "All data are expected ones, which test nothing, so there is no p-value."
        run.notices.add("no-degrees-of-freedom", reason)
    return GoodnessOfFitResult(
        statistic=statistic,
        ndof=ndof,
        **fields,
        **run.common(
            BartlettCorrection.name if "the goodness of fit" in run.method.lacks else None
        ),
    )
