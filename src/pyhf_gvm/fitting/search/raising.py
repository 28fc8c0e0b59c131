"""Which of a model's multipliers (``likelihood/multipliers.py``) the search raises."""

from __future__ import annotations

import numpy as np

from pyhf_gvm.fitting.task import Task
from pyhf_gvm.likelihood.constraints import Constraints
from pyhf_gvm.likelihood.core import Likelihood
from pyhf_gvm.numerics.arrays import Array

_LEAST_GAIN = 0.5  # in the deviance, by a rough estimate
_MOST = 3  # for each row, in one round


def _own_cost(constraints: Constraints, task: Task, parameters: Array, values: Array) -> Array:
    """The constraint terms of each pair at its values: (rows, pairs)."""
    source = np.full(task.lower.shape[1], -1)
    source[constraints.index[: constraints.singles]] = np.arange(constraints.singles)
    counted = source[parameters] >= 0
    counted[:, 1] &= parameters[:, 1] != parameters[:, 0]
    cost, rows = np.zeros_like(values), np.arange(len(values))[:, None]
    sources, at = source[parameters[counted]], values[:, counted, None]
    cost[:, counted] = constraints.single_terms(task.data, rows, sources, at)[:, :, 0]
    return cost.sum(axis=2)


def worth_raising(
    likelihood: Likelihood, task: Task, x: Array, goal: Array
) -> tuple[Array, Array, Array] | None:
    """Rows, pairs of parameters and their values: the multipliers that the data pull on most."""
    response = likelihood.response
    parameters, values, spread = response.multipliers(likelihood.constraints)
    if not parameters.size:
        return None
    values = np.clip(values, task.lower[:, parameters], task.upper[:, parameters])
    is_a_rise = (x[:, parameters] / values < 0.5).any(axis=2)
    cost = _own_cost(likelihood.constraints, task, parameters, values)
    slopes = likelihood.noise.slopes(response.expected(x), task.data.observed)[0]
    gain = (spread @ np.abs(slopes).T).T - 0.25 * cost
    gain[~is_a_rise | (cost > goal[:, None])] = 0.0
    best = np.argsort(-gain, axis=1)[:, :_MOST]
    row, rank = np.nonzero(np.take_along_axis(gain, best, axis=1) > _LEAST_GAIN)
    return (row, parameters[best[row, rank]], values[row, best[row, rank]]) if row.size else None
