"""A measurement: the interval of each quantity, its uncertainty by group, and their covariance.

Each interval is that of the command ``interval``. The rest is our extension. The curvature of a
logarithmic term is no guide to an uncertainty, so the covariance takes only its correlations from
the fit, and its errors from the corrected intervals. What the correction adds to a variance is
given to the sources whose ε calls for it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyhf_gvm.calibration.methods import Method
from pyhf_gvm.calibration.toys.running.supply import ToySettings
from pyhf_gvm.errors import listing
from pyhf_gvm.fitting.notices import Notices
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Point
from pyhf_gvm.fitting.quantities import as_formulas, check_each
from pyhf_gvm.infer.automatic import answered
from pyhf_gvm.infer.interval import interval, wide_profile
from pyhf_gvm.infer.run import Run
from pyhf_gvm.infer.uncertainties import Uncertainties, noted_uncertainties
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.distributions import ONE_SIGMA
from pyhf_gvm.numerics.progress import progress
from pyhf_gvm.parallel.workers import Parallelism, Workers
from pyhf_gvm.results import (
    Correlations,
    Covariances,
    IntervalResult,
    MeasuredQuantity,
    MeasurementResult,
    Notice,
    Result,
)
from pyhf_gvm.studies.global_impacts import global_impacts
from pyhf_gvm.studies.ranking import REFITS_IF_LARGE
from pyhf_gvm.studies.shares import DATA, Grouping, Shares, groups_of

_LOPSIDED = 0.1  # in σ: by how much a symmetric error may misplace an end, as any result may be off


class Intervals(NamedTuple):
    """Of one quantity: at the level that was asked for, and at 68.27%."""

    asked: IntervalResult
    standard: IntervalResult

    @property
    def warnings(self) -> list[Notice]:
        return list(dict.fromkeys((*self.asked.warnings, *self.standard.warnings)))

    def quantity(self, **more: Any) -> MeasuredQuantity:
        ends = self.standard.intervals
        return MeasuredQuantity(
            best_fit=self.asked.best_fit,
            intervals=self.asked.intervals,
            intervals_error=self.asked.intervals_error,
            uncertainty=0.5 * (ends[-1][1] - ends[0][0]),
            bartlett_factor=self.asked.bartlett_factor,
            method=self.asked.method,
            warnings=tuple(sorted({notice.code for notice in self.warnings})),
            **more,
        )


def _intervals(shared: tuple[Problem, type[Method], ToySettings, float], name: str) -> Intervals:
    problem, method, settings, cl = shared

    def at(level: float) -> IntervalResult:
        with Run(problem, method, settings) as run:
            return answered(run, lambda own: interval(own, name, level))

    asked = at(cl)
    return Intervals(asked, asked if cl == ONE_SIGMA else at(ONE_SIGMA))


def intervals_of(run: Run, names: Sequence[str], cl: float) -> dict[str, Intervals]:
    """Workers take a quantity each, or else the toys of one. All toys have one seed."""
    settings, where = run.settings, Parallelism()
    if run.method.draws_toys:
        settings = replace(settings, seed=run.method.toys.seed)
    else:
        settings, where = replace(settings, parallelism=where), settings.parallelism
    found = {}
    with (
        Workers((run.problem, type(run.method), settings, cl), where) as workers,
        progress(len(names), "quantity") as bar,
    ):
        for name, own in workers.map(_intervals, names):
            found[name] = own
            bar.update()
    return {name: found[name] for name in names}


def merged_warnings(found: Mapping[str, Intervals]) -> list[Notice]:
    """Those of all quantities as they are. The others come once for each code, with their names."""
    lists = {name: own.warnings for name, own in found.items()}
    of_all = [n for n in next(iter(lists.values())) if all(n in own for own in lists.values())]
    by_code: dict[str, dict[str, str]] = {}
    for name, notices in lists.items():
        for notice in (notice for notice in notices if notice not in of_all):
            by_code.setdefault(notice.code, {}).setdefault(name, notice.message)
    for code, messages in by_code.items():
        (first, message), *others = messages.items()
        also = f" The same goes for {listing(dict(others))}." * bool(others)
        of_all.append(Notice(code, f"For '{first}': {message}{also}"))
    return of_all


def toy_fields(results: Sequence[Result]) -> dict[str, Any]:
    """The common fields about toys, for a result that is made of these."""
    with_toys = [own for own in results if own.seed is not None]
    first = (with_toys or results)[0]
    return {
        "method": first.method,
        "seed": first.seed,
        "precision": first.precision,
        "ntoys": max((own.ntoys or 0 for own in with_toys), default=None),
        "toy_failures": sum(own.toy_failures or 0 for own in with_toys) if with_toys else None,
        "toys_in_all": sum(own.toys_in_all or 0 for own in with_toys) or None,
    }


def _reason(found: Mapping[str, Intervals]) -> str | None:
    """Why "auto" came to its methods."""
    names = [name for name, own in found.items() if own.asked.seed is not None]
    reason = found[names[0] if names else next(iter(found))].asked.reason
    if not (reason and names):
        return reason
    also = f" They were also used for {listing(names[1:])}." * bool(names[1:])
    return f"For '{names[0]}': {reason}{also}"


def _fault_of(found: IntervalResult) -> str | None:
    """Why a symmetric error does not describe this 68.27% confidence set."""
    if len(found.intervals) > 1:
        return f"is in {len(found.intervals)} pieces"
    down, up = np.abs(np.subtract(found.intervals[0], found.best_fit))
    if np.isinf(down + up):
        return "has no end"
    return f"is +{up:.3g} -{down:.3g}" if abs(up - down) > _LOPSIDED * (up + down) else None


def _note_lopsided(run: Run, found: Mapping[str, Intervals]) -> list[str]:
    faults = {name: fault for name, own in found.items() if (fault := _fault_of(own.standard))}
    for name in list(faults)[:1]:
        run.notices.add(
            "lopsided",
            f"A covariance does not describe {listing(faults, 12)}: the 68% interval of '{name}' "
            f"{faults[name]}. Quote the intervals, and test a hypothesis with 'compatibility' or "
            "'region', not with the matrix.",
        )
    return list(faults)


def _correlations(found: Uncertainties, slopes: Array) -> Array:
    """NaN for a quantity that the data do not determine."""
    inputs = np.flatnonzero(slopes.any(axis=0))
    matrix = slopes[:, inputs] @ found.covariance.block(inputs, inputs) @ slopes[:, inputs].T
    is_open = slopes[:, found.covariance.undetermined].any(axis=1)
    errors = np.where(is_open, np.nan, np.sqrt(np.diag(matrix)))
    matrix = np.clip(0.5 * (matrix + matrix.T) / np.outer(errors, errors), -1.0, 1.0)
    np.fill_diagonal(matrix, errors / errors)
    return np.asarray(matrix)


def _parts(
    run: Run, shares: Shares, slopes: Array, groups: dict[str, list[str]]
) -> dict[str, float]:
    """Each group's share of the corrected variance of the quantity with these slopes."""
    names = run.problem.likelihood.constraints.names
    is_corrected = run.method.corrects or run.method.chooses
    added = np.maximum(shares.expansion.contributions_along(slopes), 0.0) * is_corrected
    by_source = dict(zip(names, (shares.of(slopes) + added) / (1.0 + added.sum()), strict=True))
    parts = {group: sum(by_source.get(name, 0.0) for name in own) for group, own in groups.items()}
    return {DATA: max(1.0 - sum(parts.values()), 0.0)} | parts


