"""How the expected values change as one parameter at a time moves far, for all of them at once.

``values`` has the shape (rows, parameters, trials): where each of the ``parameters`` goes, while
all others stay at the row's point.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyhf_gvm.numerics.arrays import Array, blocks

LARGEST_EXPONENT = 200.0  # squares of the changes must stay finite
_LARGEST_CHANGE = float(np.exp(LARGEST_EXPONENT))


class Excursions:
    """By evaluating the model at every trial. At the points ``x`` it gives ``here``."""

    def __init__(
        self,
        expected: Callable[[Array], Array],
        x: Array,
        here: Array,
        parameters: Array,
        values: Array,
    ) -> None:
        self._expected, self._x, self.here = expected, x, here
        self._parameters, self._values = parameters, values

    def changes(self, rows: Array, which: Array) -> Array:
        """For pairs of a row and a position in ``parameters``: (pairs, trials, bins)."""
        trials, bins = self._values.shape[2], self.here.shape[1]
        found = np.empty((len(rows), trials, bins))
        for part in blocks(len(rows), trials * (bins + self._x.shape[1])):
            row, own = rows[part], which[part]
            moved = np.repeat(self._x[row, None], trials, axis=1)
            moved[np.arange(len(row)), :, self._parameters[own]] = self._values[row, own]
            there = self._expected(moved.reshape(-1, moved.shape[2]))
            found[part] = there.reshape(-1, trials, bins) - self.here[row, None]
        return np.clip(found, -_LARGEST_CHANGE, _LARGEST_CHANGE)

    def weighted(self, weights: Array) -> Array:
        """Summed with ``weights`` of (rows, bins, sums): (rows, parameters, trials, sums)."""
        return self._weighted(np.arange(len(self._parameters)), weights)

    def _weighted(self, which: Array, weights: Array) -> Array:
        found = np.empty((len(weights), len(which), self._values.shape[2], weights.shape[2]))
        for place, own in enumerate(which):
            rows = np.arange(len(weights))
            found[:, place] = self.changes(rows, np.full(len(rows), own)) @ weights
        return found


class LinearExcursions(Excursions):
    """Of parameters that act linearly: their (bins, parameters) slopes times their ``steps``."""

    def __init__(self, here: Array, slopes: Array, steps: Array) -> None:
        self.here, self._slopes, self._steps = here, slopes, steps

    def changes(self, rows: Array, which: Array) -> Array:
        return self._steps[rows, which, :, None] * self._slopes.T[which, None]

    def weighted(self, weights: Array) -> Array:
        return self._steps[..., None] * (self._slopes.T @ weights)[:, :, None]
