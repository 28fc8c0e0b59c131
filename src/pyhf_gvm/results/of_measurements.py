"""The results of measurements of several quantities."""

from __future__ import annotations

from dataclasses import dataclass

from pyhf_gvm.pickles import PickledByName
from pyhf_gvm.results.base import Result, from_toys, optional
from pyhf_gvm.results.hepdata import submission
from pyhf_gvm.results.of_inference import Correlations


@dataclass(frozen=True, kw_only=True)
class MeasuredQuantity(PickledByName):
    """A parameter of interest, or a quantity derived from the parameters.

    Attributes:
        best_fit: its fitted value.
        intervals: its confidence set, as (low, high) pairs. An open end is infinite.
        intervals_error: with toys, the Monte Carlo errors of those ends.
        uncertainty: half the distance between the outer ends of its 68.27% confidence set.
        groups: the parts of that by group of sources, which add up to it in quadrature.
        global_impacts: if they were asked for, by source: the shifts of the best fit when the
            auxiliary value moves by −1σ and by +1σ.
        formula: for a derived quantity, its formula in the parameters.
        prediction: the value to compare it with, by default that at the initial parameters.
        bartlett_factor: the mean of its statistic; None if the method has no such factor.
        method: the calibration of its interval.
        warnings: the codes of the warnings that concern it.
    """

    best_fit: float
    intervals: tuple[tuple[float, float], ...]
    intervals_error: tuple[tuple[float, float], ...] | None = optional()
    uncertainty: float
    groups: dict[str, float] | None = optional()
    global_impacts: dict[str, tuple[float, float]] | None = optional()
    formula: str | None = optional()
    prediction: float | None = optional()
    bartlett_factor: float | None
    method: str
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Covariances(PickledByName):
    """The covariance of the measured quantities.

    Attributes:
        parameters: their names.
        matrix: the fit's correlations times the corrected uncertainties.
    """

    parameters: tuple[str, ...]
    matrix: tuple[tuple[float, ...], ...]


@dataclass(frozen=True, kw_only=True, repr=False)
class MeasurementResult(Result):
    """Every parameter of interest and every derived quantity.

    Attributes:
        quantities: by name: ``best_fit``, ``intervals``, ``uncertainty``, its parts in ``groups``,
            ``global_impacts``, ``formula``, ``prediction``, ``bartlett_factor``, ``method`` and
            the codes of its ``warnings``.
        covariance: their names in ``parameters``, and in ``matrix`` the fit's correlations times
            the corrected uncertainties. It is singular if some are functions of the others.
        correlation: those correlations, in the same form.
        cl: the confidence level of the intervals.
    """

    quantities: dict[str, MeasuredQuantity]
    covariance: Covariances
    correlation: Correlations
    cl: float

    def to_hepdata(self) -> str:
        """A submission to HEPData, as the text of one YAML file."""
        return submission(self.to_dict())


@dataclass(frozen=True, kw_only=True, repr=False)
class CompatibilityResult(Result):
    """The test of a hypothesis about several quantities.

    Attributes:
        statistic: w = −2 Δ ln L between the hypothesis and the best fit, uncorrected.
        ndof: its degrees of freedom.
        p_value: the probability of that statistic or more, if the hypothesis holds.
        significance: the same as a two-sided tension, in σ.
        at: the quantities that the hypothesis holds at values.
        equal: the quantities, or the channels, for which it has one value.
        common_value: the best fit of that value.
        strengths: for channels, each one's own ``best_fit``, 68.27% ``intervals``,
            ``uncertainty``, ``bartlett_factor``, ``method`` and ``warnings``.
        parameter: the name of the parameter of interest that they are the strengths of.
        bartlett_factor: the mean of the statistic per degree of freedom, by which it was divided;
            None if the method has no such factor.
    """

    statistic: float
    ndof: int
    p_value: float
    significance: float
    p_value_error: float | None = from_toys()
    significance_error: float | None = from_toys()
    at: dict[str, float] | None = optional()
    equal: tuple[str, ...] | None = optional()
    common_value: float | None = optional()
    strengths: dict[str, MeasuredQuantity] | None = optional()
    parameter: str | None = optional()
    bartlett_factor: float | None
    bartlett_factor_error: float | None = from_toys()
