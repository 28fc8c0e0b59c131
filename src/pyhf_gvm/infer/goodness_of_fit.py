"""Goodness of fit, against the saturated model."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyhf_gvm.calibration import doubts, few_events
from pyhf_gvm.calibration.bartlett import Bartlett
from pyhf_gvm.calibration.distributions import log_chi2_tail, sigmas_of, two_sided_sigmas
from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.calibration.run import Run, propagated
from pyhf_gvm.calibration.toys import sparing, tail_estimates
from pyhf_gvm.calibration.toys.statistics import SaturatedRatio
from pyhf_gvm.calibration.toys.tail_estimates import Estimate
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.results import GoodnessOfFitResult


def constant_terms(problem: Problem) -> float:
    """The terms of fixed sources, which the saturated model has too."""
    terms = problem.likelihood.constraints.terms(problem.start, problem.data)[0]
    return float(terms[~problem.live_sources].sum())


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
    problem = run.problem
    if run.method in ("toybased", "bartlett-mc"):
        generating, constant = GeneratingValues.at(problem, x, []), constant_terms(problem)
        toys = sparing.ensemble(run.toys, problem, generating, SaturatedRatio(), "goodness")
    if run.method == "toybased":
        tail = toys.tail(statistic + constant, sides=2)
        if tail.error is None:
            run.note_bound("the p-value is an upper bound and the significance a lower one")
        return _fields(*zip(tail, sigmas_of(tail, sides=2), (None, None), strict=True))
    if run.method == "bartlett-mc":
        factor = tail_estimates.mean(toys.values() - constant, ndof)
    else:
        excess = 0.0 if run.method == "none" else Bartlett(problem, x).goodness_excess()
        factor = Estimate(1.0 + excess / ndof)

    def compute(factor: float) -> list[float]:
        log_p = log_chi2_tail(statistic / factor, ndof)
        return [float(np.exp(log_p)), two_sided_sigmas(log_p), factor]

    run.notices.low_count_error = few_events.error_of_the_goodness_of_fit(problem, x, ndof)
    if run.assessing:
        run.doubt(doubts.of_a_large_correction(compute(1.0)[1] - compute(factor.value)[1]))
    return _fields(compute(factor.value), propagated(compute, factor) or [None] * 3)


def _fields(values: Any, errors: Any) -> dict[str, Any]:
    names = ["p_value", "significance", "bartlett_factor"]
    return dict(zip(names + [f"{name}_error" for name in names], [*values, *errors], strict=True))


def goodness_of_fit(run: Run) -> GoodnessOfFitResult:
    """r* has no counterpart here, so under that method the analytic Bartlett factor is used."""
    problem = run.problem
    profile = Profile(problem)
    if run.method == "toybased":
        run.confirm(profile)
    best = profile.best
    run.inspect(best)
    statistic = max(best.deviance - constant_terms(problem), 0.0)
    ndof = 0 if problem.stand_in else degrees_of_freedom(problem, best.x)
    if ndof > 0:
        fields = _calibrate(run, best.x, statistic, ndof)
    else:
        fields = _fields([None] * 3, [None] * 3)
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
        **run.common("bartlett" if run.method == "rstar" else None),
    )
