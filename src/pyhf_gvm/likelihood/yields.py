"""HistFactory yields with their exact first and second derivatives, on numpy.

It is the reference that the compiled kernel is tested against, and it evaluates the models with
dense blocks of shifts. Inside this module the batch axis is the last, as sparse products want it.
"""

from __future__ import annotations

from functools import cached_property
from itertools import combinations

import numpy as np

from pyhf_gvm.likelihood.cell_maps import CellMaps
from pyhf_gvm.likelihood.clipping import clipped_bins
from pyhf_gvm.likelihood.derived import STEEP, DerivedAtPoints
from pyhf_gvm.likelihood.matrices import Jacobian, Symmetric, diagonal
from pyhf_gvm.likelihood.response import Expansion
from pyhf_gvm.likelihood.shapes import Shapes
from pyhf_gvm.likelihood.slope_sums import Groups, LogSlopes, ShiftSlopes, add_with_transpose
from pyhf_gvm.numerics.arrays import Array

# Derivatives divide a product by one of its factors. A factor of zero is replaced by this,
# which the division removes again and which is far below the rounding of any yield.
ALMOST_ZERO = 1e-40


def _times_slots(multiplier: Array, factors: Array, slots: Array) -> None:
    if len(slots):
        padded = np.concatenate([factors, np.ones((1, factors.shape[1]))])
        for own in slots:
            multiplier *= padded.take(own, axis=0)


class Modifiers:
    """What each modifier does at a batch of points. With ``nudge`` no factor is exactly zero."""

    def __init__(self, maps: CellMaps, x: Array, nudge: bool = False) -> None:
        self.maps, self._code = maps, maps.cells.interpolation
        self.values = x.T.take(maps.order, axis=0)
        self.derived = DerivedAtPoints(maps.cells.derived, x)
        self.features = self._code.features(self.values[: maps.scaling])[0]
        # A factor of a whole sample is this times an exponential.
        self.polynomial = maps.polynomial @ self.features
        self.formulas, self.gammas = self.derived.values.copy(), self.values[maps.smooth :]
        for factors in (self.polynomial, self.formulas, self.gammas) if nudge else ():
            factors[factors == 0.0] = ALMOST_ZERO

    def parts(self, order: int = 0) -> tuple[Array, Array | None]:
        """O(α) and E(α) of each histosys, or their slopes. E is None if no histosys has one."""
        maps, alpha = self.maps, self.values[: self.maps.smooth]
        odd = self._code.odd_part(alpha.take(maps.histosys_parameter, axis=0), order)
        if not maps.has_even_parts:
            return odd, None
        even = self._code.even_part(alpha, order).take(maps.histosys_parameter, axis=0)
        if maps.unusual.size:
            even[maps.unusual] = (
                self.derived.slopes[maps.unusual_link]
                if order
                else self.derived.values[maps.unusual_quantity]
            )
        return odd, even

    def cells(self, softness: float) -> tuple[Array, Shapes, Array]:
        """For each cell: all its factors, what they multiply, and the factors apart from any γ."""
        maps = self.maps
        product = np.exp(maps.sample_exponent @ self.features)
        if len(self.polynomial):
            product[maps.scaled_samples] *= np.multiply.reduceat(
                self.polynomial, maps.factor_starts
            )
        scale = product.take(maps.sample, axis=0)
        _times_slots(scale, self.formulas, maps.formula_slots)
        shifts = maps.shifts.summed(*self.parts())
        if maps.shaping:
            multiplier = scale * maps.shaping.weight
            shapes = maps.shaping.shapes(shifts, scale, softness)
        else:
            multiplier, shapes = scale, Shapes(np.add(shifts, maps.nominal, out=shifts))
        _times_slots(multiplier, self.gammas, maps.gamma_slots)
        return multiplier, shapes, scale


def cells_and_factors(maps: CellMaps, x: Array, softness: float = 0.0) -> tuple[Array, Array]:
    """The yields before any clipping, and the product of their factors: (cells, rows)."""
    multiplier, shapes, _ = Modifiers(maps, x).cells(softness)
    return multiplier * shapes.value, multiplier


