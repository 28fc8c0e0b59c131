"""Fits and tests."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from typing_extensions import Unpack

from pyhf_gvm.infer import discovery, estimate, goodness, intervals, limit, results
from pyhf_gvm.infer import hypotest as testing
from pyhf_gvm.infer import scan as scanning
from pyhf_gvm.options import (
    ONE_SIGMA,
    FitOptions,
    Options,
    choice,
    confidence_level,
    numbers,
    running,
)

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
