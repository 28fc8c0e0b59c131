"""A problem without some of its channels."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial

import numpy as np
import pyhf

from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.task import Task
from pyhf_gvm.likelihood.binned import BinnedYields
from pyhf_gvm.likelihood.constraints import Dataset
from pyhf_gvm.likelihood.core import Likelihood, Response
from pyhf_gvm.likelihood.finite_differences import NumericResponse
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.plugin.model import spec_of
from pyhf_gvm.spec.structure import samples


def _in_bins(function: Callable[[Array], Array], kept: Array, x: Array) -> Array:
    return function(x)[kept]


def _response(response: Response, kept: Array) -> Response:
    if isinstance(response, NumericResponse):
        function = partial(_in_bins, response.function, kept)
        return NumericResponse(function, response.scale, response.interpolated)
    assert isinstance(response, BinnedYields)
    return replace(response, cells=response.cells.keeping(kept))


def _unused(problem: Problem, model: pyhf.Model, channels: Collection[str]) -> Array:
    """Per parameter, whether all its modifiers lie outside the channels. Groups stay whole."""
    inside: set[str] = set()
    outside: set[str] = set()
    for channel, sample in samples(spec_of(model)):
        (inside if channel in channels else outside).update(m["name"] for m in sample["modifiers"])
    unused, constraints = np.zeros(len(problem.names), bool), problem.likelihood.constraints
    for name in (outside - inside) & problem.sets.keys():
        unused[problem.sets[name]] = True
    unused[constraints.index[constraints.singles :]] = False
    return unused


def without_channels(problem: Problem, model: pyhf.Model, dropped: Collection[str]) -> Problem:
    """The parameters keep their places. Those of no other channel are held at nominal values."""
    kept, channels, first = np.ones(problem.data.observed.shape[1], bool), {}, 0
    for name, bins in problem.channels.items():
        if name in dropped:
            kept[bins] = False
        else:
            channels[name] = slice(first, first := first + bins.stop - bins.start)
    unused, (likelihood, data) = (
        _unused(problem, model, channels),
        (problem.likelihood, problem.data),
    )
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
            _response(likelihood.response, kept),
            likelihood.noise,
            likelihood.constraints.without(gone),
        ),
        task=task,
        start=task.clip(problem.start),
        sets={name: where for name, where in problem.sets.items() if not unused[where].all()},
        channels=channels,
    )
