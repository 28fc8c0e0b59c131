"""The rounds of the search: choose the sources, gather the candidates, and fit from them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_gvm.fitting.descent import Descent
from pyhf_gvm.fitting.newton import newton
from pyhf_gvm.fitting.search import multipliers
from pyhf_gvm.fitting.search.candidates import Moves, most_moves, predict_moves
from pyhf_gvm.fitting.task import Fits, Task
from pyhf_gvm.likelihood import gvm
from pyhf_gvm.likelihood.core import Likelihood
from pyhf_gvm.numerics.arrays import Array, blocks, join, put, take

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
    one_sided: bool = True  # also where no logarithmic term could turn concave
    far_tail: float = np.inf  # a deviance above which only large improvements matter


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
        hopeless = fits.deviance[rows] > np.maximum(effort.far_tail, 0.8 * seen[-1].deviance)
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
    """The starting points that are worth a fit, for the given rows."""
    if not rows.size:
        return None
    task, (x, deviance, _) = take(task, rows), take(fits, rows)
    goal, in_far_tail = deviance + effort.reach, deviance > effort.far_tail
    one_sided = effort.one_sided & (goal > _NO_TENSION) & ~in_far_tail
    concave, scanned = _sources_to_move(likelihood, task, goal, one_sided)
    if not (scanned.any() or concave.any()):
        return None
    far = concave & (likelihood.constraints.expansion_parameters(x, task.data) > _RETURNS_FROM)

    single = _single_source_moves(likelihood, task, x, goal, scanned, far & ~in_far_tail[:, None])
    tense = concave.any(axis=1) & ~in_far_tail
    row, start, sent = multipliers.raised_normalisations(likelihood, task, x, tense)
    moves = join(
        [
            single.best(_FEW_MOVES if in_far_tail.all() else most_moves(likelihood)),
            Moves(row, start, sent, goal[row]),
            _loosened_groups(likelihood, task, x, goal, concave & ~far, effort.reach),
        ]
    )
    return moves._replace(row=rows[moves.row]) if moves.row.size else None


def _sources_to_move(
    likelihood: Likelihood, task: Task, goal: Array, one_sided: Array
) -> tuple[Array, Array]:
    """Which sources can turn concave for less than the goal, and which single ones to scan."""
    constraints, singles = likelihood.constraints, slice(likelihood.constraints.singles)
    floating = constraints.by_source(1 * (task.lower < task.upper)[:, constraints.index]) > 0
    concave = floating & (gvm.inflection_cost(task.data.epsilon, constraints.size) < goal[:, None])
    interpolated = likelihood.response.interpolated[constraints.index[singles]]
    bending = floating[:, singles] & interpolated & (one_sided | concave.any(axis=1))[:, None]
    return concave, concave[:, singles] | bending


def _single_source_moves(
    likelihood: Likelihood, task: Task, x: Array, goal: Array, scanned: Array, far: Array
) -> Moves:
    """The predicted moves from each minimum, and from it with each ``far`` source brought back."""
    constraints, index = likelihood.constraints, likelihood.constraints.index
    staying = np.flatnonzero(scanned.any(axis=1))
    far_rows, far_sources = np.nonzero(far)
    row = np.concatenate([staying, far_rows])
    returned = np.concatenate([np.full(len(staying), -1), far_sources])
    sources = np.flatnonzero(scanned.any(axis=0))
    moves = [Moves.to(row[:0], x[:0], goal[:0])]
    for block in blocks(len(row), likelihood.response.work):
        chosen = row[block]
        part, base = take(task, chosen), x[chosen]
        home = constraints.source == returned[block, None]
        base[:, index] = np.where(home, part.data.aux, base[:, index])
        found = predict_moves(likelihood, part, x[chosen], part.clip(base), sources, goal[chosen])
        moves.append(found._replace(row=chosen[found.row]))
    return join(moves)


def _loosened_groups(
    likelihood: Likelihood, task: Task, x: Array, goal: Array, wanted: Array, reach: float
) -> Moves:
    """Fits with one group's constraint nearly removed, so that the data choose its direction."""
    constraints = likelihood.constraints
    if wanted[:, constraints.singles :].any():
        wanted = wanted & _could_gain(likelihood, task, x, goal, reach)
    row, group = np.nonzero(wanted[:, constraints.singles :])
    if not row.size:
        return Moves.to(row, x[:0], goal[:0])
    loose, source = take(task, row), constraints.singles + group
    cost = gvm.inflection_cost(task.data.epsilon[row, source], constraints.size[source])
    entry = np.arange(len(row)), source
    loose.data.variance[entry], loose.data.epsilon[entry] = _LOOSE, 0.0
    freed = newton(likelihood, loose, x[row], 1e-2)
    # No point past the inflection is lower than the loose fit plus the cost of getting there.
    lowest = freed.deviance + cost
    return take(Moves.to(row, freed.x, lowest), ~freed.converged | (lowest < goal[row] + 0.5))


def _could_gain(likelihood: Likelihood, task: Task, x: Array, goal: Array, reach: float) -> Array:
    """The bound of ``source_scans``, for sources that act linearly, in any direction.

    The data pull no harder than the term holds back. Past the inflection point the bound is
    concave, so it is lowest at the largest pull that the goal can pay for.
    """
    constraints, data = likelihood.constraints, task.data
    pull = np.sqrt(constraints.squared_pulls(x[:, constraints.index], data.aux))
    farthest = gvm.pull_at(goal[:, None], data.epsilon, constraints.size, data.variance)
    gain = 2.0 * pull / constraints.fitted_variances(x, data) * (farthest - pull)
    interpolated = (
        constraints.by_source(1 * likelihood.response.interpolated[constraints.index]) > 0
    )
    return interpolated | (goal[:, None] - constraints.terms(x, data) - gain < reach + 0.5)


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
