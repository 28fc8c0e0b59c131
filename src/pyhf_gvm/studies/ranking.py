"""Pulls, corrected intervals and impacts of the nuisance parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyhf_gvm.calibration.bartlett import Bartlett
from pyhf_gvm.calibration.confidence_sets import ConfidenceSet, below_threshold, wide_profile
from pyhf_gvm.calibration.distributions import chi2_quantile
from pyhf_gvm.calibration.run import Run
from pyhf_gvm.errors import FitError, listing
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Point, Profile
from pyhf_gvm.numerics.progress import progress
from pyhf_gvm.parallel.workers import Workers
from pyhf_gvm.results import RankedParameter, RankedSource, RankingResult


class _Outcome(NamedTuple):
    confidence_set: ConfidenceSet
    ends: list[Point | None]  # the fits at the lowest and the highest end
    best: Point


def _profile(shared: tuple[Problem, Point], task: tuple[int, float]) -> _Outcome:
    (problem, best), (index, threshold) = shared, task
    profile = Profile(problem, [index], best=best)
    try:
        found = below_threshold(profile, threshold)
        ends = [profile.at(end) if abs(end) < 1e30 else None for end in (found[0][0], found[-1][1])]
    except FitError:
        found, ends = [], [None, None]
    return _Outcome(found, ends, profile.best)


def _profiles(
    run: Run, best: Point, indices: Sequence[int], quantile: float
) -> dict[int, _Outcome]:
    expansion = Bartlett(run.problem, best.x)
    tasks = [
        (i, quantile * (1.0 if run.method == "none" else expansion.factor([i]))) for i in indices
    ]
    outcomes = {}
    with (
        Workers((run.problem, best), run.settings.parallelism) as workers,
        progress(len(tasks), "parameter") as bar,
    ):
        for (index, _), outcome in workers.map(_profile, tasks):
            outcomes[index] = outcome
            bar.update()
    return {index: outcomes[index] for index in indices}


def _parameter(
    problem: Problem, best: Point, poi: int, index: int, outcome: _Outcome
) -> RankedParameter:
    constraints, value = problem.likelihood.constraints, float(best.x[0, index])
    source = pull = pulls = None
    for position in np.flatnonzero(constraints.index == index):
        aux, width = problem.data.aux[0, position], constraints.sigma[position]
        source, pull = constraints.names[constraints.source[position]], float((value - aux) / width)
        pulls = tuple(
            (float((low - aux) / width), float((high - aux) / width))
            for low, high in outcome.confidence_set
        )
    low, high = (
        float(end.x[0, poi] - best.x[0, poi]) if end and np.isfinite(end.deviance) else np.nan
        for end in outcome.ends
    )
    cut = [
        any(fit.x[0, poi] in problem.bounds(poi) for fit in (best, end) if fit)
        for end in outcome.ends
    ]
    intervals = tuple(outcome.confidence_set)
    return RankedParameter(
        problem.names[index], source, value, intervals, pull, pulls, (low, high), (cut[0], cut[1])
    )


def _sources(run: Run, best: Point, poi: int) -> list[RankedSource]:
    problem, constraints = run.problem, run.problem.likelihood.constraints
    expansion = Bartlett(problem, best.x)
    columns = zip(
        constraints.names,
        problem.data.epsilon[0].tolist(),
        np.sqrt(
            constraints.squared_pulls(best.x[:, constraints.index], problem.data.aux)[0]
        ).tolist(),
        np.sqrt(expansion.fitted_variances).tolist(),
        (np.sqrt(np.maximum(expansion.shares(poi), 0.0)) * expansion.resolution(poi)).tolist(),
        (expansion.contributions([poi]) * (run.method != "none")).tolist(),
        strict=True,
    )
    found = [
        RankedSource(*row) for row, live in zip(columns, problem.live_sources, strict=True) if live
    ]
    return sorted(found, key=lambda source: -source.uncertainty)


def _lowest_and_profiles(
    run: Run, indices: Sequence[int], quantile: float
) -> tuple[Point, dict[int, _Outcome]]:
    """They start again from any lower best fit that they turn up."""
    best = wide_profile(run.problem, [run.problem.tested()], quantile).best
    while True:
        outcomes = _profiles(run, best, indices, quantile)
        lowest = min(
            (outcome.best for outcome in outcomes.values()), key=lambda point: point.deviance
        )
        if lowest.deviance >= best.deviance:
            return best, outcomes
        best = lowest


def with_a_negative_signal(problem: Problem, poi: int) -> Problem:
    """With the upper bound mirrored, and any clipping such that it lets a negative signal be."""
    likelihood, high = problem.likelihood, problem.bounds(poi)[1]
    likelihood = replace(likelihood, response=likelihood.response.with_signed_clipping())
    return replace(problem.with_bounds(poi, -high, high), likelihood=likelihood)


def allow_a_negative_signal(run: Run, poi: int) -> None:
    run.problem = with_a_negative_signal(run.problem, poi)
    name = run.problem.names[poi]
    run.notices.add(
        "negative-signal",
        f"'{name}' was allowed to go negative here, since its bound at 0 would cut "
        f"the effects of the systematics short. To keep the bound, give it: "
        f"--bounds {name}=0,HIGH.",
    )


def _fits(
    run: Run, indices: Sequence[int], quantile: float, may_go_negative: bool
) -> tuple[Point, dict[int, _Outcome]]:
    poi = run.problem.tested()
    if not may_go_negative or run.problem.bounds(poi)[0] != 0.0:
        return _lowest_and_profiles(run, indices, quantile)
    if Profile(run.problem).best.x[0, poi] > 0.0:
        best, outcomes = _lowest_and_profiles(run, indices, quantile)
        ends = [end for index, found in outcomes.items() if index != poi for end in found.ends]
        if all(point.x[0, poi] > 0.0 for point in [best, *ends] if point):
            return best, outcomes
    allow_a_negative_signal(run, poi)
    return _lowest_and_profiles(run, indices, quantile)


def ranking(run: Run, cl: float, with_members: bool, may_go_negative: bool) -> RankingResult:
    """``with_members`` is false where the members of groups are rotated, and mean nothing alone."""
    run.refuse("a ranking", "rstar", "bartlett-mc", "toybased")
    poi, constraints = run.problem.tested(), run.problem.likelihood.constraints
    hidden = [] if with_members else constraints.index[constraints.singles :].tolist()
    indices = [i for i in np.flatnonzero(run.problem.floating).tolist() if i not in hidden]
    best, outcomes = _fits(run, indices, chi2_quantile(cl), may_go_negative)
    problem = run.problem
    run.inspect(best)
    run.count_events(problem, best.x, [poi])
    cut = [
        i for i, o in outcomes.items() if set(np.ravel(o.confidence_set)) & set(problem.bounds(i))
    ]
    failed = [i for i, outcome in outcomes.items() if not outcome.confidence_set]
    for code, found, text in (
        ("at-bound", cut, "reaches a bound. Unless it is physical, widen it with --bounds."),
        (
            "failed",
            failed,
            "could not be found and is left empty. Run 'interval' on it to see why.",
        ),
    ):
        if found:
            run.notices.add(
                code, f"The interval of {listing(problem.names[i] for i in found)} {text}"
            )
    entries = [
        _parameter(problem, best, poi, i, outcome) for i, outcome in outcomes.items() if i != poi
    ]
    if held := [entry.name for entry in entries if any(entry.impact_at_bound)]:
        run.notices.add(
            "at-bound",
            f"A bound of '{problem.names[poi]}' cuts the impact of {listing(held)} short. "
            "Unless it is physical, widen it with --bounds.",
        )
    entries.sort(key=lambda entry: -np.abs(np.nan_to_num(entry.impact)).max())
    return RankingResult(
        poi=problem.names[poi],
        best_fit=float(best.x[0, poi]),
        intervals=tuple(outcomes[poi].confidence_set),
        cl=cl,
        bartlett_factor=run.analytic_factor(problem, best.x, [poi]),
        parameters=tuple(entries),
        sources=tuple(_sources(run, best, poi)),
        **run.common(),
    )
