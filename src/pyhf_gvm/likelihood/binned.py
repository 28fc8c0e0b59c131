"""The response of a binned model, from the compiled kernel if there is one and else from numpy."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyhf_gvm.likelihood.cell_maps import CellMaps
from pyhf_gvm.likelihood.cells import NO_CLIPPING, TEMPLATE, Cells
from pyhf_gvm.likelihood.dependence import dependence_of_cells
from pyhf_gvm.likelihood.derived import ChainedExpansion
from pyhf_gvm.likelihood.kernel import CompiledExpansion, compiled_cells, with_room
from pyhf_gvm.likelihood.matrices import Layout
from pyhf_gvm.likelihood.simplified import simplification
from pyhf_gvm.likelihood.yields import SparseExpansion, cells_and_factors, clipped_bins
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.extension import extension

_NOTICEABLE = 0.5  # a negative yield, in units of the Poisson error of its bin
_FELT = 0.01  # what floors add to a bin, in the same units


@dataclass(eq=False)
class BinnedYields:
    """``softness`` rounds off any clipping or floor, in units of each bin's Poisson error."""

    cells: Cells
    use_kernel: bool = True
    softness: float = 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        # Each process builds its own tables.
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    @property
    def derived(self) -> int:
        """How many parameters the cells have in front of the fitted ones."""
        return len(self.cells.derived)

    @cached_property
    def layout(self) -> Layout:
        own, first = self.cells.layout, self.derived
        return Layout(own.shared[own.shared >= first] - first, own.local - first, own.local_bin)

    @property
    def work(self) -> int:
        return self.cells.work

    @property
    def kinks(self) -> Array:
        return self.cells.interpolation.kinks

    @cached_property
    def interpolated(self) -> Array:
        found = self.cells.kinds < 2
        found[self.cells.factors[1]] = found[self.cells.derived.inputs + self.derived] = False
        found[[*self.cells.bending]] = True
        found[self.cells.shifts[1]] = found[self.cells.scales[1]] = True
        return found[self.derived :]

    def dependence(self, x: Array, free: Array, constrained: Array) -> Array:
        return dependence_of_cells(self.cells, free, constrained)

    @cached_property
    def maps(self) -> CellMaps:
        return CellMaps(self.cells)

    @cached_property
    def compiled(self) -> Any:
        """None without the kernel, which also has no soft clipping."""
        usable = self.use_kernel and not self.softness and extension() is not None
        return compiled_cells(self.cells) if usable else None

    @cached_property
    def simplified(self) -> Any:
        """The compiled cells of ``simplified.py``, or None. They serve only to minimise."""
        simpler = self.compiled and simplification(self.cells)
        return compiled_cells(self.cells, simpler) if simpler else None

    @cached_property
    def on_numpy(self) -> BinnedYields:
        return self if self.compiled is None else replace(self, use_kernel=False)

    @cached_property
    def unclipped(self) -> BinnedYields:
        return replace(self, cells=self.cells.without_floors())

    def with_signed_clipping(self) -> BinnedYields:
        """The same wherever no factor is negative."""
        if self.cells.clipping.cell == -np.inf:
            return self
        return replace(self, cells=replace(self.cells, signed=True))

    @property
    def has_corners(self) -> bool:
        return self.cells.clipping != NO_CLIPPING or self.cells.has_floors

    def softened(self, softness: float) -> BinnedYields:
        if not self.has_corners:
            return self
        softer = replace(self, softness=softness)
        softer.maps = self.maps
        return softer

    def cell_yields(self, x: Array) -> Array:
        """(rows, cells), after any floors and before any clipping."""
        if self.compiled:
            return self.compiled.cell_yields(with_room(x, self.derived))
        return cells_and_factors(self.maps, self.cells.derived.in_front_of(x))[0].T

    def expected(self, x: Array) -> Array:
        if self.compiled:
            return self.compiled.expected(with_room(x, self.derived))
        cells = cells_and_factors(self.maps, self.cells.derived.in_front_of(x), self.softness)
        return clipped_bins(self.maps, *cells, self.softness).expected.T

    def expand(self, x: Array) -> CompiledExpansion | SparseExpansion | ChainedExpansion:
        cells, full = self.cells, self.cells.derived.in_front_of(x)
        inner: CompiledExpansion | SparseExpansion
        if not self.compiled:
            inner = self._expand_on_numpy(full)
        else:
            shaping = cells.shaping
            bends = shaping and any(
                own.any() for own in (shaping.logarithmic, shaping.total, shaping.role)
            )
            inner = CompiledExpansion(
                self.compiled, cells.layout, full, bends and self._expand_on_numpy
            )
        return (
            ChainedExpansion(inner, cells.derived, self.layout, x, self) if self.derived else inner
        )

    def _expand_on_numpy(self, x: Array) -> SparseExpansion:
        return SparseExpansion(self.maps, x, self.softness)

    def is_clipped(self, x: Array) -> Array:
        """For each row, whether clipping or a floor holds any yield."""
        clipping, found = self.cells.clipping, np.zeros(len(x), bool)
        if self.cells.has_floors:
            expected = self.expected(x)
            held = np.abs(expected - self.unclipped.expected(x))
            found |= (held > _FELT * np.sqrt(np.abs(expected) + _FELT)).any(axis=1)
        if clipping != NO_CLIPPING:
            found |= (self.cell_yields(x) < clipping.cell).any(axis=1)
            found |= (self.expected(x) <= clipping.bin).any(axis=1)
        return found

    def negative_samples(self, x: Array) -> list[str]:
        cells, x = self.cells, x.copy()
        # A negative normalisation is the user's choice; so is a negative nominal yield.
        factors = cells.factors[1][cells.factors[1] >= self.derived] - self.derived
        x[:, factors] = np.abs(x[:, factors])
        yields = np.maximum(self.cell_yields(x)[0], cells.clipping.cell)
        if yields.min() >= 0.0:
            return []
        is_negative = cells.derived.in_front_of(x)[0, cells.factors[1]] < 0.0
        yields[np.isin(cells.sample, cells.factors[0][is_negative])] = 0.0
        if cells.shaping:
            yields[cells.shaping.role != TEMPLATE] = 0.0
        scatter = np.sqrt(np.abs(np.bincount(cells.bin, yields)) + 1.0)[cells.bin]
        negative = (yields < -_NOTICEABLE * scatter) & (cells.nominal >= 0.0)
        return [cells.labels[sample] for sample in np.unique(cells.sample[negative])]
