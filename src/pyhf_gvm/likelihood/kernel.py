"""What the compiled kernel of src/kernel is handed: a binned likelihood as plain arrays."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyhf_gvm.likelihood.cells import Cells
from pyhf_gvm.likelihood.constraints import Constraints
from pyhf_gvm.likelihood.derived import DerivedAtPoints
from pyhf_gvm.likelihood.matrices import Jacobian, Symmetric
from pyhf_gvm.likelihood.response import Expansion
from pyhf_gvm.likelihood.shifts import Shifts
from pyhf_gvm.likelihood.simplified import Simplification
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.extension import extension


def _shaping(cells: Cells) -> tuple[Array, ...]:
    """With, for each sample, whether its shifts leave its sum as it is."""
    if cells.shaping is None:
        return tuple(np.zeros(0, kind) for kind in (float, bool, float, float, int, bool))
    shifts, first = cells.shifts, np.flatnonzero(np.diff(cells.sample, prepend=-1))
    sums = sum(
        np.abs(np.bincount(shifts.histosys, own, len(shifts.sample))) for own in shifts.parts
    )
    moved = np.bincount(shifts.sample, sums, len(first))
    keeps_its_sum = moved <= 1e-12 * cells.shaping.total[first]
    return *cells.shaping, keeps_its_sum & ~cells.shaping.logarithmic[first]


def _factors(cells: Cells) -> tuple[Array, Array]:
    """Cell by cell, with any per-bin one last. Derived ones are numbered after the parameters."""
    cell, owner = cells.cells_of(cells.factors[0])
    of_formulas, quantity = cells.formulas_by_cell
    cell = np.concatenate([cell, of_formulas, cells.per_bin[0]])
    factors = cells.factors[1][owner], cells.parameter_count + quantity, cells.per_bin[1]
    order = np.argsort(cell, kind="stable")
    return cell[order], np.concatenate(factors)[order]


def _shifts(shifts: Shifts) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """The entries by parameter; and apart from those the even parts that are derived."""
    parts, quantity = shifts.parts, shifts.derived[shifts.histosys]
    unusual = np.flatnonzero(quantity >= 0)
    unusual = unusual[np.argsort(shifts.cell[unusual], kind="stable")]
    of_derived = shifts.cell[unusual], quantity[unusual], parts[1, unusual]
    if unusual.size:
        parts = parts.copy()
        parts[1, unusual] = 0.0
    return (shifts.cell, shifts.parameter[shifts.histosys], parts), of_derived


def cell_arrays(cells: Cells, simpler: Simplification | None = None) -> tuple[Any, ...]:
    shifts, derived_shifts = _shifts(cells.shifts)
    sample, scaling, hi, lo = cells.acting_scales
    scales = np.column_stack(
        [cells.interpolation.polynomial(hi, lo)[:, 1:], np.log(hi), np.log(lo)]
    )
    moved, parts = simpler or (np.zeros(len(sample), bool), np.zeros((2, 0)))
    code, derived = cells.interpolation, cells.derived
    return (
        cells.parameter_count,
        int(np.flatnonzero(cells.in_one_bin < 0).max(initial=-1)) + 1,
        cells.nominal,
        cells.bin,
        cells.sample,
        shifts,
        (sample[~moved], scaling[~moved], scales[~moved]),
        _factors(cells),
        np.array(
            [
                code.scale_edge,
                code.shift_edge,
                *code.even_powers,
                *np.ravel(code.tails),
                code.in_exponent,
            ]
        ),
        cells.clipping.cell,
        cells.least_in_bins,
        cells.signed,
        cells.constant,
        cells.has_floors,
        _shaping(cells),
        (derived.operation, derived.arguments, derived.number, derived.starts),
        derived_shifts,
        (sample[moved], scaling[moved], np.ascontiguousarray(parts)),
    )


def compiled_cells(cells: Cells, simpler: Simplification | None = None) -> Any:
    return extension().Cells(*cell_arrays(cells, simpler))


def compiled_likelihood(compiled: Any, constraints: Constraints) -> Any:
    none = np.zeros((0, 0))
    groups = [
        (len(group.correlation), group.precision, np.linalg.cholesky(group.correlation))
        if group.is_correlated
        else (len(group.correlation), none, none)
        for group in constraints.groups
    ]
    return extension().Likelihood(
        compiled,
        constraints.index,
        constraints.width,
        constraints.skew,
        constraints.is_poisson,
        groups,
    )


class CompiledExpansion(Expansion):
    """Yields and their derivatives at a batch of points."""

    def __init__(self, compiled: Any, cells: Cells, x: Array, on_numpy: Any = None) -> None:
        """``on_numpy`` makes the expansion for those second derivatives that the kernel lacks."""
        self._compiled, self._cells, self._x, self._on_numpy = compiled, cells, x.copy(), on_numpy
        layout = cells.layout
        self.expected, *slopes = compiled.jacobian(x, layout.position, len(layout.shared))
        self._jacobian = Jacobian(layout, *slopes)

    @property
    def jacobian(self) -> Jacobian:
        return self._jacobian

    def add_curvature(self, slopes: Array, hessian: Symmetric) -> None:
        if self._on_numpy:
            return self._on_numpy(self._x).add_curvature(slopes, hessian)
        blocks = hessian.shared, hessian.cross, hessian.local
        weights = self._compiled.add_curvature(self._x, slopes, hessian.layout.position, *blocks)
        if weights.size:
            DerivedAtPoints(self._cells.derived, self._x).add_curvature(weights.T, hessian)
