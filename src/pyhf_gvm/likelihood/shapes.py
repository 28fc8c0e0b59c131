"""What can happen to a cell between its shifts and its factors, on numpy.

1. The shifts are added to its nominal yield, or to the logarithm of that.
2. It is held at its floor.
3. Its sample is scaled back to a fixed total.

A sample can also have *error cells*: its MC error in a bin, which a per-bin parameter x scales.
The errors u of the cells that share an x add x √Σu². Each is given the part x u × u/√Σu², whose
first derivatives are right with its last factor held constant.

As in ``yields``, the batch axis is the last.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyhf_gvm.likelihood.cells import IN_QUADRATURE, TEMPLATE, Cells
from pyhf_gvm.likelihood.derived import STEEP
from pyhf_gvm.likelihood.matrices import Symmetric
from pyhf_gvm.likelihood.slope_sums import LogSlopes, ShiftSlopes, summing
from pyhf_gvm.numerics.arrays import Array, as_slice
from pyhf_gvm.numerics.dense import add_gram

_SOFTEST_FLOOR = 0.1  # a softer one would take much of a small cell away


class Shapes(NamedTuple):
    """The cells before their factors; with their first and second derivative in their shifts."""

    value: Array
    slope: Any = 1.0
    bend: Any = 0.0


def _above(height: Array, width: Array) -> tuple[Array, Array, Array]:
    """max(height, 0) and its derivatives. A ``width`` rounds it off above 0, and fills no bin."""
    positive, is_above = np.maximum(height, 0.0), 1.0 * ~(height < 0.0)
    if not width.any():
        return positive, is_above, np.zeros_like(height)
    root = np.hypot(positive, width)
    return positive**2 / (root + width), positive / root, is_above * width**2 / root**3


class ShapeMaps:
    """``maps`` are the :class:`CellMaps` of the same cells."""

    def __init__(self, cells: Cells, maps: Any) -> None:
        assert cells.shaping is not None
        self._maps, shaping = maps, cells.shaping
        floored = np.flatnonzero(shaping.floor > -np.inf)
        self._floored, self._floors = as_slice(floored), shaping.floor[floored, None]
        # What a soft floor's width is measured in. A cell that cannot move keeps its value.
        size = np.where(shaping.logarithmic, 0.0, cells.shifts.spread)[:, None]
        self._floor_size = np.clip(size, 1e-50, maps.poisson_error[cells.bin])[floored]
        self._logarithmic = as_slice(np.flatnonzero(shaping.logarithmic))
        self.weight = shaping.weight[:, None]

        self._kept = np.flatnonzero((shaping.total > 0.0) & (shaping.role == TEMPLATE))
        _, first, self._keeper = np.unique(
            cells.sample[self._kept], return_index=True, return_inverse=True
        )
        self._totals = shaping.total[self._kept[first], None]
        self.by_total = maps.groups(self._keeper, len(first), self._kept)

        self._errors = np.flatnonzero(shaping.role == IN_QUADRATURE)
        self.has_errors_in_quadrature = bool(self._errors.size)
        scaling = maps.gamma_slots[:1, self._errors].ravel()
        _, first, self._group = np.unique(scaling, return_index=True, return_inverse=True)
        self._to_groups = summing(self._group, len(first))

    def _error_shares(self, scale: Array) -> Array:
        """u/√Σu² for each error cell."""
        errors = self._maps.nominal[self._errors] * scale[self._errors]
        whole = np.sqrt(self._to_groups @ errors**2)[self._group]
        return np.divide(errors, whole, np.ones_like(errors), where=whole > 0.0)

    def shapes(self, shifts: Array, scale: Array, softness: float) -> Shapes:
        """``scale`` has the factors of each cell, apart from any per-bin parameter."""
        value, rows = self._maps.nominal + shifts, self._logarithmic
        slope, bend = np.ones_like(value), np.zeros_like(value)
        value[rows] = slope[rows] = bend[rows] = self._maps.nominal[rows] * np.exp(shifts[rows])

        rows, width = self._floored, min(softness, _SOFTEST_FLOOR) * self._floor_size
        height, passed, corner = _above(value[rows] - self._floors, width)
        value[rows], bend[rows] = (
            self._floors + height,
            passed * bend[rows] + corner * slope[rows] ** 2,
        )
        slope[rows] *= passed

        ratio = (self._totals / (self.by_total.matrix @ value))[self._keeper]
        for own in (value, slope, bend):
            own[self._kept] *= ratio
        value[self._errors] *= self._error_shares(scale)
        return Shapes(value, slope, bend)

    def renormalising(self, shapes: Shapes, slopes: ShiftSlopes) -> LogSlopes | None:
        """Of the factors of step 3, if any sample has one."""
        if not self._kept.size:
            return None
        factor = np.full(len(shapes.value), -1)
        factor[self._kept] = self._keeper
        return LogSlopes(-self.by_total.of_shifts(shapes.slope, slopes) / self._totals, factor)

    def through_the_total(self, weighted_cells: Array) -> Array:
        """What a rise of each cell's shape takes from the weighted sum of its whole sample."""
        found = np.zeros_like(weighted_cells)
        found[self._kept] = ((self.by_total.matrix @ weighted_cells) / self._totals)[self._keeper]
        return found

    def add_bends(self, weights: Array, slopes: ShiftSlopes, hessian: Symmetric) -> None:
        """For each cell, its weight times the outer product of the slopes of its shifts."""
        maps, shifts, smooth = self._maps, self._maps.shifts, self._maps.smooth
        where = shifts.cell, maps.histosys_parameter[shifts.histosys]
        for row in np.flatnonzero(weights.any(axis=0)).tolist():
            if len(shifts.cell):
                plain = sparse.csr_array((slopes.of_entries[:, row], where), (len(weights), smooth))
                weighted = plain * weights[:, row, None]
                hessian.shared[row, :smooth, :smooth] += (plain.T @ weighted).toarray()
            if shifts.blocks:
                width = hessian.shared.shape[2]
                add_gram(hessian.shared[row], self._bending_rows(weights, slopes, row, width))

    def _bending_rows(
        self, weights: Array, slopes: ShiftSlopes, row: int, width: int
    ) -> Iterator[tuple[Array, Array]]:
        """The slopes in all shared parameters of the cells in blocks, with their weights."""
        for cells, histosys, own in self._maps.shifts.slopes_of_blocks(*slopes.of_row(row)):
            if weights[cells, row].any():
                found = np.zeros((len(own), width))
                found[:, as_slice(self._maps.histosys_parameter[histosys])] = own
                yield found, weights[cells, row]

    def add_quadrature(
        self, weighted_cells: Array, scale: Array, log_slopes: Array, hessian: Symmetric
    ) -> None:
        """The bend of √Σu²: the scatter of the samples' logarithmic slopes, weighted with u²."""
        maps, shares, width = self._maps, self._error_shares(scale) ** 2, log_slopes.shape[2]
        sample, weights = maps.sample[self._errors], weighted_cells[self._errors]
        for row, slopes in enumerate(log_slopes):
            # At a factor of zero both terms are all rounding.
            slopes = slopes * (np.abs(slopes).max(axis=0) < STEEP)
            shape = self._to_groups.shape[0], maps.samples
            means = sparse.csr_array((shares[:, row], (self._group, sample)), shape) @ slopes
            of_samples = np.bincount(sample, weights[:, row], maps.samples)
            scatter = np.zeros((width, width))
            add_gram(scatter, [(slopes, of_samples), (means, -(self._to_groups @ weights[:, row]))])
            hessian.shared[row, :width, :width] += scatter