class YieldsAtPoints(Expansion):
    """The yields at a batch of points. Their derivatives are worked out when they are asked for."""

    def __init__(self, maps: CellMaps, x: Array, softness: float) -> None:
        self.maps, self._softness = maps, softness
        self.modifiers = Modifiers(maps, x, nudge=True)
        self._multiplier, self._shapes, self._scale = self.modifiers.cells(softness)
        self.cells = self._multiplier * self._shapes.value
        self._clipped = clipped = clipped_bins(maps, self.cells, self._multiplier, softness)
        self.expected = np.ascontiguousarray(clipped.expected.T)
        if maps.clips:
            # Every derivative is proportional to these two, so the chain rule enters here.
            self._passed = clipped.cell_slope * clipped.bin_slope[maps.bin]
            self._multiplier = self._multiplier * self._passed
            self.cells *= self._passed

    @cached_property
    def _feature_derivatives(self) -> Array:
        alpha = self.modifiers.values[: self.maps.scaling]
        return self.maps.cells.interpolation.features(alpha, 3)[1:]

    @cached_property
    def _polynomial_slope(self) -> Array:
        return (self.maps.polynomial @ self._feature_derivatives[0]) / self.modifiers.polynomial

    @cached_property
    def _log_slope(self) -> Array:
        """Of each factor of a whole sample."""
        return self._polynomial_slope + self.maps.exponent @ self._feature_derivatives[0]

    def through_shapes(self, weights: Array) -> Array:
        """The slope of Σ weights × cells in the shape of each cell, before any fixed total."""
        found = weights * self._multiplier
        if self.maps.shaping:
            found -= self.maps.shaping.through_the_total(weights * self.cells)
        return found

    def through_shifts(self, weights: Array) -> Array:
        """The same in the sum of each cell's shifts."""
        found = self.through_shapes(weights)
        return found * self._shapes.slope if self.maps.shaping else found

    def pull_back(self, slopes: Array, roughly: bool = False) -> Array:
        maps, modifiers = self.maps, self.modifiers
        weights = np.ascontiguousarray(slopes.T).take(maps.bin, axis=0)
        (odd, even), of_shifts = modifiers.parts(1), self.through_shifts(weights)
        by_histosys = maps.shifts.weighted(of_shifts, 0, roughly) * odd
        if even is not None:
            by_histosys += maps.shifts.weighted(of_shifts, 1, roughly) * even
        found, weighted = maps.histosys_to_parameters @ by_histosys, weights * self.cells
        totals = (maps.to_samples @ weighted).take(maps.factor_sample, axis=0)
        found[: maps.scaling] += maps.factors_to_parameters @ (totals * self._log_slope)
        if len(maps.formula_slots):
            totals = (maps.by_formula.matrix @ weighted / modifiers.formulas)[maps.link_quantity]
            found += maps.links_to_parameters @ (totals * modifiers.derived.slopes)
        if len(modifiers.gammas):
            found = np.concatenate([found, maps.by_gamma.matrix @ weighted / modifiers.gammas])
        return np.ascontiguousarray(found.take(maps.layout.position, axis=0).T)

    @cached_property
    def _shift_slopes(self) -> ShiftSlopes:
        slopes = self.modifiers.parts(1)
        return ShiftSlopes(*slopes, self.maps.shifts.slopes_of_entries(*slopes))

    @cached_property
    def _of_samples(self) -> LogSlopes:
        maps = self.maps
        table = np.zeros((len(self.expected), maps.samples, maps.scaling))
        table[:, maps.factor_sample, maps.factor_parameter] = self._log_slope.T
        return LogSlopes(table, maps.sample)

    @cached_property
    def _of_totals(self) -> LogSlopes | None:
        shaping = self.maps.shaping
        return shaping.renormalising(self._shapes, self._shift_slopes) if shaping else None

    def _of_formulas(self, steepest: float = np.inf) -> list[LogSlopes]:
        """For each of the slots that a cell has for formulas."""
        maps, formulas = self.maps, self.modifiers.formulas
        if not len(maps.formula_slots):
            return []
        slopes = self.modifiers.derived.slopes
        slopes = np.where(np.abs(slopes) > steepest, 0.0, slopes) / formulas[maps.link_quantity]
        table = np.zeros((len(self.expected), len(formulas), maps.smooth))
        table[:, maps.link_quantity, maps.link_parameter] = slopes.T
        return [LogSlopes(table, slots) for slots in maps.formula_slots]

    def _sums(self, groups: Groups, weights: Array | float, *factors: LogSlopes) -> Array:
        """Σ weights × ∂(cells) over each group, through their shapes and those ``factors``."""
        through_shifts = weights * self._multiplier * self._shapes.slope
        found, yields = groups.of_shifts(through_shifts, self._shift_slopes), weights * self.cells
        for slopes in (*factors, self._of_totals) if self._of_totals else factors:
            groups.add_factors(found, yields, slopes)
        return found

    def _by_gamma(self, group: Array, count: int, gammas: slice) -> Array:
        """The slopes of groups of cells in some of the γ: (rows, groups, those γ)."""
        maps, values = self.maps, self.modifiers.gammas
        cell, gamma = maps.by_gamma.cell, maps.by_gamma.group
        is_wanted = (gamma >= gammas.start) & (gamma < gammas.stop)
        cell, gamma = cell[is_wanted], gamma[is_wanted]
        found = np.zeros((count, gammas.stop - gammas.start, len(self.expected)))
        np.add.at(found, (group[cell], gamma - gammas.start), self.cells[cell] / values[gamma])
        return found.transpose(2, 0, 1)

    @cached_property
    def jacobian(self) -> Jacobian:
        maps, first_local = self.maps, len(self.maps.layout.shared) - self.maps.smooth
        shared = self._sums(maps.by_bin, 1.0, self._of_samples, *self._of_formulas())
        if first_local:
            of_gammas = self._by_gamma(maps.bin, maps.bins, slice(0, first_local))
            shared = np.concatenate([shared, of_gammas], axis=2)
        local = (maps.by_gamma.matrix @ self.cells / self.modifiers.gammas)[first_local:]
        return Jacobian(maps.layout, shared, local.T)

    def add_curvature(self, slopes: Array, hessian: Symmetric) -> None:
        maps, of_samples, of_formulas = self.maps, self._of_samples, self._of_formulas(STEEP)
        weights = slopes.T.take(maps.bin, axis=0)
        if self._softness and maps.clips:
            self._add_corners(slopes.T, hessian)

        # A sample factor against any other factor or shift of that sample. A product of two factors
        # appears twice in the symmetric sum, and so gets half its weight.
        halved = of_samples._replace(table=0.5 * of_samples.table)
        others = self._sums(maps.by_sample, weights, halved)
        add_with_transpose(hessian.shared, of_samples.table, others, maps.linear)

        # A formula against the same, and against the formulas before it in its cells.
        for slot, groups in enumerate(maps.by_formula_slot):
            others = self._sums(groups, weights, of_samples, *of_formulas[:slot])
            add_with_transpose(hessian.shared, of_formulas[slot].table, others)

        if maps.shaping:
            self._add_shaping(weights, of_formulas, hessian)
        self._add_bends(weights, hessian)
        if len(self.modifiers.gammas):
            self._add_gammas(weights, [of_samples, *of_formulas], hessian)

    def _add_shaping(
        self, weights: Array, of_formulas: list[LogSlopes], hessian: Symmetric
    ) -> None:
        maps, shaping = self.maps, self.maps.shaping
        assert shaping
        bends = self.through_shapes(weights) * self._shapes.bend
        shaping.add_bends(bends, self._shift_slopes, hessian)
        if self._of_totals:
            others = self._sums(shaping.by_total, weights)
            add_with_transpose(hessian.shared, self._of_totals.table, others)
        if shaping.has_errors_in_quadrature:
            table = self._of_samples.table
            if of_formulas:
                table = np.pad(table, ((0, 0), (0, 0), (0, maps.smooth - maps.scaling)))
                sample, quantity = maps.cells.formulas
                np.add.at(
                    table.swapaxes(0, 1), sample, of_formulas[0].table.swapaxes(0, 1)[quantity]
                )
            shaping.add_quadrature(weights * self.cells, self._scale, table, hessian)

    def _add_bends(self, weights: Array, hessian: Symmetric) -> None:
        """Of each interpolation and each formula by itself."""
        maps, modifiers, bend = self.maps, self.modifiers, self._feature_derivatives[1]
        weighted = weights * self.cells
        totals = (maps.to_samples @ weighted).take(maps.factor_sample, axis=0)
        # For a normsys f, the products of factors have put (f′/f)² in the place of f″/f.
        excess = (maps.polynomial @ bend) / modifiers.polynomial - self._polynomial_slope**2
        own = np.where(maps.is_normsys[:, None], totals * (excess + maps.exponent @ bend), 0.0)
        diagonal(hessian.shared)[:, : maps.scaling] += (maps.factors_to_parameters @ own).T

        of_derived = maps.by_formula.matrix @ weighted / modifiers.formulas
        if maps.has_even_parts:
            even = maps.shifts.weighted(self.through_shifts(weights), 1)
            np.add.at(of_derived, maps.unusual_quantity, even[maps.unusual])
            even[maps.unusual] = 0.0
            bend = maps.cells.interpolation.even_part(modifiers.values[: maps.smooth], 2)
            own = maps.histosys_to_parameters @ even * bend
            diagonal(hessian.shared)[:, : maps.smooth] += own.T
        modifiers.derived.add_curvature(of_derived, hessian)

    def _add_gammas(self, weights: Array, factors: list[LogSlopes], hessian: Symmetric) -> None:
        """A per-bin factor against everything else in its cells."""
        maps, gammas, smooth = self.maps, self.modifiers.gammas, self.maps.smooth
        first_local = len(maps.layout.shared) - smooth
        rows = self._sums(maps.by_gamma, weights, *factors)
        rows /= gammas.T[:, :, None]
        hessian.shared[:, smooth:, :smooth] += rows[:, :first_local]
        hessian.shared[:, :smooth, smooth:] += rows[:, :first_local].transpose(0, 2, 1)
        hessian.cross[:, :, :smooth] += rows[:, first_local:]

        shared, cross = (own.transpose(1, 2, 0) for own in (hessian.shared, hessian.cross))
        for pair in combinations(maps.gamma_slots, 2):
            cell = np.flatnonzero(pair[1] >= 0)
            first, second = np.sort([pair[0][cell], pair[1][cell]], axis=0)
            values = weights[cell] * self.cells[cell] / (gammas[first] * gammas[second])
            is_local = second >= first_local
            where = second[is_local] - first_local, first[is_local] + smooth
            np.add.at(cross, where, values[is_local])
            where = first[~is_local] + smooth, second[~is_local] + smooth
            np.add.at(shared, where, values[~is_local])
            np.add.at(shared, where[::-1], values[~is_local])

    def _add_corners(self, slopes: Array, hessian: Symmetric) -> None:
        """The bend of a soft clipping, times the outer product of the slopes of what it clips."""
        maps, clipped = self.maps, self._clipped
        # The slopes at hand have passed through the clipping, which the divisions undo.
        weights = np.nan_to_num(
            slopes * clipped.bin_bend / clipped.bin_slope**2, posinf=0.0, neginf=0.0
        )
        hessian.add(self.jacobian.gram(weights.T))
        if maps.cells.clipping.cell == -np.inf:
            return

        bends = (slopes * clipped.bin_slope)[maps.bin] * clipped.cell_bend
        weights = np.nan_to_num(bends / self._passed**2, posinf=0.0, neginf=0.0).T
        every = np.arange(len(maps.bin))
        by_cell = (
            self._sums(maps.by_cell, 1.0, self._of_samples, *self._of_formulas(STEEP)),
            self._by_gamma(every, len(every), slice(0, len(self.modifiers.gammas))),
        )
        columns, local = np.split(np.concatenate(by_cell, 2), [len(maps.layout.shared)], axis=2)
        weighted = columns * weights[:, :, None]
        hessian.shared[...] += columns.transpose(0, 2, 1) @ weighted
        hessian.cross[...] += local.transpose(0, 2, 1) @ weighted
        hessian.local[...] += (weights[:, :, None] * local**2).sum(axis=1)
