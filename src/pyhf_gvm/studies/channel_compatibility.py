"""Do the channels agree? The test of a model in which each has a strength of its own."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pyhf_gvm.documents.patterns import select_all
from pyhf_gvm.errors import InputError
from pyhf_gvm.fitting.problem import DefaultBounds, Problem, StandIn
from pyhf_gvm.fitting.task import Task
from pyhf_gvm.infer.automatic import answered
from pyhf_gvm.infer.compatibility import Claim, compatibility
from pyhf_gvm.infer.run import Run
from pyhf_gvm.numerics.distributions import ONE_SIGMA
from pyhf_gvm.results import CompatibilityResult
from pyhf_gvm.studies.measurement import intervals_of, merged_warnings, toy_fields

# From the name of each new strength with its channels, to the model in which they replace the POI.
Splitting = Callable[[Mapping[str, Sequence[str]]], Problem]


def grouped(
    channels: Sequence[str], chosen: Mapping[str, Sequence[str]], every: Collection[str], kind: str
) -> dict[str, list[str]]:
    """``channels`` are those among ``every`` one with a signal. The last pattern to match wins."""
    group_of = {channel: channel for channel in channels}
    for group, patterns in chosen.items():
        group_of |= {own: group for own in select_all(patterns, every, kind) if own in channels}
    groups = {
        own: [name for name in channels if group_of[name] == own] for own in group_of.values()
    }
    if len(groups) < 2:
        raise InputError(
            f"Fewer than two {kind}s, or groups of them, measure the parameter of interest, so "
            "there is nothing to compare. Test a value with --at."
        )
    return groups


def _with_the_settings(problem: Problem, split: Problem, strengths: Sequence[str]) -> Problem:
    """The split model with the data and the bounds of the problem."""
    places = {name: index for index, name in enumerate(problem.names)}
    origin = np.array([places.get(name, problem.poi) for name in split.names])
    task = Task(problem.data, problem.task.lower[:, origin], problem.task.upper[:, origin])
    start, defaults, stand_in = problem.start[:, origin], problem.default_bounds, problem.stand_in
    expected = split.likelihood.response.expected(start)
    if problem.names[problem.tested()] in split.names or not np.allclose(
        expected, problem.likelihood.response.expected(problem.start), rtol=1e-9, atol=1e-9
    ):
        raise InputError(
            "This model cannot be rebuilt with a strength for each channel. Give each channel its "
            "own parameter, and test those with --equal."
        )
    if stand_in:
        values = {i: stand_in.values[old] for i, old in enumerate(origin) if old in stand_in.values}
        stand_in = StandIn(
            None if stand_in.nominal is None else stand_in.nominal[:, origin], values
        )
    return replace(
        split,
        task=task,
        start=start,
        pois=tuple(strengths),
        optimizer=problem.optimizer,
        notices=problem.notices,
        expected_data=problem.expected_data,
        stand_in=stand_in,
        masked=problem.masked,
        default_bounds=defaults and DefaultBounds(*(own[..., origin] for own in defaults)),
    )


def of_channels(
    run: Run, groups: Mapping[str, Sequence[str]], split: Splitting, value: float | None
) -> CompatibilityResult:
    """That the strengths of the groups are equal; or, with a ``value``, that all have that."""
    poi = run.problem.names[run.problem.tested()]
    names = {group: f"{poi} in {group}" for group in groups}
    strengths = list(names.values())
    problem = split({names[group]: channels for group, channels in groups.items()})
    claim = Claim({}, strengths) if value is None else Claim(dict.fromkeys(strengths, value))
    problem = _with_the_settings(run.problem, problem, strengths)
    settings = run.settings_for(f", with strengths for {dict(groups)}")
    if run.method.draws_toys:
        settings = replace(settings, seed=run.method.toys.seed)
    with Run(problem, type(run.method), settings) as own:
        result = answered(own, lambda run: compatibility(run, claim))
    with Run(problem, type(run.method), settings) as own:
        found = intervals_of(own, strengths, ONE_SIGMA)
    for notice in (*result.warnings, *merged_warnings(found)):
        message = notice.message
        for name in strengths:  # they all have the bounds of the one parameter
            message = message.replace(f"--bounds {name}=", f"--bounds {poi}=")
        run.notices.add(notice.code, message)
    toys = toy_fields([result, *(own.asked for own in found.values())])
    toys["method"] = result.method
    return replace(
        result,
        at=None if value is None else {poi: value},
        equal=tuple(groups) if value is None else None,
        strengths={group: found[name].quantity() for group, name in names.items()},
        parameter=poi,
        warnings=run.notices.all(),
        **toys,
    )
