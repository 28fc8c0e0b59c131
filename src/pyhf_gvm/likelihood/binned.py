"""The response of a binned model, from the compiled kernel if there is one and else from numpy."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from pyhf_gvm.likelihood.binned_excursions import BinnedExcursions
from pyhf_gvm.likelihood.cell_maps import CellMaps
from pyhf_gvm.likelihood.cells import NO_CLIPPING, TEMPLATE, Cells
from pyhf_gvm.likelihood.clipping import clipped_bins
from pyhf_gvm.likelihood.constraints import Constraints
from pyhf_gvm.likelihood.dependence import dependence_of_cells
from pyhf_gvm.likelihood.derived import DerivedAtPoints
from pyhf_gvm.likelihood.kernel import CompiledExpansion, compiled_cells, compiled_likelihood
from pyhf_gvm.likelihood.multipliers import Multipliers, multipliers_of
from pyhf_gvm.likelihood.replacement import Replacement
from pyhf_gvm.likelihood.response import CellShifts, Expansion, Response
from pyhf_gvm.likelihood.simplified import simplification
from pyhf_gvm.likelihood.yields import YieldsAtPoints, cells_and_factors
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.extension import extension

_NOTICEABLE = 0.5  # a negative yield, in units of the Poisson error of its bin
_FELT = 0.01  # what floors add to a bin, in the same units


@dataclass(eq=False)
class BinnedYields(Response):
    """``softness`` rounds off any clipping or floor, in units of each bin's Poisson error."""

    cells: Cells
    use_kernel: bool = True
    softness: float = 0.0
    replacement: Replacement | None = None

    def __post_init__(self) -> None:
        cells = self.cells
        self.layout, self.kinks, self.work = cells.layout, cells.interpolation.kinks, cells.work
        self.interpolated, self.is_large = cells.interpolated, cells.is_large
        self.has_floors, self.has_formulas = cells.has_floors, len(cells.derived) > 0
        self._has_corners = cells.clipping != NO_CLIPPING or cells.has_floors
        self.knows_its_samples, self.is_smooth = True, not (self._has_corners or self.kinks.size)
        _, _, hi, lo = cells.scales
        are_uneven = cells.shifts.has_an_even_part.any() or (np.abs(hi * lo - 1.0) > 1e-9).any()
        self.has_even_parts = bool(are_uneven)
        self._multipliers: Multipliers | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # Each process builds its own tables.
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    def settings(self) -> tuple[Any, ...]:
        cells = self.cells
        if not (cells.shaping or cells.has_floors or self.has_formulas):
            return (tuple(cells.clipping),)
        shaping = [own.tolist() for own in cells.shaping or ()]
        return tuple(cells.clipping), shaping, cells.least_in_bins.tolist(), cells.derived.parts

    def dependence(self, x: Array, free: Array, constrained: Array) -> Array:
        if self.replacement:
            return self.replacement.dependence(x, free, constrained)
        return dependence_of_cells(self.cells, free, constrained)

    def in_quantities(self, replacement: Replacement) -> BinnedYields | None:
        """Formulas take the places of factors, and have no per-bin parameters."""
        cells, pivots, solutions = self.cells, replacement.pivots, replacement.solutions
        is_per_bin = np.isin(replacement.quantities.inputs, cells.per_bin[1]).any()
        if not solutions or is_per_bin or cells.interpolated[pivots].any():
            return None
        return replace(self, cells=cells.with_formulas(pivots, solutions), replacement=replacement)

    def multipliers(self, constraints: Constraints) -> Multipliers:
        if self._multipliers is None:
            self._multipliers = multipliers_of(self.cells, constraints)
        return self._multipliers

    @cached_property
    def maps(self) -> CellMaps:
        return CellMaps(self.cells)

    @cached_property
    def compiled(self) -> Any:
        """None without the kernel, which also has no soft clipping and no dense blocks."""
        is_usable = self.use_kernel and not (self.softness or self.cells.shifts.blocks)
        return compiled_cells(self.cells) if is_usable and extension() is not None else None

    @cached_property
    def _simplified(self) -> Any:
        """The compiled cells of ``simplified.py``, or None. They serve only to minimise."""
        simpler = self.compiled and not self.is_large and simplification(self.cells)
        return compiled_cells(self.cells, simpler) if simpler else None

    def compiled_with(self, constraints: Constraints, is_simplified: bool = False) -> Any:
        compiled = self._simplified if is_simplified else self.compiled
        return compiled and compiled_likelihood(compiled, constraints)

    @cached_property
    def _variants(self) -> dict[str, BinnedYields]:
        return {}

    def on_numpy(self) -> BinnedYields:
        if self.compiled is not None and "numpy" not in self._variants:
            self._variants["numpy"] = replace(self, use_kernel=False)
        return self._variants.get("numpy", self)

    def on_the_kernel(self) -> BinnedYields:
        cells = self.cells
        if not (cells.shifts.blocks and self.use_kernel and extension()):
            return self
        return replace(self, cells=replace(cells, shifts=cells.shifts.without_blocks()))

    def unclipped(self) -> BinnedYields:
        if "unclipped" not in self._variants:
            self._variants["unclipped"] = replace(self, cells=self.cells.without_floors())
        return self._variants["unclipped"]

    def with_signed_clipping(self) -> BinnedYields:
        if self.cells.clipping.cell == -np.inf:
            return self
        return replace(self, cells=replace(self.cells, signed=True))

    def softened(self, softness: float) -> BinnedYields:
        if not self._has_corners:
            return self
        softer = replace(self, softness=softness)
        softer.maps = self.maps
        return softer

    def keeping(self, bins: Array) -> BinnedYields:
        return replace(self, cells=self.cells.keeping(bins))

    def cell_yields(self, x: Array) -> Array:
        """(rows, cells), after any floors and before any clipping."""
        if self.compiled:
            return self.compiled.cell_yields(x)
        return cells_and_factors(self.maps, x)[0].T

    def sample_yields(self, x: Array) -> Array:
        cells = self.cells
        found = np.maximum(self.cell_yields(x), cells.clipping.cell)
        if cells.shaping is None or (cells.shaping.role == TEMPLATE).all():
            return found
        # An added MC error counts towards its sample's yield in that bin.
        place = np.unique(cells.sample * cells.bins + cells.bin, return_inverse=True)[1]
        return np.array([np.bincount(place, row) for row in found])

    def even_shifts(self, x: Array, variances: Array) -> CellShifts:
        cells, yields = self.cells, self.cell_yields(x)[0]
        # These three values give the mean over a Gaussian: of α² exactly, and of |α| to a tenth.
        values = x.T + np.sqrt(2.0 * np.maximum(variances, 0.0))[:, None] * [-1.0, 0.0, 1.0]
        rises = cells.interpolation.even_part(values) @ [0.25, -0.5, 0.25]
        of_histosys = rises[cells.shifts.parameter, None]
        shifts = cells.shifts.summed(np.zeros_like(of_histosys), of_histosys)[:, 0]
        # A histosys is scaled by the factors of its sample, or in a morph by the yield itself.
        fitted, nominal = (np.bincount(cells.sample, np.abs(n)) for n in (yields, cells.nominal))
        factors = np.where(nominal > 0.0, fitted / np.maximum(nominal, 1e-300), 1.0)[cells.sample]
        shifts *= np.where(cells.shaping.logarithmic, yields, factors) if cells.shaping else factors
        sample, parameter, hi, lo = cells.acting_scales
        logs = np.bincount(sample, 0.5 * np.log(hi * lo) * rises[parameter], len(cells.labels))
        shifts += yields * logs[cells.sample]
        if self._has_corners:
            shifts = np.maximum(shifts, -np.abs(yields))
        return CellShifts(shifts, cells.bin, cells.sample, cells.bins, cells.labels)

    def expected(self, x: Array) -> Array:
        if self.compiled:
            return self.compiled.expected(x)
        cells = cells_and_factors(self.maps, x, self.softness)
        return clipped_bins(self.maps, *cells, self.softness).expected.T

    def expand(self, x: Array) -> Expansion:
        if not self.compiled:
            return self._expand_on_numpy(x)
        shaping = self.cells.shaping
        bends = shaping and any(
            own.any() for own in (shaping.logarithmic, shaping.total, shaping.role)
        )
        return CompiledExpansion(self.compiled, self.cells, x, bends and self._expand_on_numpy)

    def _expand_on_numpy(self, x: Array) -> YieldsAtPoints:
        return YieldsAtPoints(self.maps, x, self.softness)

    def excursions(self, x: Array, parameters: Array, values: Array) -> BinnedExcursions:
        return BinnedExcursions(self.expected, x, self._expand_on_numpy(x), parameters, values)

    def is_clipped(self, x: Array) -> Array:
        clipping, found = self.cells.clipping, np.zeros(len(x), bool)
        if self.cells.has_floors:
            expected = self.expected(x)
            held = np.abs(expected - self.unclipped().expected(x))
            found |= (held > _FELT * np.sqrt(np.abs(expected) + _FELT)).any(axis=1)
        if clipping != NO_CLIPPING:
            found |= (self.cell_yields(x) < clipping.cell).any(axis=1)
            found |= (self.expected(x) <= clipping.bin).any(axis=1)
        return found

    @cached_property
    def _cells_of_either_sign(self) -> Array:
        """Those of MC errors, and of a sample that is nothing but its shifts."""
        cells = self.cells
        is_bare = np.bincount(cells.sample, cells.nominal != 0.0) == 0
        is_bare[cells.factors[0]] = is_bare[cells.scales[0]] = False
        is_an_error = cells.shaping.role != TEMPLATE if cells.shaping else False
        return np.flatnonzero(is_bare[cells.sample] | is_an_error)

    def negative_samples(self, x: Array) -> list[str]:
        cells, x = self.cells, x.copy()
        # A negative normalisation is the user's choice; so is a negative nominal yield.
        x[:, cells.factors[1]] = np.abs(x[:, cells.factors[1]])
        yields = np.maximum(self.cell_yields(x)[0], cells.clipping.cell)
        if yields.min() >= -_NOTICEABLE:
            return []
        if self.has_formulas:
            cell, quantity = cells.formulas_by_cell
            yields[cell[DerivedAtPoints(cells.derived, x).values[quantity, 0] < 0.0]] = 0.0
        yields[self._cells_of_either_sign] = 0.0
        scatter = np.sqrt(np.abs(np.bincount(cells.bin, yields)) + 1.0)[cells.bin]
        negative = (yields < -_NOTICEABLE * scatter) & (cells.nominal >= 0.0)
        return [cells.labels[sample] for sample in sorted(set(cells.sample[negative].tolist()))]
