"""A response that is only a function, differentiated by finite differences."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from itertools import combinations

import numpy as np

from pyhf_gvm.likelihood.dependence import dependence_by_trial
from pyhf_gvm.likelihood.matrices import Jacobian, Layout, Symmetric, diagonal
from pyhf_gvm.likelihood.response import Expansion, Response
from pyhf_gvm.numerics.arrays import Array

# In units of a parameter's scale: small enough for the slope, large enough for the curvature.
_STEP = 1e-4


class NumericResponse(Response):
    """``function`` maps one parameter vector to expected values; ``scale`` sets the steps.

    Its curvature takes an evaluation for each pair of parameters, so rough fits can do without.
    """

    may_have_unknown_kinks = True

    def __init__(
        self,
        function: Callable[[Array], Array],
        scale: Array,
        interpolated: Array,
        has_curvature: bool = True,
    ) -> None:
        self.has_curvature = has_curvature
        self.function, self.scale, self.interpolated = function, scale, interpolated
        self.layout, self.kinks = Layout.all_shared(len(scale)), np.zeros((0, 2))
        self.work = 100 * len(scale) ** 2

    def expected(self, x: Array) -> Array:
        return np.array([self.function(row) for row in x], dtype=float)

    def dependence(self, x: Array, free: Array, constrained: Array) -> Array:
        return dependence_by_trial(self.expected, x, np.maximum(self.scale, np.abs(x[0])), free)

    def expand(self, x: Array) -> NumericExpansion:
        return NumericExpansion(self, x)

    def keeping(self, bins: Array) -> NumericResponse:
        function = partial(_in_bins, self.function, bins)
        return NumericResponse(function, self.scale, self.interpolated)

    def for_far_starts(self) -> NumericResponse:
        return NumericResponse(self.function, self.scale, self.interpolated, has_curvature=False)


def _in_bins(function: Callable[[Array], Array], kept: Array, x: Array) -> Array:
    return function(x)[kept]


class NumericExpansion(Expansion):
    """Central differences at a batch of points."""

    def __init__(self, response: NumericResponse, x: Array) -> None:
        self._response, self._x = response, x
        self.expected = response.expected(x)
        # Steps that are exact in floating point, however far x is from zero.
        self._step = (x + np.maximum(_STEP * response.scale, 1e-9 * np.abs(x))) - x
        steps = x[:, :, None] + self._step[:, :, None] * np.array([1.0, -1.0])
        self._up, self._down = self._changes(steps).transpose(2, 0, 3, 1)
        # At the edge of a function's domain, as for √μ at 0, the other side alone gives the slope.
        self._up = np.where(np.isfinite(self._up), self._up, -self._down)
        self._down = np.where(np.isfinite(self._down), self._down, -self._up)

    @cached_property
    def jacobian(self) -> Jacobian:
        slopes = (self._up - self._down) / (2.0 * self._step[:, None])
        return Jacobian(self._response.layout, slopes, np.zeros((len(self._x), 0)))

    def _changes(self, values: Array) -> Array:
        """As each parameter alone takes its ``values``: (rows, parameters, trials, bins)."""
        changes = np.empty((*values.shape, self.expected.shape[1]))
        for index in range(values.shape[1]):
            points = np.repeat(self._x, values.shape[2], axis=0)
            points[:, index] = values[:, index].ravel()
            expected = self._response.expected(points).reshape(changes[:, index].shape)
            changes[:, index] = expected - self.expected[:, None]
        return changes

    def add_curvature(self, slopes: Array, hessian: Symmetric) -> None:
        if not self._response.has_curvature:
            return
        step = self._step
        bend = np.einsum("rb,rbp->rp", slopes, self._up + self._down)
        diagonal(hessian.shared)[...] += bend / step**2
        for first, second in combinations(range(step.shape[1]), 2):
            pair = [first, second]
            point = self._x.copy()
            point[:, pair] += step[:, pair]
            mixed = (
                self._response.expected(point) - self.expected - self._up[:, :, pair].sum(axis=2)
            )
            mixed = np.nan_to_num(mixed, posinf=0.0, neginf=0.0)
            value = (slopes * mixed).sum(axis=1) / step[:, pair].prod(axis=1)
            hessian.shared[:, pair, pair[::-1]] += value[:, None]
