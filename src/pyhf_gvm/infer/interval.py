"""The confidence set of one parameter, by each method."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyhf_gvm.calibration import doubts
from pyhf_gvm.calibration.bartlett import Bartlett
from pyhf_gvm.calibration.confidence_sets import (
    ConfidenceSet,
    below_threshold,
    confidence_set,
    shifts_between,
    wide_profile,
)
from pyhf_gvm.calibration.distributions import chi2_quantile
from pyhf_gvm.calibration.rstar import RStar
from pyhf_gvm.calibration.run import Run
from pyhf_gvm.calibration.toys.construction import constructed
from pyhf_gvm.errors import InputError
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.infer.uncertainties import note_undetermined
from pyhf_gvm.results import IntervalResult


def _bartlett(run: Run, profile: Profile, cl: float) -> tuple[ConfidenceSet, dict[str, Any]]:
    factor, error = run.factor(run.problem, profile.best.x, profile.tested.tolist(), held=False)
    found = below_threshold(profile, chi2_quantile(cl) * factor)
    fields: dict[str, Any] = {"bartlett_factor": factor, "bartlett_factor_error": error}
    if error is not None:
        wider = below_threshold(profile, chi2_quantile(cl) * (factor + error))
        fields["intervals_error"] = tuple(shifts_between(found, wider))
    return found, fields


def rstar_set(run: Run, profile: Profile, cl: float) -> tuple[ConfidenceSet, dict[str, Any]]:
    rstar, sigmas = RStar(profile), float(np.sqrt(chi2_quantile(cl)))
    fitted = float(profile.best.x[0, profile.tested[0]])
    if abs(rstar(fitted)) >= sigmas:
        raise InputError(
            f"r* is {rstar(fitted):.2f} at the best fit itself, too large a correction for an "
            "interval at this level. Use --calctype auto."
        )
    found = confidence_set(
        profile, lambda value: np.copysign(1.0, fitted - value) * rstar(value) - sigmas, sigmas
    )
    rstar.note_undefined(run.notices, [end for ends in found for end in ends])
    return found, {"bartlett_factor": None}


def _toy_based(run: Run, profile: Profile, cl: float) -> tuple[ConfidenceSet, dict[str, Any]]:
    found, errors = constructed(run, profile, cl)
    return found, {"bartlett_factor": None, "intervals_error": tuple(errors)}


def _note_ends(run: Run, profile: Profile, found: ConfidenceSet) -> None:
    index = int(profile.tested[0])
    name, bounds = run.problem.names[index], run.problem.bounds(index)
    run.inspect(profile.best, tested=[index])
    covariance = Bartlett(run.problem, profile.best.x).covariance
    if covariance.undetermined[index]:
        note_undetermined(run.notices, run.problem, covariance)
    for end in (end for ends in found for end in ends):
        if end not in bounds:
            run.inspect(profile.at(end), tested=[index])
        elif np.isinf(end):
            run.notices.add("no-limit", f"The interval of '{name}' has no end towards {end}.")
        else:
            run.notices.add(
                "at-bound",
                f"The interval is cut off by the bound of '{name}' at {end:g}. Unless that bound "
                f"is physical, widen it with --bounds {name}=LOW,HIGH.",
            )


def _assess(run: Run, profile: Profile, found: ConfidenceSet, cl: float) -> None:
    problem, index, sigmas = run.problem, int(profile.tested[0]), float(np.sqrt(chi2_quantile(cl)))
    for end in (end for pair in found for end in pair if abs(end) < 1e30):
        if np.isfinite(profile.statistic(end)):
            run.count_events(problem, profile.at(end).x, [index])
            run.compare_with_rstar(profile, end)
        run.doubt(doubts.of_a_bound(problem, index, profile.best.x, end, sigmas))


def interval(run: Run, parameter: str | None, cl: float) -> IntervalResult:
    index = run.problem.tested(parameter)
    # The other methods can set a higher threshold than the analytic factor foresees.
    margin = 1.0 if run.method in ("bartlett", "none") else 2.0
    profile = wide_profile(run.problem, [index], margin * chi2_quantile(cl))
    method = {"toybased": _toy_based, "rstar": rstar_set}.get(run.method, _bartlett)
    found, fields = run.settled(profile, lambda: method(run, profile, cl))
    _note_ends(run, profile, found)
    _assess(run, profile, found, cl)
    return IntervalResult(
        best_fit=float(profile.best.x[0, index]),
        intervals=tuple(found),
        parameter=run.problem.names[index],
        cl=cl,
        **fields,
        **run.common(),
    )
