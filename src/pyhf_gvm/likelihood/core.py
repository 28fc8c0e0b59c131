"""The likelihood that fits, corrections and toys are written against."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyhf_gvm.likelihood.bin_covariance import BinCovariance
from pyhf_gvm.likelihood.constraints import Constraints, Dataset
from pyhf_gvm.likelihood.factorisation import SharedAlgebra
from pyhf_gvm.likelihood.matrices import Covariance, Symmetric
from pyhf_gvm.likelihood.noise import Noise
from pyhf_gvm.likelihood.response import Response
from pyhf_gvm.numerics.arrays import Array

_MANY_PARAMETERS = 50  # from which the space of the bins is worth trying
_RESOLVED_SHARE = 1e-11


class Derivatives(NamedTuple):
    """Of the deviance. ``stiffness`` is a positive diagonal that sets each parameter's scale."""

    gradient: Array
    hessian: Symmetric
    stiffness: Array


@dataclass(frozen=True)
class Likelihood:
    """A response, a noise law and constraints. Values are deviances: zero when saturated."""

    response: Response
    noise: Noise
    constraints: Constraints
    is_for_local_fits: bool = False  # whether rough fits may follow the ``guide``
    shared: SharedAlgebra = field(default_factory=SharedAlgebra)  # among the fits of a large model

    def __reduce__(self) -> tuple[Any, ...]:
        own = self.response, self.noise, self.constraints, self.is_for_local_fits, self.shared
        return type(self), own

    def for_one_problem(self) -> Likelihood:
        """One that has seen no fit yet, so that no result depends on what was asked before."""
        return replace(self, shared=SharedAlgebra()) if self.response.is_large else self

    @cached_property
    def kernel(self) -> Any:
        """The same likelihood in the compiled kernel, or None if that is absent or cannot do it."""
        return self.response.compiled_with(self.constraints)

    @cached_property
    def guide(self) -> Any:
        """The kernel of a simplified model, or None."""
        return (
            self.response.compiled_with(self.constraints, True) if self.is_for_local_fits else None
        )

    @property
    def has_multipliers(self) -> bool:
        return bool(self.response.multipliers(self.constraints).parameters.size)

    @cached_property
    def _dependences(self) -> dict[bytes, Array]:
        return {}

    def dependence(self, x: Array, floating: Array) -> Array:
        """The ``Dependence`` of the expected values on each parameter. A fixed one is linear."""
        if (key := floating.tobytes()) not in self._dependences:
            free = floating.copy()
            free[self.constraints.index] = False
            # The search over sources already scans those with an interpolation.
            constrained = floating & ~free & ~self.response.interpolated
            self._dependences[key] = self.response.dependence(x, free, constrained)
        return self._dependences[key]

    def on_numpy(self) -> Likelihood:
        return replace(self, response=self.response.on_numpy()) if self.kernel else self

    @cached_property
    def on_the_kernel(self) -> Likelihood:
        return replace(self, response=self.response.on_the_kernel())

    @cached_property
    def for_far_starts(self) -> Likelihood:
        """One with nearly the same minima, which fits from far away reach at less cost."""
        response, noise = self.response.for_far_starts(), self.noise.for_far_starts()
        is_the_same = response is self.response and noise is self.noise
        return self if is_the_same else replace(self, response=response, noise=noise)

    def deviance(self, x: Array, data: Dataset) -> Array:
        if self.kernel:
            return self.kernel.deviance(x, data)
        main = self.noise.deviance(self.response.expected(x), data.observed)
        return main.sum(axis=1) + self.constraints.terms(x, data).sum(axis=1)

    def neutral(self, like: Array, data: Dataset) -> Array:
        """Points of that shape with no pulls, and with every free parameter at 1."""
        x = np.ones_like(like)
        x[:, self.constraints.index] = data.aux
        return x

    def saturated(self, data: Dataset) -> float:
        """What turns the deviance of the first row into -2 ``logpdf``."""
        return self.noise.saturated(data.observed[0]) + self.constraints.saturated(data)

    def gradient(self, x: Array, data: Dataset) -> Array:
        return self.deviance_and_gradient(x, data)[1]

    def deviance_and_gradient(
        self, x: Array, data: Dataset, roughly: bool = False
    ) -> tuple[Array, Array]:
        """With ``roughly`` the gradient may have single precision. The deviance never does."""
        if self.kernel:
            return self.kernel.deviance_and_gradient(x, data)
        point, constraints = self.response.expand(x), self.constraints
        main = self.noise.deviance(point.expected, data.observed).sum(axis=1)
        gradient = point.pull_back(self.noise.slopes(point.expected, data.observed)[0], roughly)
        gradient[:, constraints.index] += constraints.slopes(x, data)[0]
        return main + constraints.terms(x, data).sum(axis=1), gradient

    def derivatives(self, x: Array, data: Dataset) -> Derivatives:
        point = self.response.expand(x)
        first, second = self.noise.slopes(point.expected, data.observed)
        gradient = point.jacobian.pull_back(first)
        hessian = point.jacobian.gram(second)
        # A free parameter's scale is its size or its resolution, whichever is larger.
        measured = hessian.diagonal()
        stiffness = 1.0 / (x**2 + 1.0 / np.where(measured > 1e-70, measured, 1.0))
        point.add_curvature(first, hessian)
        stiffness[:, self.constraints.index] = self.constraints.add_derivatives(
            x, data, gradient, hessian
        )
        return Derivatives(gradient, hessian, stiffness)

    def information(self, x: Array, variances: Array) -> Symmetric:
        """The expected information, with Gaussian constraints of the given σ² per source."""
        point = self.response.expand(x)
        noise = self.noise.variance(point.expected)
        if not self.noise.counts_events:
            # Beside a variance that a huge pull has inflated, rounding would lose a tiny error.
            shifts = point.jacobian.columns(self.constraints.index)
            inflated = shifts**2 @ variances[:, self.constraints.source, None]
            noise = np.maximum(noise, _RESOLVED_SHARE * inflated[..., 0])
        matrix = point.jacobian.gram(1.0 / noise)
        self.constraints.add_information(x, variances, matrix)
        return matrix

    def covariance(self, x: Array, variances: Array, floating: Array) -> Covariance | BinCovariance:
        """The inverse of the information at one point, over the ``floating`` parameters."""
        if self.response.is_large:
            return self.shared.covariance(self._covariance, x, variances, floating)
        return self._covariance(x, variances, floating)

    def _covariance(
        self, x: Array, variances: Array, floating: Array
    ) -> Covariance | BinCovariance:
        constraints, found = self.constraints, None
        if x.size >= _MANY_PARAMETERS and not constraints.groups:
            point, prior = self.response.expand(x), np.zeros(x.size)
            if 2 * point.expected.size < x.size:
                prior[constraints.index] = constraints.nominal_variances(x)[0] * variances
                jacobian, noise = (
                    point.jacobian.columns(np.arange(x.size))[0],
                    self.noise.variance(point.expected[0]),
                )
                free = np.flatnonzero(floating & (prior == 0.0))
                found = BinCovariance.of(jacobian, noise, prior * floating, free)
        return found or Covariance(self.information(x, variances[None]), floating)

    @property
    def has_floors(self) -> bool:
        return self.response.has_floors

    def softened(self, level: Array, x: Array, data: Dataset) -> tuple[Likelihood, Dataset]:
        """A nearby problem without hard edges, which tends to this one with ``level``."""
        noise, observed = self.noise.softened(level, self.response.expected(x), data.observed)
        response = self.response.softened(float(level.max()))
        same = noise is self.noise and response is self.response
        softer = self if same else Likelihood(response, noise, self.constraints)
        return softer, data._replace(observed=observed)
