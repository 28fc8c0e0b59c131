"""Functions for combinations alone."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from typing_extensions import Unpack

from pyhf_gvm.combinations.combination import Combination, described, problem_of
from pyhf_gvm.errors import InputError
from pyhf_gvm.infer import common_epsilon, goodness, intervals, results
from pyhf_gvm.infer.profile import Profile
from pyhf_gvm.options import (
    ONE_SIGMA,
    FitOptions,
    Options,
    confidence_level,
    running,
)
from pyhf_gvm.spec.rules import select_all


def average(
    combination: Combination,
    *,
    parameter: str | None = None,
    cl: float = ONE_SIGMA,
    **options: Unpack[Options],
) -> results.AverageResult:
    """:func:`interval` and :func:`goodness_of_fit` of a combination, in one result."""
    with running(combination, None, options) as run:
        level, gof = confidence_level(cl), goodness.goodness_of_fit(run)
        inputs = described(combination, Profile(run.problem).best.x[0])
        return results.AverageResult(
            gof=gof, **inputs, **vars(intervals.interval(run, parameter, level))
        )


def fit_epsilon(
    combination: Combination,
    *,
    sources: str | Sequence[str] = "*",
    cl: float = ONE_SIGMA,
    **options: Unpack[FitOptions],
) -> results.CommonEpsilonResult:
    """One ε common to the ``sources`` (names or patterns), fitted to the measurements."""
    if not isinstance(combination, Combination):
        raise InputError(
            "A common epsilon is fitted to a Combination. For a workspace, use stress."
        )
    names = select_all(sources, combination.sources)
    # A value that the fit will replace, at which any matrix is repaired as it must be at ε > 0.
    with running(
        combination.with_epsilon(dict.fromkeys(names, 1.0)), None, options, FitOptions
    ) as run:
        kept = problem_of(combination.with_epsilon(dict.fromkeys(names, 0.0))).epsilon
        chosen = (run.problem.data.epsilon[0] > 0) & ~np.isin(
            run.problem.likelihood.constraints.names, list(kept)
        )
        return common_epsilon.fit_epsilon(run, chosen, confidence_level(cl))
