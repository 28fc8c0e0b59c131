"""The search over minima.

The logarithmic term is concave past its inflection point, so the likelihood can have a minimum
for each source that is able to take the blame for a tension. A systematic whose two variations
go the same way has a minimum on either side, even with a Gaussian constraint. From the lowest
minimum known the search tries three moves, and repeats until none leads lower:

- send one source over a barrier;
- bring back one that is far out, alone or with another sent out in its place;
- loosen a source of several parameters, whose direction the data must choose.

:func:`~pyhf_gvm.fitting.probe.probe` predicts the first two, and only promising ones are fitted.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_gvm.arrays import Array, blocks, join, put, take
from pyhf_gvm.fitting.descent import Descent
from pyhf_gvm.fitting.newton import newton
from pyhf_gvm.fitting.probe import Moves, probe
from pyhf_gvm.fitting.task import Fits, Task
from pyhf_gvm.likelihood import gvm
from pyhf_gvm.likelihood.core import Likelihood

_NO_TENSION = 0.1  # a deviance that no other minimum could undercut by anything that matters
_ROUGH = 1.0
_MOST_ROUNDS = 20
_RETURNS_FROM = 0.6  # the value of 2ε²Q/v from which bringing a source back is tried
_LOOSE = 1e4
_LOWER = 1e-5  # by how much a minimum must be lower to replace another
_APART = 0.05  # in widths of a constraint: two minima nearer than this are one


class Minima(NamedTuple):
    """Local minima other than the lowest, each of one row of a batch."""

    row: Array
    x: Array
    deviance: Array


def search(descent: Descent, task: Task, fits: Fits, reach: float = 0.0) -> Minima:
    """Replace ``fits`` in place by the lowest minima found, and return the others that were met.

    Minima up to ``reach`` above the lowest are looked for too.
    """
    likelihood = descent.likelihood
    seen = [Minima(np.zeros(0, int), fits.x[:0], fits.deviance[:0])]
    rows = np.flatnonzero(fits.converged)
    for _ in range(_MOST_ROUNDS):
        moves = _propose(likelihood, task, fits, rows, reach)
        if not moves.row.size:
            return _distinct(likelihood, join(seen), fits)
        tasks = take(task, moves.row)
        trials = descent(tasks, _settled(likelihood, tasks, moves), last_resort=False)
        lower = trials.deviance < fits.deviance[moves.row] - _LOWER
        retry = np.flatnonzero(lower & ~trials.converged)
        if retry.size:
            put(trials, retry, descent(take(tasks, retry), trials.x[retry]))
        seen.append(take(Minima(moves.row, trials.x, trials.deviance), trials.converged))
        order = np.flatnonzero(lower)[np.argsort(trials.deviance[lower], kind="stable")]
        rows, first = np.unique(moves.row[order], return_index=True)
        seen.append(Minima(rows, fits.x[rows], fits.deviance[rows]))
        # A lower point that did not converge disproves the fit, which then counts as failed.
        put(fits, rows, take(trials, order[first]))
        rows = rows[fits.converged[rows]]
    fits.converged[rows] = False
    return _distinct(likelihood, join(seen), fits)


def _distinct(likelihood: Likelihood, seen: Minima, fits: Fits) -> Minima:
    index, width = likelihood.constraints.index, likelihood.constraints.width
    distance = np.abs(seen.x[:, index] - fits.x[seen.row][:, index]) / width
    return take(seen, distance.max(axis=1, initial=0.0) > _APART)


def _propose(likelihood: Likelihood, task: Task, fits: Fits, rows: Array, reach: float) -> Moves:
    constraints, index = likelihood.constraints, likelihood.constraints.index
    task, (x, deviance, _) = take(task, rows), take(fits, rows)
    goal, singles = deviance + reach, slice(constraints.singles)
    floating = constraints.by_source(1 * (task.lower < task.upper)[:, index]) > 0
    affordable = floating & (
        gvm.inflection_cost(task.data.epsilon, constraints.size) < goal[:, None]
    )
    curved = likelihood.response.curved[index[singles]] & (goal[:, None] > _NO_TENSION)
    probed = affordable[:, singles] | (floating[:, singles] & curved)
    far = affordable & (constraints.expansion_parameters(x, task.data) > _RETURNS_FROM)

    staying, (far_rows, far_sources) = np.flatnonzero(probed.any(axis=1)), np.nonzero(far)
    row = np.concatenate([staying, far_rows])
    returned = np.concatenate([np.full(len(staying), -1), far_sources])
    sources = np.flatnonzero(probed.any(axis=0))
    moves = [Moves.to(rows[:0], x[:0], goal[:0])]
    for block in blocks(len(row), likelihood.response.work):
        chosen = row[block]
        part, base = take(task, chosen), x[chosen]
        home = constraints.source == returned[block, None]
        base[:, index] = np.where(home, part.data.aux, base[:, index])
        found = probe(likelihood, part, x[chosen], part.clip(base), sources, goal[chosen])
        moves.append(found._replace(row=rows[chosen[found.row]]))

    moves = [join(moves).best(likelihood)]
    row, group = np.nonzero((affordable & ~far)[:, constraints.singles :])
    if row.size:
        loose, entry = take(task, row), (np.arange(len(row)), constraints.singles + group)
        loose.data.variance[entry], loose.data.epsilon[entry] = _LOOSE, 0.0
        start = newton(likelihood, loose, x[row], 1e-2).x
        moves.append(Moves.to(rows[row], start, goal[row]))
    return join(moves)


def _settled(likelihood: Likelihood, task: Task, moves: Moves) -> Array:
    """Let the others adjust while the source that was sent out is held, lest it roll back."""
    pinned = Task(task.data, *(np.where(moves.sent, moves.start, bound) for bound in task[1:]))
    return newton(likelihood, pinned, moves.start, _ROUGH).x
