"""Exact changes of the yields when one parameter at a time moves far, for all of them at once."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from pyhf_gvm.likelihood import interpolation as interp
from pyhf_gvm.likelihood.cell_maps import CellMaps
from pyhf_gvm.likelihood.derived import ChainedExpansion
from pyhf_gvm.likelihood.yields import SparseExpansion, State
from pyhf_gvm.numerics.arrays import Array, ranges

_LARGEST_EXPONENT = 200.0  # squares of the changes must stay finite


class Excursions(Protocol):
    """The exact changes of the expected values as single parameters move far."""

    def weighted(self, weights: Array) -> Array:
        """Summed over bins with ``weights`` (rows, bins): (rows, parameters, trials)."""

    def changes(self, rows: Array, which: Array) -> Array:
        """For pairs of a row and a position in ``parameters``: (pairs, trials, bins)."""


class SparseExcursions:
    """Arrays here have the shape (..., rows, trials)."""

    def __init__(self, maps: CellMaps, state: State, parameters: Array, values: Array) -> None:
        self._maps, self._state = maps, state
        self._position = maps.layout.position[parameters]
        rows, _, trials = values.shape
        moved = np.repeat(state.values[:, :, None], trials, axis=2)
        moved[self._position] = values.transpose(1, 0, 2)
        smooth = maps.smooth
        features = maps.features(moved[:smooth].reshape(smooth, rows * trials))[0]
        step = features - np.repeat(state.features, trials, axis=1)
        # The ratio of each sample factor, and a last row of ones for shifts that have none.
        self._ratio = np.ones((len(state.polynomial) + 1, rows, trials))
        ratio = np.exp(np.clip(maps.exponent @ step, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
        ratio *= maps.polynomial @ features
        np.divide(
            ratio.reshape(-1, rows, trials), state.polynomial[:, :, None], out=self._ratio[:-1]
        )
        self._steps = step.reshape(interp.FEATURES, smooth, rows, trials)[[interp.ODD, interp.EVEN]]
        self._gamma_change = moved[smooth:] / state.values[smooth:, :, None] - 1.0

    def weighted(self, weights: Array) -> Array:
        maps, state, ratio = self._maps, self._state, self._ratio[:-1]
        weights, (factors, rows, trials) = weights.T.take(maps.bin, axis=0), ratio.shape
        cells = weights * state.cells
        totals = (maps.to_samples @ cells).take(maps.factor_sample, axis=0)
        shifts = (maps.shifts_by_partner @ (weights * state.multiplier)).reshape(2, -1, rows, 1)

        def by_parameter(weight: Array) -> Array:
            summed = maps.factors_to_parameters @ (weight * ratio).reshape(factors, rows * trials)
            return summed.reshape(-1, rows, trials)

        smooth = (
            by_parameter(totals[:, :, None]) - (maps.factors_to_parameters @ totals)[:, :, None]
        )
        for part, step in zip(shifts, self._steps, strict=True):
            partnered = by_parameter(part[:factors]) if part[:factors].any() else 0.0
            smooth += step * (part[factors:] + partnered)
        gammas = np.zeros((len(self._gamma_change), rows))
        np.add.at(gammas, maps.gamma_parameter - maps.smooth, cells[maps.gamma_cell])
        total = np.concatenate([smooth, gammas[:, :, None] * self._gamma_change])
        return total[self._position].transpose(1, 0, 2)

    def changes(self, rows: Array, which: Array) -> Array:
        maps, state, position = self._maps, self._state, self._position[which]
        counts, trials = maps.entry_counts[position], self._ratio.shape[2]
        starts = np.cumsum(maps.entry_counts) - maps.entry_counts
        entry = maps.by_parameter[ranges(starts[position], counts)]
        pair = np.repeat(np.arange(len(rows)), counts)
        row, cell, parameter = rows[pair], maps.entry_cell[entry], position[pair]
        values = np.empty((len(entry), trials))

        is_shift, is_gamma = entry < maps.shifts, entry >= maps.shifts + maps.pairs
        at = np.flatnonzero(is_shift)
        parts = maps.shift_parts[:, entry[at], None] * self._steps[:, parameter[at], row[at]]
        values[at] = parts.sum(axis=0) * self._ratio[maps.shift_factor[entry[at]], row[at]]
        at = np.flatnonzero(~is_shift & ~is_gamma)
        values[at] = self._ratio[maps.pair_factor[entry[at] - maps.shifts], row[at]] - 1.0
        at = np.flatnonzero(is_gamma)
        values[at] = self._gamma_change[parameter[at] - maps.smooth, row[at]]
        values *= np.where(is_shift, state.multiplier[cell, row], state.cells[cell, row])[:, None]

        target = (pair[:, None] * trials + np.arange(trials)) * maps.bins + maps.bin[cell, None]
        summed = np.bincount(target.ravel(), values.ravel(), len(rows) * trials * maps.bins)
        return summed.reshape(len(rows), trials, maps.bins)


class DenseExcursions:
    """Changes that are all at hand: (rows, parameters, trials, bins)."""

    def __init__(self, values: Array) -> None:
        self.values = values

    def weighted(self, weights: Array) -> Array:
        return np.einsum("rptb,rb->rpt", self.values, weights)

    def changes(self, rows: Array, which: Array) -> Array:
        return self.values[rows, which]


class ChainedExcursions:
    """The engine's own, except for the inputs of derived parameters, which are evaluated anew."""

    def __init__(self, point: ChainedExpansion, parameters: Array, values: Array) -> None:
        derived, (rows, _, trials) = point.response.cells.derived, values.shape
        self._inner = excursions_from(point.inner, parameters + len(derived), values)
        self._is_input = np.isin(parameters, derived.inputs)
        changes = np.zeros((rows, self._is_input.sum(), trials, point.expected.shape[1]))
        for number, which in enumerate(np.flatnonzero(self._is_input)):
            moved = np.repeat(point.x, trials, axis=0)
            moved[:, parameters[which]] = values[:, which].ravel()
            changes[:, number] = point.response.expected(moved).reshape(rows, trials, -1)
        self._inputs = DenseExcursions(changes - point.expected[:, None, None])

    def weighted(self, weights: Array) -> Array:
        found = self._inner.weighted(weights)
        found[:, self._is_input] = self._inputs.weighted(weights)
        return found

    def changes(self, rows: Array, which: Array) -> Array:
        found, own = self._inner.changes(rows, which), self._is_input[which]
        found[own] = self._inputs.changes(rows[own], np.cumsum(self._is_input)[which[own]] - 1)
        return found


def excursions_from(point: Any, parameters: Array, values: Array) -> Excursions:
    """Let each of ``parameters`` alone take ``values`` of (rows, parameters, trials)."""
    if isinstance(point, ChainedExpansion):
        return ChainedExcursions(point, parameters, values)
    if isinstance(point, SparseExpansion):
        return SparseExcursions(point.maps, point.state, parameters, values)
    return DenseExcursions(point.changes(parameters, values))
