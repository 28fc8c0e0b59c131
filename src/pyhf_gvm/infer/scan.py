"""The profile likelihood ratio along one parameter."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyhf_gvm.calibration.confidence_sets import below_threshold, wide_profile
from pyhf_gvm.calibration.rstar import RStar
from pyhf_gvm.calibration.run import Run
from pyhf_gvm.errors import InputError
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.results import ScanResult

_AUTOMATIC_SIGMAS = 2.5
_AUTOMATIC_POINTS = 31


def extent(profile: Profile, threshold: float) -> tuple[float, float]:
    """The range over which the statistic stays below ``threshold``."""
    found = below_threshold(profile, threshold)
    if max(abs(found[0][0]), abs(found[-1][1])) >= 1e30:
        name = profile.problem.names[profile.tested[0]]
        raise InputError(
            f"The data do not confine '{name}'. Give a range: --bounds {name}=LOW,HIGH."
        )
    return found[0][0], found[-1][1]


def scan(run: Run, parameter: str | None, values: Sequence[float] | None) -> ScanResult:
    run.refuse("a scan", "toybased")
    problem = run.problem
    index = problem.tested(parameter)
    name = problem.names[index]
    if values is None:
        profile = wide_profile(problem, [index], _AUTOMATIC_SIGMAS**2)
        analytic = run.analytic_factor(problem, profile.best.x, [index])
        ends = extent(profile, _AUTOMATIC_SIGMAS**2 * analytic)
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
    return ScanResult(
        values=tuple(values),
        statistic=tuple(statistic.tolist()),
        corrected_statistic=tuple(corrected.tolist()),
        parameter=name,
        best_fit=float(profile.best.x[0, index]),
        bartlett_factor=factor,
        bartlett_factor_error=error,
        **run.common(),
    )
