"""Initial values at which the data are possible."""

from __future__ import annotations

import numpy as np

from pyhf_gvm.errors import InputError
from pyhf_gvm.fitting.allowed_region import allowed_points
from pyhf_gvm.fitting.problem import Problem


def possible_start(problem: Problem) -> Problem:
    """The problem, with nearby initial values if the data are impossible at its own."""
    likelihood, task, start = problem.likelihood, problem.task, problem.start
    if np.isfinite(likelihood.deviance(start, task.data)[0]):
        return problem
    # A normalisation that starts at zero or below, or a bin that only a variation fills.
    neutral = likelihood.neutral(start, task.data)
    trials = [neutral]
    point = likelihood.response.expand(task.clip(neutral))
    empty = np.isinf(likelihood.noise.deviance(point.expected, task.data.observed))
    uphill = np.sign(point.jacobian.pull_back(1.0 * empty))
    trials += [neutral + size * uphill for size in (0.1, 0.5, 2.0)]
    for trial in map(task.clip, trials):
        if np.isfinite(likelihood.deviance(trial, task.data)[0]):
            return problem.with_data(task.data, trial)
    repaired = allowed_points(likelihood, task, start)
    if np.isfinite(likelihood.deviance(repaired, task.data)[0]):
        return problem.with_data(task.data, repaired)
    if not empty.any():
        raise InputError("A shapesys factor is held at zero or below. Give it a positive value.")
    index = int(empty.argmax())
    expected = likelihood.response.expected(task.clip(neutral))[0, index]
    raise InputError(
        f"{problem.bin_name(index)} has {task.data.observed[0, index]:g} observed events, but the "
        f"model predicts {expected:g}, so the data are impossible. Give the bin a small positive "
        "background or merge it with another, and check the values of fixed parameters."
    )
