"""The sparse engine: HistFactory yields with their exact first and second derivatives.

Inside this module the batch axis is the last, which is how sparse products want it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_gvm.likelihood import interpolation as interp
from pyhf_gvm.likelihood.cells import CellMaps, Cells
from pyhf_gvm.likelihood.matrices import Jacobian, Symmetric, diagonal
from pyhf_gvm.numerics.arrays import Array

# Derivatives divide a product by one of its factors. A factor of zero is replaced by this,
# which the division removes again and which is far below the rounding of any yield.
ALMOST_ZERO = 1e-40
_NOTICEABLE = 0.5  # a negative yield, in units of the Poisson error of its bin


class State(NamedTuple):
    """The engine at a batch of points, with the rows on the last axis."""

    values: Array
    features: Array
    polynomial: Array
    multiplier: Array
    cells: Array


def _batch_first(values: Array, *shape: int) -> Array:
    return np.ascontiguousarray(values.T).reshape(values.shape[1], *shape)


def _forward(
    maps: CellMaps, features: Array, gammas: Array, nudge: bool
) -> tuple[Array, Array, Array]:
    """The polynomials of the sample factors, the product of each cell's factors, and its yield."""
    stacked, factors = maps.forward @ features, len(maps.factor_sample)
    polynomial, product = stacked[:factors], np.exp(stacked[factors : factors + maps.samples])
    if nudge:
        polynomial[polynomial == 0.0] = gammas[gammas == 0.0] = ALMOST_ZERO
    if factors:
        product[maps.scaled_samples] *= np.multiply.reduceat(polynomial, maps.factor_starts)
    multiplier = product.take(maps.sample, axis=0)
    if len(gammas):
        padded = np.concatenate([gammas, np.ones((1, gammas.shape[1]))])
        for slots in maps.gamma_slots:
            multiplier *= padded.take(slots, axis=0)
    return polynomial, multiplier, multiplier * (maps.nominal + stacked[factors + maps.samples :])


class SparseYields:
    """The response of a binned model."""

    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        self.maps = maps = CellMaps(cells)
        self.layout, self._labels = maps.layout, cells.labels
        self.interpolated = self.layout.position < maps.smooth
        shared = len(self.layout.shared)
        self.work = shared * (shared + maps.bins + maps.samples) + 2 * len(maps.entry_bin)

    def _cells(self, values: Array) -> Array:
        maps = self.maps
        features = interp.features(values[: maps.smooth])[0]
        return _forward(maps, features, values[maps.smooth :], nudge=False)[2]

    def expected(self, x: Array) -> Array:
        return (self.maps.to_bins @ self._cells(x.T.take(self.maps.order, axis=0))).T

    def negative_samples(self, x: Array) -> list[str]:
        maps, values = self.maps, x.T.take(self.maps.order, axis=0)
        # A negative normalisation is the user's choice; so is a negative nominal yield.
        values[maps.linear] = np.abs(values[maps.linear])
        cells = self._cells(values)[:, 0]
        scatter = np.sqrt(np.abs(maps.to_bins @ cells) + 1.0)[maps.bin]
        negative = (cells < -_NOTICEABLE * scatter) & (maps.nominal[:, 0] >= 0.0)
        return [self._labels[sample] for sample in np.unique(maps.sample[negative])]

    def expand(self, x: Array) -> SparseExpansion:
        return SparseExpansion(self.maps, x)


class SparseExpansion:
    """Yields and their Jacobian at a batch of points, with what the Hessian needs of them."""

    def __init__(self, maps: CellMaps, x: Array) -> None:
        self.maps = maps
        values = x.T.take(maps.order, axis=0)
        self._features = value, slope, _ = interp.features(values[: maps.smooth], 3)
        self._gammas = values[maps.smooth :]
        self._polynomial, self._multiplier, self._cells = _forward(
            maps, value, self._gammas, nudge=True
        )
        self.expected = (maps.to_bins @ self._cells).T

        self._polynomial_slope = (maps.polynomial @ slope) / self._polynomial
        self._log_slope = self._polynomial_slope + maps.exponent @ slope
        self._entries = np.empty((len(maps.entry_bin), len(x)))
        start = 0
        for weight, cell, change in (
            (self._multiplier, maps.shift_cell, maps.shift @ slope),
            (self._cells, maps.pair_cell, self._log_slope.take(maps.pair_factor, axis=0)),
            (self._cells, maps.gamma_cell, 1.0 / self._gammas[maps.gamma_parameter - maps.smooth]),
        ):
            out = self._entries[start : start + len(cell)]
            np.multiply(weight.take(cell, axis=0), change, out=out)
            start += len(cell)
        summed, shared = maps.to_jacobian @ self._entries, len(maps.layout.shared)
        end = maps.bins * shared
        dense = _batch_first(summed[:end], maps.bins, shared)
        self.jacobian = Jacobian(maps.layout, dense, summed[end:].T)
        self.state = State(values, value, self._polynomial, self._multiplier, self._cells)

    def add_curvature(self, slopes: Array, hessian: Symmetric) -> None:
        maps, slopes = self.maps, slopes.T
        smooth, scaling, shared = maps.smooth, maps.scaling, len(maps.layout.shared)
        entries = self._entries * slopes.take(maps.entry_bin, axis=0)
        cell_slopes = slopes.take(maps.bin, axis=0)

        # A sample factor against any other factor or shift of that sample.
        log_slopes = np.zeros((slopes.shape[1], scaling, maps.samples))
        log_slopes[:, maps.factor_parameter, maps.factor_sample] = self._log_slope.T
        half = log_slopes @ _batch_first(maps.to_sample_rows @ entries, maps.samples, smooth)
        half[:, maps.linear, maps.linear] = 0.0
        hessian.shared[:, :scaling, :smooth] += half
        hessian.shared[:, :smooth, :scaling] += half.transpose(0, 2, 1)

        # The bend of each interpolation. For a factor f, (f′/f)² stands above in place of f″/f.
        bend = self._features[2]
        totals = (maps.to_samples @ (cell_slopes * self._cells)).take(maps.factor_sample, axis=0)
        excess = (maps.polynomial @ bend) / self._polynomial - self._polynomial_slope**2
        own = maps.normsys_to_parameters @ (totals * excess)
        even = maps.even_by_parameter @ (cell_slopes * self._multiplier)
        own += even * bend[interp.EVEN * smooth :]
        diagonal(hessian.shared)[:, :smooth] += own.T

        # A per-bin factor against everything else in its cells.
        if len(self._gammas):
            rows = _batch_first(maps.to_gamma_rows @ entries, len(self._gammas), shared)
            rows /= self._gammas.T[:, :, None]
            hessian.shared[:, smooth:] += rows[:, : shared - smooth]
            hessian.shared[:, :, smooth:] += rows[:, : shared - smooth].transpose(0, 2, 1)
            hessian.cross[...] += rows[:, shared - smooth :]
