"""Any response, as a function of quantities that have replaced some of its parameters.

The derivatives follow from the theorem on implicit functions. Fits of it run on numpy, so a binned
model writes the solved formulas into its own cells where it can (``BinnedYields.in_quantities``).
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_gvm.likelihood.derived import DerivedAtPoints
from pyhf_gvm.likelihood.excursions import Excursions
from pyhf_gvm.likelihood.matrices import Jacobian, Symmetric
from pyhf_gvm.likelihood.response import CellShifts, Expansion, Response
from pyhf_gvm.numerics.arrays import Array

if TYPE_CHECKING:
    from pyhf_gvm.likelihood.replacement import Replacement

_IMPOSSIBLE = -1e100  # an expected value that no count can have, and no measurement is near


class Reparametrised(Response):
    replacement: Replacement

    def __init__(self, replacement: Replacement) -> None:
        self.replacement, self.model = replacement, replacement.model
        model, self.has_formulas = self.model, True
        self.layout, self.interpolated, self.kinks = model.layout, model.interpolated, model.kinks
        self.work, self.is_large, self.is_smooth = model.work, model.is_large, model.is_smooth
        self.has_floors, self.has_even_parts = model.has_floors, model.has_even_parts
        self.may_have_unknown_kinks = model.may_have_unknown_kinks

    def _around(self, model: Response) -> Response:
        is_the_same = model is self.model
        return self if is_the_same else Reparametrised(replace(self.replacement, model=model))

    def _points(self, y: Array) -> tuple[Array, Array]:
        """Those of the model, and for each whether it exists. If not, the best fit stands in."""
        x = self.replacement.in_the_model(y)
        exist = np.isfinite(x).all(axis=1, keepdims=True)
        return np.where(exist, x, self.replacement.fitted), np.asarray(exist)

    def settings(self) -> tuple[Any, ...]:
        return self.model.settings()

    def dependence(self, x: Array, free: Array, constrained: Array) -> Array:
        return self.replacement.dependence(x, free, constrained)

    def expected(self, x: Array) -> Array:
        points, exist = self._points(x)
        return np.where(exist, self.model.expected(points), _IMPOSSIBLE)

    def expand(self, x: Array) -> Expansion:
        return _ReparametrisedExpansion(self.replacement, *self._points(x))

    def excursions(self, x: Array, parameters: Array, values: Array) -> Excursions:
        if np.isin(parameters, self.replacement.quantities.inputs).any():
            return super().excursions(x, parameters, values)
        return self.model.excursions(self._points(x)[0], parameters, values)

    def negative_samples(self, x: Array) -> list[str]:
        return self.model.negative_samples(self._points(x)[0])

    def even_shifts(self, x: Array, variances: Array) -> CellShifts:
        # The variance of a quantity is in other units than its pivot.
        variances, pivots = variances.copy(), self.replacement.pivots
        variances[pivots] = self.replacement.widths[pivots] ** 2
        return self.model.even_shifts(self._points(x)[0], variances)

    def is_clipped(self, x: Array) -> Array:
        return self.model.is_clipped(self._points(x)[0])

    def unclipped(self) -> Response:
        return self._around(self.model.unclipped())

    def softened(self, softness: float) -> Response:
        return self._around(self.model.softened(softness))


class _ReparametrisedExpansion(Expansion):
    def __init__(self, replacement: Replacement, x: Array, exist: Array) -> None:
        self._layout, self._model = replacement.model.layout, replacement.model.expand(x)
        self.expected = np.where(exist, self._model.expected, _IMPOSSIBLE)
        self._quantities, self._x, self._pivots = replacement.quantities, x, replacement.pivots
        self._places = self._layout.position[self._pivots]
        # The slopes of the pivots in our parameters, less what they would be without a replacement.
        slopes = np.nan_to_num(self._quantities.gradients(x), posinf=0, neginf=0)
        in_pivots = slopes[:, :, self._pivots]
        slopes[:, :, self._pivots] = in_pivots - np.eye(len(self._pivots))
        self._change = -np.linalg.pinv(in_pivots) @ slopes

    def _chained(self, columns: Array) -> Array:
        """Slopes in the model's shared parameters, along the last axis, as slopes in ours."""
        return columns + columns[:, :, self._places] @ self._change[:, :, self._layout.shared]

    @cached_property
    def jacobian(self) -> Jacobian:
        of_the_model = self._model.jacobian
        return Jacobian(self._layout, self._chained(of_the_model.shared), of_the_model.local)

    def pull_back(self, slopes: Array, roughly: bool = False) -> Array:
        gradient = self._model.pull_back(slopes, roughly)
        return gradient + (gradient[:, None, self._pivots] @ self._change)[:, 0]

    def add_curvature(self, slopes: Array, hessian: Symmetric) -> None:
        blocks = hessian.shared, hessian.cross, hessian.local
        bends = Symmetric(self._layout, *map(np.zeros_like, blocks))
        self._model.add_curvature(slopes, bends)
        # A pivot bends so that its quantity does not.
        in_quantities = self.pull_back(slopes)[:, self._pivots]
        DerivedAtPoints(self._quantities, self._x).add_curvature(-in_quantities.T, bends)
        shared = self._chained(self._chained(bends.shared).swapaxes(1, 2))
        hessian.add(Symmetric(self._layout, shared, self._chained(bends.cross), bends.local))
