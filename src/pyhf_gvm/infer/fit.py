"""The best fit and its uncertainties."""

from __future__ import annotations

import numpy as np

from pyhf_gvm.calibration.bartlett import Bartlett
from pyhf_gvm.calibration.run import Run
from pyhf_gvm.errors import FitError, listing
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.likelihood.bin_covariance import BinCovariance
from pyhf_gvm.likelihood.matrices import Covariance
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.results import Correlations, FitResult


def covariance_at(problem: Problem, x: Array) -> Covariance | BinCovariance:
    """From the curvature of the likelihood, as Minuit's HESSE.

    On a bound or along a flat direction the curvature means little, and the expected
    information takes its place.
    """
    expected = Bartlett(problem, x).covariance
    inside = (x[0] > problem.task.lower[0]) & (x[0] < problem.task.upper[0])
    if expected.undetermined.any() or (problem.floating & ~inside).any():
        return expected
    hessian = problem.likelihood.derivatives(x, problem.data).hessian
    for block in (hessian.shared, hessian.cross, hessian.local):
        block *= 0.5
    try:
        observed = Covariance(hessian, problem.floating)
    except FitError:
        return expected
    return expected if observed.undetermined.any() else observed


def standard_errors(problem: Problem, covariance: Covariance | BinCovariance) -> Array:
    errors = np.where(covariance.undetermined, np.inf, np.sqrt(covariance.variances))
    return np.where(problem.floating, errors, 0.0)


def note_undetermined(run: Run, covariance: Covariance | BinCovariance) -> None:
    names = [run.problem.names[index] for index in np.flatnonzero(covariance.undetermined)]
    if names:
        run.notices.add(
            "undetermined",
            f"The data do not determine {listing(names)}: each has no effect, or the same effect "
            "as others, so its fitted value is arbitrary. Fix one with --fix, or merge them.",
        )


def correlation_matrix(covariance: Covariance | BinCovariance, index: Array) -> Array:
    errors = np.where(covariance.undetermined, np.nan, np.sqrt(covariance.variances))[index]
    return np.clip(covariance.block(index, index) / np.outer(errors, errors), -1.0, 1.0)


def _correlations(problem: Problem, covariance: Covariance | BinCovariance) -> Correlations:
    index = np.flatnonzero(problem.floating)
    matrix = correlation_matrix(covariance, index).tolist()
    return Correlations(tuple(problem.names[i] for i in index), tuple(map(tuple, matrix)))


def _pulls(problem: Problem, values: Array, errors: Array) -> dict[str, tuple[float, float]]:
    index, width = problem.likelihood.constraints.index, problem.likelihood.constraints.width
    pulls, sizes = (values[index] - problem.data.aux[0]) / width, errors[index] / width
    rows = sorted(zip(index.tolist(), pulls.tolist(), sizes.tolist(), strict=True))
    return {problem.names[i]: (pull, size) for i, pull, size in rows if problem.floating[i]}


def fit(run: Run, with_correlations: bool = False) -> FitResult:
    problem = run.problem
    best = Profile(problem).best
    run.notices.inspect(problem, best, expansion=False)
    covariance = covariance_at(problem, best.x)
    note_undetermined(run, covariance)
    errors, values = standard_errors(problem, covariance), best.x[0].copy()
    values.flags.writeable = False
    return FitResult(
        mle_parameters={name: values[where].tolist() for name, where in problem.sets.items()},
        uncertainties={name: errors[where].tolist() for name, where in problem.sets.items()},
        twice_nll=best.deviance + problem.likelihood.saturated(problem.data),
        parameters=values,
        pulls=_pulls(problem, values, errors),
        correlations=_correlations(problem, covariance) if with_correlations else None,
        **run.common(method=problem.optimizer),
    )
