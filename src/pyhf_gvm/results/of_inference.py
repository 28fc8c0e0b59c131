"""The results of fits and tests."""

from __future__ import annotations

from dataclasses import dataclass, field

from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.pickles import PickledByName
from pyhf_gvm.results.base import Result, from_toys, named, optional


@dataclass(frozen=True)
class Correlations(PickledByName):
    """The correlations of the fitted parameters.

    Attributes:
        parameters: the names of those that float.
        matrix: their correlations, from the curvature; NaN for one that is undetermined.
    """

    parameters: tuple[str, ...]
    matrix: tuple[tuple[float, ...], ...]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FitResult(Result):
    """The best fit.

    Attributes:
        mle_parameters: the fitted values by name, each a list with one entry for each bin.
        uncertainties: likewise, uncorrected: from the curvature, or from the profile if that is
            far from a parabola. 0 if the parameter is fixed, and infinite
            if the data do not determine it.
        twice_nll: −2 ``logpdf`` at the best fit.
        parameters: the fitted values as one array, in the model's order.
        pulls: for each constrained parameter that floats, its distance from the auxiliary value
            and its uncertainty, both in units of the nominal width.
        correlations: if they were asked for, their ``parameters`` and ``matrix``.
    """

    mle_parameters: dict[str, list[float]]
    uncertainties: dict[str, list[float]]
    twice_nll: float
    parameters: Array = named(None)
    pulls: dict[str, tuple[float, float]] = field(default_factory=dict)
    correlations: Correlations | None = optional()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FitResult) and self.to_dict() == other.to_dict()


@dataclass(frozen=True, kw_only=True, repr=False)
class HypotestResult(Result):
    """CLs at one signal strength.

    Attributes:
        cls_obs: the observed CLs = CLs+b / CLb. Below 0.05, the signal is excluded at 95% CL.
        cls_exp: the CLs expected without signal, from −2σ to +2σ as in pyhf.
        clsb: the probability of the observed statistic or more, with the signal.
        clb: the same without the signal.
        test_poi: the tested signal strength.
        statistic: q̃ or q, uncorrected.
        bartlett_factor: the mean of the statistic per degree of freedom, by which it was divided;
            None if the method has no such factor.
    """

    cls_obs: float = named("CLs_obs")
    cls_exp: tuple[float, ...] = named("CLs_exp")
    clsb: float = named("CLsb")
    clb: float = named("CLb")
    cls_obs_error: float | None = from_toys("CLs_obs_error")
    cls_exp_error: tuple[float | None, ...] | None = from_toys("CLs_exp_error")
    clsb_error: float | None = from_toys("CLsb_error")
    clb_error: float | None = from_toys("CLb_error")
    test_poi: float
    statistic: float
    bartlett_factor: float | None
    bartlett_factor_error: float | None = from_toys()


@dataclass(frozen=True)
class CLsCurve(PickledByName):
    """CLs against the signal strength, for the band plot.

    Attributes:
        values: the signal strengths, rising.
        cls_obs: the observed CLs at each.
        cls_exp: the five expected CLs at each.
        warnings: the warning codes at each.

    With toys there are errors too. They are None where the toys have run out.
    """

    values: tuple[float, ...]
    cls_obs: tuple[float, ...] = named("CLs_obs")
    cls_exp: tuple[tuple[float, ...], ...] = named("CLs_exp")
    warnings: tuple[tuple[str, ...], ...] = ()
    cls_obs_error: tuple[float | None, ...] | None = optional("CLs_obs_error")
    cls_exp_error: tuple[tuple[float | None, ...], ...] | None = optional("CLs_exp_error")


