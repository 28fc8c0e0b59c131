"""A search that predicts nothing: every source with ε is tried in turn.

It takes hundreds of fits, so it serves to confirm the few fits that many toys are spent on.
"""

from __future__ import annotations

import numpy as np

from pyhf_gvm.fitting.descent import Descent, rough_fits
from pyhf_gvm.fitting.task import Fits, Task
from pyhf_gvm.likelihood.core import Likelihood
from pyhf_gvm.numerics.arrays import Array, blocks, join, take

_FAR_PULL = 4.0
_LOWER = 1e-4
# Of a large model, the sources with the largest pulls. Trying these costs as much as 300 toys.
_MOST_IF_LARGE = 100
_FINISHED = 3  # of the lowest rough fits


def lowest_by_brute_force(descent: Descent, task: Task, fit: Fits) -> Fits:
    """For one row: ``fit``, or a lower minimum. The trials repeat from any that they find."""
    likelihood = descent.likelihood
    while True:
        altered = _altered(likelihood, task, fit.x)
        if not len(altered.lower):
            return fit
        parts = []
        for rows in blocks(
            len(altered.lower), 1 if likelihood.response.is_large else 10 * fit.x.size
        ):
            part = take(altered, rows)
            every = np.zeros(len(part.lower), int)
            away = rough_fits(likelihood, part, fit.x[every], 0.1)
            parts.append(rough_fits(likelihood, take(task, every), away.x, 0.01))
        rough = join(parts)
        best = np.argsort(rough.deviance)[:_FINISHED]
        trials = descent(take(task, 0 * best), rough.x[best], persist=False)
        lowest = np.where(trials.converged, trials.deviance, np.inf).argmin()
        if not (trials.converged[lowest] and trials.deviance[lowest] < fit.deviance[0] - _LOWER):
            return fit
        fit = take(trials, [lowest])


def _altered(likelihood: Likelihood, task: Task, x: Array) -> Task:
    """A row for each source loosened, or brought back if it is far out; and sent to either side."""
    constraints = likelihood.constraints
    floating = constraints.by_source(1 * (task.lower < task.upper)[0, constraints.index]) > 0
    sources = np.flatnonzero(floating & (task.data.epsilon[0] > 0.0))
    if likelihood.response.is_large:
        pulls = constraints.squared_pulls(x[:, constraints.index], task.data.aux)[0, sources]
        sources = sources[np.argsort(-pulls, kind="stable")[:_MOST_IF_LARGE]]
    far = constraints.expansion_parameters(x, task.data)[0, sources] > 1.0
    single = sources[sources < constraints.singles]
    source = np.concatenate([sources, single, single])
    altered, row = take(task, 0 * source), np.arange(len(source))
    altered.data.epsilon[row, source] = 0.0
    altered.data.variance[row, source] = np.append(
        np.where(far, 1e-4, 1e3), np.full(2 * len(single), 0.01)
    )
    sent = row[len(sources) :], source[len(sources) :]
    moved = (
        altered.data.aux[sent]
        + np.repeat([_FAR_PULL, -_FAR_PULL], len(single)) * constraints.sigma[sent[1]]
    )
    altered.data.aux[sent] = np.where(
        constraints.is_poisson[sent[1]], np.maximum(moved, 0.0), moved
    )
    return altered
