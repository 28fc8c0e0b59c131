"""The response of a binned model, from the compiled kernel if there is one and else from numpy."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyhf_gvm.likelihood.cell_maps import CellMaps
from pyhf_gvm.likelihood.cells import NO_CLIPPING, Cells
from pyhf_gvm.likelihood.kernel import CompiledExpansion, compiled_cells
from pyhf_gvm.likelihood.matrices import Layout
from pyhf_gvm.likelihood.yields import SparseExpansion, cells_and_factors, clipped_bins
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.extension import extension

_NOTICEABLE = 0.5  # a negative yield, in units of the Poisson error of its bin


@dataclass(eq=False)
class BinnedYields:
    """``softness`` rounds off the corner of any clipping, in units of each bin's Poisson error."""

    cells: Cells
    use_kernel: bool = True
    softness: float = 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        # Each process builds its own tables.
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    @property
    def layout(self) -> Layout:
        return self.cells.layout

    @property
    def work(self) -> int:
        return self.cells.work

    @property
    def kinks(self) -> Array:
        return self.cells.interpolation.kinks

    @cached_property
    def interpolated(self) -> Array:
        found = self.cells.kinds < 2
        found[self.cells.factors[1]] = False
        return found

    @cached_property
    def maps(self) -> CellMaps:
        return CellMaps(self.cells)

    @cached_property
    def compiled(self) -> Any:
        """None without the kernel, which also has no soft clipping."""
        usable = self.use_kernel and not self.softness and extension() is not None
        return compiled_cells(self.cells) if usable else None

    @cached_property
    def on_numpy(self) -> BinnedYields:
        return self if self.compiled is None else replace(self, use_kernel=False)

    @cached_property
    def unclipped(self) -> BinnedYields:
        return replace(self, cells=replace(self.cells, clipping=NO_CLIPPING, signed=False))

    def with_signed_clipping(self) -> BinnedYields:
        """The same wherever no factor is negative."""
        if self.cells.clipping.cell == -np.inf:
            return self
        return replace(self, cells=replace(self.cells, signed=True))

    def softened(self, softness: float) -> BinnedYields:
        if self.cells.clipping == NO_CLIPPING:
            return self
        softer = replace(self, softness=softness)
        softer.maps = self.maps
        return softer

    def cell_yields(self, x: Array) -> Array:
        """(rows, cells), before any clipping."""
        return (
            self.compiled.cell_yields(x) if self.compiled else cells_and_factors(self.maps, x)[0].T
        )

    def expected(self, x: Array) -> Array:
        if self.compiled:
            return self.compiled.expected(x)
        return clipped_bins(self.maps, *cells_and_factors(self.maps, x), self.softness).expected.T

    def expand(self, x: Array) -> CompiledExpansion | SparseExpansion:
        if self.compiled:
            return CompiledExpansion(self.compiled, self.layout, x)
        return SparseExpansion(self.maps, x, self.softness)

    def is_clipped(self, x: Array) -> Array:
        """For each row, whether clipping holds any yield."""
        clipping = self.cells.clipping
        if clipping == NO_CLIPPING:
            return np.zeros(len(x), bool)
        in_a_cell = (self.cell_yields(x) < clipping.cell).any(axis=1)
        return np.logical_or(in_a_cell, (self.expected(x) <= clipping.bin).any(axis=1))

    def negative_samples(self, x: Array) -> list[str]:
        cells, x = self.cells, x.copy()
        # A negative normalisation is the user's choice; so is a negative nominal yield.
        x[:, cells.factors[1]] = np.abs(x[:, cells.factors[1]])
        yields = np.maximum(self.cell_yields(x)[0], cells.clipping.cell)
        if yields.min() >= 0.0:
            return []
        scatter = np.sqrt(np.abs(np.bincount(cells.bin, yields)) + 1.0)[cells.bin]
        negative = (yields < -_NOTICEABLE * scatter) & (cells.nominal >= 0.0)
        return [cells.labels[sample] for sample in np.unique(cells.sample[negative])]
