"""Predict the profile likelihood along one source at a time, without fitting.

A *scan* moves one source from a minimum to one side, through a few fixed *nodes*. Its own term and
its change of the expected values are exact there, and everything else relaxes linearly.

Few scans need that prediction. At a minimum the slopes of the bins' deviance act as Lagrange
multipliers: however the other parameters relax, a move cannot gain more than its change of the
expected values times those slopes. That bound costs no linear algebra, and rules out most.

A large model cannot afford to solve for every change y of its bins. Its shared factorisation gives
a few *probes* η, random vectors with the covariance M⁻¹. The mean of (η · y)² is then the cost
yᵀ M⁻¹ y, to about a quarter, and the model gives η · y for all sources and nodes in one product.
Only the scans that still look promising are then solved for, at their best place.

src/kernel/scanner.cpp has the same steps, as loops.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_gvm.fitting.search.relaxation import Relaxation
from pyhf_gvm.fitting.task import Task
from pyhf_gvm.likelihood import gvm
from pyhf_gvm.likelihood.core import Likelihood
from pyhf_gvm.likelihood.excursions import Excursions
from pyhf_gvm.numerics.arrays import Array, blocks, join, take

# What a move gains from the rest of the likelihood is taken to be larger by this share than
# predicted. Without ε moves are short, and predictions better.
_OPTIMISM, _GAUSSIAN_OPTIMISM = 1.0, 0.35
# With this many events in every bin a move changes the yields by a few percent, and they relax
# linearly. A large model makes use of that, since its false alarms grow with its sources.
_MANY_EVENTS, _PRECISE_OPTIMISM = 100.0, 0.5
_BARRIER = 0.01
_FARTHEST = 1e6  # in widths; beyond it the near nodes would drown in rounding

# Nodes lie where the interpolations bend, and from the inflection point of the term outwards.
_INNER = np.array([-1.0, -0.5, 0.0, 0.5, 1.0])
_OUTER = np.linspace(0.0, 1.0, 5)


class Predictions(NamedTuple):
    """Places at which another minimum may lie, and how far above the present one."""

    row: Array
    source: Array
    position: Array
    rise: Array


def is_a_precision_fit(likelihood: Likelihood, task: Task) -> bool:
    """Whether the model is large, and has many events in every bin."""
    return likelihood.response.is_large and task.data.observed.min() >= _MANY_EVENTS


def predicted_minima(
    likelihood: Likelihood, task: Task, x: Array, wanted: Array, budget: Array, allowance: Array
) -> Predictions:
    """The best place on either side of each single source that is ``wanted``, by row.

    No term may cost more than the ``budget``, and no place rise by more than the ``allowance``.
    """
    optimism = _OPTIMISM if task.data.epsilon.any() else _GAUSSIAN_OPTIMISM
    if likelihood.kernel and not likelihood.response.is_large:
        settings = optimism, _BARRIER, _FARTHEST
        positions, rises = likelihood.kernel.scan(x, *task, wanted, budget, allowance, *settings)
        found = np.nonzero(rises < np.inf)
        return Predictions(found[0], found[1], positions[found], rises[found])
    parts = []
    is_large = likelihood.response.is_large
    for rows in blocks(len(x), 100 * x.shape[1] if is_large else likelihood.response.work):
        scans = _Scans(likelihood, take(task, rows), x[rows], wanted[rows], budget[rows])
        part = scans.predict(allowance[rows], optimism)
        parts.append(part._replace(row=part.row + rows.start))
    return join(parts)


class _Profile(NamedTuple):
    """(scans, places) outwards from the minimum: the rise of the own term, and of all else."""

    position: Array
    own: Array
    rest: Array


class _Along(NamedTuple):
    """Scans, with their places outwards from the minimum, and slopes · y at each."""

    row: Array
    which: Array
    positions: Array
    linear: Array


class _Costs(NamedTuple):
    """yᵀ M⁻¹ y at each place of the scans, and the same with the y of the next place."""

    square: Array
    mixed: Array


class _Scans:
    """On numpy. ``nodes`` has the shape (rows, sources, nodes)."""

    def __init__(
        self, likelihood: Likelihood, task: Task, x: Array, wanted: Array, budget: Array
    ) -> None:
        self._likelihood, self._task, self._x = likelihood, task, x
        self._sources = sources = np.flatnonzero(wanted.any(axis=0))
        self._parameters = likelihood.constraints.index[sources]
        self._here = x[:, self._parameters, None]
        self._width = likelihood.constraints.width[sources, None]
        self._variance = task.data.variance[:, sources, None]
        tail = gvm.tail_weight(task.data.epsilon[:, sources, None])
        self._inflection = self._width * np.sqrt(self._variance / tail)
        self._nodes = np.where(wanted[:, sources, None], self._place_nodes(budget), self._here)

    def _place_nodes(self, budget: Array) -> Array:
        task, sources, parameters = self._task, self._sources, self._parameters
        centre, epsilon = task.data.aux[:, sources, None], task.data.epsilon[:, sources, None]
        pull = gvm.pull_at(budget[:, None, None], epsilon, 1, self._variance)
        far = np.minimum(pull, _FARTHEST) * self._width
        lower, upper = task.lower[:, parameters, None], task.upper[:, parameters, None]
        low, high = np.maximum(lower, centre - far), np.minimum(upper, centre + far)
        interpolated = self._likelihood.response.interpolated[parameters, None]
        nodes = [centre, np.where(interpolated, _INNER, centre + _INNER * self._width)]
        for side, room in ((-1.0, centre - low), (1.0, high - centre)):
            room = np.maximum(room, 1e-300)
            first = np.minimum(self._inflection, 0.5 * room)
            nodes.append(centre + side * first * (room / first) ** _OUTER)
        return np.clip(
            np.minimum(np.maximum(np.concatenate(nodes, axis=2), low), high), lower, upper
        )

    def _own_rise(self, row: Array, which: Array, positions: Array) -> Array:
        data, sources, terms = (
            self._task.data,
            self._sources[which],
            self._likelihood.constraints.single_terms,
        )
        return terms(data, row, sources, positions) - terms(
            data, row, sources, self._here[row, which]
        )

    def predict(self, allowance: Array, optimism: float) -> Predictions:
        likelihood, task = self._likelihood, self._task
        excursions = likelihood.response.excursions(self._x, self._parameters, self._nodes)
        slopes = likelihood.noise.slopes(excursions.here, task.data.observed)[0]
        moves = excursions.weighted(slopes[:, :, None])
        farthest = self._farthest_passing(moves[..., 0], allowance)
        row, which, above = np.nonzero(farthest)
        if not row.size:
            return Predictions(row, which, np.zeros(0), np.zeros(0))

        distance = (2 * above[:, None] - 1) * (self._nodes - self._here)[row, which]
        order = _outwards(distance, farthest[row, which, above])
        positions = np.concatenate([self._here, self._nodes], axis=2)[
            row[:, None], which[:, None], order
        ]
        scans = _Along(row, which, positions, _in_order(moves[row, which], order)[..., 0])
        if likelihood.response.is_large:
            scans, costs, optimism = self._probed(scans, order, excursions, allowance, optimism)
        else:
            changes = _in_order(excursions.changes(row, which), order)
            costs = _costs(changes, self._relaxed(row, which, changes))
        position, rise = self._lowest_places(scans, costs, optimism)
        found = Predictions(scans.row, self._sources[scans.which], position, rise)
        return take(found, rise < allowance[scans.row])

    def _probed(
        self, scans: _Along, order: Array, excursions: Excursions, allowance: Array, optimism: float
    ) -> tuple[_Along, _Costs, float]:
        """The scans that the probes leave, with their costs and the optimism that those need."""
        likelihood, here = self._likelihood, excursions.here
        factorisation = likelihood.shared.for_the_search(likelihood, self._x, self._task.data)
        probes = np.broadcast_to(factorisation.probes, (*here.shape, factorisation.probes.shape[1]))
        changes = _in_order(excursions.weighted(probes)[scans.row, scans.which], order)
        costs = _costs(changes, changes)
        position, rise = self._lowest_places(scans, costs, _OPTIMISM)
        kept = np.flatnonzero(rise < allowance[scans.row])
        scans, costs = take(scans, kept), take(costs, kept)

        moved, held = self._x[scans.row], self._parameters[scans.which]
        moved[np.arange(len(kept)), held] = position[kept]
        for part in blocks(len(kept), (here.shape[1] + moved.shape[1]) // 4):
            changes = likelihood.response.expected(moved[part]) - here[scans.row[part]]
            probed = np.square(changes @ factorisation.probes).sum(axis=1)
            ratio = np.nan_to_num(factorisation.costs(changes, held[part]) / probed, nan=1.0)
            for own in costs:
                own[part] *= ratio[:, None]
        if is_a_precision_fit(likelihood, self._task):
            optimism = min(optimism, _PRECISE_OPTIMISM)
        return scans, costs, optimism

    def _relaxed(self, row: Array, which: Array, changes: Array) -> Array:
        needed, place = np.unique(row, return_inverse=True)
        point = self._likelihood.response.expand(self._x)
        relaxation = Relaxation(self._likelihood, self._task, self._x, point, needed)
        return relaxation.relax(place, self._parameters[which], changes)

    def _farthest_passing(self, moves: Array, allowance: Array) -> Array:
        """The distance of the farthest node on each side that the bound does not rule out, or 0."""
        rows, which = np.arange(len(moves))[:, None], np.arange(moves.shape[1])
        bound, step = self._own_rise(rows, which, self._nodes) + moves, self._nodes - self._here
        # Near the minimum every scan passes, so there it must be much flatter than usual.
        usual = (step / self._width) ** 2 / self._variance
        passing = (usual > 0.01) & (bound < np.minimum(allowance[:, None, None], 0.25 * usual))
        sides = [np.where(passing, side * step, 0.0).max(axis=2, initial=0.0) for side in (-1, 1)]
        return np.stack(sides, axis=2)

    def _lowest_places(self, scans: _Along, costs: _Costs, optimism: float) -> tuple[Array, Array]:
        profile = self._predict_profile(scans, costs, optimism)
        return _lowest_place(profile, self._inflection[scans.row, scans.which], optimism)

    def _predict_profile(self, scans: _Along, costs: _Costs, optimism: float) -> _Profile:
        """At the nodes, and at the lowest place of each segment between two."""
        (row, which, positions, linear), (square, mixed) = scans, costs
        nodes = _Profile(positions, self._own_rise(row, which, positions), linear + square)

        # Along a segment, rest = its value at the start + slope × share + bend × share².
        bend = square[:, :-1] + square[:, 1:] - 2.0 * mixed
        slope = np.diff(linear) + 2.0 * (mixed - square[:, :-1])
        lowest = -(slope + np.diff(nodes.own) / (1.0 + optimism)) / (2.0 * bend)
        share = np.where((lowest > 0.0) & (lowest < 1.0), lowest, 0.5)
        between = positions[:, :-1] + share * np.diff(positions)
        rest = nodes.rest[:, :-1] + share * (slope + share * bend)
        segments = _Profile(between, self._own_rise(row, which, between), rest)
        after = np.arange(1, positions.shape[1])
        return _Profile(
            *(np.insert(a, after, b, axis=1) for a, b in zip(nodes, segments, strict=True))
        )


def _outwards(distance: Array, farthest: Array) -> Array:
    """The nodes of each scan from the minimum, which counts as 0, to one beyond ``farthest``.

    All scans keep the same length: a node that is not needed repeats its neighbour.
    """
    distance = np.pad(distance, ((0, 0), (1, 0)))
    scan, order = np.arange(len(distance))[:, None], np.argsort(distance, axis=1)
    first = (distance <= 0.0).sum(axis=1, keepdims=True) - 1
    last = np.minimum(
        (distance <= farthest[:, None]).sum(axis=1, keepdims=True), order.shape[1] - 1
    )
    chosen = order[scan, np.minimum(first + np.arange((last - first).max() + 1), last)]
    chosen[:, 0] = 0
    return chosen


def _in_order(changes: Array, order: Array) -> Array:
    """(scans, places, bins), from the changes at the nodes."""
    found = changes[np.arange(len(order))[:, None], order - 1]
    found[:, 0] = 0.0
    return found


def _costs(changes: Array, relaxed: Array) -> _Costs:
    return _Costs(
        np.einsum("spb,spb->sp", changes, relaxed),
        np.einsum("spb,spb->sp", changes[:, :-1], relaxed[:, 1:]),
    )


def _lowest_place(profile: _Profile, inflection: Array, optimism: float) -> tuple[Array, Array]:
    """The position and the optimistic rise of the best place that is not the minimum's own well."""
    total = profile.own + profile.rest
    optimistic = total + optimism * np.minimum(profile.rest, 0.0)

    def beyond_a_barrier(rise: Array) -> Array:
        return np.maximum(rise, 0.0) + _BARRIER < np.fmax.accumulate(rise, axis=1)

    distant = np.abs(profile.position - profile.position[:, :1]) > inflection
    counts = beyond_a_barrier(total) | beyond_a_barrier(optimistic)
    counts |= (distant & (optimistic < 0.0)) | (total < -_BARRIER)
    score = np.where(counts, optimistic, np.inf)
    best = np.arange(len(score)), score.argmin(axis=1)
    return profile.position[best], score[best]
