"""Fits and tests."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from typing_extensions import Unpack

from pyhf_gvm import results
from pyhf_gvm.api.checks import choice, confidence_level, numbers
from pyhf_gvm.api.docstrings import documented
from pyhf_gvm.api.options import FitOptions, Options
from pyhf_gvm.api.runs import running
from pyhf_gvm.infer.automatic import answered
from pyhf_gvm.infer.cls import hypotest as find_cls
from pyhf_gvm.infer.fit import fit as find_fit
from pyhf_gvm.infer.goodness_of_fit import goodness_of_fit as find_goodness_of_fit
from pyhf_gvm.infer.interval import interval as find_interval
from pyhf_gvm.infer.limit import upper_limit as find_limit
from pyhf_gvm.infer.scan import scan as find_scan
from pyhf_gvm.infer.significance import significance as find_significance
from pyhf_gvm.numerics.distributions import ONE_SIGMA

_TEST_STATS = ("qtilde", "q")


@documented
def fit(
    data: Any, model: Any = None, *, correlations: bool = False, **options: Unpack[FitOptions]
) -> results.FitResult:
    """Which values of the parameters describe the data best?

    Finds the lowest minimum of −2 ln L, in which a source with ε has the logarithmic term of
    Canonero and Cowan, Eur. Phys. J. C 85 (2025) 156, Eq. 16. The uncertainties come from the
    curvature, or from the profile where that misleads, and are uncorrected;
    :func:`interval` gives corrected ones.

    Args:
        {data and model}
        correlations: also give the correlation matrix of the parameters.
        {shared keywords}

    Returns:
        {result}

    Example:
        >>> import pyhf, pyhf_gvm
        >>> plain = pyhf.simplemodels.correlated_background([20], [50], [58], [42])
        >>> workspace = pyhf_gvm.Workspace.build(plain, [70, 0]).with_epsilon({"*": 0.3})
        >>> model = workspace.model()
        >>> data = workspace.data(model)
        >>> round(pyhf_gvm.fit(data, model).mle_parameters["mu"][0], 2)
        1.0
    """
    with running(data, model, options, FitOptions) as run:
        return find_fit(run, correlations)


@documented
def hypotest(
    poi_test: float,
    data: Any,
    model: Any = None,
    *,
    test_stat: str = "qtilde",
    **options: Unpack[Options],
) -> results.HypotestResult:
    """Is the signal strength ``poi_test`` excluded? The observed and the expected CLs.

    Without ε these are the formulas of Cowan, Cranmer, Gross and Vitells, Eur. Phys. J. C 71 (2011)
    1554, as in pyhf. With ε the statistic has the Bartlett correction of Canonero and Cowan, Eur.
    Phys. J. C 85 (2025) 156, Eq. 29; the asymptotic CLs built on it is our extension
    (docs/statistics.md).

    Args:
        poi_test: the signal strength to test, 0 or more.
        {data and model}
        test_stat: ``"qtilde"``, in which the fitted signal strength stops at 0, or ``"q"``.
        {shared keywords}

    Returns:
        {result}

    Example:
        >>> import pyhf, pyhf_gvm
        >>> plain = pyhf.simplemodels.correlated_background([20], [50], [58], [42])
        >>> workspace = pyhf_gvm.Workspace.build(plain, [50, 0]).with_epsilon({"*": 0.3})
        >>> model = workspace.model()
        >>> data = workspace.data(model)
        >>> round(pyhf_gvm.hypotest(1.0, data, model).cls_obs, 3)
        0.08
    """
    value = float(numbers("The tested value", poi_test, ()))
    with running(data, model, options) as run:
        statistic = choice("test_stat", test_stat, _TEST_STATS)
        return answered(run, lambda run: find_cls(run, value, statistic))


@documented
def upper_limit(
    data: Any,
    model: Any = None,
    *,
    cl: float = 0.95,
    test_stat: str = "qtilde",
    only: str | None = None,
    **options: Unpack[Options],
) -> results.LimitResult:
    """How large can the signal be? The observed and the expected CLs upper limits.

    A limit is the signal strength at which the CLs of :func:`hypotest` falls to 1 − ``cl``. With ε
    the statistic has the Bartlett correction of Canonero and Cowan, Eur. Phys. J. C 85 (2025) 156,
    Eq. 29; the asymptotic CLs built on it is our extension (docs/statistics.md).

    Args:
        {data and model}
        cl: the confidence level.
        only: ``"observed"`` or ``"expected"``, to spend no time on the other limits.
        test_stat: ``"qtilde"``, in which the fitted signal strength stops at 0, or ``"q"``.
        {shared keywords}

    Returns:
        {result}

    Example:
        >>> import pyhf, pyhf_gvm
        >>> plain = pyhf.simplemodels.correlated_background([20], [50], [58], [42])
        >>> workspace = pyhf_gvm.Workspace.build(plain, [50, 0]).with_epsilon({"*": 0.3})
        >>> model = workspace.model()
        >>> data = workspace.data(model)
        >>> round(pyhf_gvm.upper_limit(data, model).limit_obs, 2)
        1.14
    """
    with running(data, model, options) as run:
        statistic = choice("test_stat", test_stat, _TEST_STATS)
        part = None if only is None else choice("only", only, ("observed", "expected"))
        return answered(run, lambda run: find_limit(run, confidence_level(cl), statistic, part))


@documented
def significance(
    data: Any, model: Any = None, **options: Unpack[Options]
) -> results.SignificanceResult:
    """How significant is an excess over background only?

    Z = √(q₀ / (1 + b)), one-sided, with the Bartlett factor 1 + b of Canonero and Cowan, Eur. Phys.
    J. C 85 (2025) 156, Eqs. 29 and 57. Its use on binned counts is our extension.

    Args:
        {data and model}
        {shared keywords}

    Returns:
        {result}

    Example:
        >>> import pyhf, pyhf_gvm
        >>> plain = pyhf.simplemodels.correlated_background([20], [50], [58], [42])
        >>> workspace = pyhf_gvm.Workspace.build(plain, [85, 0]).with_epsilon({"*": 0.3})
        >>> model = workspace.model()
        >>> data = workspace.data(model)
        >>> round(pyhf_gvm.significance(data, model).significance, 2)
        2.61
    """
    with running(data, model, options) as run:
        return answered(run, find_significance)


@documented
def interval(
    data: Any,
    model: Any = None,
    *,
    parameter: str | None = None,
    cl: float = ONE_SIGMA,
    **options: Unpack[Options],
) -> results.IntervalResult:
    """Which values of one parameter do the data allow?

    The set on which the corrected profile likelihood ratio w / (1 + b) is below the χ² quantile
    (Canonero and Cowan, Eur. Phys. J. C 85 (2025) 156, Eqs. 29 and 57). With toys it is the profile
    construction of Cowan, Eur. Phys. J. C 79 (2019) 133, Sec. 6.2.

    Args:
        {data and model}
        parameter: its name; by default the parameter of interest.
        cl: the confidence level; 0.6827 is 1σ.
        {shared keywords}

    Returns:
        {result}

    Example:
        >>> import pyhf_gvm
        >>> five = pyhf_gvm.Combination([8, 9, 20, 11, 12], stat=1, syst=1, epsilon=0.2)
        >>> [round(end, 2) for end in pyhf_gvm.interval(five).intervals[0]]
        [9.97, 11.53]
    """
    with running(data, model, options) as run:
        return answered(run, lambda run: find_interval(run, parameter, confidence_level(cl)))


@documented
def goodness_of_fit(
    data: Any, model: Any = None, **options: Unpack[Options]
) -> results.GoodnessOfFitResult:
    """Does the model describe the data at all?

    Tests the best fit against the saturated model, with the statistic q and its Bartlett correction
    of Canonero and Cowan, Eur. Phys. J. C 85 (2025) 156, Eqs. 34, 36 and 61. Blinded channels are
    left out.

    Args:
        {data and model}
        {shared keywords}

    Returns:
        {result}

    Example:
        >>> import pyhf_gvm
        >>> five = pyhf_gvm.Combination([8, 9, 20, 11, 12], stat=1, syst=1, epsilon=0.2)
        >>> result = pyhf_gvm.goodness_of_fit(five)
        >>> result.ndof, round(result.significance, 1)
        (4, 4.6)
    """
    with running(data, model, options, tests_the_data=True) as run:
        run.require("the goodness of fit")
        return answered(run, find_goodness_of_fit)


@documented
def scan(
    data: Any,
    model: Any = None,
    *,
    parameter: str | None = None,
    values: Sequence[float] | None = None,
    **options: Unpack[Options],
) -> results.ScanResult:
    """How does the likelihood change along one parameter?

    The profile likelihood ratio w, with all other parameters fitted at each value, and the
    corrected w / (1 + b) of Canonero and Cowan, Eur. Phys. J. C 85 (2025) 156, Eq. 29. With toys,
    each value has its own, and the corrected statistic is the χ² of their p-value.

    Args:
        {data and model}
        parameter: its name; by default the parameter of interest.
        values: where to evaluate it; by default at 31 values across the 2.5σ interval. For a
            signal strength they go on to 0, if that is within 6σ.
        {shared keywords}

    Returns:
        {result}

    Example:
        >>> import pyhf_gvm
        >>> five = pyhf_gvm.Combination([8, 9, 20, 11, 12], stat=1, syst=1, epsilon=0.2)
        >>> [round(w, 2) for w in pyhf_gvm.scan(five, values=[10, 12]).corrected_statistic]
        [0.94, 2.49]
    """
    points = None if values is None else numbers("values", values, (-1,)).tolist()
    with running(data, model, options) as run:
        return answered(run, lambda run: find_scan(run, parameter, points))
