"""The public functions. Each takes pyhf's arguments in pyhf's order, then keyword options.

``data`` is ``workspace.data(model)``, and ``model`` any pyhf model. A
:class:`~pyhf_gvm.Combination` takes the place of both. The shared options are
listed in :class:`~pyhf_gvm.options.Options` and in docs/python.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_gvm.combinations.combination import Combination, problem_of
from pyhf_gvm.errors import InputError
from pyhf_gvm.infer import common_epsilon, discovery, estimate, goodness, intervals, limit, results
from pyhf_gvm.infer import coverage as covering
from pyhf_gvm.infer import hypotest as testing
from pyhf_gvm.infer import scan as scanning
from pyhf_gvm.infer.run import METHODS
from pyhf_gvm.options import (
    FitOptions,
    Options,
    ToyOptions,
    choice,
    confidence_level,
    numbers,
    running,
    whole_number,
)
from pyhf_gvm.spec.rules import select_all

if TYPE_CHECKING:
    import numpy as np
from typing_extensions import Unpack

ONE_SIGMA = 0.6827
_TEST_STATS = ("qtilde", "q")


def fit(data: Any, model: Any = None, **options: Unpack[FitOptions]) -> results.FitResult:
    """The lowest minimum of the likelihood, with uncertainties from its curvature."""
    with running(data, model, options, FitOptions) as run:
        return estimate.fit(run)


def hypotest(
    poi_test: float,
    data: Any,
    model: Any = None,
    *,
    test_stat: str = "qtilde",
    **options: Unpack[Options],
) -> results.HypotestResult:
    """Observed and expected CLs of the signal strength ``poi_test``.

    >>> import pyhf
    >>> model = pyhf.simplemodels.uncorrelated_background([12, 11], [50, 52], [3, 7])
    >>> round(hypotest(1.0, [51, 48, *model.config.auxdata], model).cls_obs, 4)
    0.0525
    """
    value = float(numbers("The tested value", poi_test, ()))
    with running(data, model, options) as run:
        return testing.hypotest(run, value, choice("test_stat", test_stat, _TEST_STATS))


def upper_limit(
    data: Any,
    model: Any = None,
    *,
    cl: float = 0.95,
    test_stat: str = "qtilde",
    **options: Unpack[Options],
) -> results.LimitResult:
    """Observed and expected CLs upper limits on the parameter of interest."""
    with running(data, model, options) as run:
        statistic = choice("test_stat", test_stat, _TEST_STATS)
        return limit.upper_limit(run, confidence_level(cl), statistic)


def significance(
    data: Any, model: Any = None, **options: Unpack[Options]
) -> results.SignificanceResult:
    """The one-sided significance of an excess over μ = 0, observed and expected at μ = 1."""
    with running(data, model, options) as run:
        return discovery.significance(run)


def interval(
    data: Any,
    model: Any = None,
    *,
    parameter: str | None = None,
    cl: float = ONE_SIGMA,
    **options: Unpack[Options],
) -> results.IntervalResult:
    """The confidence set of ``parameter``, by default the parameter of interest."""
    with running(data, model, options) as run:
        return intervals.interval(run, parameter, confidence_level(cl))


def goodness_of_fit(
    data: Any, model: Any = None, **options: Unpack[Options]
) -> results.GoodnessOfFitResult:
    """The test of the best fit against the saturated model."""
    with running(data, model, options) as run:
        run.refuse("the goodness of fit", "rstar")
        return goodness.goodness_of_fit(run)


def scan(
    data: Any,
    model: Any = None,
    *,
    parameter: str | None = None,
    values: Sequence[float] | None = None,
    **options: Unpack[Options],
) -> results.ScanResult:
    """The profile likelihood ratio at ``values``, by default over the 2.5σ interval."""
    points = None if values is None else numbers("values", values, (-1,)).tolist()
    with running(data, model, options) as run:
        return scanning.scan(run, parameter, points)


def coverage(
    data: Any,
    model: Any = None,
    *,
    parameter: str | None = None,
    value: float | None = None,
    cl: float | Sequence[float] = (ONE_SIGMA, 0.95),
    methods: Sequence[str] = ("none", "bartlett", "rstar"),
    variances: str = "fitted",
    inner_toys: int = 500,
    **options: Unpack[ToyOptions],
) -> results.CoverageResult:
    """How often each method's interval contains the true value, in toys.

    The truth is the best fit, or the fit at ``value``, with the ``"fitted"`` (bias-corrected) or
    the ``"nominal"`` variances. ``"bartlett-mc"`` and ``"toybased"`` draw ``inner_toys`` per toy.
    """
    levels = [confidence_level(level) for level in numbers("cl", np.ravel(cl), (-1,))]
    names = [methods] if isinstance(methods, str) else dict.fromkeys(methods)
    with running(data, model, options, ToyOptions) as run:
        return covering.coverage(
            run,
            parameter,
            None if value is None else float(numbers("value", value, ())),
            levels,
            [choice("A method", name, METHODS) for name in names],
            choice("variances", variances, ("fitted", "nominal")),
            whole_number("inner_toys", inner_toys, 20, 10**5),
        )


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
        return results.AverageResult(gof=gof, **vars(intervals.interval(run, parameter, level)))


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
