"""Goodness of fit, against the saturated model."""

from __future__ import annotations

import numpy as np

from pyhf_gvm.arrays import Array
from pyhf_gvm.infer.bartlett import Bartlett
from pyhf_gvm.infer.problem import Problem
from pyhf_gvm.infer.profile import Profile
from pyhf_gvm.infer.results import GoodnessOfFitResult
from pyhf_gvm.infer.run import Run
from pyhf_gvm.infer.tails import log_chi2_tail, two_sided_sigmas


def constant_terms(problem: Problem) -> float:
    """The terms of fixed sources, which the saturated model has too."""
    terms = problem.likelihood.constraints.terms(problem.start, problem.data)[0]
    return float(terms[~problem.live_sources].sum())


def degrees_of_freedom(problem: Problem, x: Array) -> int:
    """Observations less free parameters, counting only those of each that matter."""
    likelihood, constraints = problem.likelihood, problem.likelihood.constraints
    point = likelihood.response.expand(x)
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


def goodness_of_fit(run: Run) -> GoodnessOfFitResult:
    problem = run.problem
    best = Profile(problem).best
    run.inspect(best)
    statistic = max(best.deviance - constant_terms(problem), 0.0)
    ndof = degrees_of_freedom(problem, best.x)
    factor = p_value = sigmas = None
    if ndof > 0:
        excess = 0.0 if run.method == "none" else Bartlett(problem, best.x).goodness_excess()
        factor = 1.0 + excess / ndof
        log_p = log_chi2_tail(statistic / factor, ndof)
        p_value, sigmas = float(np.exp(log_p)), two_sided_sigmas(log_p)
    else:
        run.notices.add(
            "no-degrees-of-freedom",
            "There are as many free parameters as observations, so nothing is left to test and "
            "there is no p-value. To test one hypothesis, fix its parameters with --fix.",
        )
    return GoodnessOfFitResult(
        statistic=statistic,
        ndof=ndof,
        p_value=p_value,
        significance=sigmas,
        bartlett_factor=factor,
        **run.common(),
    )