def _impacts(run: Run, fit: Uncertainties, names: Sequence[str], per_bin: Array) -> list[Any]:
    """For each quantity, by source. Those of single bins are left out, as they are so many."""
    problem, constraints = run.problem, run.problem.likelihood.constraints
    shown = problem.live_sources & (constraints.by_source(1 * ~per_bin[constraints.index]) > 0)
    refits = REFITS_IF_LARGE if problem.likelihood.response.is_large else len(shown)
    shifts = global_impacts(run, fit, names, shown, refits).shifts
    return [
        {constraints.names[source]: tuple(own[source].tolist()) for source in np.flatnonzero(shown)}
        for own in shifts.swapaxes(0, 1)
    ]


def measured_names(problem: Problem) -> list[str]:
    """The parameters of interest, and then the derived quantities."""
    return list(dict.fromkeys([*problem.pois, *problem.quantities])) or [
        problem.names[problem.tested()]
    ]


def _best_fit(problem: Problem, names: Sequence[str]) -> Point:
    """Any fault in a name or a formula is found here, before the work on the intervals."""
    tested = [problem.tested(name) for name in names if name not in problem.quantities]
    best = wide_profile(problem, tested[:1] or problem.parameters_of_interest()[:1], 1.0).best
    if derived := [name for name in names if name in problem.quantities]:
        check_each(problem, derived, best.x)
    return best


def measure(
    run: Run, cl: float, grouping: Grouping, prediction: Mapping[str, float], with_impacts: bool
) -> MeasurementResult:
    problem, names = run.problem, measured_names(run.problem)
    groups, of_the_fit = groups_of(problem, grouping), Notices()
    fit = noted_uncertainties(of_the_fit, problem, _best_fit(problem, names))
    run.problem = replace(problem, warm_starts=(*problem.warm_starts, fit.best.x))
    found = intervals_of(run, names, cl)
    lopsided, shares = _note_lopsided(run, found), Shares(problem, fit)
    impacts = _impacts(run, fit, names, grouping.per_bin) if with_impacts else [None] * len(names)
    all_slopes, quantities = as_formulas(problem, names).gradients(fit.best.x)[0], {}
    for name, slopes, own_impacts in zip(names, all_slopes, impacts, strict=True):
        formula = problem.quantities[name].formula if name in problem.quantities else None
        own = found[name].quantity(
            formula=formula, prediction=prediction.get(name), global_impacts=own_impacts
        )
        if np.isfinite(own.uncertainty) and not slopes[fit.covariance.undetermined].any():
            parts = _parts(run, shares, slopes, groups).items()
            own = replace(own, groups={k: own.uncertainty * float(np.sqrt(v)) for k, v in parts})
        quantities[name] = replace(own, warnings=own.warnings + ("lopsided",) * (name in lopsided))
    correlations = _correlations(fit, all_slopes)
    errors = [own.uncertainty for own in quantities.values()]
    covariance = correlations * np.outer(errors, errors)
    of_the_intervals = merged_warnings(found)
    codes = {notice.code for notice in of_the_intervals}
    for notice in (*of_the_intervals, *(n for n in of_the_fit.all() if n.code not in codes)):
        run.notices.add(notice.code, notice.message)
    results = [*{id(own): own for pair in found.values() for own in pair}.values()]
    common: dict[str, Any] = {**run.common(), **toy_fields(results), "reason": _reason(found)}
    return MeasurementResult(
        quantities=quantities,
        covariance=Covariances(tuple(names), tuple(map(tuple, covariance.tolist()))),
        correlation=Correlations(tuple(names), tuple(map(tuple, correlations.tolist()))),
        cl=cl,
        **common,
    )
