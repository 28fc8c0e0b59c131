"""The excursions of a binned model on numpy. src/kernel/excursions.cpp has the same, as loops."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from pyhf_gvm.likelihood.excursions import LARGEST_EXPONENT, Excursions
from pyhf_gvm.likelihood.yields import Modifiers, YieldsAtPoints
from pyhf_gvm.numerics.arrays import Array


class BinnedExcursions(Excursions):
    """A sum over the bins needs only the sum of each modifier's own cells, and so no evaluation.

    It is exact, except that a floor, a total or a logarithmic morph enters with its slope alone.
    """

    def __init__(
        self,
        expected: Callable[[Array], Array],
        x: Array,
        point: YieldsAtPoints,
        parameters: Array,
        values: Array,
    ) -> None:
        super().__init__(expected, x, point.expected, parameters, values)
        self._point = point

    @cached_property
    def _steps(self) -> list[tuple[Array, Array]]:
        """For each kind of modifier: its parameters, and (modifiers, rows, trials) by how much
        it changes what it multiplies. The kinds are factors of samples, γ, and odd and even parts.
        """
        maps, here, (rows, _, trials) = self._point.maps, self._point.modifiers, self._values.shape
        # Each modifier has one parameter, so all parameters can move at once.
        moved = np.repeat(self._x[:, None], trials, axis=1)
        moved[:, :, self._parameters] = self._values.transpose(0, 2, 1)
        there = Modifiers(maps, moved.reshape(rows * trials, -1))

        def by_trial(values: Array) -> Array:
            return values.reshape(len(values), rows, trials)

        exponent = maps.exponent @ (there.features - np.repeat(here.features, trials, axis=1))
        ratio = np.exp(np.clip(exponent, -LARGEST_EXPONENT, LARGEST_EXPONENT)) * there.polynomial
        ratio = by_trial(ratio) / here.polynomial[:, :, None]
        gammas = by_trial(there.gammas) / here.gammas[:, :, None]
        found = [
            (maps.factor_parameter, ratio - 1.0),
            (maps.smooth + np.arange(len(gammas)), gammas - 1.0),
        ]
        has_a_partner = maps.partners >= 0
        for after, before in zip(there.parts(), here.parts(), strict=True):
            if after is not None and before is not None:
                step = by_trial(after) - before[:, :, None]
                step[has_a_partner] *= ratio[maps.partners[has_a_partner]]
                found.append((maps.histosys_parameter, step))
        return found

    def _totals(self, weights: Array) -> list[Array]:
        """What each of the ``_steps`` multiplies: (modifiers, rows × sums)."""
        point, maps = self._point, self._point.maps
        by_cell = weights.transpose(2, 1, 0).take(maps.bin, axis=1)
        yields, of_shifts = (
            own.transpose(1, 2, 0).reshape(len(maps.bin), -1)
            for own in (by_cell * point.cells, np.array([*map(point.through_shifts, by_cell)]))
        )
        return [
            (maps.to_samples @ yields).take(maps.factor_sample, axis=0),
            maps.by_gamma.matrix @ yields,
            *(maps.shifts.weighted(of_shifts, part) for part in range(1 + maps.has_even_parts)),
        ]

    @cached_property
    def _to_trials(self) -> sparse.csc_array:
        """(rows × parameters × trials, modifiers × rows), with the steps as its entries."""
        maps, (rows, count, trials) = self._point.maps, self._values.shape
        position, steps = map(np.concatenate, zip(*self._steps, strict=True))
        place = np.full(len(maps.order), -1)
        place[maps.layout.position[self._parameters]] = np.arange(count)
        is_moved = place[position] >= 0
        first = (place[position[is_moved], None] + count * np.arange(rows)) * trials
        starts = np.append(0, np.cumsum(np.repeat(trials * is_moved, rows)))
        targets = (first[:, :, None] + np.arange(trials)).ravel()
        shape = rows * count * trials, len(position) * rows
        return sparse.csc_array((steps[is_moved].ravel(), targets, starts), shape)

    def weighted(self, weights: Array) -> Array:
        totals = np.concatenate(self._totals(weights)).reshape(-1, weights.shape[2])
        found = (self._to_trials @ totals).reshape(*self._values.shape, -1)
        # A formula may have several parameters, so its inputs are moved one by one.
        inputs = np.flatnonzero(self._point.maps.cells.inputs_of_formulas[self._parameters])
        found[:, inputs] = self._weighted(inputs, weights)
        return found
