"""Sums of the slopes of cells, over groups of cells.

The Jacobian is such a sum over the cells of each bin. Each mixed second derivative is another: over
the cells of a sample, of a per-bin factor or of a formula. Weights have the shape (cells, rows),
and the sums (rows, groups, smooth parameters).
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyhf_gvm.likelihood.shifts import Shifts
from pyhf_gvm.numerics.arrays import Array, as_slice

_CHEAP_PRODUCT = 1e8  # multiplications, which take no longer than setting up a sparse product


def summing(owner: Array, count: int) -> Any:
    """The matrix that adds each row of another to the row of its owner."""
    ones, starts = np.ones(len(owner)), np.arange(len(owner) + 1)
    return sparse.csc_array((ones, owner, starts), (count, len(owner)))


class ShiftSlopes(NamedTuple):
    """The slopes of O(α) and E(α) for each histosys, and of each entry."""

    odd: Array
    even: Array | None
    of_entries: Array

    def of_row(self, row: int) -> tuple[Array, Array | None]:
        return self.odd[:, row], None if self.even is None else self.even[:, row]


class LogSlopes(NamedTuple):
    """Of one kind of factor: (rows, factors, parameters), and each cell's factor or −1."""

    table: Array
    factor: Array


class Groups:
    """``count`` groups, given by pairs of a ``cell`` and a ``group``."""

    def __init__(
        self, cell: Array, group: Array, count: int, shifts: Shifts, parameter: Array, smooth: int
    ) -> None:
        self.cell, self.group, self.count = cell, group, count
        self._shifts, self._parameter, self._smooth = shifts, parameter, smooth

    @cached_property
    def matrix(self) -> Any:
        """(groups, cells)."""
        ones, shape = np.ones(len(self.cell)), (self.count, self._shifts.cell_count)
        return sparse.csc_array((ones, (self.group, self.cell)), shape)

    @cached_property
    def _of_entries(self) -> Any:
        """(groups × smooth parameters, entries)."""
        shifts = self._shifts
        found = self.matrix[:, shifts.cell]
        parameter = np.repeat(self._parameter[shifts.histosys], np.diff(found.indptr))
        places = found.indices.astype(int) * self._smooth + parameter
        shape = self.count * self._smooth, len(shifts.cell)
        return sparse.csc_array((found.data, places, found.indptr), shape)

    def of_shifts(self, weights: Array, slopes: ShiftSlopes) -> Array:
        shifts, rows = self._shifts, weights.shape[1]
        summed = self._of_entries @ (weights[shifts.cell] * slopes.of_entries)
        found = np.ascontiguousarray(summed.T).reshape(rows, self.count, self._smooth)
        for row in range(rows if shifts.blocks else 0):
            for cells, histosys, own in shifts.slopes_of_blocks(*slopes.of_row(row)):
                members = sparse.csr_array(self.matrix[:, cells] * weights[cells, row])
                used = np.flatnonzero(np.diff(members.indptr))
                groups, columns = as_slice(used), as_slice(self._parameter[histosys])
                is_sliced = isinstance(groups, slice) or isinstance(columns, slice)
                found[row][groups if is_sliced else used[:, None], columns] += members[used] @ own
        return found

    def add_factors(self, sums: Array, yields: Array, slopes: LogSlopes) -> None:
        """Add the slopes that the weighted ``yields`` have through one kind of factor."""
        rows, factors, width = slopes.table.shape
        acting = slopes.factor[self.cell] >= 0
        cell, group, row = self.cell[acting], self.group[acting], np.arange(rows)[:, None]
        where = (group + self.count * row).ravel(), (slopes.factor[cell] + factors * row).ravel()
        # One matrix for the whole batch, with a block for each row.
        matrix = sparse.csr_array(
            (yields[cell].T.ravel(), where), (rows * self.count, rows * factors)
        )
        found = matrix @ slopes.table.reshape(rows * factors, width)
        sums[:, :, :width] += found.reshape(rows, self.count, width)


def add_with_transpose(matrices: Array, left: Array, right: Array, skipped: Any = ()) -> None:
    """Add leftᵀ right and its transpose for each row, but not on the ``skipped`` diagonals."""
    (_, inner, height), width = left.shape, right.shape[2]
    used = as_slice(np.flatnonzero(left.any(axis=(0, 1))))
    own = left[:, :, used]
    if inner * own.shape[2] * width < _CHEAP_PRODUCT or np.count_nonzero(own) > 0.1 * own.size:
        half = own.transpose(0, 2, 1) @ right
    else:
        half = np.stack([sparse.csr_array(a.T) @ b for a, b in zip(own, right, strict=True)])
    parameters = np.arange(height)[used]
    is_skipped = np.isin(parameters, skipped)
    half[:, np.flatnonzero(is_skipped), parameters[is_skipped]] = 0.0
    matrices[:, used, :width] += half
    matrices[:, :width, used] += half.transpose(0, 2, 1)
