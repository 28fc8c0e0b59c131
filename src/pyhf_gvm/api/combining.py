"""Functions for combinations alone."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from typing_extensions import Unpack

from pyhf_gvm import results
from pyhf_gvm.api.checks import confidence_level
from pyhf_gvm.api.docstrings import documented
from pyhf_gvm.api.options import FitOptions, Options
from pyhf_gvm.api.problems import analysed
from pyhf_gvm.api.runs import running
from pyhf_gvm.combinations.combination import Combination, aliases_of, described, problem_of
from pyhf_gvm.documents.patterns import select_all
from pyhf_gvm.errors import InputError
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.infer import goodness_of_fit, interval
from pyhf_gvm.infer.automatic import answered
from pyhf_gvm.infer.run import Run
from pyhf_gvm.numerics.distributions import ONE_SIGMA
from pyhf_gvm.studies import common_epsilon


@documented
def average(
    combination: Combination,
    *,
    parameter: str | None = None,
    cl: float = ONE_SIGMA,
    **options: Unpack[Options],
) -> results.AverageResult:
    """What is the average of these measurements, and do they agree?

    :func:`interval` and :func:`goodness_of_fit` in one result, for the likelihood of Canonero and
    Cowan, Eur. Phys. J. C 85 (2025) 156, Eq. 16. Without ε it is the best linear unbiased estimate.

    Args:
        combination: the measurements, as a :class:`Combination`.
        parameter: for a curve fit, the parameter whose interval is wanted; by default the first.
        cl: the confidence level; 0.6827 is 1σ.
        {shared keywords}

    Returns:
        {result}

    Example:
        >>> import pyhf_gvm
        >>> five = pyhf_gvm.Combination([8, 9, 20, 11, 12], stat=1, syst=1, epsilon=0.2)
        >>> result = pyhf_gvm.average(five)
        >>> round(result.best_fit, 2), round(result.gof.significance, 1)
        (10.75, 4.6)
    """

    def both(run: Run) -> results.AverageResult:
        level, gof = confidence_level(cl), goodness_of_fit.goodness_of_fit(run)
        inputs = described(analysed(combination, options), Profile(run.problem).best.x[0])
        found = interval.interval(run, parameter, level)
        return results.AverageResult(gof=gof, **inputs, **vars(found))

    with running(combination, None, options) as run:
        return answered(run, both)


@documented
def fit_epsilon(
    combination: Combination,
    *,
    sources: str | Sequence[str] = "*",
    cl: float = ONE_SIGMA,
    **options: Unpack[FitOptions],
) -> results.CommonEpsilonResult:
    """Which ε, common to the sources, does the scatter of the measurements suggest?

    The counterpart of the PDG's scale factor that Cowan, Eur. Phys. J. C 79 (2019) 133, Sec. 8,
    suggests. We normalise each term as a Student-t density, as in its Sec. 3.3.

    Args:
        combination: the measurements, as a :class:`Combination`.
        sources: names or patterns of the sources that share the ε. The others keep their own.
        cl: the confidence level; 0.6827 is 1σ.
        {shared keywords}

    Returns:
        {result}

    Example:
        >>> import pyhf_gvm
        >>> five = pyhf_gvm.Combination([8, 9, 20, 11, 12], stat=1, syst=1, epsilon=0.2)
        >>> round(pyhf_gvm.fit_epsilon(five).best_fit, 2)
        0.69
    """
    if not isinstance(combination, Combination):
        raise InputError(
            "A common epsilon is fitted to a Combination. For a workspace, use stress."
        )
    names = select_all(sources, combination.sources, aliases=aliases_of(combination))
    # A value that the fit will replace, at which any matrix is repaired as it must be at ε > 0.
    with running(
        combination.with_epsilon(dict.fromkeys(names, 1.0)), None, options, FitOptions
    ) as run:
        kept = problem_of(combination.with_epsilon(dict.fromkeys(names, 0.0))).epsilon
        chosen = (run.problem.data.epsilon[0] > 0) & ~np.isin(
            run.problem.likelihood.constraints.names, list(kept)
        )
        return common_epsilon.fit_epsilon(run, chosen, confidence_level(cl))
