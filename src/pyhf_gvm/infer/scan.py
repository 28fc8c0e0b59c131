"""The profile likelihood ratio along one parameter."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from pyhf_gvm.calibration.bartlett import Bartlett
from pyhf_gvm.calibration.confidence_sets import ConfidenceSet, below_threshold
from pyhf_gvm.errors import FitError, InputError
from pyhf_gvm.fitting.profile import Profile, as_pyhf_tests_it
from pyhf_gvm.infer.interval import assess, wide_profile
from pyhf_gvm.infer.run import Run, factor_fields
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.distributions import ONE_SIGMA, Estimate
from pyhf_gvm.results import ScanResult

_AUTOMATIC_SIGMAS = 2.5
_AUTOMATIC_POINTS = 31
_SIGMAS_TO_ZERO = 6.0


def extent(profile: Profile, threshold: float) -> tuple[float, float]:
    """The range over which the statistic stays below ``threshold``, or else the default one."""
    problem, index, found = profile.problem, profile.tested[0], below_threshold(profile, threshold)
    low, high = found[0][0], found[-1][1]
    if np.isinf(high) and problem.default_upper_bound(index) > found[-1][0]:
        high = problem.default_upper_bound(index)
    if max(abs(low), abs(high)) >= 1e30:
        name = problem.names[index]
        raise InputError(
            f"The data do not confine '{name}'. Give a range: --bounds {name}=LOW,HIGH."
        )
    return low, high


def _zero_matters(profile: Profile, factor: float) -> bool:
    """Whether the scan should show how far the data are from no signal."""
    index = int(profile.tested[0])
    resolution = Bartlett(profile.problem, profile.best.x).resolution(index)
    try:
        near = profile.best.x[0, index] < 3.0 * _SIGMAS_TO_ZERO * resolution
        return bool(near and profile.statistic(0.0) < factor * _SIGMAS_TO_ZERO**2)
    except FitError:
        return False


def _automatic_values(run: Run, profile: Profile) -> list[float]:
    problem, index = profile.problem, int(profile.tested[0])
    analytic = run.method.analytic_factor(problem, profile.best.x, [index])
    ends = extent(profile, _AUTOMATIC_SIGMAS**2 * analytic)
    if problem.channels and index == problem.poi and problem.bounds(index)[0] <= 0.0 < ends[0]:
        ends = (0.0, ends[1]) if _zero_matters(profile, analytic) else ends
    return np.linspace(*ends, _AUTOMATIC_POINTS).tolist()


def scan(run: Run, parameter: str | None, values: Sequence[float] | None) -> ScanResult:
    index = run.tested(parameter)
    given = [run.problem.within_bounds(index, value) for value in values or ()]
    profile_of = partial(wide_profile, tested=[index], threshold=_AUTOMATIC_SIGMAS**2)
    is_free = index not in run.problem.likelihood.constraints.index
    profile = as_pyhf_tests_it(run.problem, profile_of) if is_free else profile_of(run.problem)
    return run.settled(profile, lambda: _at(run, profile, given or _automatic_values(run, profile)))


def _by_toys(
    run: Run, profile: Profile, values: list[float]
) -> tuple[Array, tuple[float | None, ...]]:
    """The χ² that has the p-value of the toys at each value, and its Monte Carlo error."""

    def sigmas_at(value: float) -> Estimate:
        if (statistic := profile.statistic(value)) in (0.0, np.inf):
            return Estimate(statistic, 0.0)
        run.confirm(profile, value)
        null = profile.hypothesis(value)
        return run.method.p_value(profile, null, 2, profile, run.notices).significance

    found = list(map(sigmas_at, values))
    if any(error is None for _, error in found):
        run.note_bound("a corrected statistic whose error is null is a lower bound")
    errors = tuple(error and error * (2.0 * sigmas + error) for sigmas, error in found)
    return np.square([sigmas for sigmas, _ in found]), errors


def _at(run: Run, profile: Profile, values: list[float]) -> ScanResult:
    problem, index = profile.problem, int(profile.tested[0])
    name = problem.names[index]
    # Outwards from the best fit, so that each fit starts from its neighbour.
    for value in sorted(values, key=lambda value: abs(value - profile.best.x[0, index])):
        run.inspect(profile.at(value), tested=[index], of=problem)
    run.inspect(profile.best, of=problem)
    run.count_events(problem, profile.best.x, [index])
    run.sum_even_parts(problem, profile.best.x, [index], sides=2)
    statistic = np.array([profile.statistic(value) for value in values])
    if np.isinf(statistic).any():
        run.notices.add(
            "impossible-value",
            f"At {name} = {values[int(statistic.argmax())]:g} a bin has a negative yield, or "
            "events but no yield, so the statistic is infinite there.",
        )
    errors = factor = None
    if run.method.by_toys:
        corrected, errors = _by_toys(run, profile, values)
    else:
        corrected, factor = run.method.corrected(profile, values, run.notices)
    intervals: ConfidenceSet = run.aside(
        "The interval", lambda: run.method.interval(profile, ONE_SIGMA, run.notices).pieces, []
    )
    if run.assessing:
        assess(run, profile, intervals, 1.0)
        for end in {min(values), max(values)}:
            if 0.0 < (statistic_there := profile.statistic(end)) < np.inf:
                assess(run, profile, [(end, end)], float(np.sqrt(statistic_there)))
    return ScanResult(
        values=tuple(values),
        statistic=tuple(statistic.tolist()),
        corrected_statistic=tuple(corrected.tolist()),
        corrected_statistic_error=errors,
        parameter=name,
        best_fit=float(profile.best.x[0, index]),
        intervals=tuple(intervals),
        **factor_fields(factor),
        **run.common(),
    )
