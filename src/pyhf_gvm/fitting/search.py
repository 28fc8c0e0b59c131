"""The search over minima.

The logarithmic term is concave past its inflection point, so the likelihood can have a minimum
for each source that is able to take the blame for a tension. A systematic whose two variations
go the same way has a minimum on either side, even with a Gaussian constraint. From the lowest
minimum known the search tries four moves, and repeats until none leads lower:

- send one source over a barrier;
- bring back one that is far out, alone or with another sent out in its place;
- loosen a source of several parameters, whose direction the data must choose;
- raise a free normalisation, so that several shape systematics cancel most of its sample.

:func:`~pyhf_gvm.fitting.probe.probe` predicts the first two, and only promising ones are fitted.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_gvm.arrays import Array, blocks, join, put, take
from pyhf_gvm.fitting import magnifiers
from pyhf_gvm.fitting.descent import Descent
from pyhf_gvm.fitting.newton import newton
from pyhf_gvm.fitting.probe import Moves, most_moves, probe
from pyhf_gvm.fitting.task import Fits, Task
from pyhf_gvm.likelihood import gvm
from pyhf_gvm.likelihood.core import Likelihood

_NO_TENSION = 0.1  # a deviance that no other minimum could undercut by anything that matters
_ROUGH, _FAIR = 1.0, 0.02  # tolerances of the first two stages of a trial
_WORTH_REPORTING = 10.0  # above the lowest minimum
_FEW_MOVES = 2
_MOST_ROUNDS = 100
_RETURNS_FROM = 0.6  # the value of 2ε²Q/v from which bringing a source back is tried
_LOOSE = 1e4
_LOWER = 1e-5  # by how much a minimum must be lower to replace another
_APART = 0.05  # in widths of a constraint: two minima nearer than this are one


class Minima(NamedTuple):
    """Local minima other than the lowest, each of one row of a batch."""

    row: Array
    x: Array
    deviance: Array


class Effort(NamedTuple):
    """How hard to look."""

    reach: float = 0.0  # also find the minima up to this far above the lowest
    folds: bool = True  # also where no logarithmic term could turn concave
    decisive: float = np.inf  # a deviance above which only large improvements matter


FULL = Effort()


def search(descent: Descent, task: Task, fits: Fits, effort: Effort = FULL) -> Minima:
    """Replace ``fits`` in place by the lowest minima found, and return the others that were met."""
    likelihood = descent.likelihood
    seen = [Minima(np.zeros(0, int), fits.x[:0], fits.deviance[:0])]
    rows = np.flatnonzero(fits.converged)
    for _ in range(_MOST_ROUNDS):
        moves = _propose(likelihood, task, fits, rows, effort)
        if moves is None:
            break
        tasks = take(task, moves.row)
        start, current = _settled(likelihood, tasks, moves), take(fits, moves.row)
        kept, trials = _released(descent, tasks, start, current, effort.reach)
        if not kept.size:
            break
        moves, tasks = take(moves, kept), take(tasks, kept)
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
        hopeless = fits.deviance[rows] > np.maximum(effort.decisive, 0.8 * seen[-1].deviance)
        rows = rows[fits.converged[rows] & ~hopeless]
    else:
        fits.converged[rows] = False
    met = join(seen)
    return take(met, _distance(likelihood, met.x, fits.x[met.row]) > _APART) if seen[1:] else met


def _distance(likelihood: Likelihood, first: Array, second: Array) -> Array:
    index, width = likelihood.constraints.index, likelihood.constraints.width
    return (np.abs(first[:, index] - second[:, index]) / width).max(axis=1, initial=0.0)


def _propose(
    likelihood: Likelihood, task: Task, fits: Fits, rows: Array, effort: Effort
) -> Moves | None:
    constraints, index = likelihood.constraints, likelihood.constraints.index
    if not rows.size:
        return None
    task, (x, deviance, _) = take(task, rows), take(fits, rows)
    goal, singles = deviance + effort.reach, slice(constraints.singles)
    floating = constraints.by_source(1 * (task.lower < task.upper)[:, index]) > 0
    cost = gvm.inflection_cost(task.data.epsilon, constraints.size)
    affordable, decisive = floating & (cost < goal[:, None]), deviance > effort.decisive
    folds = affordable.any(axis=1) | (effort.folds & (goal > _NO_TENSION) & ~decisive)
    curved = likelihood.response.curved[index[singles]] & folds[:, None]
    probed = affordable[:, singles] | (floating[:, singles] & curved)
    if not (probed.any() or affordable.any()):
        return None
    far = affordable & (constraints.expansion_parameters(x, task.data) > _RETURNS_FROM)

    staying = np.flatnonzero(probed.any(axis=1))
    far_rows, far_sources = np.nonzero(far & ~decisive[:, None])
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

    moves = [join(moves).best(_FEW_MOVES if decisive.all() else most_moves(likelihood))]
    tense = affordable.any(axis=1) & ~decisive
    row, start, sent = magnifiers.raised(likelihood, task, x, tense)
    moves.append(Moves(rows[row], start, sent, goal[row]))
    worthwhile = affordable & ~far
    if worthwhile[:, constraints.singles :].any():
        worthwhile &= _could_gain(likelihood, task, x, goal, effort.reach)
    row, group = np.nonzero(worthwhile[:, constraints.singles :])
    if row.size:
        loose, entry = take(task, row), (np.arange(len(row)), constraints.singles + group)
        loose.data.variance[entry], loose.data.epsilon[entry] = _LOOSE, 0.0
        freed = newton(likelihood, loose, x[row], 1e-2)
        # No point past the inflection is lower than the loose fit plus the cost of getting there.
        lowest = freed.deviance + cost[row, entry[1]]
        promising = ~freed.converged | (lowest < goal[row] + 0.5)
        moves.append(take(Moves.to(rows[row], freed.x, lowest), promising))
    return join(moves) if any(part.row.size for part in moves) else None


def _could_gain(likelihood: Likelihood, task: Task, x: Array, goal: Array, reach: float) -> Array:
    """The bound of :mod:`~pyhf_gvm.fitting.lines` for sources that act linearly, in any direction.

    The data pull no harder than the term holds back. Past the inflection point the bound is
    concave, so it is lowest at the largest pull that the goal can pay for.
    """
    constraints, data = likelihood.constraints, task.data
    pull = np.sqrt(constraints.squared_pulls(x[:, constraints.index], data.aux))
    farthest = gvm.pull_at(goal[:, None], data.epsilon, constraints.size, data.variance)
    gain = 2.0 * pull / constraints.fitted_variances(x, data) * (farthest - pull)
    curved = constraints.by_source(1 * likelihood.response.curved[constraints.index]) > 0
    return curved | (goal[:, None] - constraints.terms(x, data) - gain < reach + 0.5)


def _settled(likelihood: Likelihood, task: Task, moves: Moves) -> Array:
    """Let the others adjust while the source that was sent out is held, lest it roll back."""
    if not moves.sent.any():
        return moves.start
    pinned = Task(task.data, *(np.where(moves.sent, moves.start, bound) for bound in task[1:]))
    return newton(likelihood, pinned, moves.start, _ROUGH).x


def _released(
    descent: Descent, task: Task, start: Array, current: Fits, reach: float
) -> tuple[Array, Fits]:
    """Fit roughly, and finish only those that have neither rolled back nor ended far too high."""
    rough = newton(descent.likelihood, task, start, _FAIR)
    home = _distance(descent.likelihood, rough.x, current.x) < _APART
    high = rough.deviance > current.deviance + reach + _WORTH_REPORTING
    rows = np.flatnonzero(~(rough.converged & (home | high)))
    return rows, descent(take(task, rows), rough.x[rows], last_resort=False) if rows.size else rough
