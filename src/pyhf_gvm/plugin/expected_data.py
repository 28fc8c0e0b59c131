"""A blind analysis: the problem with predictions in place of observed counts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyhf

from pyhf_gvm.errors import InputError
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.plugin.binned_problem import bin_name, possible_start
from pyhf_gvm.plugin.masking import without_channels
from pyhf_gvm.results import ExpectedData
from pyhf_gvm.spec.blinding import Blinding


def _held_at(problem: Problem, strength: float) -> Problem:
    if problem.poi is not None:
        return problem.with_bounds(problem.poi, strength, strength)
    if strength:
        raise InputError("--asimov needs a parameter of interest. Name one with --poi.")
    return problem


def _fitted_to_the_others(problem: Problem, model: pyhf.Model, blinded: list[str]) -> Array:
    if len(blinded) == len(problem.channels):
        return problem.nominal()
    return Profile(possible_start(without_channels(problem, model, blinded), model)).best.x


def blinded(problem: Problem, as_built: Problem, model: pyhf.Model, blinding: Blinding) -> Problem:
    """``as_built`` has the model's own settings, which define its nominal prediction.

    Blinded channels are predicted from a fit to the others at the same signal strength.
    """
    channels, strength = list(problem.channels), blinding.signal_strength
    replaced, masked = blinding.replaced(channels), tuple(blinding.masked(channels))
    if masked:
        problem = replace(without_channels(problem, model, masked), masked=masked)
    if not replaced:
        return problem
    if blinding.blind:
        x = _fitted_to_the_others(_held_at(problem, strength), model, replaced)
    else:
        x = _held_at(replace(as_built, poi=problem.poi), strength).nominal()
    if problem.poi is not None and problem.floating[problem.poi]:
        problem.within_bounds(problem.poi, strength)

    predicted, counts = problem.likelihood.response.expected(x), problem.data.observed.copy()
    for name in replaced:
        counts[:, problem.channels[name]] = predicted[:, problem.channels[name]]
    if not (counts >= 0.0).all():
        index = int(np.argmin(counts[0] >= 0.0))
        raise InputError(
            f"{bin_name(problem, index)} is predicted to have {counts[0, index]:g} events, which "
            "cannot be data. Choose another --asimov, or use --clip-samples."
        )
    expected = ExpectedData(
        parameter=None if problem.poi is None else problem.names[problem.poi],
        signal_strength=strength,
        channels=tuple(replaced),
        fitted_channels=tuple(name for name in problem.channels if name not in replaced),
    )
    return problem.with_data(problem.data._replace(observed=counts)).marked(expected)
