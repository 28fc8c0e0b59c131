"""Hand a likelihood's arrays to the compiled Newton method."""

from __future__ import annotations

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from pyhf_gvm.fitting.compiled.descend import CONVERGED, UNUSUAL, descend
from pyhf_gvm.fitting.compiled.deviance import Data, Model
from pyhf_gvm.fitting.task import Fits, Task
from pyhf_gvm.likelihood import gvm
from pyhf_gvm.likelihood import interpolation as interp
from pyhf_gvm.likelihood.constraints import Constraints
from pyhf_gvm.likelihood.core import Likelihood
from pyhf_gvm.likelihood.yields import SparseYields
from pyhf_gvm.numerics.arrays import Array


def _contiguous(array: Array) -> Array:
    """One memory layout and one integer type, so that numba compiles everything once."""
    return np.array(array, np.int64 if array.dtype.kind == "i" else array.dtype, order="C")


class Kernel:
    def __init__(self, response: SparseYields, constraints: Constraints) -> None:
        maps, layout = response.maps, response.layout
        self._order, self._position = maps.order, layout.position
        # A factor's row has entries for one parameter only, so the feature identifies each.
        table = np.zeros((len(maps.factor_sample), interp.FEATURES))
        entries = (maps.polynomial + maps.exponent).tocoo()
        table[entries.row, entries.col // max(maps.smooth, 1)] = entries.data
        table[:, 1] += table[:, interp.LINEAR]
        arrays = (
            maps.nominal[:, 0],
            maps.bin,
            maps.sample,
            maps.factor_sample,
            maps.factor_parameter,
            table[:, : interp.POWERS],
            table[:, [interp.ABOVE, interp.BELOW]],
            maps.shift_cell,
            maps.shift_parameter,
            maps.shift_parts,
            np.where(maps.gamma_slots < 0, -1, maps.gamma_slots + maps.smooth).T,
            layout.local_bin,
            layout.position[constraints.index],
            constraints.width,
            np.isin(np.arange(len(constraints.index)), constraints.poisson),
        )
        self._model = Model(
            maps.smooth, len(layout.shared), maps.samples, *map(_contiguous, arrays)
        )

    def __call__(
        self, task: Task, start: Array, enough: Array, patience: int
    ) -> tuple[Fits, Array]:
        """The fits, and the rows that the numpy code must finish."""
        x, lower, upper = (
            a.take(self._order, axis=1) for a in (task.clip(start), task.lower, task.upper)
        )
        data = Data(*map(_contiguous, (*task.data[:3], gvm.tail_weight(task.data.epsilon))))
        values, status = descend(self._model, data, x, (lower, upper), enough, patience)
        return Fits(x[:, self._position], values, status == CONVERGED), np.flatnonzero(
            status == UNUSUAL
        )


_KERNELS: WeakKeyDictionary[SparseYields, Kernel] = WeakKeyDictionary()


def accelerated(likelihood: Likelihood) -> Likelihood:
    """The likelihood with a kernel, or as it is if the kernels do not cover it."""
    response = likelihood.response
    if not isinstance(response, SparseYields) or likelihood.constraints.groups:
        return likelihood
    if response not in _KERNELS:
        _KERNELS[response] = Kernel(response, likelihood.constraints)
    return replace(likelihood, kernel=_KERNELS[response])
