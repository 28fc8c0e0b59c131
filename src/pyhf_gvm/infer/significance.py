"""The significance of an excess."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from pyhf_gvm.calibration.asimov import asimov_profile
from pyhf_gvm.calibration.distributions import sigmas_of
from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.calibration.rstar import RStar
from pyhf_gvm.calibration.run import Run, propagated
from pyhf_gvm.calibration.toys.tail_estimates import Estimate
from pyhf_gvm.fitting.profile import Profile, possible
from pyhf_gvm.fitting.search import FULL
from pyhf_gvm.infer.exclusion import containing_zero
from pyhf_gvm.results import SignificanceResult

_FIELDS = ("significance", "p_value", "expected_significance")


def _fields(values: Any, errors: Any, factor: Estimate | None = None) -> dict[str, Any]:
    fields = dict(zip(_FIELDS, map(float, values), strict=True))
    if errors is not None:
        fields |= {f"{name}_error": error for name, error in zip(_FIELDS, errors, strict=True)}
    value, error = factor or (None, None)
    return fields | {"bartlett_factor": value, "bartlett_factor_error": error}


def _bartlett(run: Run, observed: Profile, asimov: Profile) -> dict[str, Any]:
    """Each factor is taken at its background-only fit; toys rescale the Asimov one too."""
    tested = observed.tested.tolist()
    analytic = {p: run.analytic_factor(p.problem, p.at(0.0).x, tested) for p in {observed, asimov}}
    factor = Estimate(analytic[observed])
    if run.method == "bartlett-mc":
        factor = run.factor(observed.problem, observed.at(0.0).x, tested, held=True)

    def compute(factor: float) -> list[float]:
        root = np.sqrt(observed.statistic(0.0) / factor)
        expected = np.sqrt(asimov.statistic(0.0) / (factor * analytic[asimov] / analytic[observed]))
        return [root, special.ndtr(-root), expected]

    return _fields(compute(factor.value), propagated(compute, factor), factor)


def _rstar(run: Run, *profiles: Profile) -> dict[str, Any]:
    roots = [0.0, 0.0]
    for position, profile in enumerate(profiles):
        if profile.best.x[0, profile.tested[0]] > 0.0 and profile.statistic(0.0) > 0.0:
            rstar = RStar(profile)
            roots[position] = max(rstar(0.0), 0.0)
            rstar.note_undefined(run.notices, [0.0])
    return _fields([roots[0], special.ndtr(-roots[0]), roots[1]], None)


def _toy_based(run: Run, observed: Profile, asimov: Profile) -> dict[str, Any]:
    run.confirm(observed, 0.0)
    toys = run.ratio_toys(observed.problem, observed.at(0.0).x, observed.tested.tolist(), held=True)
    tail, spent = toys.tail(observed.statistic(0.0)), toys.spent
    expected = tail if asimov is observed else toys.tail(asimov.statistic(0.0))
    run.toys.most_for_a_tail = spent
    if tail.error is None or expected.error is None:
        run.note_bound(
            "a significance whose error is null is a lower bound, and its p-value an upper one"
        )
    values, errors = zip(sigmas_of(tail, sides=1), tail, sigmas_of(expected, sides=1), strict=True)
    return _fields(values, errors)


def _assess(run: Run, observed: Profile, asimov: Profile) -> None:
    poi = int(observed.tested[0])
    # Without an excess the significance is zero by any method.
    for profile in (p for p in dict.fromkeys([observed, asimov]) if p.statistic(0.0) > 0.0):
        run.count_events(profile.problem, profile.at(0.0).x, [poi])
        run.compare_with_rstar(profile, 0.0)
        if profile.best.x[0, poi] >= profile.problem.bounds(poi)[1]:
            run.doubt(["a fit ends on a bound"])
    if asimov is not observed:
        run.inspect_expansion(asimov.problem, asimov.at(0.0))


def _profile(run: Run) -> Profile:
    poi = run.problem.tested()
    high = containing_zero(run.problem, poi)[1]
    # q₀ is zero for any deficit, so the fit need not go below zero.
    profile = Profile(run.problem.with_bounds(poi, 0.0, high), [poi])
    run.inspect(possible(profile, 0.0), tested=[poi])
    run.inspect(profile.best, tested=[poi] if profile.best.x[0, poi] < high else [])
    return profile


def _calibrated(run: Run, observed: Profile, asimov: Profile) -> dict[str, Any]:
    _assess(run, observed, asimov)
    methods: dict[str, Any] = {"toybased": _toy_based, "rstar": _rstar}
    return methods.get(run.method, _bartlett)(run, observed, asimov)


def observed_significance(run: Run) -> Estimate:
    """Without the fits that only the expected one needs."""
    profile = _profile(run)
    fields = _calibrated(run, profile, profile)
    return Estimate(fields["significance"], fields.get("significance_error"))


def significance(run: Run) -> SignificanceResult:
    observed = _profile(run)
    problem, poi = observed.problem, run.problem.tested()
    generating = GeneratingValues.at(problem, possible(observed, 1.0).x, [poi])
    asimov = asimov_profile(
        generating.asimov(problem.with_bounds(poi, 0.0, np.inf)), generating.x, poi, FULL
    )
    background = possible(asimov, 0.0)
    if problem.expected_data:  # the expected significance is then the result
        run.notices.inspect(asimov.problem, background, run.method != "toybased", [poi])
    fields = _calibrated(run, observed, asimov)
    return SignificanceResult(statistic=observed.statistic(0.0), **fields, **run.common())


def expected_significance(run: Run) -> Estimate:
    result = significance(run)
    return Estimate(result.expected_significance, result.expected_significance_error)
