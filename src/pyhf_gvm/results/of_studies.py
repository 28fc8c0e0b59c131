"""The results of studies."""

from __future__ import annotations

from dataclasses import dataclass

from pyhf_gvm.pickles import PickledByName
from pyhf_gvm.results.base import Result, from_toys, optional


@dataclass(frozen=True)
class StressCurve(PickledByName):
    """The quantity as the ε of one source rises.

    Attributes:
        name: the source, or ``"all"``.
        epsilon: the grid of ε.
        values: the quantity at each ε; NaN where it could not be computed.
        breaking_epsilon: the ε at which it crosses the threshold, or None.
        effect: the largest change along the grid; for an interval, that of either end.
        intervals: for an interval, the confidence set at each ε.
        warnings: the warning codes at each ε.
        methods: with ``calctype="auto"``, for a curve that was calibrated, the method at each ε.
        breaking_epsilon_error: with toys, its Monte Carlo error, from the slope of the curve.
    """

    name: str
    epsilon: tuple[float, ...]
    values: tuple[float, ...]
    breaking_epsilon: float | None
    effect: float
    values_error: tuple[float | None, ...] | None
    intervals: tuple[tuple[tuple[float, float], ...] | None, ...] | None
    warnings: tuple[tuple[str, ...], ...]
    methods: tuple[str | None, ...] | None = optional()
    breaking_epsilon_error: float | None = optional()


@dataclass(frozen=True, kw_only=True, repr=False)
class StressResult(Result):
    """A result as a function of ε.

    Attributes:
        quantity: what was followed.
        parameter: the parameter that it concerns; None for the goodness of fit.
        cl: the confidence level of an interval or a limit.
        threshold: the value that the conclusion depends on, or None.
        scaled: whether the grid held factors; the ``epsilon`` of ``all`` are then those factors.
        baseline: the quantity with ε as given.
        sources: a curve for each source, the most dangerous first, with ``name``, ``epsilon``,
            ``values``, ``breaking_epsilon``, ``effect``, ``intervals`` and ``warnings``.
        all: the curve with every one of those sources varied at once.
        expected: True if the significance is that expected for μ = 1, or the limit the median
            expected one.
    """

    quantity: str
    parameter: str | None
    cl: float | None
    threshold: float | None
    scaled: bool
    baseline: float
    sources: tuple[StressCurve, ...]
    all: StressCurve
    expected: bool | None = optional()


@dataclass(frozen=True)
class RankedParameter(PickledByName):
    """One nuisance parameter.

    Attributes:
        name: the parameter.
        source: the source that it belongs to; None without a constraint.
        best_fit: its fitted value.
        intervals: its confidence set.
        pull: (fitted value − auxiliary value) / nominal width; None without a constraint.
        pull_intervals: the confidence set in the same units.
        impact: the shift of the fitted POI with this parameter at either end of its interval.
        impact_at_bound: for each of the two, whether a bound of the POI cuts it short.
        refitted: whether fits gave the interval and the impact. If not, both come from the
            covariance of the best fit, and so are symmetric.
    """

    name: str
    source: str | None
    best_fit: float
    intervals: tuple[tuple[float, float], ...]
    pull: float | None
    pull_intervals: tuple[tuple[float, float], ...] | None
    impact: tuple[float, float]
    impact_at_bound: tuple[bool, bool] = (False, False)
    refitted: bool = True


@dataclass(frozen=True)
class RankedSource(PickledByName):
    """One source: the parameters that share an uncertain variance.

    Attributes:
        name: the source.
        epsilon: its ε.
        pull: √Q, the length of its pull.
        fitted_sigma: σ̂, its fitted error in units of the nominal one.
        uncertainty: its part of the POI's uncertainty, in quadrature, as in a breakdown.
        bartlett_share: its part of the Bartlett factor. All parts add up to the factor less one.
        global_impact: if it was asked for, the shifts of the fitted POI when the auxiliary value
            moves by −1σ and by +1σ.
        refitted: whether fits gave those. If not, they are linear, and so symmetric.
    """

    name: str
    epsilon: float
    pull: float
    fitted_sigma: float
    uncertainty: float
    bartlett_share: float
    global_impact: tuple[float, float] | None = optional()
    refitted: bool | None = optional()


@dataclass(frozen=True, kw_only=True, repr=False)
class RankingResult(Result):
    """The systematics, in the order of their effect on the parameter of interest (POI).

    Attributes:
        poi: the name of the POI.
        best_fit: its fitted value.
        intervals: its confidence set.
        cl: the confidence level of all intervals.
        bartlett_factor: that of the POI.
        parameters: the nuisance parameters, the largest impact first, with ``name``, ``source``,
            ``best_fit``, ``intervals``, ``pull``, ``pull_intervals``, ``impact``,
            ``impact_at_bound`` and ``refitted``.
        sources: the sources, the largest uncertainty first, with ``name``, ``epsilon``, ``pull``,
            ``fitted_sigma``, ``uncertainty``, ``bartlett_share``, and any ``global_impact``.
    """

    poi: str
    best_fit: float
    intervals: tuple[tuple[float, float], ...]
    cl: float
    bartlett_factor: float
    parameters: tuple[RankedParameter, ...]
    sources: tuple[RankedSource, ...]


@dataclass(frozen=True, kw_only=True, repr=False)
class RegionResult(Result):
    """Confidence regions for two parameters.

    Attributes:
        parameters: their names.
        best_fit: their fitted values.
        cl: the confidence levels.
        contours: for each level, the closed outlines as lists of (x, y). Holes run clockwise.
        x: the grid of the first parameter.
        y: the grid of the second.
        statistic: ``statistic[j][i]`` is the uncorrected w at ``x[i]``, ``y[j]``.
        p_values: the p-value at the same points. With toys it is interpolated between the
            ``toy_points``, and NaN well outside the largest region.
        toy_points: with toys, where they were drawn: (x, y, p-value, its Monte Carlo error).
        bartlett_factor: the mean of w per degree of freedom, by which it was divided. With toys
            the divisor varies over the plane, and this is its median at the ``toy_points``.
    """

    parameters: tuple[str, ...]
    best_fit: tuple[float, ...]
    cl: tuple[float, ...]
    contours: tuple[tuple[tuple[tuple[float, float], ...], ...], ...]
    x: tuple[float, ...]
    y: tuple[float, ...]
    statistic: tuple[tuple[float, ...], ...]
    p_values: tuple[tuple[float, ...], ...] | None = optional()
    toy_points: tuple[tuple[float | None, ...], ...] | None = optional()
    bartlett_factor: float
    bartlett_factor_error: float | None = from_toys()


@dataclass(frozen=True, kw_only=True, repr=False)
class CoverageResult(Result):
    """How often each method's interval contains the true value.

    Attributes:
        coverage: by method, the share of toys covered at each level.
        coverage_error: its binomial error.
        cl: the confidence levels.
        parameter: the name of the parameter.
        true_value: its value in the toys.
        mean_statistic: by method, the mean of the corrected statistic, which should be 1.
        distribution: a grid under ``"statistic"``, and the share of toys at or beyond each of its
            values, for every method and for an exact χ² under ``"chi2"``.
    """

    coverage: dict[str, tuple[float, ...]]
    coverage_error: dict[str, tuple[float | None, ...]]
    cl: tuple[float, ...]
    parameter: str
    true_value: float
    mean_statistic: dict[str, float]
    distribution: dict[str, tuple[float, ...]]