@dataclass(frozen=True, kw_only=True, repr=False)
class LimitResult(Result):
    """CLs upper limits. One that does not exist is infinite.

    Attributes:
        limit_obs: the observed limit.
        limit_exp: the limits expected without signal, from −2σ to +2σ.
        limit_obs_lower_bound: if toys find no observed limit, a value that it lies above.
        limit_exp_lower_bound: the same for each band, if any lies on a plateau of CLs. It is None
            for the bands that have a limit.
        only: ``"observed"`` or ``"expected"`` if the other limits were not asked for, and are NaN.
        curve: CLs against the signal strength: ``values``, ``cls_obs``, ``cls_exp``, ``warnings``.
        parameter: the name of the parameter of interest.
        cl: the confidence level.
        deviations: from a pool of toys, how each limit (0 for the observed, 1 to 5 for the bands)
            moves in 64 halves of the pool. Results with one seed have the same halves, so these
            give the error of a difference.
    """

    limit_obs: float
    limit_exp: tuple[float, ...]
    limit_obs_error: float | None = from_toys()
    limit_exp_error: tuple[float | None, ...] | None = from_toys()
    limit_obs_lower_bound: float | None = optional()
    limit_exp_lower_bound: tuple[float | None, ...] | None = optional()
    only: str | None = optional()
    curve: CLsCurve
    parameter: str
    cl: float
    deviations: dict[int, tuple[float, ...]] | None = field(default=None, metadata={"key": None})


@dataclass(frozen=True, kw_only=True, repr=False)
class SignificanceResult(Result):
    """The one-sided test of μ = 0.

    Attributes:
        significance: the observed Z, in σ; 0 for a deficit.
        p_value: the probability of such an excess without signal.
        expected_significance: the median Z for μ = 1; NaN if it does not exist.
        statistic: q₀, uncorrected.
        bartlett_factor: the mean of the statistic per degree of freedom, by which it was divided;
            None if the method has no such factor.
    """

    significance: float
    p_value: float
    expected_significance: float
    significance_error: float | None = from_toys()
    p_value_error: float | None = from_toys()
    expected_significance_error: float | None = from_toys()
    statistic: float
    bartlett_factor: float | None
    bartlett_factor_error: float | None = from_toys()


@dataclass(frozen=True, kw_only=True, repr=False)
class IntervalResult(Result):
    """A confidence set.

    Attributes:
        best_fit: the fitted value of the parameter.
        intervals: (low, high) pairs in rising order: several if the likelihood has several minima.
            An open end is infinite.
        parameter: the name of the parameter.
        cl: the confidence level.
        bartlett_factor: the mean of the statistic per degree of freedom, by which it was divided;
            None if the method has no such factor.
    """

    best_fit: float
    intervals: tuple[tuple[float, float], ...]
    intervals_error: tuple[tuple[float, float], ...] | None = from_toys()
    parameter: str
    cl: float
    bartlett_factor: float | None
    bartlett_factor_error: float | None = from_toys()


@dataclass(frozen=True, kw_only=True, repr=False)
class GoodnessOfFitResult(Result):
    """The test against the saturated model.

    Attributes:
        statistic: q, uncorrected.
        ndof: its degrees of freedom.
        p_value: the probability of a fit this bad or worse; None if ``ndof`` is 0.
        significance: the same as a two-sided tension, in σ.
        bartlett_factor: the mean of the statistic per degree of freedom, by which it was divided;
            None if the method has no such factor.
    """

    statistic: float
    ndof: int
    p_value: float | None
    significance: float | None
    p_value_error: float | None = from_toys()
    significance_error: float | None = from_toys()
    bartlett_factor: float | None
    bartlett_factor_error: float | None = from_toys()


@dataclass(frozen=True, kw_only=True, repr=False)
class ScanResult(Result):
    """The profile likelihood ratio along one parameter.

    Attributes:
        values: the values of the parameter.
        statistic: w = −2 Δ ln L at each, uncorrected; infinite where the data are impossible.
        corrected_statistic: the same after the correction, to be compared with χ². With toys it
            is the χ² that has the toys' p-value.
        parameter: the name of the parameter.
        best_fit: its fitted value.
        intervals: its 68.27% confidence set, by the same method.
        bartlett_factor: the mean of the statistic per degree of freedom, by which it was divided;
            None if the method has no such factor.
    """

    values: tuple[float, ...]
    statistic: tuple[float, ...]
    corrected_statistic: tuple[float, ...]
    corrected_statistic_error: tuple[float | None, ...] | None = optional()
    parameter: str
    best_fit: float
    intervals: tuple[tuple[float, float], ...] = ()
    bartlett_factor: float | None
    bartlett_factor_error: float | None = from_toys()
