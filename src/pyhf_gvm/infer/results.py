"""What the functions return. ``to_dict()`` of each is the JSON that its command prints."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

from pyhf_gvm.arrays import Array


@dataclass(frozen=True)
class Notice:
    """A caveat on a result. Programs should rely on ``code``; ``message`` is for people."""

    code: str
    message: str


def named(key: str | None) -> Any:
    """A field with another name in the JSON, or with none if it is not part of it."""
    return field(metadata={"key": key})


def from_toys(key: str | None = None) -> Any:
    """A field that the JSON has only if toys were drawn."""
    return field(default=None, metadata={"toys": True} | ({"key": key} if key else {}))


def _strict(value: Any) -> Any:
    """The value in JSON's types, with null for anything that is not finite."""
    if is_dataclass(value):
        entries = [
            (f.metadata.get("key", f.name), getattr(value, f.name), f) for f in fields(value)
        ]
        return {
            key: _strict(item)
            for key, item, f in entries
            if key and not (f.metadata.get("toys") and getattr(value, "seed", None) is None)
        }
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _brief(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    if not isinstance(value, dict | list | tuple):
        return repr(value)
    if isinstance(value, dict):
        parts, ends = [f"{key!r}: {_brief(item)}" for key, item in value.items()], "{}"
    else:
        parts, ends = [_brief(item) for item in value], "[]"
    shown = parts if len(parts) <= 6 else [*parts[:5], f"... {len(parts) - 5} more"]
    text = ", ".join(shown)
    return ends[0] + (text if len(text) < 400 else text[:400] + " ...") + ends[1]


@dataclass(frozen=True, kw_only=True, repr=False)
class Result:
    """What every result has: the non-zero ε by source, the method, and any caveats.

    With toys there are also the seed, the number of toys in each set, how many fits failed in
    all, and a Monte Carlo error ``x_error`` for each value ``x``. It is None if ``x`` is a bound.
    """

    epsilon: dict[str, float]
    method: str
    warnings: tuple[Notice, ...]
    seed: int | None = from_toys()
    ntoys: int | None = from_toys()
    toy_failures: int | None = from_toys()

    def to_dict(self) -> dict[str, Any]:
        return dict(_strict(self))

    def __repr__(self) -> str:
        common = {f.name for f in fields(Result)}
        keys = self.to_dict()
        lines = [
            f"    {f.name}={_brief(keys[key])},"
            for f in sorted(fields(self), key=lambda f: f.name in common)
            if (key := f.metadata.get("key", f.name)) in keys
        ]
        return "\n".join([f"{type(self).__name__}(", *lines, ")"])


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FitResult(Result):
    """The best fit. ``parameters`` holds the same values as one array, in the model's order.

    ``uncertainties`` come from the curvature, uncorrected: 0 if fixed, and infinite (null in
    the JSON) if the data do not determine the parameter.
    """

    mle_parameters: dict[str, list[float]]
    uncertainties: dict[str, list[float]]
    twice_nll: float
    parameters: Array = named(None)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FitResult) and self.to_dict() == other.to_dict()


@dataclass(frozen=True, kw_only=True, repr=False)
class HypotestResult(Result):
    """CLs at one value. ``cls_exp`` runs from −2σ to +2σ, as in pyhf."""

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
class CLsCurve:
    """CLs at a range of values, with the five expected ones at each."""

    values: tuple[float, ...]
    cls_obs: tuple[float, ...] = named("CLs_obs")
    cls_exp: tuple[tuple[float, ...], ...] = named("CLs_exp")


@dataclass(frozen=True, kw_only=True, repr=False)
class LimitResult(Result):
    """CLs upper limits. One that does not exist is infinite (null in the JSON)."""

    limit_obs: float
    limit_exp: tuple[float, ...]
    limit_obs_error: float | None = from_toys()
    limit_exp_error: tuple[float | None, ...] | None = from_toys()
    curve: CLsCurve
    parameter: str
    cl: float


@dataclass(frozen=True, kw_only=True, repr=False)
class SignificanceResult(Result):
    """The one-sided test of μ = 0, and what is expected of it at μ = 1."""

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
    """A confidence set, as its pieces in rising order. An open end is infinite (null in JSON)."""

    best_fit: float
    intervals: tuple[tuple[float, float], ...]
    intervals_error: tuple[tuple[float, float], ...] | None = from_toys()
    parameter: str
    cl: float
    bartlett_factor: float | None
    bartlett_factor_error: float | None = from_toys()


