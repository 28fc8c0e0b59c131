"""Pulls, corrected intervals and impacts of the nuisance parameters.

The covariance of the best fit gives them for every parameter at once. Those with the largest
impacts are then refitted: each is held at the ends of the interval of its own profile.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from pyhf_gvm.calibration.bartlett import Bartlett
from pyhf_gvm.calibration.confidence_sets import ConfidenceSet, below_threshold
from pyhf_gvm.errors import FitError, listing
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Point, Profile
from pyhf_gvm.infer.interval import wide_profile
from pyhf_gvm.infer.run import Run
from pyhf_gvm.infer.uncertainties import from_the_curvature, uncertainties
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.distributions import chi2_quantile
from pyhf_gvm.numerics.progress import progress
from pyhf_gvm.parallel.workers import Workers
from pyhf_gvm.results import RankedParameter, RankedSource, RankingResult
from pyhf_gvm.studies.global_impacts import global_impacts
from pyhf_gvm.studies.shares import Shares

# A refit of a large model takes seconds, and this many fill the figure.
REFITS_IF_LARGE = 20


class _Outcome(NamedTuple):
    confidence_set: ConfidenceSet
    of_the_poi: tuple[float, ...]  # its values at the lowest and at the highest end, or NaN
    best: Point
    is_refitted: bool = True


class _Wanted(NamedTuple):
    """The parameters, the POI among them; how many others to refit; and the threshold of Wilks."""

    indices: list[int]
    refits: int
    quantile: float


def _profile(shared: tuple[Problem, Point], task: tuple[int, float]) -> _Outcome:
    (problem, best), (index, threshold) = shared, task
    profile = Profile(problem, [index], best=best)
    try:
        found = below_threshold(profile, threshold)
        ends = [profile.at(end) if abs(end) < 1e30 else None for end in (found[0][0], found[-1][1])]
    except FitError:
        found, ends = [], [None, None]
    of_the_poi = tuple(
        float(end.x[0, problem.tested()]) if end and end.deviance < np.inf else np.nan
        for end in ends
    )
    return _Outcome(found, of_the_poi, profile.best)


def _profiles(run: Run, best: Point, thresholds: dict[int, float]) -> dict[int, _Outcome]:
    outcomes = {}
    with (
        Workers((run.problem, best), run.settings.parallelism) as workers,
        progress(len(thresholds), "parameter") as bar,
    ):
        for (index, _), outcome in workers.map(_profile, thresholds.items()):
            outcomes[index] = outcome
            bar.update()
    return {index: outcomes[index] for index in thresholds}


def _from_the_covariance(
    problem: Problem, best: Point, indices: Array, thresholds: Array
) -> dict[int, _Outcome]:
    """In the order of their impacts. The parameters that it does not determine come first."""
    poi, x, covariance = problem.tested(), best.x[0], from_the_curvature(problem, best.x)
    variances = np.where(covariance.undetermined, np.inf, covariance.variances)[indices]
    slopes = covariance.block(indices, np.array([poi]))[:, 0] / variances
    reach = np.sqrt(thresholds * variances)
    low, high = (own[0, indices, None] for own in problem.task[1:])
    ends = np.clip(x[indices, None] + reach[:, None] * [-1.0, 1.0], low, high)
    of_the_poi = np.clip(x[poi] + slopes[:, None] * (ends - x[indices, None]), *problem.bounds(poi))
    order = np.argsort(-np.nan_to_num(np.abs(slopes * reach), nan=np.inf), kind="stable")
    columns = indices[order].tolist(), ends[order].tolist(), of_the_poi[order].tolist()
    return {
        index: _Outcome([tuple(pair)], tuple(values), best, is_refitted=False)
        for index, pair, values in zip(*columns, strict=True)
    }


def _outcomes(run: Run, best: Point, wanted: _Wanted) -> dict[int, _Outcome]:
    problem, indices, poi = run.problem, np.array(wanted.indices), run.problem.tested()
    factors = np.ones(len(indices))
    if run.method.corrects:
        factors = Bartlett(problem, best.x).factors(indices)
    thresholds = dict(zip(wanted.indices, (wanted.quantile * factors).tolist(), strict=True))
    if wanted.refits >= len(indices) - 1:
        return _profiles(run, best, thresholds)
    found = _from_the_covariance(problem, best, indices, wanted.quantile * factors)
    leading = [index for index in found if index != poi][: wanted.refits]
    return found | _profiles(run, best, {index: thresholds[index] for index in (poi, *leading)})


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
    fitted, bounds = float(best.x[0, poi]), problem.bounds(poi)
    low, high = outcome.of_the_poi
    return RankedParameter(
        name=problem.names[index],
        source=source,
        best_fit=value,
        intervals=tuple(outcome.confidence_set),
        pull=pull,
        pull_intervals=pulls,
        impact=(low - fitted, high - fitted),
        impact_at_bound=(fitted in bounds or low in bounds, fitted in bounds or high in bounds),
        refitted=outcome.is_refitted,
    )


def _sources(run: Run, best: Point, poi: int, global_refits: int | None) -> list[RankedSource]:
    """With global impacts, unless ``global_refits`` is None."""
    problem, constraints = run.problem, run.problem.likelihood.constraints
    fit = uncertainties(problem, best)
    expansion = (shares := Shares(problem, fit)).expansion
    columns = zip(
        constraints.names,
        problem.data.epsilon[0].tolist(),
        np.sqrt(
            constraints.squared_pulls(best.x[:, constraints.index], problem.data.aux)[0]
        ).tolist(),
        np.sqrt(expansion.fitted_variances).tolist(),
        (np.sqrt(np.maximum(shares.of_a_parameter(poi), 0.0)) * fit.errors[poi]).tolist(),
        (expansion.contributions([poi]) * run.method.corrects).tolist(),
        strict=True,
    )
    found = [RankedSource(*row) for row in columns]
    if global_refits is not None:
        shifts, refitted = global_impacts(
            run, fit, [problem.names[poi]], problem.live_sources, global_refits
        )
        found = [
            replace(source, global_impact=tuple(shifts[i, 0].tolist()), refitted=i in refitted)
            for i, source in enumerate(found)
        ]
    return sorted(compress(found, problem.live_sources), key=lambda source: -source.uncertainty)


def _lowest_and_profiles(run: Run, wanted: _Wanted) -> tuple[Point, dict[int, _Outcome]]:
    """They start again from any lower best fit that they turn up."""
    best = wide_profile(run.problem, [run.problem.tested()], wanted.quantile).best
    while True:
        outcomes = _outcomes(run, best, wanted)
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


def _fits(run: Run, wanted: _Wanted, may_go_negative: bool) -> tuple[Point, dict[int, _Outcome]]:
    poi = run.problem.tested()
    if not may_go_negative or run.problem.bounds(poi)[0] != 0.0:
        return _lowest_and_profiles(run, wanted)
    if Profile(run.problem).best.x[0, poi] > 0.0:
        best, outcomes = _lowest_and_profiles(run, wanted)
        ends = [
            end for index, found in outcomes.items() if index != poi for end in found.of_the_poi
        ]
        if not any(value <= 0.0 for value in (best.x[0, poi], *ends)):
            return best, outcomes
    allow_a_negative_signal(run, poi)
    return _lowest_and_profiles(run, wanted)


def ranking(
    run: Run,
    cl: float,
    with_members: bool,
    may_go_negative: bool,
    refit: int | None,
    is_global: bool,
) -> RankingResult:
    """``with_members`` is false where the members of groups are rotated, and mean nothing alone."""
    run.require("a ranking")
    poi, constraints = run.tested(), run.problem.likelihood.constraints
    hidden = [] if with_members else constraints.index[constraints.singles :].tolist()
    indices = [i for i in np.flatnonzero(run.problem.floating).tolist() if i not in hidden]
    if refit is None:
        refit = REFITS_IF_LARGE if run.problem.likelihood.response.is_large else len(indices)
    best, outcomes = _fits(run, _Wanted(indices, refit, chi2_quantile(cl)), may_go_negative)
    problem = run.problem
    run.inspect(best)
    run.count_events(problem, best.x, [poi])
    run.sum_even_parts(problem, best.x, [poi], sides=2)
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
    sources = _sources(run, best, poi, refit if is_global else None)
    return RankingResult(
        poi=problem.names[poi],
        best_fit=float(best.x[0, poi]),
        intervals=tuple(outcomes[poi].confidence_set),
        cl=cl,
        bartlett_factor=run.method.analytic_factor(problem, best.x, [poi]),
        parameters=tuple(entries),
        sources=tuple(sources),
        **run.common(),
    )
