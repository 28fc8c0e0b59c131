"""The main result and the stress test, each in a sentence or two."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pyhf_gvm.calibration.methods import METHODS
from pyhf_gvm.reporting.changes import Quantity, change, is_by_toys, quoted_change
from pyhf_gvm.reporting.findings import Findings, GridFindings
from pyhf_gvm.results import StressResult
from pyhf_gvm.results.quoting import breaking_epsilon, with_interval
from pyhf_gvm.studies.stress_points import IN_SIGMAS

_BAD_FIT = 3.0  # σ


def _narrowly(value: float, error: float | None, threshold: float) -> str:
    is_close = abs(value - threshold) < 2.0 * (error or 0.0)
    return ", though by less than twice the Monte Carlo error" * is_close


def _is_a_bound(result: Any, field: str) -> bool:
    return is_by_toys(result.method) and getattr(result, f"{field}_error") is None


def _main_limit(findings: Findings) -> Quantity:
    return Quantity("limit_exp", 2) if findings.is_blind else Quantity("limit_obs")


def _what_changed(findings: Findings, quantity: Quantity, unit: str = "") -> str:
    """Said only of results by toys, whose difference cannot be read off the two numbers."""
    found = change(quantity, *(part.result for part in findings.parts[findings.quantity]))
    return f" The change by ε is {quoted_change(found)}{unit}." if found and found.error else ""


def _significance(findings: Findings, result: Any) -> str:
    field = "expected_significance" if findings.is_blind else "significance"
    return f"{'over ' * _is_a_bound(result, field)}{getattr(result, field):.1f}σ"


def _of_a_limit(findings: Findings, name: str, compared: Callable[[Any], str]) -> str:
    def quoted(result: Any) -> str:
        value = _main_limit(findings).of(result).value
        return f"{name} < {value:#.3g}".rstrip(".") if np.isfinite(value) else "no limit"

    result, threshold = findings.result("limit"), findings.threshold or 1.0
    value, error = _main_limit(findings).of(result)
    if not np.isfinite(value):
        least = _main_limit(findings).lower_bound(result)
        below = f" below {least:.3g}, as far as toys could follow CLs" if least else ""
        return f"The data set no limit on {name} at 95% CL{below}{compared(quoted)}."
    which = "median expected" if findings.is_blind else "upper"
    negation = "not " * (value >= threshold)
    verdict = f"would {negation}be excluded" if findings.expected_data else f"is {negation}excluded"
    verdict += _narrowly(value, error, threshold)
    return (
        f"The {which} limit at 95% CL is {quoted(result)}{compared(quoted)}, so {name} = "
        f"{threshold:g} {verdict}.{_what_changed(findings, _main_limit(findings))}"
    )


def _of_an_excess(findings: Findings, compared: Callable[[Any], str]) -> str:
    result, threshold = findings.result("significance"), findings.threshold or 3.0
    field = "expected_significance" if findings.is_blind else "significance"
    value, error = getattr(result, field), getattr(result, f"{field}_error")
    if np.isnan(value):
        return "There is no expected significance; the warnings say why."
    verdict = f"which is {'above' if value >= threshold else 'below'} {threshold:g}σ"
    verdict += _narrowly(value, error, threshold)
    if value < threshold and _is_a_bound(result, field):
        verdict = "where the toys run out"
    which = "expected significance" if findings.expected_data else "significance of the excess"
    beside = compared(lambda own: _significance(findings, own))
    changed = _what_changed(findings, Quantity(field), "σ")
    return f"The {which} is {_significance(findings, result)}{beside}, {verdict}.{changed}"


def _of_a_measurement(findings: Findings, name: str, compared: Callable[[Any], str]) -> str:
    def quoted(result: Any) -> str:
        unit = getattr(result, "unit", None)
        return with_interval(result.best_fit, result.intervals) + (f" {unit}" if unit else "")

    what = f"The fit gives {name} ="
    if findings.combination and findings.poi == "mu":
        what = "The average is" if name == "mu" else f"The average is {name} ="
    return f"{what} {quoted(findings.result('interval'))} at 68.3% CL{compared(quoted)}."


def _tension(test: Any) -> str:
    return f"{'over ' * _is_a_bound(test, 'significance')}{test.significance:.1f}σ"


def _of_quantities(findings: Findings, name: str, compared: Callable[[Any], str]) -> str:
    def quoted(result: Any) -> str:
        own = result.quantities[findings.poi]
        return with_interval(own.best_fit, own.intervals)

    count = len(findings.names)
    sentence = f"The fit measures {count} quantities."
    if count == 1:
        sentence = f"The fit gives {name} = {quoted(findings.result('measurement'))} at 68.3% CL"
        sentence += f"{compared(quoted)}."
    ours, plain = (findings.result("compatibility", gaussian) for gaussian in (False, True))
    if not ours:
        return sentence
    beside = f" (with ε = 0: {_tension(plain)})" if plain else ""
    what = "the prediction" if count > 1 else f"{name} = {findings.tested_values[findings.poi]:g}"
    below = "<" if _is_a_bound(ours, "p_value") else "="
    tension = f"{_tension(ours)}{beside}, or p {below} {ours.p_value:.2g}"
    return f"{sentence} The tension with {what} is {tension}."


def _of_a_bad_fit(findings: Findings) -> str:
    """A result from a model that does not describe the data must not stand alone."""
    ours, plain = (findings.result("goodness of fit", gaussian) for gaussian in (False, True))
    if not ours or max(gof.significance or 0.0 for gof in (ours, plain) if gof) < _BAD_FIT:
        return ""
    beside = f" (with ε = 0: {_tension(plain)})" if plain else ""
    return f" The goodness of fit shows a tension of {_tension(ours)}{beside}."


def main_result(findings: Findings, name: str) -> str:
    """``name`` is what the page calls the parameter of interest."""
    ours, gaussian = findings.parts[findings.quantity]
    if not ours.result:
        return f"The {findings.quantity} could not be computed: {ours.error}"

    def compared(quoted: Callable[[Any], str]) -> str:
        return f" (with ε = 0: {quoted(gaussian.result)})" if gaussian.result else ""

    if findings.quantity == "limit":
        sentence = _of_a_limit(findings, name, compared)
    elif findings.quantity == "significance":
        sentence = _of_an_excess(findings, compared)
    elif findings.quantity == "measurement":
        sentence = _of_quantities(findings, name, compared)
    else:
        sentence = _of_a_measurement(findings, name, compared)
    if findings.expected_data and "expected" not in sentence[:30]:
        sentence = f"On the expected data, t{sentence[1:]}"
    return sentence + _of_a_bad_fit(findings)


def stress_test(result: StressResult, shown: Callable[[str], str]) -> str:
    what = result.quantity.replace("compatibility", "tension")
    first, largest = result.sources[0], max(result.all.epsilon)
    if result.threshold is None:
        return (
            f"Up to ε = {largest:g}, the source that changes the {what} most is "
            f"'{shown(first.name)}', which moves an end by {first.effect:.2g}; all sources "
            f"together move one by {result.all.effect:.2g}."
        )
    threshold = f"{result.threshold:g}{'σ' * (result.quantity in IN_SIGMAS)}"
    analytic = "analytic " * (not METHODS[result.method].draws_toys)
    if first.breaking_epsilon is not None:
        others = sum(curve.breaking_epsilon is not None for curve in result.sources[1:])
        also = f", and at a larger ε for {others} other source{'s' * (others > 1)}" * bool(others)
        return (
            f"The {analytic}{what} crosses {threshold} where '{shown(first.name)}' has ε = "
            f"{breaking_epsilon(first)}{also}."
        )
    if result.all.breaking_epsilon is not None:
        return (
            f"No single source takes the {analytic}{what} across {threshold} up to ε = "
            f"{largest:g}, but all together do at ε = {breaking_epsilon(result.all)}."
        )
    # A value may also be missing because its source is too flat to follow, which is no failure.
    curves = [result.all, *result.sources]
    if any("failed" in codes for curve in curves for codes in curve.warnings):
        return f"The {what} does not cross {threshold} where it could be computed; some ε failed."
    return f"No ε up to {largest:g}, on one source or on all, takes the {what} across {threshold}."


def exclusion(
    ours: GridFindings, gaussian: GridFindings | None, shown: Callable[[str], str]
) -> str:
    def reach(found: GridFindings) -> float | None:
        lines = (found.grid.contours or {}).get("expected" if found.which else "observed", ())
        axis = found.grid.labels.index((found.grid.contour_labels or found.grid.labels)[0])
        inside = [p.values[axis] for p in found.grid.points if p.name in found.excluded]
        return max([*inside, *(x[0] for line in lines for x in line)]) if lines else None

    verb = "are expected to be" if ours.which else "are"
    text = (
        f"At 95% CL, {len(ours.excluded)} of {len(ours.grid.points)} signal points {verb} excluded"
    )
    text += f" (with ε = 0: {len(gaussian.excluded)})." if gaussian else "."
    if (farthest := reach(ours)) is not None:
        label = shown((ours.grid.contour_labels or ("",))[0])
        plain = gaussian and reach(gaussian)
        beside = f" (with ε = 0: {float(f'{plain:.3g}'):g})" if plain else ""
        text += f" The exclusion reaches {label} = {float(f'{farthest:.3g}'):g}{beside}."
    return text
