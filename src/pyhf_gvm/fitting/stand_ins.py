"""The predictions that stand in for observed data in a blind analysis, and what they may inform.

A stand-in is made for one hypothesis. It shows what an experiment would find if that were true: a
fit, an interval or a limit. But it is no evidence. A fit of another hypothesis to it would pull the
backgrounds towards data that nobody has seen. So whatever is expected under another hypothesis
takes a stand-in of its own, and the goodness of fit and the predicted yields take none.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pyhf_gvm.documents.blinding import EVERY_POI, Blinding
from pyhf_gvm.errors import InputError, listing
from pyhf_gvm.fitting.masking import without_channels
from pyhf_gvm.fitting.naming import free_indices_of
from pyhf_gvm.fitting.problem import Problem, StandIn
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.fitting.starts import possible_start
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.results import ExpectedData, Notice


def supposed_values(problem: Problem, blinding: Blinding, nominal: Array) -> dict[int, float]:
    """Those of ``asimov`` by index, or else no signal. A parameter of interest always has one."""
    of_interest, values = problem.parameters_of_interest(), dict[int, float]()
    for pattern, value in blinding.asimov or [(EVERY_POI, 0.0)]:
        if pattern == EVERY_POI and value and not of_interest:
            raise InputError("--asimov needs a parameter of interest. Name one with --poi.")
        indices = of_interest if pattern == EVERY_POI else free_indices_of(problem, pattern)
        values |= dict.fromkeys(map(int, indices), value)
    for index in (index for index in values if problem.floating[index]):
        problem.within_bounds(index, values[index])
    return {index: float(nominal[0, index]) for index in of_interest} | values


def marked_as_expected(problem: Problem, stand_in: StandIn, replaced: Sequence[str]) -> Problem:
    """With the note that the data of those channels, or measurements, are not the observed ones."""
    values, poi = {problem.names[i]: value for i, value in stand_in.values.items()}, problem.poi
    expected = ExpectedData(
        parameter=None if poi is None else problem.names[poi],
        signal_strength=next(iter(values.values())) if problem.pois else 0.0,
        channels=tuple(replaced),
        fitted_channels=tuple(name for name in problem.channels if name not in replaced),
        values=values if stand_in.values.keys() - {poi} else None,
    )
    notice = Notice("expected-data", f"This is an expected result: {expected}.")
    return replace(
        problem, expected_data=expected, stand_in=stand_in, notices=(notice, *problem.notices)
    )


def _generating_point(problem: Problem, held: Mapping[int, float]) -> Array:
    """The nominal point, or the fit to the channels that keep their data."""
    if problem.stand_in and problem.stand_in.nominal is not None:
        return replace(problem.stand_in, values=dict(held)).values_in(problem.start)
    for index, value in held.items():
        problem = problem.with_bounds(index, value, value)
    if not problem.expected_data or not problem.expected_data.fitted_channels:
        return problem.nominal()
    return Profile(possible_start(observed_only(problem))).best.x


def renewed(problem: Problem, held: Mapping[int, float] | None = None) -> Problem:
    """With the stand-in made anew: for its own signal strength, and any other ``held`` values."""
    expected = problem.expected_data
    if not (problem.stand_in and expected):
        return problem
    values = {} if problem.poi is None else {problem.poi: expected.signal_strength}
    values = problem.stand_in.values | values | dict(held or {})
    predicted = problem.likelihood.response.expected(_generating_point(problem, values))
    counts = predicted.copy()
    for name in expected.fitted_channels:
        counts[:, problem.channels[name]] = problem.data.observed[:, problem.channels[name]]
    if problem.channels and not (counts >= 0.0).all():
        index = int(np.argmin(counts[0] >= 0.0))
        raise InputError(
            f"{problem.bin_name(index)} is predicted to have {counts[0, index]:g} events, which "
            "cannot be data. Choose another --asimov, or use --clip-samples."
        )
    if problem.poi is not None:
        expected = replace(expected, signal_strength=values[problem.poi])
    return replace(
        problem.with_data(problem.data._replace(observed=counts)), expected_data=expected
    )


def supposing(problem: Problem, index: int, value: float) -> Problem:
    """The problem as it would be if that parameter had this value. Observed data stay."""
    expected = problem.expected_data
    if not problem.stand_in or (
        expected and (index, value) == (problem.poi, expected.signal_strength)
    ):
        return problem
    if problem.replaced:
        raise InputError(
            f"Expected data cannot be made for {problem.names[index]} = {value:g}, as many values "
            "of the parameters give that. Choose them with --asimov NAME=VALUE."
        )
    changed = renewed(problem, {index: value})
    return possible_start(changed) if changed.channels else changed


def observed_only(problem: Problem) -> Problem:
    """With the replaced channels masked. If they are all there is, it stays as it is."""
    expected = problem.expected_data
    if not (problem.stand_in and expected and expected.fitted_channels):
        return problem
    left_out = Notice(
        "expected-data",
        f"Expected data agree with the model by construction, so {listing(expected.channels, 3)} "
        "is left out here.",
    )
    return replace(
        without_channels(problem, expected.channels),
        stand_in=None,
        notices=tuple(left_out if n.code == left_out.code else n for n in problem.notices),
    )
