"""The confidence set of one parameter."""

from __future__ import annotations

import numpy as np

from pyhf_gvm.calibration import doubts
from pyhf_gvm.calibration.bartlett import Bartlett
from pyhf_gvm.calibration.confidence_sets import ConfidenceSet
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Point, Profile, minimise
from pyhf_gvm.fitting.search import Effort
from pyhf_gvm.infer.run import Run, factor_fields
from pyhf_gvm.infer.uncertainties import note_undetermined
from pyhf_gvm.numerics.distributions import chi2_quantile
from pyhf_gvm.results import IntervalResult


def wide_profile(problem: Problem, tested: list[int], threshold: float) -> Profile:
    """A profile that knows of the minima which a confidence set could contain."""
    best = Profile(problem).best
    factor = Bartlett(problem, best.x).factor(tested) if problem.epsilon else 1.0
    effort = Effort(reach=threshold * factor)
    wide = minimise(problem, problem.task, best.x, effort)
    return Profile(problem, tested, effort, Point(wide.x, wide.deviance, wide.others + best.others))


def _note_ends(run: Run, profile: Profile, found: ConfidenceSet) -> None:
    index = int(profile.tested[0])
    name, bounds = run.problem.names[index], run.problem.bounds(index)
    run.inspect(profile.best, tested=[index])
    covariance = Bartlett(run.problem, profile.best.x).covariance
    if covariance.undetermined[index]:
        note_undetermined(run.notices, run.problem, covariance)
    widened = next(iter(run.problem.replaced), name)
    for end in (end for ends in found for end in ends):
        if end not in bounds:
            run.inspect(profile.at(end), tested=[index])
        elif np.isinf(end):
            beyond = " If it divides by what may be zero, far values of the other sign fit too."
            message = f"The interval of '{name}' has no end towards {end}."
            run.notices.add("no-limit", message + beyond * bool(run.problem.replaced))
        else:
            run.notices.add(
                "at-bound",
                f"The interval is cut off by the bound of '{name}' at {end:g}. Unless that bound "
                f"is physical, widen it with --bounds {widened}=LOW,HIGH.",
            )


def assess(run: Run, profile: Profile, found: ConfidenceSet, sigmas: float) -> None:
    """Note the doubts in asymptotic ends that lie so many σ from the best fit."""
    problem, index = profile.problem, int(profile.tested[0])
    for end in (end for pair in found for end in pair if abs(end) < 1e30):
        if np.isfinite(profile.statistic(end)):
            run.count_events(problem, profile.at(end).x, [index])
            run.sum_even_parts(problem, profile.at(end).x, [index], sides=2)
            run.compare_with_rstar(profile, end)
        run.doubt(doubts.of_a_bound(problem, index, profile.best.x, end, sigmas))


def interval(run: Run, parameter: str | None, cl: float) -> IntervalResult:
    index = run.tested(parameter)
    profile = wide_profile(run.problem, [index], run.method.reach * chi2_quantile(cl))
    found, errors, factor = run.settled(
        profile, lambda: run.method.interval(profile, cl, run.notices)
    )
    _note_ends(run, profile, found)
    assess(run, profile, found, float(np.sqrt(chi2_quantile(cl))))
    return IntervalResult(
        best_fit=float(profile.best.x[0, index]),
        intervals=tuple(found),
        parameter=run.problem.names[index],
        cl=cl,
        intervals_error=None if errors is None else tuple(errors),
        **factor_fields(factor),
        **run.common(),
    )
