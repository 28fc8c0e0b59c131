"""The index arrays and constant sparse matrices with which numpy evaluates a binned model.

Parameters go by their position in the layout: first those that scale whole samples, then the other
*smooth* ones, which act through interpolations or formulas, and last the per-bin factors γ.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyhf_gvm.likelihood import interpolation as interp
from pyhf_gvm.likelihood.cells import NO_CLIPPING, Cells
from pyhf_gvm.likelihood.shapes import ShapeMaps
from pyhf_gvm.likelihood.slope_sums import Groups, summing
from pyhf_gvm.numerics.arrays import Array


def _slots(cell: Array, factor: Array, cells: int) -> Array:
    """(most factors of one cell, cells): each cell's factors in their order, and then −1."""
    order = np.argsort(cell, kind="stable")
    slot = np.arange(len(order)) - np.searchsorted(cell[order], cell[order])
    found = np.full((slot.max(initial=-1) + 1, cells), -1)
    found[slot, cell[order]] = factor[order]
    return found


class CellMaps:
    def __init__(self, cells: Cells) -> None:
        self.cells, self.layout, self.shifts = cells, cells.layout, cells.shifts
        self.least_in_bins = cells.least_in_bins[:, None]
        self.clips = cells.clipping != NO_CLIPPING or cells.bin_floors is not None
        self.scaling, self.smooth = int((cells.kinds == 0).sum()), int((cells.kinds < 2).sum())
        self.order = np.concatenate([self.layout.shared, self.layout.local])
        self.nominal, self.bin, self.sample = cells.nominal[:, None], cells.bin, cells.sample
        self.bins, self.samples = cells.bins, int(cells.sample.max()) + 1
        self.to_bins = summing(cells.bin, self.bins)
        self.to_samples = summing(cells.sample, self.samples)
        self.constant = cells.constant[:, None]
        self.poisson_error = np.sqrt(1.0 + np.abs(self.to_bins @ self.nominal))
        self._map_factors(cells)
        self._map_histosys(cells)
        self._map_per_bin(cells)
        self.shaping = cells.shaping and ShapeMaps(cells, self)

    def _features(self, rows: int, parts: list[tuple[Any, Any, Any, Any]]) -> Any:
        """A matrix acting on features, from broadcastable (row, feature, parameter, value)."""
        flat = [[own.ravel() for own in np.broadcast_arrays(*part)] for part in parts]
        row, feature, parameter, value = map(np.concatenate, zip(*flat, strict=True))
        kept = value != 0.0
        where = row[kept], (feature * self.scaling + parameter)[kept]
        shape = rows, interp.FEATURES * self.scaling
        return sparse.csr_array((value[kept].astype(float), where), shape)

    def _map_factors(self, cells: Cells) -> None:
        """Those of whole samples: normsys, and the ``linear`` ones, which are a parameter."""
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
        self.exponent, self.sample_exponent = (
            self._features(size, [(rows[:, None], features, normsys[1][:, None], rates)])
            for size, rows in ((count, normsys[0]), (self.samples, sample))
        )
        self.linear, self.is_normsys = np.unique(linear[1]), order < scales
        self.factors_to_parameters = summing(self.factor_parameter, self.scaling)

    def _map_histosys(self, cells: Cells) -> None:
        self.histosys_parameter = self.layout.position[self.shifts.parameter]
        self.histosys_to_parameters = summing(self.histosys_parameter, self.smooth)
        self.has_even_parts = bool(self.shifts.has_an_even_part.any())
        # The histosys whose even parts are derived, and the one link of each such quantity.
        self.unusual = np.flatnonzero(self.shifts.derived >= 0)
        self.link_quantity, parameter = cells.derived.links
        self.link_parameter, link = (
            self.layout.position[parameter],
            np.zeros(len(cells.derived), int),
        )
        link[self.link_quantity] = np.arange(len(parameter))
        self.unusual_quantity = self.shifts.derived[self.unusual]
        self.unusual_link = link[self.unusual_quantity]

    def _map_per_bin(self, cells: Cells) -> None:
        """Factors cell by cell. A γ is counted from the first of them."""
        count, gammas = len(self.bin), len(self.order) - self.smooth
        cell, gamma = cells.per_bin[0], self.layout.position[cells.per_bin[1]] - self.smooth
        self.gamma_slots = _slots(cell, gamma, count)
        self.by_gamma = self.groups(gamma, gammas, cell)
        cell, quantity = cells.formulas_by_cell
        self.formula_slots = _slots(cell, quantity, count)
        self.by_formula = self.groups(quantity, len(cells.derived), cell)
        self.links_to_parameters = summing(self.link_parameter, self.smooth)

    def groups(self, group: Array, count: int, cell: Array | None = None) -> Groups:
        """Each of the cells, by default of all, belongs to the group beside it."""
        cell = np.arange(len(self.bin)) if cell is None else cell
        return Groups(cell, group, count, self.shifts, self.histosys_parameter, self.smooth)

    @cached_property
    def by_bin(self) -> Groups:
        return self.groups(self.bin, self.bins)

    @cached_property
    def by_sample(self) -> Groups:
        return self.groups(self.sample, self.samples)

    @cached_property
    def by_cell(self) -> Groups:
        return self.groups(np.arange(len(self.bin)), len(self.bin))

    @cached_property
    def by_formula_slot(self) -> list[Groups]:
        cells = [np.flatnonzero(slots >= 0) for slots in self.formula_slots]
        pairs = zip(self.formula_slots, cells, strict=True)
        return [self.groups(slots[cell], len(self.cells.derived), cell) for slots, cell in pairs]

    @cached_property
    def partners(self) -> Array:
        """For each histosys, the normsys with the same parameter and sample; or −1."""
        keys = self.factor_sample * self.smooth + self.factor_parameter
        wanted = self.shifts.sample * self.smooth + self.histosys_parameter
        order = np.append(np.argsort(keys), -1)
        found = order[np.searchsorted(keys[order[:-1]], wanted)]
        return np.where(np.append(keys, -1)[found] == wanted, found, -1)
