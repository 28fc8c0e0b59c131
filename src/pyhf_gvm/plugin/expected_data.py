"""A blind analysis: the problem with predictions in place of observed counts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyhf

from pyhf_gvm.documents.blinding import Blinding
from pyhf_gvm.documents.structure import names_used_by, samples
from pyhf_gvm.fitting.masking import without_channels
from pyhf_gvm.fitting.problem import Problem, StandIn
from pyhf_gvm.fitting.stand_ins import marked_as_expected, renewed, supposed_values
from pyhf_gvm.plugin.model import spec_of


def with_parameters_by_channel(problem: Problem, model: pyhf.Model) -> Problem:
    """What is needed to leave channels out."""
    names: dict[str, set[str]] = {channel: set() for channel in problem.channels}
    for channel, sample in samples(spec_of(model)):
        names.get(channel, set()).update(*map(names_used_by, sample["modifiers"]))
    every = np.arange(len(problem.names))
    found = {
        channel: np.concatenate(
            [every[:0], *(every[problem.sets[n]] for n in own & problem.sets.keys())]
        )
        for channel, own in names.items()
    }
    return replace(problem, parameters_by_channel=found)


def blinded(problem: Problem, as_built: Problem, model: pyhf.Model, blinding: Blinding) -> Problem:
    """``as_built`` has the model's own settings, which define its nominal prediction.

    Blinded channels are predicted from a fit to the others at the same signal strength.
    """
    channels = list(problem.channels)
    replaced, masked = blinding.replaced(channels), tuple(blinding.masked(channels))
    problem = with_parameters_by_channel(problem, model)
    if masked:
        problem = replace(without_channels(problem, masked), masked=masked)
    if not replaced:
        return problem
    nominal = as_built.nominal()
    values = supposed_values(problem, blinding, nominal)
    stand_in = StandIn(None if blinding.blind else nominal, values)
    return renewed(marked_as_expected(problem, stand_in, replaced))
