"""The sparse matrices with which numpy evaluates a binned model.

The derivative of a cell's yield with respect to one modifier is an *entry*; constant sparse
matrices sum entries into the Jacobian and into the parts of the Hessian.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from pyhf_gvm.likelihood import interpolation as interp
from pyhf_gvm.likelihood.cells import NO_CLIPPING, Cells
from pyhf_gvm.likelihood.shapes import ShapeMaps


def _matrix(shape: tuple[int, int], parts: list[tuple[Any, Any, Any]], kind: str = "csr") -> Any:
    """A sparse matrix from broadcastable (row, column, value) arrays, without its zeros."""
    flat = [[a.ravel() for a in np.broadcast_arrays(*part)] for part in parts]
    row, column, value = (np.concatenate(arrays) for arrays in zip(*flat, strict=True))
    keep = value != 0.0
    index = np.int32 if max(shape) < 2**31 else np.int64
    where = row[keep].astype(index), column[keep].astype(index)
    return sparse.coo_array((value[keep].astype(float), where), shape=shape).asformat(kind)


class CellMaps:
    """Index arrays and sparse matrices for :class:`Cells`. Parameters go by layout position."""

    def __init__(self, cells: Cells) -> None:
        self.signed, self.least_in_bins = cells.signed, cells.least_in_bins[:, None]
        self.clips = cells.clipping != NO_CLIPPING or cells.bin_floors is not None
        self.layout, self.features, self.clipping = (
            cells.layout,
            cells.interpolation.features,
            cells.clipping,
        )
        self.scaling, self.smooth = int((cells.kinds == 0).sum()), int((cells.kinds < 2).sum())
        self.order = np.concatenate([self.layout.shared, self.layout.local])
        self.nominal, self.bin, self.sample = cells.nominal[:, None], cells.bin, cells.sample
        self.bins, self.samples = int(cells.bin.max()) + 1, int(cells.sample.max()) + 1
        every = np.arange(len(cells.bin))
        self.to_bins = _matrix((self.bins, len(every)), [(cells.bin, every, 1.0)])
        self.to_samples = _matrix((self.samples, len(every)), [(cells.sample, every, 1.0)])
        self.constant = cells.constant[:, None]
        self.poisson_error = np.sqrt(1.0 + np.abs(self.to_bins @ self.nominal))
        self._map_factors(cells)
        self._map_shifts(cells)
        self._map_per_bin(cells)
        self._map_entries()
        self.shaping = cells.shaping and ShapeMaps(cells, self)

    def _features(self, rows: int, parts: list[tuple[Any, Any, Any, Any]]) -> Any:
        """A matrix acting on features, from (row, feature, parameter, value)."""
        placed = [(row, feature * self.smooth + p, value) for row, feature, p, value in parts]
        return _matrix((rows, interp.FEATURES * self.smooth), placed)

    def _map_factors(self, cells: Cells) -> None:
        sample, parameter, hi, lo = cells.acting_scales
        samples = np.concatenate([sample, cells.factors[0]])
        parameters = self.layout.position[np.concatenate([parameter, cells.factors[1]])]
        order = np.argsort(samples, kind="stable")
        self.factor_sample, self.factor_parameter = samples[order], parameters[order]
        self.scaled_samples, self.factor_starts = np.unique(self.factor_sample, return_index=True)
        row, count, scales = np.argsort(order), len(order), len(sample)
        normsys, linear = (row[:scales], parameters[:scales]), (row[scales:], parameters[scales:])
        powers, coefficients = np.arange(interp.POWERS), cells.interpolation.polynomial(hi, lo)
        in_exponent = cells.interpolation.in_exponent & (powers > 0)
        as_factor = (normsys[0][:, None], powers, normsys[1][:, None], coefficients * ~in_exponent)
        self.polynomial = self._features(
            count, [as_factor, (linear[0], interp.LINEAR, linear[1], 1.0)]
        )
        features = np.append(powers[in_exponent], [interp.ABOVE, interp.BELOW])
        rates = np.column_stack([coefficients[:, in_exponent], np.log(hi), np.log(lo)])
        self.exponent, self._sample_exponent = (
            self._features(size, [(rows[:, None], features, normsys[1][:, None], rates)])
            for size, rows in ((count, normsys[0]), (self.samples, sample))
        )
        self.linear = np.unique(linear[1])
        self.factors_to_parameters = _matrix((self.smooth, count), [(parameters, row, 1.0)])
        self.normsys_to_parameters = _matrix((self.smooth, count), [(normsys[1], normsys[0], 1.0)])
        # Every factor, once for each cell of its sample.
        self.pair_cell, self.pair_factor = cells.cells_of(self.factor_sample)

    def _map_shifts(self, cells: Cells) -> None:
        self.shift_cell, parameter, self.shift_parts = cells.shifts
        self.shift_parameter = self.layout.position[parameter]
        parts = ((interp.ODD, self.shift_parts[0]), (interp.EVEN, self.shift_parts[1]))
        count = len(self.shift_cell)
        self.shift = self._features(
            count, [(np.arange(count), f, self.shift_parameter, v) for f, v in parts]
        )
        cell_shift = self._features(
            len(self.bin), [(self.shift_cell, f, self.shift_parameter, v) for f, v in parts]
        )
        self.forward = sparse.vstack(
            [self.polynomial, self._sample_exponent, cell_shift], format="csr"
        )
        self.even_by_parameter = _matrix(
            (self.smooth, len(self.bin)),
            [(self.shift_parameter, self.shift_cell, parts[1][1])],
            "csc",
        )
        # The normsys that shares its parameter and sample with a shift, or one past the last.
        shape = (self.samples, max(self.smooth, 1))
        partner = np.full(shape, len(self.factor_sample), np.int32)
        partner[self.factor_sample, self.factor_parameter] = np.arange(len(self.factor_sample))
        self.shift_factor = partner[self.sample[self.shift_cell], self.shift_parameter]
        # Each shift's two parts, summed by that normsys or, where there is none, by parameter.
        factors = len(self.factor_sample)
        slot = np.where(
            self.shift_factor < factors, self.shift_factor, factors + self.shift_parameter
        )
        slots = factors + self.smooth
        self.shifts_by_partner = _matrix(
            (2 * slots, len(self.bin)),
            [(slot + part * slots, self.shift_cell, self.shift_parts[part]) for part in (0, 1)],
            "csc",
        )

    def _map_per_bin(self, cells: Cells) -> None:
        order = np.argsort(cells.per_bin[0], kind="stable")
        self.gamma_cell = cells.per_bin[0][order]
        self.gamma_parameter = self.layout.position[cells.per_bin[1][order]]
        slot = np.arange(len(order)) - np.searchsorted(self.gamma_cell, self.gamma_cell)
        # Each cell's per-bin factors, counted from the first; -1 is a constant 1 at the end.
        self.gamma_slots = np.full((slot.max(initial=0) + 1, len(self.bin)), -1)
        self.gamma_slots[slot, self.gamma_cell] = self.gamma_parameter - self.smooth

    def _map_entries(self) -> None:
        """Entries are ordered: shifts, factors by cell, per-bin factors."""
        pair_parameter = self.factor_parameter[self.pair_factor]
        cell = np.concatenate([self.shift_cell, self.pair_cell, self.gamma_cell])
        column = np.concatenate([self.shift_parameter, pair_parameter, self.gamma_parameter])
        self.entry_bin, entry = self.bin[cell], np.arange(len(cell))
        self.entry_cell, self.entry_column = cell, column
        self.by_parameter = np.argsort(column, kind="stable")
        self.entry_counts = np.bincount(column, minlength=len(self.order))
        shared, local = len(self.layout.shared), len(self.layout.local)
        self.shifts, self.pairs = len(self.shift_cell), len(self.pair_cell)

        row = np.where(column < shared, self.entry_bin * shared, (self.bins - 1) * shared) + column
        self.to_jacobian = _matrix(
            (self.bins * shared + local, len(cell)), [(row, entry, 1.0)], "csc"
        )

        # Terms that appear twice once the Hessian is symmetrised get half their weight.
        smooth = slice(self.shifts + self.pairs)
        weight = np.where(entry[smooth] < self.shifts, 1.0, 0.5)
        row = self.sample[cell[smooth]] * self.smooth + column[smooth]
        shape = (self.samples * self.smooth, len(cell))
        self.to_sample_rows = _matrix(shape, [(row, entry[smooth], weight)], "csc")
        parts = []
        for slots in self.gamma_slots:
            gamma = slots[cell]
            keep = (gamma >= 0) & (gamma + self.smooth != column) & (column < shared)
            twice = (column >= self.smooth) & (gamma + self.smooth < shared)
            parts.append(((gamma * shared + column)[keep], entry[keep], 1.0 - 0.5 * twice[keep]))
        shape = ((len(self.order) - self.smooth) * shared, len(cell))
        self.to_gamma_rows = _matrix(shape, parts, "csc")
