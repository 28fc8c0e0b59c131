"""The predicted deviance along lines, and its dips.

Between two nodes the residuals are interpolated linearly, so everything but the source's own
term is a parabola there. The own term is exact.
"""

from __future__ import annotations

import numpy as np

from pyhf_gvm.arrays import Array
from pyhf_gvm.fitting.lines import Lines, Passed
from pyhf_gvm.fitting.relaxation import Relaxation
from pyhf_gvm.fitting.task import Task

# A dip counts if it would come within a margin of the goal, were the relief that it brings to the
# rest of the likelihood larger by this share. scripts/search_study.py measures the misses.
OPTIMISM = 0.35

# Places between two nodes: even, or from the current point's side up to the parabola's vertex.
_EVEN = np.array([0.2, 0.4, 0.6, 0.8])
_TO_VERTEX = np.array([0.35, 0.7, 0.9, 1.0])
_BARRIER = 0.01


class Profiles:
    """Arrays have one row for each line that ``passed``; ``rows`` are theirs in ``model``."""

    def __init__(
        self, model: Relaxation, lines: Lines, passed: Passed, rows: Array, expected: Array
    ) -> None:
        self._model, self._lines, self._rows = model, lines, rows
        self._pairs = passed.row, passed.line
        self.parameter = parameter = lines.parameters[passed.line]
        own = model.column(rows, parameter)
        drift = model.drift[rows] - own * model.home[rows, parameter, None]
        residuals = model.residuals(rows, expected[rows, None] + passed.changes) + drift[:, None]
        # Holding the source itself still is an update of rank one.
        self._own = model.relax(rows, own[:, None])
        variance = model.variance[rows, parameter]
        left = np.maximum(1.0 - variance * (own * self._own[:, 0]).sum(axis=1), 1e-12)
        self._own *= np.sqrt(variance / left)[:, None, None]
        self._relaxed = self._relax(residuals)
        self._fill(residuals)
        others = model.floor.sum(axis=1)[rows] - model.floor[rows, lines.sources[passed.line]]
        self._rest += others[:, None]

    def _relax(self, residuals: Array) -> Array:
        overlap = residuals @ self._own.transpose(0, 2, 1)
        return self._model.relax(self._rows, residuals) + overlap * self._own

    def _fill(self, residuals: Array) -> None:
        """Choose the places, and evaluate the parabolas there."""
        squares = np.einsum("pnb,pnb->pn", residuals, self._relaxed)
        mixed = np.einsum("pnb,pnb->pn", residuals[:, :-1], self._relaxed[:, 1:])[..., None]
        first, last = squares[:, :-1, None], squares[:, 1:, None]
        vertex = (first - mixed) / (first + last - 2.0 * mixed)
        here = self._lines.here[self._pairs][:, None]
        rising = (np.arange(mixed.shape[1]) >= here)[..., None]
        towards = np.where(rising, vertex * _TO_VERTEX, 1.0 - (1.0 - vertex) * _TO_VERTEX[::-1])
        t = np.where((vertex > 0.0) & (vertex < 1.0), towards, _EVEN)
        t = np.concatenate([np.zeros_like(mixed), t], axis=2)
        rest = first * (1.0 - t) ** 2 + 2.0 * mixed * t * (1.0 - t) + last * t**2
        self._here, self._shares = here * t.shape[2], t
        self._rest = np.concatenate([rest.reshape(len(rest), -1), squares[:, -1:]], axis=1)

    def _along(self, at_nodes: Array) -> Array:
        """Interpolate (pairs, nodes) to the places."""
        between = at_nodes[:, :-1, None] + np.diff(at_nodes, axis=1)[..., None] * self._shares
        return np.concatenate([between.reshape(len(between), -1), at_nodes[:, -1:]], axis=1)

    def release(self, task: Task, base: Array) -> None:
        """Let one parameter that rests on a bound leave it, wherever that helps."""
        inwards = (1.0 * (base <= task.lower) - 1.0 * (base >= task.upper))[self._rows]
        if not inwards.any():
            return
        resting = np.abs(inwards).argmax(axis=1)
        sign = inwards[np.arange(len(resting)), resting] * (resting != self.parameter)
        column = (self._model.column(self._rows, resting) * sign[:, None])[:, None]
        push = np.minimum(self._along((self._relaxed * column).sum(axis=2)), 0.0)
        stiffness = (self._relax(column) * column).sum(axis=2)
        self._rest -= push**2 / np.where(stiffness > 0.0, stiffness, np.inf)

    def dips(self, goal: Array, margin: Array, surcharge: Array) -> tuple[Array, Array, Array]:
        """The best dip on each side of each line: its pair, its parameters and its deviance."""
        lines, rest, here = self._lines, self._rest, self._here
        values = self._along(lines.nodes[self._pairs])
        total = rest + lines.costs(*self._pairs, values) + surcharge[:, None]

        def current(profile: Array) -> Array:
            return np.take_along_axis(profile, here, axis=1)

        hopeful = total + OPTIMISM * np.minimum(rest - current(rest), 0.0)
        distant = np.abs(values - current(values)) > lines.inflection[self._pairs][:, None]
        places, scores = np.arange(total.shape[1]), []
        for side, order in ((places < here, slice(None, None, -1)), (places > here, slice(None))):
            ours = np.where(side & (hopeful < (goal + margin)[:, None]), hopeful, np.inf)
            # Far from the current point even a slope counts, if it leads below the goal.
            dips = distant & (ours <= np.minimum(ours.min(axis=1), goal)[:, None])
            for profile in (total, hopeful):
                highest = np.fmax.accumulate(np.where(side, profile, -np.inf)[:, order], axis=1)
                # A surcharge is a barrier in itself.
                level = np.maximum(profile, current(profile) - surcharge[:, None])
                dips |= highest[:, order] > level + _BARRIER
            scores.append(np.where(dips, ours, np.inf))
        score = np.concatenate(scores)
        chosen = np.flatnonzero(np.isfinite(score.min(axis=1)))
        pair, place = chosen % len(total), score[chosen].argmin(axis=1)

        segment, step = np.divmod(place, self._shares.shape[2])
        last = self._shares.shape[1]
        share = np.where(
            segment < last, self._shares[pair, np.minimum(segment, last - 1), step], 0.0
        )
        low, high = self._relaxed[pair, segment], self._relaxed[pair, np.minimum(segment + 1, last)]
        start = self._model.respond(self._rows[pair], low + share[:, None] * (high - low))
        start[np.arange(len(pair)), self.parameter[pair]] = values[pair, place]
        return pair, start, total[pair, place]
