"""What the compiled kernel of src/kernel is handed: a binned likelihood as plain arrays."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyhf_gvm.likelihood.cells import Cells
from pyhf_gvm.likelihood.constraints import Constraints
from pyhf_gvm.likelihood.interpolation import normsys_polynomial
from pyhf_gvm.likelihood.matrices import Jacobian, Layout, Symmetric
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.extension import extension


def cell_arrays(cells: Cells) -> tuple[Any, ...]:
    """The kernel takes a sample's factors cell by cell, like the per-bin ones."""
    cell, owner = cells.cells_of(cells.factors[0])
    cell = np.concatenate([cell, cells.per_bin[0]])
    parameter = np.concatenate([cells.factors[1][owner], cells.per_bin[1]])
    order = np.argsort(cell, kind="stable")
    sample, scaling, hi, lo = cells.acting_scales
    scales = np.column_stack([normsys_polynomial(hi, lo)[:, 1:], np.log(hi), np.log(lo)])
    code = cells.interpolation
    return (
        cells.parameter_count,
        int(np.flatnonzero(cells.in_one_bin < 0).max(initial=-1)) + 1,
        cells.nominal,
        cells.bin,
        cells.sample,
        cells.shifts,
        (sample, scaling, scales),
        (cell[order], parameter[order]),
        np.array([code.scale_edge, code.shift_edge, *code.even_powers, *np.ravel(code.tails)]),
        *cells.clipping,
        cells.signed,
        cells.constant,
    )


def compiled_cells(cells: Cells) -> Any:
    return extension().Cells(*cell_arrays(cells))


def compiled_likelihood(compiled: Any, constraints: Constraints) -> Any:
    none = np.zeros((0, 0))
    groups = [
        (len(group.correlation), group.precision, np.linalg.cholesky(group.correlation))
        if group.is_correlated
        else (len(group.correlation), none, none)
        for group in constraints.groups
    ]
    return extension().Likelihood(
        compiled, constraints.index, constraints.width, constraints.is_poisson, groups
    )


class CompiledExpansion:
    """Yields and their derivatives at a batch of points."""

    def __init__(self, compiled: Any, layout: Layout, x: Array) -> None:
        self._compiled, self._x = compiled, x.copy()
        self.expected, *slopes = compiled.jacobian(x, layout.position, len(layout.shared))
        self.jacobian = Jacobian(layout, *slopes)

    def add_curvature(self, slopes: Array, hessian: Symmetric) -> None:
        blocks = hessian.shared, hessian.cross, hessian.local
        self._compiled.add_curvature(self._x, slopes, hessian.layout.position, *blocks)
