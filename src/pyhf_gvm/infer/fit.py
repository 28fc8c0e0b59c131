"""The best fit and its uncertainties."""

from __future__ import annotations

import numpy as np

from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.infer.run import Run
from pyhf_gvm.infer.uncertainties import Uncertainties, noted_uncertainties
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.results import Correlations, FitResult


def _correlations(problem: Problem, found: Uncertainties) -> Correlations:
    index, covariance = np.flatnonzero(problem.floating), found.covariance
    errors = np.where(np.isinf(found.errors), np.nan, np.sqrt(covariance.variances))[index]
    matrix = np.clip(covariance.block(index, index) / np.outer(errors, errors), -1.0, 1.0).tolist()
    return Correlations(tuple(problem.names[i] for i in index), tuple(map(tuple, matrix)))


def _pulls(problem: Problem, values: Array, errors: Array) -> dict[str, tuple[float, float]]:
    index, width = problem.likelihood.constraints.index, problem.likelihood.constraints.sigma
    pulls, sizes = (values[index] - problem.data.aux[0]) / width, errors[index] / width
    rows = sorted(zip(index.tolist(), pulls.tolist(), sizes.tolist(), strict=True))
    return {problem.names[i]: (pull, size) for i, pull, size in rows if problem.floating[i]}


def fit(run: Run, with_correlations: bool = False) -> FitResult:
    problem = run.problem
    found = noted_uncertainties(run.notices, problem, Profile(problem).best)
    best = found.best
    errors, values = found.errors, best.x[0].copy()
    values.flags.writeable = False
    return FitResult(
        mle_parameters={name: values[where].tolist() for name, where in problem.sets.items()},
        uncertainties={name: errors[where].tolist() for name, where in problem.sets.items()},
        twice_nll=best.deviance + problem.likelihood.saturated(problem.data),
        parameters=values,
        pulls=_pulls(problem, values, errors),
        correlations=_correlations(problem, found) if with_correlations else None,
        **run.common(method=problem.optimizer),
    )
