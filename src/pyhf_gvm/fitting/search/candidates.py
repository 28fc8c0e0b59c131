"""Predict, without fitting, which moves of one source could lead to a lower minimum.

Along each scan that passes the screen, the source's own term and its effect on the expected
values are exact, and everything else relaxes linearly. A minimum of that profile beyond a barrier
is a candidate.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_gvm.fitting.search import multipliers
from pyhf_gvm.fitting.search.predicted_profiles import OPTIMISM, PredictedProfiles
from pyhf_gvm.fitting.search.relaxation import Relaxation
from pyhf_gvm.fitting.search.source_scans import Passed, SourceScans
from pyhf_gvm.fitting.task import Task
from pyhf_gvm.likelihood import gvm
from pyhf_gvm.likelihood.core import Expansion, Likelihood
from pyhf_gvm.numerics.arrays import Array, join, take

# Predictions are better where no logarithmic term can turn concave.
_MARGIN, _CONVEX_MARGIN = 1.0, 0.25
_SMALL = 3000  # the work of a model whose fits cost little more than their predictions


def _thorough(likelihood: Likelihood) -> bool:
    """Whether to fit every return: in small models, and in averages, which have many minima."""
    return likelihood.response.work < _SMALL or not likelihood.response.interpolated.any()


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


class _Base(NamedTuple):
    """The points that the scans go through: each a minimum, or one with a source brought back."""

    x: Array
    returned: Array  # marks the parameters that were brought back
    expected: Array
    reference: Array  # the expected values of the minimum
    slopes: Array  # of the main deviance with respect to those
    level: Array  # the deviance of the minimum, with the constraint terms of the base


def predict_moves(
    likelihood: Likelihood, task: Task, minimum: Array, x: Array, sources: Array, goal: Array
) -> Moves:
    """The promising moves from ``x``, which is ``minimum`` or differs from it in one source."""
    point = likelihood.response.expand(x)
    base = _base(likelihood, task, minimum, x, point.expected)
    concave = (gvm.inflection_cost(task.data.epsilon) < goal[:, None]).any(axis=1)
    margin = np.where(concave, _MARGIN, _CONVEX_MARGIN)
    raises = multipliers.raises(likelihood, task, x, concave[:, None])
    scans = SourceScans(likelihood, task, x, sources, goal + 1.0)
    passed = _screened(likelihood, scans, point, base, raises, goal, margin)

    # The linear algebra is done only for the rows that have something left to predict.
    needed = np.union1d(passed.row, np.flatnonzero(base.returned.any(axis=1)))
    if not needed.size:
        return Moves.to(needed, x[:0], goal[:0])
    task, base, goal = take(task, needed), take(base, needed), goal[needed]
    scanned, jacobian = scans.parameters[passed.scan], point.jacobian.rows(needed)
    model = Relaxation(likelihood, task, base.x, base.reference, jacobian, scanned)

    returns, optimistic = _returns(
        likelihood, model, task, base.returned, base.expected, base.level
    )
    found = [take(returns, _thorough(likelihood) | (optimistic < goal[returns.row] + _MARGIN))]
    if passed.row.size:
        rows = np.searchsorted(needed, passed.row)
        profiles = PredictedProfiles(model, scans, passed, rows, base.expected)
        profiles.release(task, base.x)
        surcharge = np.array([cost for _, cost in raises])[passed.point]
        pair, start, total = profiles.minima(goal[rows], margin[passed.row], surcharge)
        sent = np.arange(x.shape[1]) == profiles.parameter[pair, None]
        found.append(Moves(rows[pair], start, sent, total))
        steps = np.stack([step for step, _ in raises])[passed.point[pair], passed.row[pair]]
        _send_multipliers(likelihood, found[-1], base.x, steps, base.slopes)
    moves = _shortened(likelihood, task, base.x, join(found).best(most_moves(likelihood)))
    return moves._replace(row=needed[moves.row])


def _base(likelihood: Likelihood, task: Task, minimum: Array, x: Array, expected: Array) -> _Base:
    returned = x != minimum
    reference = likelihood.response.expected(minimum) if returned.any() else expected
    slopes = likelihood.noise.slopes(reference, task.data.observed)[0]
    level = likelihood.noise.deviance(reference, task.data.observed).sum(axis=1)
    level += likelihood.constraints.terms(x, task.data).sum(axis=1)
    return _Base(x, returned, expected, reference, slopes, level)


def _screened(
    likelihood: Likelihood,
    scans: SourceScans,
    point: Expansion,
    base: _Base,
    raises: list[multipliers.Raise],
    goal: Array,
    margin: Array,
) -> Passed:
    """The scans that pass the bound, through the base or through it with multipliers raised."""
    # The same bound as in the screen, for the base itself.
    floor = base.level + (base.slopes * (base.expected - base.reference)).sum(axis=1)
    raised = [(likelihood.response.expand(base.x + step), cost) for step, cost in raises[1:]]
    allowance = np.maximum(goal - floor, 0.0) + margin
    return scans.screen([(point, 0.0), *raised], base.slopes, allowance)


def _returns(
    likelihood: Likelihood,
    model: Relaxation,
    task: Task,
    sent: Array,
    expected: Array,
    level: Array,
) -> tuple[Moves, Array]:
    """Bringing the parameters ``sent`` back, and the optimistic deviance of that.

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
    optimistic = total - OPTIMISM * (total - level[rows])
    return Moves(rows, np.where(sent[rows], model.base[rows], start), sent[rows], total), optimistic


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


def _send_multipliers(
    likelihood: Likelihood, moves: Moves, base: Array, steps: Array, slopes: Array
) -> None:
    """Send out, with each source, the multipliers that its scan relied on."""
    which = np.flatnonzero(steps.any(axis=1))
    if which.size:
        base, start, sent = base[moves.row[which]], moves.start[which], moves.sent[which]
        moved = np.where(sent, start, base)
        step = multipliers.relevant(
            likelihood, base, moved, steps[which] * ~sent, slopes[moves.row[which]]
        )
        moves.start[which] = np.where(step != 0.0, base + step, start)
        moves.sent[which] |= step != 0.0
