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

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyhf_gvm.likelihood.cells import IN_QUADRATURE, TEMPLATE, Cells
from pyhf_gvm.likelihood.matrices import Symmetric
from pyhf_gvm.numerics.arrays import Array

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


def _summing(owners: Array, members: Array, count: int, cells: int) -> Any:
    return sparse.csr_array((np.ones(len(members)), (owners, members)), (count, cells))


class ShapeMaps:
    """``maps`` are the :class:`CellMaps` of the same cells."""

    def __init__(self, cells: Cells, maps: Any) -> None:
        assert cells.shaping is not None
        self._maps, shaping, count = maps, cells.shaping, len(cells.bin)
        self._floored = np.flatnonzero(shaping.floor > -np.inf)
        self._floors = shaping.floor[self._floored, None]
        # What a soft floor's width is measured in. A cell that cannot move keeps its value.
        size = np.where(shaping.logarithmic, 0.0, cells.spread)[:, None]
        self._floor_size = np.clip(size, 1e-50, maps.poisson_error[cells.bin])[self._floored]
        self._logarithmic, self.weight = (
            np.flatnonzero(shaping.logarithmic),
            shaping.weight[:, None],
        )

        self._kept = np.flatnonzero((shaping.total > 0.0) & (shaping.role == TEMPLATE))
        _, first, self._keeper = np.unique(
            cells.sample[self._kept], return_index=True, return_inverse=True
        )
        self._totals = shaping.total[self._kept[first], None]
        self._to_totals = _summing(self._keeper, self._kept, len(first), count)

        self._errors = np.flatnonzero(shaping.role == IN_QUADRATURE)
        scaling = maps.gamma_slots[0, self._errors]
        _, first, self._group = np.unique(scaling, return_index=True, return_inverse=True)
        self._to_groups = _summing(self._group, np.arange(len(scaling)), len(first), len(scaling))

    def _error_shares(self, product: Array) -> tuple[Array, Array]:
        """u/√Σu² for each error cell, and each √Σu²."""
        errors = self._maps.nominal[self._errors] * product[self._maps.sample[self._errors]]
        sizes = np.sqrt(self._to_groups @ errors**2)
        whole = sizes[self._group]
        return np.divide(errors, whole, np.ones_like(errors), where=whole > 0.0), sizes

    def shapes(self, shifts: Array, product: Array, softness: float) -> Shapes:
        """``product`` has the factors of each whole sample."""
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

        ratio = (self._totals / (self._to_totals @ value))[self._keeper]
        for own in (value, slope, bend):
            own[self._kept] *= ratio
        value[self._errors] *= self._error_shares(product)[0]
        return Shapes(value, slope, bend)

    def _by_cell(self, weights: Array, shift_slopes: Array) -> Any:
        """(cells, interpolated parameters), for one row."""
        maps = self._maps
        where, shape = (maps.shift_cell, maps.shift_parameter), (len(weights), maps.smooth)
        return sparse.csr_array((shift_slopes * weights[maps.shift_cell], where), shape)

    def renormalising_slopes(self, shapes: Shapes, shift_slopes: Array) -> Array:
        """Of the logarithm of each factor of step 3: (rows, such samples, parameters)."""
        pairs = zip(shapes.slope.T, shift_slopes.T, strict=True)
        sums = [(self._to_totals @ self._by_cell(*pair)).toarray() for pair in pairs]
        return -np.array(sums) / self._totals

    def add_to_jacobian(self, jacobian: Array, cells: Array, log_slopes: Array) -> None:
        by_bin = np.zeros((*jacobian.shape[:2], len(self._totals)))
        by_bin[:, self._maps.bin[self._kept], self._keeper] = cells[self._kept].T
        jacobian[:, :, : self._maps.smooth] += by_bin @ log_slopes

    def through_the_total(self, weighted_cells: Array) -> Array:
        """What a rise of each cell's shape takes from the weighted sum of its whole sample."""
        found = np.zeros_like(weighted_cells)
        found[self._kept] = ((self._to_totals @ weighted_cells) / self._totals)[self._keeper]
        return found

    def add_bends(self, weights: Array, shift_slopes: Array, hessian: Symmetric) -> None:
        """For each cell, its weight times the outer product of the slopes of its shifts."""
        smooth = self._maps.smooth
        for row in np.flatnonzero(weights.any(axis=0)).tolist():
            plain = self._by_cell(np.ones(len(weights)), shift_slopes[:, row])
            weighted = self._by_cell(weights[:, row], shift_slopes[:, row])
            hessian.shared[row, :smooth, :smooth] += (plain.T @ weighted).toarray()

    def add_renormalising(
        self, weighted_cells: Array, entries: Array, log_slopes: Array, hessian: Symmetric
    ) -> None:
        """The factor of step 3 against everything else in its sample, and against itself."""
        maps, shared = self._maps, len(self._maps.layout.shared)
        for row in np.flatnonzero(log_slopes.any(axis=(1, 2))).tolist():
            where, shape = (maps.entry_cell, maps.entry_column), (len(maps.bin), len(maps.order))
            slopes = (self._to_totals @ sparse.csr_array((entries[:, row], where), shape)).toarray()
            own = log_slopes[row]
            slopes[:, : maps.smooth] += (self._to_totals @ weighted_cells[:, row])[:, None] * own
            half = slopes.T @ own
            hessian.shared[row, :, : maps.smooth] += half[:shared]
            hessian.shared[row, : maps.smooth] += half[:shared].T
            hessian.cross[row, :, : maps.smooth] += half[shared:]

    def add_quadrature(
        self, weighted_cells: Array, product: Array, log_slopes: Array, hessian: Symmetric
    ) -> None:
        """The bend of √Σu²: the scatter of the samples' logarithmic slopes, weighted with u²."""
        if not self._errors.size:
            return
        maps, shares = self._maps, self._error_shares(product)[0] ** 2
        sample, weights = maps.sample[self._errors], weighted_cells[self._errors]
        for row, slopes in enumerate(log_slopes):
            shape = self._to_groups.shape[0], maps.samples
            means = sparse.csr_array((shares[:, row], (self._group, sample)), shape) @ slopes.T
            own = slopes * np.bincount(sample, weights[:, row], maps.samples) @ slopes.T
            mean = means.T * (self._to_groups @ weights[:, row]) @ means
            # At a factor of zero both are all rounding.
            is_tame = np.abs(slopes).max(axis=1) < 1e12
            hessian.shared[row, : maps.scaling, : maps.scaling] += (own - mean) * np.outer(
                is_tame, is_tame
            )
