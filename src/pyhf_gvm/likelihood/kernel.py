"""What the compiled kernel of src/kernel is handed: a binned likelihood as plain arrays."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from pyhf_gvm.likelihood.cells import Cells
from pyhf_gvm.likelihood.constraints import Constraints
from pyhf_gvm.likelihood.matrices import Jacobian, Layout, Symmetric
from pyhf_gvm.likelihood.simplified import Simplification
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.extension import extension


def _shaping(cells: Cells) -> tuple[Array, ...]:
    """With, for each sample, whether its shifts leave its sum as it is."""
    if cells.shaping is None:
        return tuple(np.zeros(0, kind) for kind in (float, bool, float, float, int, bool))
    (cell, parameter, parts), first = (
        cells.shifts,
        np.flatnonzero(np.diff(cells.sample, prepend=-1)),
    )
    pairs, pair = np.unique(
        cells.sample[cell] * cells.parameter_count + parameter, return_inverse=True
    )
    sums = sum(np.abs(np.bincount(pair, part, len(pairs))) for part in parts)
    moved = np.bincount(pairs // cells.parameter_count, sums, len(first))
    keeps_its_sum = moved <= 1e-12 * cells.shaping.total[first]
    return *cells.shaping, keeps_its_sum & ~cells.shaping.logarithmic[first]


def cell_arrays(cells: Cells, simpler: Simplification | None = None) -> tuple[Any, ...]:
    """The kernel takes a sample's factors cell by cell, like the per-bin ones."""
    cell, owner = cells.cells_of(cells.factors[0])
    cell = np.concatenate([cell, cells.per_bin[0]])
    parameter = np.concatenate([cells.factors[1][owner], cells.per_bin[1]])
    order = np.argsort(cell, kind="stable")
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
        cells.shifts,
        (sample[~moved], scaling[~moved], scales[~moved]),
        (cell[order], parameter[order]),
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
        (sample[moved], scaling[moved], np.ascontiguousarray(parts)),
    )


def compiled_cells(cells: Cells, simpler: Simplification | None = None) -> Any:
    return extension().Cells(*cell_arrays(cells, simpler))


def with_room(x: Array, derived: int) -> Array:
    """For the derived parameters, which the kernel fills in."""
    return np.hstack([np.zeros((len(x), derived)), x]) if derived else x


class _WithDerived:
    """The kernel's likelihood in the fitted parameters alone. It sees the others as fixed."""

    def __init__(self, compiled: Any, derived: int) -> None:
        self._compiled, self._derived = compiled, derived
        self._room = partial(with_room, derived=derived)

    def deviance(self, x: Array, data: Any) -> Array:
        return self._compiled.deviance(self._room(x), data)

    def gradient(self, x: Array, data: Any) -> Array:
        return self._compiled.gradient(self._room(x), data)[:, self._derived :].copy()

    def _call(self, name: str, x: Array, data: Any, lower: Array, upper: Array, *rest: Any) -> Any:
        room = self._room
        return getattr(self._compiled, name)(room(x), data, room(lower), room(upper), *rest)

    def minimise(self, *arguments: Any) -> tuple[Array, ...]:
        x, *rest = self._call("minimise", *arguments)
        return x[:, self._derived :].copy(), *rest

    def scan(self, *arguments: Any) -> Any:
        return self._call("scan", *arguments)


def compiled_likelihood(compiled: Any, constraints: Constraints, derived: int) -> Any:
    none = np.zeros((0, 0))
    groups = [
        (len(group.correlation), group.precision, np.linalg.cholesky(group.correlation))
        if group.is_correlated
        else (len(group.correlation), none, none)
        for group in constraints.groups
    ]
    found = extension().Likelihood(
        compiled,
        constraints.index + derived,
        constraints.width,
        constraints.skew,
        constraints.is_poisson,
        groups,
    )
    return _WithDerived(found, derived) if derived else found


class CompiledExpansion:
    """Yields and their derivatives at a batch of points."""

    def __init__(self, compiled: Any, layout: Layout, x: Array, on_numpy: Any = None) -> None:
        """``on_numpy`` makes the expansion for those second derivatives that the kernel lacks."""
        self._compiled, self._x, self._on_numpy = compiled, x.copy(), on_numpy
        self.expected, *slopes = compiled.jacobian(x, layout.position, len(layout.shared))
        self.jacobian = Jacobian(layout, *slopes)

    def add_curvature(self, slopes: Array, hessian: Symmetric) -> None:
        if self._on_numpy:
            return self._on_numpy(self._x).add_curvature(slopes, hessian)
        blocks = hessian.shared, hessian.cross, hessian.local
        self._compiled.add_curvature(self._x, slopes, hessian.layout.position, *blocks)
