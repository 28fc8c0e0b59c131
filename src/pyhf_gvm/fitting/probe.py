"""Predict, without fitting, which moves of one source could lead to a lower minimum.

Along each line that passes the screen, the source's own term and its effect on the expected
values are exact, and everything else relaxes linearly. A dip of that profile beyond a barrier
is a candidate. scripts/search_study.py measures what the settings below miss.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_gvm.arrays import Array, join, take
from pyhf_gvm.fitting import magnifiers
from pyhf_gvm.fitting.lines import Lines
from pyhf_gvm.fitting.relaxation import Relaxation
from pyhf_gvm.fitting.task import Task
from pyhf_gvm.likelihood.core import Likelihood

# A dip is fitted if it would come within _MARGIN of the goal, were the relief that it brings
# to the rest of the likelihood larger by the share _OPTIMISM.
_MARGIN = 1.0
_OPTIMISM = 0.35
MOST_MOVES = 10  # for each row, in one round
_BETWEEN = 4  # places at which the profile is evaluated from one node to the next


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
    boosts = magnifiers.boosts(likelihood, task, base, goal)
    points = [
        (point, 0.0),
        *((likelihood.response.expand(base + step), cost) for step, cost in boosts[1:]),
    ]
    passed = lines.screen(points, slopes, np.maximum(goal - floor, 0.0) + _MARGIN)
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
    found = [_returns(model, np.flatnonzero(returned[needed]), expected, level[needed], goal)]
    if passed.row.size:
        rows = np.searchsorted(needed, passed.row)
        profiles = _Profiles(model, lines, passed[:2], rows, expected[rows, None] + passed.changes)
        profiles.release(task, base)
        dips, pair = profiles.dips(goal[rows], np.array([cost for _, cost in boosts])[passed.point])
        steps = np.stack([step for step, _ in boosts])[passed.point[pair], passed.row[pair]]
        _magnify(likelihood, dips, base, steps, slopes[needed])
        found.append(dips)
    moves = _shortened(likelihood, task, base, join(found).best(MOST_MOVES))
    return moves._replace(row=needed[moves.row])


def _returns(model: Relaxation, rows: Array, expected: Array, level: Array, goal: Array) -> Moves:
    """Where bringing a source back is promising. ``level`` is the deviance less its term."""
    residuals = model.residuals(rows, expected[rows, None]) + model.drift[rows, None]
    relaxed = model.relax(rows, residuals)
    total = model.floor[rows].sum(axis=1) + (relaxed * residuals).sum(axis=(1, 2))
    hopeful = total - _OPTIMISM * (total - level[rows])
    moves = Moves.to(rows, model.respond(rows, relaxed[:, 0]), total)
    return take(moves, hopeful < goal[rows] + _MARGIN)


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


class _Profiles:
    """The predicted deviance along some lines: arrays of (pairs, places)."""

    def __init__(
        self,
        model: Relaxation,
        lines: Lines,
        pairs: tuple[Array, Array],
        rows: Array,
        expected: Array,
    ) -> None:
        self._model, self._lines, self._pairs, self._rows = model, lines, pairs, rows
        self._parameter = parameter = lines.parameters[pairs[1]]
        own = model.column(rows, parameter)
        drift = model.drift[rows] - own * model.home[rows, parameter, None]
        residuals = model.residuals(rows, expected) + drift[:, None]
        # Holding the source itself still is an update of rank one.
        self._own = model.relax(rows, own[:, None])
        variance = model.variance[rows, parameter]
        left = np.maximum(1.0 - variance * (own * self._own[:, 0]).sum(axis=1), 1e-12)
        self._own *= np.sqrt(variance / left)[:, None, None]
        self._relaxed = self._relax(residuals)

        nodes = residuals.shape[1]
        places = np.arange((nodes - 1) * _BETWEEN + 1) / _BETWEEN
        self._weights = np.maximum(1.0 - np.abs(places[:, None] - np.arange(nodes)), 0.0)
        products = residuals @ self._relaxed.transpose(0, 2, 1)
        self._rest = ((products @ self._weights.T) * self._weights.T).sum(axis=1)
        others = model.floor.sum(axis=1)[rows] - model.floor[rows, lines.sources[pairs[1]]]
        self._rest += others[:, None]

    def _relax(self, residuals: Array) -> Array:
        overlap = residuals @ self._own.transpose(0, 2, 1)
        return self._model.relax(self._rows, residuals) + overlap * self._own

    def release(self, task: Task, base: Array) -> None:
        """Let one parameter that rests on a bound leave it, wherever that helps."""
        inwards = (1.0 * (base <= task.lower) - 1.0 * (base >= task.upper))[self._rows]
        if not inwards.any():
            return
        resting = np.abs(inwards).argmax(axis=1)
        sign = inwards[np.arange(len(resting)), resting] * (resting != self._parameter)
        column = (self._model.column(self._rows, resting) * sign[:, None])[:, None]
        push = np.minimum((self._relaxed * column).sum(axis=2) @ self._weights.T, 0.0)
        stiffness = (self._relax(column) * column).sum(axis=2)
        self._rest -= push**2 / np.where(stiffness > 0.0, stiffness, np.inf)

    def dips(self, goal: Array, surcharge: Array) -> tuple[Moves, Array]:
        """The best dip on each side of each line, where there is one, and which line that is."""
        lines, pairs, rest = self._lines, self._pairs, self._rest
        values = lines.nodes @ self._weights.T
        total = rest + lines.costs(values)[pairs] + surcharge[:, None]
        values, here = values[pairs], lines.here[pairs][:, None] * _BETWEEN
        hopeful = total + _OPTIMISM * np.minimum(rest - np.take_along_axis(rest, here, axis=1), 0.0)
        current = np.take_along_axis(values, here, axis=1)
        # Far from the current point even a slope counts, if it leads below the goal.
        lower = (np.abs(values - current) > lines.inflection[pairs][:, None]) & (
            hopeful < goal[:, None]
        )
        places, scores = np.arange(total.shape[1]), []
        for side, order in ((places < here, slice(None, None, -1)), (places > here, slice(None))):
            dips = lower.copy()
            for profile in (total, hopeful):
                heights = np.where(side, profile, -np.inf)[:, order]
                dips |= np.fmax.accumulate(heights, axis=1)[:, order] > profile + 0.01
            scores.append(
                np.where(side & dips & (hopeful < goal[:, None] + _MARGIN), total, np.inf)
            )
        score = np.concatenate(scores)
        place, lowest = score.argmin(axis=1), score.min(axis=1)
        pair = np.tile(np.arange(len(total)), 2)
        chosen = np.flatnonzero(np.isfinite(lowest))
        pair, place = pair[chosen], place[chosen]
        relaxed = np.einsum("cn,cnb->cb", self._weights[place], self._relaxed[pair])
        start = self._model.respond(self._rows[pair], relaxed)
        sent = np.arange(start.shape[1]) == self._parameter[pair, None]
        start[sent] = values[pair, place]
        return Moves(self._rows[pair], start, sent, lowest[chosen]), pair
