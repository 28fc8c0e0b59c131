"""Predict, without fitting, which moves of one source could lead to a lower minimum.

Along each line that passes the screen, the source's own term and its effect on the expected
values are exact, and everything else relaxes linearly. A dip of that profile beyond a barrier
is a candidate.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_gvm.arrays import Array, join, take
from pyhf_gvm.fitting import magnifiers
from pyhf_gvm.fitting.dips import OPTIMISM, Profiles
from pyhf_gvm.fitting.lines import Lines
from pyhf_gvm.fitting.relaxation import Relaxation
from pyhf_gvm.fitting.task import Task
from pyhf_gvm.likelihood import gvm
from pyhf_gvm.likelihood.core import Likelihood

# Predictions are better where no logarithmic term can turn concave.
_MARGIN, _CONVEX_MARGIN = 1.0, 0.25
_SMALL = 3000  # the work of a model whose fits cost little more than their predictions


def _thorough(likelihood: Likelihood) -> bool:
    """Whether to fit every return: in small models, and in averages, which have many minima."""
    return likelihood.response.work < _SMALL or not likelihood.response.curved.any()


def most_moves(likelihood: Likelihood) -> int:
    """For each row, in one round."""
    return 100 if _thorough(likelihood) else 10


class Moves(NamedTuple):
    """Starting points, each for one row of a batch. ``sent`` marks the parameters moved out."""

    row: Array
    start: Array
    sent: Array
    predicted: Array

    @classmethod
    def to(cls, row: Array, start: Array, predicted: Array) -> Moves:
        return cls(row, start, np.zeros(start.shape, bool), predicted)

    def best(self, most: int) -> Moves:
        """The ``most`` lowest of each row."""
        order = np.lexsort((self.predicted, self.row))
        row = self.row[order]
        return take(self, order[np.arange(len(row)) - np.searchsorted(row, row) < most])


def probe(
    likelihood: Likelihood, task: Task, minimum: Array, base: Array, sources: Array, goal: Array
) -> Moves:
    """The promising moves from ``base``, which is ``minimum`` or differs from it in one source."""
    point = likelihood.response.expand(base)
    returned = (base != minimum).any(axis=1)
    reference = likelihood.response.expected(minimum) if returned.any() else point.expected
    slopes = likelihood.noise.slopes(reference, task.data.observed)[0]
    level = likelihood.noise.deviance(reference, task.data.observed).sum(axis=1)
    level += likelihood.constraints.terms(base, task.data).sum(axis=1)
    # The same bound as in the screen, for the base itself.
    floor = level + (slopes * (point.expected - reference)).sum(axis=1)
    lines = Lines(likelihood, task, base, sources, goal + 1.0)
    concave = (gvm.inflection_cost(task.data.epsilon) < goal[:, None]).any(axis=1)
    margin = np.where(concave, _MARGIN, _CONVEX_MARGIN)
    boosts = magnifiers.boosts(likelihood, task, base, concave[:, None])
    points = [
        (point, 0.0),
        *((likelihood.response.expand(base + step), cost) for step, cost in boosts[1:]),
    ]
    passed = lines.screen(points, slopes, np.maximum(goal - floor, 0.0) + margin)
    needed = np.union1d(passed.row, np.flatnonzero(returned))
    if not needed.size:
        return Moves.to(needed, base[:0], goal[:0])

    task, base, goal, expected = (
        take(task, needed),
        base[needed],
        goal[needed],
        point.expected[needed],
    )
    probed, jacobian = lines.parameters[passed.line], point.jacobian.rows(needed)
    model = Relaxation(likelihood, task, base, reference[needed], jacobian, probed)
    returns, hopeful = _returns(
        likelihood, model, task, base != minimum[needed], expected, level[needed]
    )
    found = [take(returns, _thorough(likelihood) | (hopeful < goal[returns.row] + _MARGIN))]
    if passed.row.size:
        rows = np.searchsorted(needed, passed.row)
        profiles = Profiles(model, lines, passed, rows, expected)
        profiles.release(task, base)
        pair, start, total = profiles.dips(
            goal[rows], margin[passed.row], np.array([cost for _, cost in boosts])[passed.point]
        )
        dips = Moves(
            rows[pair], start, np.arange(base.shape[1]) == profiles.parameter[pair, None], total
        )
        steps = np.stack([step for step, _ in boosts])[passed.point[pair], passed.row[pair]]
        _magnify(likelihood, dips, base, steps, slopes[needed])
        found.append(dips)
    moves = _shortened(likelihood, task, base, join(found).best(most_moves(likelihood)))
    return moves._replace(row=needed[moves.row])


def _returns(
    likelihood: Likelihood,
    model: Relaxation,
    task: Task,
    sent: Array,
    expected: Array,
    level: Array,
) -> tuple[Moves, Array]:
    """Bringing the parameters ``sent`` back, and the hopeful deviance of that.

    ``level`` is the deviance less their term.
    """
    rows = np.flatnonzero(sent.any(axis=1))
    residuals = model.residuals(rows, expected[rows, None]) + model.drift[rows, None]
    relaxed = model.relax(rows, residuals)[:, 0]
    start = model.respond(rows, relaxed)
    # Several others may go far out instead, so their terms are taken as they are, not as tangents.
    task = take(task, rows)
    exact = (relaxed**2).sum(axis=1) + likelihood.constraints.terms(
        task.clip(start), task.data
    ).sum(axis=1)
    total = np.minimum(
        exact + model.folded_cost(rows, relaxed),
        model.floor[rows].sum(axis=1) + (relaxed * residuals[:, 0]).sum(axis=1),
    )
    hopeful = total - OPTIMISM * (total - level[rows])
    return Moves(rows, np.where(sent[rows], model.base[rows], start), sent[rows], total), hopeful


def _shortened(likelihood: Likelihood, task: Task, base: Array, moves: Moves) -> Moves:
    """The linear response can overshoot, even into negative yields: take the best share of it."""
    if not moves.row.size:
        return moves
    task, base = take(task, moves.row), np.where(moves.sent, moves.start, base[moves.row])
    options = np.stack(
        [task.clip(base + share * (moves.start - base)) for share in (1.0, 0.5, 0.0)]
    )
    values = np.stack([likelihood.deviance(option, task.data) for option in options])
    return moves._replace(start=options[values.argmin(axis=0), np.arange(len(base))])


def _magnify(
    likelihood: Likelihood, moves: Moves, base: Array, steps: Array, slopes: Array
) -> None:
    """Send out, with each source, the magnifiers that its line relied on."""
    which = np.flatnonzero(steps.any(axis=1))
    if which.size:
        base, start, sent = base[moves.row[which]], moves.start[which], moves.sent[which]
        moved = np.where(sent, start, base)
        step = magnifiers.relevant(
            likelihood, base, moved, steps[which] * ~sent, slopes[moves.row[which]]
        )
        moves.start[which] = np.where(step != 0.0, base + step, start)
        moves.sent[which] |= step != 0.0
