"""The profile likelihood ratio along one parameter."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyhf_gvm.calibration.bartlett import Bartlett
from pyhf_gvm.calibration.confidence_sets import ConfidenceSet, below_threshold, wide_profile
from pyhf_gvm.calibration.distributions import ONE_SIGMA, chi2_quantile
from pyhf_gvm.calibration.rstar import RStar
from pyhf_gvm.calibration.run import Run
from pyhf_gvm.errors import FitError, InputError
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.infer.interval import rstar_set
from pyhf_gvm.results import ScanResult

_AUTOMATIC_SIGMAS = 2.5
_AUTOMATIC_POINTS = 31
_SIGMAS_TO_ZERO = 6.0
_A_CURVE = 5  # fewer values are single tests, which should not wait for an interval


def extent(profile: Profile, threshold: float) -> tuple[float, float]:
    """The range over which the statistic stays below ``threshold``."""
    found = below_threshold(profile, threshold)
    if max(abs(found[0][0]), abs(found[-1][1])) >= 1e30:
        name = profile.problem.names[profile.tested[0]]
        raise InputError(
            f"The data do not confine '{name}'. Give a range: --bounds {name}=LOW,HIGH."
        )
    return found[0][0], found[-1][1]


def _zero_matters(profile: Profile, factor: float) -> bool:
    """Whether the scan should show how far the data are from no signal."""
    index = int(profile.tested[0])
    resolution = Bartlett(profile.problem, profile.best.x).resolution(index)
    try:
        near = profile.best.x[0, index] < 3.0 * _SIGMAS_TO_ZERO * resolution
        return bool(near and profile.statistic(0.0) < factor * _SIGMAS_TO_ZERO**2)
    except FitError:
        return False


def _one_sigma(run: Run, profile: Profile, factor: float | None) -> ConfidenceSet:
    if factor is None:
        return rstar_set(run, profile, ONE_SIGMA)[0]
    threshold = chi2_quantile(ONE_SIGMA) * factor
    return below_threshold(wide_profile(run.problem, profile.tested.tolist(), threshold), threshold)


def scan(run: Run, parameter: str | None, values: Sequence[float] | None) -> ScanResult:
    run.refuse("a scan", "toybased")
    problem = run.problem
    index = problem.tested(parameter)
    name = problem.names[index]
    if values is None:
        profile = wide_profile(problem, [index], _AUTOMATIC_SIGMAS**2)
        analytic = run.analytic_factor(problem, profile.best.x, [index])
        ends = extent(profile, _AUTOMATIC_SIGMAS**2 * analytic)
        if problem.channels and index == problem.poi and problem.bounds(index)[0] <= 0.0 < ends[0]:
            ends = (0.0, ends[1]) if _zero_matters(profile, analytic) else ends
        values = np.linspace(*ends, _AUTOMATIC_POINTS).tolist()
    else:
        values = [problem.within_bounds(index, value) for value in values]
        profile = Profile(problem, [index])

    # Outwards from the best fit, so that each fit starts from its neighbour.
    for value in sorted(values, key=lambda value: abs(value - profile.best.x[0, index])):
        run.inspect(profile.at(value), tested=[index])
    run.inspect(profile.best)
    run.count_events(problem, profile.best.x, [index])
    statistic = np.array([profile.statistic(value) for value in values])
    if np.isinf(statistic).any():
        run.notices.add(
            "impossible-value",
            f"At {name} = {values[int(statistic.argmax())]:g} a bin has a negative yield, or "
            "events but no yield, so the statistic is infinite there.",
        )
    factor: float | None = None
    error = None
    if run.method == "rstar":
        rstar = RStar(profile)
        corrected = np.array([rstar(value) for value in values]) ** 2
        rstar.note_undefined(run.notices, values)
    else:
        factor, error = run.factor(problem, profile.best.x, [index], held=False)
        corrected = statistic / factor
    intervals: ConfidenceSet = []
    if len(values) >= _A_CURVE:
        intervals = run.aside("The interval", lambda: _one_sigma(run, profile, factor), [])
    return ScanResult(
        values=tuple(values),
        statistic=tuple(statistic.tolist()),
        corrected_statistic=tuple(corrected.tolist()),
        parameter=name,
        best_fit=float(profile.best.x[0, index]),
        intervals=tuple(intervals),
        bartlett_factor=factor,
        bartlett_factor_error=error,
        **run.common(),
    )
