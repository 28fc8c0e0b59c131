"""Gaussian measurements whose systematic sources shift them linearly.

Canonero and Cowan, EPJC 85 (2025) 156, Eq. 16. The measurements are rotated to the eigenvectors
of their known covariance, and each source to those of its correlation matrix, after which all
observations and all auxiliary data are independent.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from pyhf_gvm.likelihood.excursions import LinearExcursions
from pyhf_gvm.likelihood.finite_differences import NumericResponse
from pyhf_gvm.likelihood.matrices import Jacobian, Layout, Symmetric
from pyhf_gvm.likelihood.response import Expansion, Response
from pyhf_gvm.numerics.arrays import Array

# A direction with no known variance gets this share of its uncertain one, and results change by
# about as much. It turns an exact condition into one that least squares can hold.
LEAST_SHARE = 1e-7
# Measurements without a known error leave a valley so narrow that steps crawl round its bends. This
# share of their uncertain variance widens it, and changes the deviance by about as much.
_SHARE_OF_A_WIDE_VALLEY = 0.01


@dataclass(frozen=True)
class NormalNoise:
    """``known`` variances, and the ``uncertain`` ones that sources add, which set their floor."""

    known: Array
    uncertain: Array
    log_determinant: float  # of the rotation and scaling that made the observations independent
    share: float = LEAST_SHARE
    counts_events: ClassVar[bool] = False

    def variance(self, expected: Array) -> Array:
        return np.maximum(self.known, self.share * self.uncertain) + np.zeros(expected.shape)

    def deviance(self, expected: Array, observed: Array) -> Array:
        value = (expected - observed) ** 2 / self.variance(expected)
        return np.where(value >= 0.0, value, np.inf)

    def slopes(self, expected: Array, observed: Array) -> tuple[Array, Array]:
        weight = 2.0 / self.variance(expected)
        return weight * (expected - observed), weight

    def informative(self, expected: Array) -> Array:
        return np.ones(expected.shape, bool)

    def canonical(self, expected: Array) -> Array:
        return expected / self.variance(expected)

    def sample(self, expected: Array, rng: np.random.Generator) -> Array:
        return expected + rng.standard_normal(expected.shape) * np.sqrt(self.variance(expected))

    def quantiles(self, expected: Array) -> Callable[[Array], Array]:
        return lambda normals: expected + normals * np.sqrt(self.variance(expected))

    def saturated(self, observed: Array) -> float:
        return float(np.log(2.0 * np.pi * self.variance(observed)).sum()) + self.log_determinant

    def resolution(self, observed: Array) -> Array:
        return np.full(len(observed), np.inf)

    def softened(self, level: Array, expected: Array, observed: Array) -> tuple[NormalNoise, Array]:
        return replace(self, share=min(float(level.max()), 1.0)), observed

    def for_far_starts(self) -> NormalNoise:
        return replace(self, share=max(self.share, _SHARE_OF_A_WIDE_VALLEY))


@dataclass(frozen=True)
class Polynomial:
    """Σ cₖ xᵏ less ``centre``, which is taken off the constant first so as to lose no digits.

    There are several ``constants`` where groups of measurements have one each.
    """

    design: Array
    centre: float
    constants: int = 1

    def __call__(self, coefficients: Array) -> Array:
        centred = coefficients - self.centre * (np.arange(coefficients.shape[-1]) < self.constants)
        return centred @ self.design.T


@dataclass(frozen=True)
class Curve:
    """A user's function of (x, *parameters), less ``centre``."""

    function: Callable[..., Array]
    x: Array
    centre: float

    def __call__(self, parameters: Array) -> Array:
        values = np.asarray(self.function(self.x, *parameters), float)
        return np.broadcast_to(values, self.x.shape) - self.centre


@dataclass(frozen=True)
class _Rotated:
    mean: Curve
    rotation: Array

    def __call__(self, parameters: Array) -> Array:
        try:
            return self.rotation @ self.mean(parameters)
        except (ValueError, ArithmeticError):  # outside its domain, as for math.sqrt below zero
            return np.full(len(self.rotation), np.nan)


class ShiftedMean(Response):
    """rotation × (mean(first parameters) + shifts × the others). ``scale`` is of the first."""

    def __init__(
        self, mean: Polynomial | Curve, scale: Array, shifts: Array, rotation: Array
    ) -> None:
        self.count, self.shifts = len(scale), rotation @ shifts
        total = self.count + shifts.shape[1]
        self.layout, self.work = Layout.all_shared(total), total * (total + 12 * len(rotation))
        self.interpolated, self.kinks = np.zeros(total, bool), np.zeros((0, 2))
        self.mean: Polynomial | NumericResponse
        if isinstance(mean, Polynomial):
            self.mean = replace(mean, design=rotation @ mean.design)
        else:
            self.mean = NumericResponse(
                _Rotated(mean, rotation), scale, self.interpolated[: self.count]
            )

    def expected(self, x: Array) -> Array:
        own = x[:, : self.count]
        mean = self.mean(own) if isinstance(self.mean, Polynomial) else self.mean.expected(own)
        return mean + x[:, self.count :] @ self.shifts.T

    def dependence(self, x: Array, free: Array, constrained: Array) -> Array:
        found, own = np.zeros(len(free), int), slice(self.count)
        if isinstance(self.mean, NumericResponse):
            found[own] = self.mean.dependence(x[:, own], free[own], constrained[own])
        return found

    def expand(self, x: Array) -> _ShiftedExpansion:
        return _ShiftedExpansion(self, x)

    def excursions(self, x: Array, parameters: Array, values: Array) -> LinearExcursions:
        """Only sources are moved."""
        slopes = self.shifts[:, parameters - self.count]
        return LinearExcursions(self.expected(x), slopes, values - x[:, parameters, None])


class _ShiftedExpansion(Expansion):
    def __init__(self, response: ShiftedMean, x: Array) -> None:
        self._layout, self._count, self.expected = (
            response.layout,
            response.count,
            response.expected(x),
        )
        self._columns = columns = np.empty((*self.expected.shape, x.shape[1]))
        columns[:, :, self._count :] = response.shifts
        self._curve = None
        if isinstance(response.mean, Polynomial):
            columns[:, :, : self._count] = response.mean.design
        else:
            self._curve = response.mean.expand(x[:, : self._count])
            columns[:, :, : self._count] = self._curve.jacobian.shared

    @cached_property
    def jacobian(self) -> Jacobian:
        return Jacobian(self._layout, self._columns, np.zeros((len(self._columns), 0)))

    def add_curvature(self, slopes: Array, hessian: Symmetric) -> None:
        if self._curve is not None:
            corner = hessian.shared[:, : self._count, : self._count]
            self._curve.add_curvature(slopes, replace(hessian, shared=corner))
