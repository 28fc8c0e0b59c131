"""HistFactory yields with their exact first and second derivatives, on numpy.

It is the reference that the compiled kernel is tested against. Inside this module the batch axis
is the last, which is how sparse products want it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pyhf_gvm.likelihood import interpolation as interp
from pyhf_gvm.likelihood.cell_maps import CellMaps
from pyhf_gvm.likelihood.matrices import Jacobian, Symmetric, diagonal
from pyhf_gvm.likelihood.shapes import Shapes
from pyhf_gvm.numerics.arrays import Array

# Derivatives divide a product by one of its factors. A factor of zero is replaced by this,
# which the division removes again and which is far below the rounding of any yield.
ALMOST_ZERO = 1e-40


class State(NamedTuple):
    """The engine at a batch of points, with the rows on the last axis."""

    values: Array
    features: Array
    polynomial: Array
    multiplier: Array  # of a cell's shifts
    cells: Array


def _batch_first(values: Array, *shape: int) -> Array:
    return np.ascontiguousarray(values.T).reshape(values.shape[1], *shape)


class _Forward(NamedTuple):
    polynomial: Array  # of each factor of a sample
    product: Array  # of all factors of each sample
    multiplier: Array  # of each cell
    shapes: Shapes


def _forward(
    maps: CellMaps, features: Array, gammas: Array, softness: float, nudge: bool
) -> _Forward:
    stacked, factors = maps.forward @ features, len(maps.factor_sample)
    polynomial, product = stacked[:factors], np.exp(stacked[factors : factors + maps.samples])
    if nudge:
        polynomial[polynomial == 0.0] = gammas[gammas == 0.0] = ALMOST_ZERO
    if factors:
        product[maps.scaled_samples] *= np.multiply.reduceat(polynomial, maps.factor_starts)
    multiplier, shifts = product.take(maps.sample, axis=0), stacked[factors + maps.samples :]
    if len(gammas):
        padded = np.concatenate([gammas, np.ones((1, gammas.shape[1]))])
        for slots in maps.gamma_slots:
            multiplier *= padded.take(slots, axis=0)
    if not maps.shaping:
        return _Forward(polynomial, product, multiplier, Shapes(maps.nominal + shifts))
    shapes = maps.shaping.shapes(shifts, product, softness)
    return _Forward(polynomial, product, multiplier * maps.shaping.weight, shapes)


def cells_and_factors(maps: CellMaps, x: Array, softness: float = 0.0) -> tuple[Array, Array]:
    """The yields before any clipping, and the product of their factors: (cells, rows)."""
    values = x.T.take(maps.order, axis=0)
    features = maps.features(values[: maps.smooth])[0]
    *_, multiplier, shapes = _forward(maps, features, values[maps.smooth :], softness, nudge=False)
    return multiplier * shapes.value, multiplier


class Clipped(NamedTuple):
    """The yields of the bins, with the slope and the bend of the clipping of cells and of bins."""

    expected: Array
    cell_slope: Any = 1.0
    cell_bend: Any = 0.0
    bin_slope: Any = 1.0
    bin_bend: Any = 0.0


def _clip(values: Array, least: Any, width: Array) -> tuple[Array, ...]:
    """max(values, least) and its two derivatives; a hyperbola if it has a ``width``."""
    sharp = np.maximum(values, least), 1.0 * ~(values < least), np.zeros_like(values)
    if not (np.isfinite(least).any() and width.any()):
        return sharp
    height = values - np.where(np.isfinite(least), least, 0.0)
    root = np.hypot(height, width)
    above = np.maximum(height, 0.0) + 0.5 * width**2 / (root + np.abs(height))
    soft = least + above, above / root, 0.5 * width**2 / root**3
    return tuple(np.where(np.isfinite(least), *pair) for pair in zip(soft, sharp, strict=True))


def clipped_cells(
    maps: CellMaps, cells: Array, multiplier: Array, width: Array
) -> tuple[Array, ...]:
    least = maps.clipping.cell
    found = _clip(cells, least, width)
    if not maps.signed:
        return found
    value, slope, bend = _clip(-cells, 0.0, width)
    mirrored = max(least, 0.0) - value, slope, -bend
    return tuple(np.where(multiplier < 0.0, *pair) for pair in zip(mirrored, found, strict=True))


def clipped_bins(maps: CellMaps, cells: Array, multiplier: Array, softness: float) -> Clipped:
    if not maps.clips:
        return Clipped(maps.to_bins @ cells)
    width = softness * maps.poisson_error
    cells, *of_cells = clipped_cells(maps, cells, multiplier, width[maps.bin])
    bins, *of_bins = _clip(maps.to_bins @ cells + maps.constant, maps.least_in_bins, width)
    return Clipped(bins, *of_cells, *of_bins)


class SparseExpansion:
    """Yields and their Jacobian at a batch of points, with what the Hessian needs of them."""

    def __init__(self, maps: CellMaps, x: Array, softness: float) -> None:
        self.maps, self._softness = maps, softness
        values = x.T.take(maps.order, axis=0)
        self._features = value, slope, _ = maps.features(values[: maps.smooth], 3)
        self._gammas = values[maps.smooth :]
        self._polynomial, self._product, self._multiplier, self._shapes = _forward(
            maps, value, self._gammas, softness, nudge=True
        )
        self._cells = self._multiplier * self._shapes.value
        self._clipped = clipped = clipped_bins(maps, self._cells, self._multiplier, softness)
        self.expected = clipped.expected.T
        if maps.clips:
            # Every derivative is proportional to these two, so the chain rule enters here.
            self._passed = clipped.cell_slope * clipped.bin_slope[maps.bin]
            self._multiplier *= self._passed
            self._cells *= self._passed
        self._shift_slopes = maps.shift @ slope
        of_shifts = self._multiplier * self._shapes.slope if maps.shaping else self._multiplier

        self._polynomial_slope = (maps.polynomial @ slope) / self._polynomial
        self._log_slope = self._polynomial_slope + maps.exponent @ slope
        self._entries = np.empty((len(maps.entry_bin), len(x)))
        start = 0
        for weight, cell, change in (
            (of_shifts, maps.shift_cell, self._shift_slopes),
            (self._cells, maps.pair_cell, self._log_slope.take(maps.pair_factor, axis=0)),
            (self._cells, maps.gamma_cell, 1.0 / self._gammas[maps.gamma_parameter - maps.smooth]),
        ):
            out = self._entries[start : start + len(cell)]
            np.multiply(weight.take(cell, axis=0), change, out=out)
            start += len(cell)
        summed, shared = maps.to_jacobian @ self._entries, len(maps.layout.shared)
        end = maps.bins * shared
        dense = _batch_first(summed[:end], maps.bins, shared)
        if maps.shaping:
            self._renormalising = maps.shaping.renormalising_slopes(
                self._shapes, self._shift_slopes
            )
            maps.shaping.add_to_jacobian(dense, self._cells, self._renormalising)
        self.jacobian = Jacobian(maps.layout, dense, summed[end:].T)
        self.state = State(values, value, self._polynomial, of_shifts, self._cells)

    def add_curvature(self, slopes: Array, hessian: Symmetric) -> None:
        maps, slopes = self.maps, slopes.T
        smooth, scaling, shared = maps.smooth, maps.scaling, len(maps.layout.shared)
        entries = self._entries * slopes.take(maps.entry_bin, axis=0)
        cell_slopes = slopes.take(maps.bin, axis=0)
        if self._softness and maps.clips:
            self._add_corners(slopes, hessian)

        # A sample factor against any other factor or shift of that sample.
        log_slopes = np.zeros((slopes.shape[1], scaling, maps.samples))
        log_slopes[:, maps.factor_parameter, maps.factor_sample] = self._log_slope.T
        half = log_slopes @ _batch_first(maps.to_sample_rows @ entries, maps.samples, smooth)
        half[:, maps.linear, maps.linear] = 0.0
        hessian.shared[:, :scaling, :smooth] += half
        hessian.shared[:, :smooth, :scaling] += half.transpose(0, 2, 1)

        of_shapes = cell_slopes * self._multiplier
        if maps.shaping:
            cells = cell_slopes * self._cells
            of_shapes -= maps.shaping.through_the_total(cells)
            maps.shaping.add_bends(of_shapes * self._shapes.bend, self._shift_slopes, hessian)
            maps.shaping.add_renormalising(cells, entries, self._renormalising, hessian)
            maps.shaping.add_quadrature(cells, self._product, log_slopes, hessian)
            of_shapes *= self._shapes.slope

        # The bend of each interpolation. For a factor f, (f′/f)² stands above in place of f″/f.
        bend = self._features[2]
        totals = (maps.to_samples @ (cell_slopes * self._cells)).take(maps.factor_sample, axis=0)
        excess = (maps.polynomial @ bend) / self._polynomial - self._polynomial_slope**2
        own = maps.normsys_to_parameters @ (totals * (excess + maps.exponent @ bend))
        even = maps.even_by_parameter @ of_shapes
        own += even * bend[interp.EVEN * smooth :]
        diagonal(hessian.shared)[:, :smooth] += own.T

        # A per-bin factor against everything else in its cells.
        if len(self._gammas):
            rows = _batch_first(maps.to_gamma_rows @ entries, len(self._gammas), shared)
            rows /= self._gammas.T[:, :, None]
            hessian.shared[:, smooth:] += rows[:, : shared - smooth]
            hessian.shared[:, :, smooth:] += rows[:, : shared - smooth].transpose(0, 2, 1)
            hessian.cross[...] += rows[:, shared - smooth :]

    def _add_corners(self, slopes: Array, hessian: Symmetric) -> None:
        """The bend of a soft clipping, times the outer product of the slopes of what it clips."""
        maps, clipped = self.maps, self._clipped
        # The slopes at hand have passed through the clipping, which the divisions undo.
        weights = np.nan_to_num(
            slopes * clipped.bin_bend / clipped.bin_slope**2, posinf=0.0, neginf=0.0
        )
        hessian.add(self.jacobian.gram(weights.T))
        if maps.clipping.cell == -np.inf:
            return

        bends = (slopes * clipped.bin_slope)[maps.bin] * clipped.cell_bend
        weights = np.nan_to_num(bends / self._passed**2, posinf=0.0, neginf=0.0).T
        by_cell = np.zeros((len(maps.bin), len(maps.order), slopes.shape[1]))
        np.add.at(by_cell, (maps.entry_cell, maps.entry_column), self._entries)
        columns, local = np.split(by_cell.transpose(2, 0, 1), [len(maps.layout.shared)], axis=2)
        weighted = columns * weights[:, :, None]
        hessian.shared[...] += columns.transpose(0, 2, 1) @ weighted
        hessian.cross[...] += local.transpose(0, 2, 1) @ weighted
        hessian.local[...] += (weights[:, :, None] * local**2).sum(axis=1)