@dataclass(frozen=True, kw_only=True, repr=False)
class GoodnessOfFitResult(Result):
    """The test against the saturated model; with ``ndof`` 0 there is no p-value."""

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
    """The profile likelihood ratio. It is infinite (null in JSON) at an impossible value."""

    values: tuple[float, ...]
    statistic: tuple[float, ...]
    corrected_statistic: tuple[float, ...]
    parameter: str
    best_fit: float
    bartlett_factor: float | None
    bartlett_factor_error: float | None = from_toys()


@dataclass(frozen=True, kw_only=True, repr=False)
class CoverageResult(Result):
    """By method, the coverage at each level in ``cl``, with binomial errors.

    ``distribution`` has a grid under "statistic", and the share of toys at or beyond each of
    its values for every method, and for an exact χ² under "chi2".
    """

    coverage: dict[str, tuple[float, ...]]
    coverage_error: dict[str, tuple[float | None, ...]]
    cl: tuple[float, ...]
    parameter: str
    true_value: float
    mean_statistic: dict[str, float]
    distribution: dict[str, tuple[float, ...]]


@dataclass(frozen=True, kw_only=True, repr=False)
class CommonEpsilonResult(Result):
    """One ε fitted for all of ``sources``, with its likelihood interval."""

    best_fit: float
    intervals: tuple[tuple[float, float], ...]
    cl: float
    sources: tuple[str, ...]


@dataclass(frozen=True)
class Measurement:
    """One input of a combination, with its statistical and its total error."""

    name: str
    value: float
    stat: float
    total: float
    x: float | None


@dataclass(frozen=True, kw_only=True, repr=False)
class AverageResult(IntervalResult):
    """The interval of a combination and its goodness of fit. A fitted ``curve`` is (x, y) pairs."""

    gof: GoodnessOfFitResult
    measurements: tuple[Measurement, ...]
    curve: tuple[tuple[float, float], ...] | None
    common_epsilon: CommonEpsilonResult | None = None


@dataclass(frozen=True)
class StressCurve:
    """One source's ``values`` along its grid of ``epsilon``, and the warning codes at each.

    ``effect`` is the largest change along the grid; for an interval, that of either end.
    """

    name: str
    epsilon: tuple[float, ...]
    values: tuple[float, ...]
    breaking_epsilon: float | None
    effect: float
    values_error: tuple[float | None, ...] | None
    intervals: tuple[tuple[tuple[float, float], ...] | None, ...] | None
    warnings: tuple[tuple[str, ...], ...]


@dataclass(frozen=True, kw_only=True, repr=False)
class StressResult(Result):
    """``sources`` has the most dangerous first, and ``all`` is every one of them at once.

    ``baseline`` is the value with ε as given. If ``scaled``, the ε of ``all`` are factors.
    """

    quantity: str
    parameter: str | None
    cl: float | None
    threshold: float | None
    scaled: bool
    baseline: float
    sources: tuple[StressCurve, ...]
    all: StressCurve


@dataclass(frozen=True)
class RankedParameter:
    """``impact`` is the shift of the fitted POI with this parameter at either end of its interval.

    Pulls are (value − auxiliary value) / nominal width, and None without a constraint.
    """

    name: str
    source: str | None
    best_fit: float
    intervals: tuple[tuple[float, float], ...]
    pull: float | None
    pull_intervals: tuple[tuple[float, float], ...] | None
    impact: tuple[float, float]


@dataclass(frozen=True)
class RankedSource:
    """``pull`` is √Q, and ``fitted_sigma`` is σ̂ in units of the nominal width.

    ``uncertainty`` is the source's part of the POI's, in quadrature. The ``bartlett_share`` of
    all sources add up to the Bartlett factor less one.
    """

    name: str
    epsilon: float
    pull: float
    fitted_sigma: float
    uncertainty: float
    bartlett_share: float


@dataclass(frozen=True, kw_only=True, repr=False)
class RankingResult(Result):
    """The POI's fit, then parameters and sources, each with the largest effect on it first."""

    poi: str
    best_fit: float
    intervals: tuple[tuple[float, float], ...]
    cl: float
    bartlett_factor: float
    parameters: tuple[RankedParameter, ...]
    sources: tuple[RankedSource, ...]


@dataclass(frozen=True, kw_only=True, repr=False)
class RegionResult(Result):
    """For each level in ``cl``, the closed outlines of the region; holes run clockwise.

    ``statistic[j][i]`` is the uncorrected value at ``x[i]``, ``y[j]``.
    """

    parameters: tuple[str, ...]
    best_fit: tuple[float, ...]
    cl: tuple[float, ...]
    contours: tuple[tuple[tuple[tuple[float, float], ...], ...], ...]
    x: tuple[float, ...]
    y: tuple[float, ...]
    statistic: tuple[tuple[float, ...], ...]
    bartlett_factor: float
    bartlett_factor_error: float | None = from_toys()
