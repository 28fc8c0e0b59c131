"""A problem without some of its channels."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.task import Task
from pyhf_gvm.likelihood.constraints import Dataset
from pyhf_gvm.likelihood.core import Likelihood
from pyhf_gvm.numerics.arrays import Array


def unused_parameters(problem: Problem, dropped: Collection[str]) -> Array:
    """Per parameter, whether all its modifiers lie in those channels. Groups stay whole."""
    unused, constraints = np.zeros(len(problem.names), bool), problem.likelihood.constraints
    for is_dropped in (True, False):
        for channel in problem.channels:
            if (channel in dropped) == is_dropped:
                unused[problem.parameters_by_channel[channel]] = is_dropped
    unused[constraints.index[constraints.singles :]] = False
    return unused


def without_channels(
    problem: Problem, dropped: Collection[str], unused: Array | None = None
) -> Problem:
    """The parameters keep their places. The ``unused`` ones are held at their nominal values.

    By default they are those of no other channel.
    """
    kept, channels, first = np.ones(problem.data.observed.shape[1], bool), {}, 0
    for name, bins in problem.channels.items():
        if name in dropped:
            kept[bins] = False
        else:
            channels[name] = slice(first, first := first + bins.stop - bins.start)
    unused = unused_parameters(problem, dropped) if unused is None else unused
    likelihood, data = problem.likelihood, problem.data
    gone = np.flatnonzero(unused[likelihood.constraints.index])
    aux, variance, epsilon = (np.delete(field, gone, axis=1) for field in data[1:])
    nominal = problem.nominal()
    task = Task(
        Dataset(data.observed[:, kept], aux, variance, epsilon),
        *(np.where(unused, nominal, bound) for bound in problem.task[1:]),
    )
    return replace(
        problem,
        likelihood=Likelihood(
            likelihood.response.keeping(kept),
            likelihood.noise,
            likelihood.constraints.without(gone),
        ),
        task=task,
        start=task.clip(problem.start),
        sets={name: where for name, where in problem.sets.items() if not unused[where].all()},
        channels=channels,
    )
