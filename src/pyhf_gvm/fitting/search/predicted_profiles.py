"""The predicted deviance along scans, and its minima.

Between two nodes the residuals are interpolated linearly, so everything but the source's own
term is a parabola there. The own term is exact.
"""

from __future__ import annotations

import numpy as np

from pyhf_gvm.fitting.search.relaxation import Relaxation
from pyhf_gvm.fitting.search.source_scans import Passed, SourceScans
from pyhf_gvm.fitting.task import Task
from pyhf_gvm.numerics.arrays import Array

# A minimum counts if it would come within a margin of the goal, were the relief that it brings to
# the rest of the likelihood larger by this share. scripts/search_study.py measures the misses.
OPTIMISM = 0.35

# Places between two nodes: even, or from the current point's side up to the parabola's vertex.
_EVEN = np.array([0.2, 0.4, 0.6, 0.8])
_TO_VERTEX = np.array([0.35, 0.7, 0.9, 1.0])
_BARRIER = 0.01


class PredictedProfiles:
    """Arrays have one row for each scan that ``passed``; ``rows`` are theirs in ``model``."""

    def __init__(
        self, model: Relaxation, scans: SourceScans, passed: Passed, rows: Array, expected: Array
    ) -> None:
        self._model, self._scans, self._rows = model, scans, rows
        self._pairs = passed.row, passed.scan
        self.parameter = parameter = scans.parameters[passed.scan]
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
        others = model.floor.sum(axis=1)[rows] - model.floor[rows, scans.sources[passed.scan]]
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
        here = self._scans.here[self._pairs][:, None]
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

    def minima(self, goal: Array, margin: Array, surcharge: Array) -> tuple[Array, Array, Array]:
        """The best minimum on each side of each scan: its pair, its parameters and its deviance."""
        values = self._along(self._scans.nodes[self._pairs])
        total = self._rest + self._scans.costs(*self._pairs, values) + surcharge[:, None]
        relief = np.minimum(self._rest - self._current(self._rest), 0.0)
        optimistic = total + OPTIMISM * relief
        distant = (
            np.abs(values - self._current(values)) > self._scans.inflection[self._pairs][:, None]
        )

        places, scores = np.arange(total.shape[1]), []
        for side, outwards in ((places < self._here, -1), (places > self._here, 1)):
            score = np.where(side & (optimistic < (goal + margin)[:, None]), optimistic, np.inf)
            # Far from the current point even a slope counts, if it leads below the goal.
            counts = distant & (score <= np.minimum(score.min(axis=1), goal)[:, None])
            for profile in (total, optimistic):
                counts |= self._beyond_a_barrier(profile, side, outwards, surcharge)
            scores.append(np.where(counts, score, np.inf))
        score = np.concatenate(scores)
        chosen = np.flatnonzero(np.isfinite(score.min(axis=1)))
        pair, place = chosen % len(total), score[chosen].argmin(axis=1)

        start = self._relaxed_parameters(pair, place)
        start[np.arange(len(pair)), self.parameter[pair]] = values[pair, place]
        return pair, start, total[pair, place]

    def _current(self, profile: Array) -> Array:
        return np.take_along_axis(profile, self._here, axis=1)

    def _beyond_a_barrier(
        self, profile: Array, side: Array, outwards: int, surcharge: Array
    ) -> Array:
        """The places that lie below the highest point on the way out to them."""
        on_the_way = np.where(side, profile, -np.inf)[:, ::outwards]
        highest = np.fmax.accumulate(on_the_way, axis=1)[:, ::outwards]
        # A surcharge is a barrier in itself.
        level = np.maximum(profile, self._current(profile) - surcharge[:, None])
        return highest > level + _BARRIER

    def _relaxed_parameters(self, pair: Array, place: Array) -> Array:
        """Where the other parameters go, interpolated between the two nodes around each place."""
        segment, step = np.divmod(place, self._shares.shape[2])
        last = self._shares.shape[1]
        share = np.where(
            segment < last, self._shares[pair, np.minimum(segment, last - 1), step], 0.0
        )
        low, high = self._relaxed[pair, segment], self._relaxed[pair, np.minimum(segment + 1, last)]
        return self._model.respond(self._rows[pair], low + share[:, None] * (high - low))
