"""Scans of one source at a time, and a bound that rules most of them out.

At a minimum, the slopes of the main deviance act as Lagrange multipliers. However the other
parameters relax, moving one source cannot gain more than its change of the expected values
times those slopes. That costs no linear algebra, and nearly every scan fails it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyhf_gvm.fitting.search.excursions import excursions_from
from pyhf_gvm.fitting.task import Task
from pyhf_gvm.likelihood import gvm
from pyhf_gvm.likelihood.core import Expansion, Likelihood
from pyhf_gvm.numerics.arrays import Array, join

# Nodes lie where the interpolations bend, and from the inflection point of the term outwards.
_INNER = np.array([-1.0, -0.5, 0.0, 0.5, 1.0])
_OUTER = np.linspace(0.0, 1.0, 4)
_FARTHEST = 1e6  # in widths; beyond it the near nodes would drown in rounding


class Passed(NamedTuple):
    """Scans that passed the screen, and their changes of the expected values at each node."""

    row: Array
    scan: Array
    point: Array
    changes: Array


class SourceScans:
    """``nodes`` are rising values of (rows, sources, nodes), among them the current one, ``here``.

    ``sources`` have one parameter each, and ``budget`` is the most that a term may cost.
    """

    def __init__(
        self, likelihood: Likelihood, task: Task, base: Array, sources: Array, budget: Array
    ) -> None:
        self._constraints = constraints = likelihood.constraints
        self._data, self.sources = task.data, sources
        self.parameters = parameters = constraints.index[sources]
        width = constraints.width[sources, None]
        epsilon, variance, centre = (
            values[:, sources, None]
            for values in (task.data.epsilon, task.data.variance, task.data.aux)
        )
        lower, upper = task.lower[:, parameters, None], task.upper[:, parameters, None]
        self._current = base[:, parameters, None]
        far = (
            np.minimum(gvm.pull_at(budget[:, None, None], epsilon, 1, variance), _FARTHEST) * width
        )
        lower, upper = np.maximum(lower, centre - far), np.minimum(upper, centre + far)
        nodes = [self._current, np.broadcast_to(_INNER * width, (*centre.shape[:2], len(_INNER)))]
        nodes[1] = nodes[1] + np.where(
            likelihood.response.interpolated[parameters, None], 0.0, centre
        )
        near = gvm.pull_at(gvm.inflection_cost(epsilon), epsilon, 1, variance) * width
        for sign, room in ((-1.0, centre - lower), (1.0, upper - centre)):
            room = np.maximum(room, 1e-300)
            first = np.minimum(near, room)
            steps = _OUTER if (first < room).any() else _OUTER[-1:]
            nodes.append(centre + sign * first * (room / first) ** steps)
        every = np.minimum(np.maximum(np.concatenate(nodes, axis=2), lower), upper)
        every[:, :, :1] = self._current
        self.nodes = np.sort(every, axis=2)
        self.here = (self.nodes < self._current).sum(axis=2)
        self.inflection = near[:, :, 0]

    def costs(self, rows: Array, scans: Array, values: Array) -> Array:
        """The terms of some sources, each at the ``values`` along the last axis."""
        return self._constraints.single_terms(self._data, rows, self.sources[scans], values)

    def screen(
        self, points: Sequence[tuple[Expansion, float]], slopes: Array, allowance: Array
    ) -> Passed:
        """The scans that might come within ``allowance`` of the current point.

        Each of ``points`` comes with a cost of its own. Scans through the later ones count only
        where they gain much more than through the earlier ones.
        """
        rows, scans = np.indices(self.here.shape, sparse=True)
        costs = self.costs(rows, scans, self.nodes)
        costs -= np.take_along_axis(costs, self.here[:, :, None], axis=2)
        # Near the current point every scan passes, so there it must be much flatter than usual.
        width = self._constraints.width[self.sources, None]
        usual = ((self.nodes - self._current) / width) ** 2 / self._data.variance[
            :, self.sources, None
        ]
        limit = np.where(usual > 0.01, np.minimum(allowance[:, None, None], 0.25 * usual), -np.inf)
        needed, found = costs - limit, []
        for number, (point, cost) in enumerate(points):
            excursions = excursions_from(point, self.parameters, self.nodes)
            gain = -excursions.weighted(slopes)
            rows, scans = np.nonzero((gain > needed + cost).any(axis=2))
            found.append(
                Passed(rows, scans, np.full(len(rows), number), excursions.changes(rows, scans))
            )
            needed = np.maximum(needed, 2.0 * gain)
        return join(found)
