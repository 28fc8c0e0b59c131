"""The likelihood that fits, corrections and toys are written against."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from pyhf_gvm.likelihood.bin_covariance import BinCovariance
from pyhf_gvm.likelihood.binned import BinnedYields
from pyhf_gvm.likelihood.constraints import Constraints, Dataset
from pyhf_gvm.likelihood.finite_differences import NumericResponse
from pyhf_gvm.likelihood.gaussian import NormalNoise
from pyhf_gvm.likelihood.kernel import compiled_likelihood
from pyhf_gvm.likelihood.matrices import Covariance, Jacobian, Layout, Symmetric
from pyhf_gvm.likelihood.noise import Noise, PoissonNoise
from pyhf_gvm.numerics.arrays import Array

_MANY_PARAMETERS = 50  # from which the space of the bins is worth trying
_RESOLVED_SHARE = 1e-11
# Measurements without a known error leave a valley so narrow that steps crawl round its bends. This
# share of their uncertain variance widens it, and changes the deviance by about as much.
_SHARE_OF_A_WIDE_VALLEY = 0.01


class Expansion(Protocol):
    """A response and its derivatives at a batch of points."""

    expected: Array
    jacobian: Jacobian

    def add_curvature(self, slopes: Array, hessian: Symmetric) -> None:
        """Add Σ slopes × ∂²(expected) in place."""


class Response(Protocol):
    """The expected value of every observation, as a function of (rows, parameters)."""

    @property
    def layout(self) -> Layout: ...

    @property
    def interpolated(self) -> Array:
        """Per parameter: whether its effect can bend enough to make a second minimum."""

    @property
    def kinks(self) -> Array:
        """Where the interpolations are not smooth: the last value before, and the first after."""

    @property
    def work(self) -> int:
        """Roughly how many numbers one row's derivatives occupy.

        It also sets the size of a chunk of toys, and so which toys a seed gives.
        """

    def dependence(self, x: Array, free: Array, constrained: Array) -> Array:
        """The ``Dependence`` on each parameter, while the marked ones float around one point."""

    def expected(self, x: Array) -> Array: ...

    def expand(self, x: Array) -> Expansion: ...

    def negative_samples(self, x: Array) -> list[str]:
        """The samples that systematics drive well below zero, at one point."""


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
    is_hurried: bool = False  # whether rough fits may follow the ``guide``

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.response, self.noise, self.constraints, self.is_hurried)

    @cached_property
    def kernel(self) -> Any:
        """The same likelihood in the compiled kernel, or None if that is absent or cannot do it."""
        response = self.response
        if not (isinstance(response, BinnedYields) and response.compiled):
            return None
        return compiled_likelihood(response.compiled, self.constraints, response.derived)

    @cached_property
    def guide(self) -> Any:
        """The kernel of a simplified model, or None."""
        response = self.response
        if not (self.is_hurried and isinstance(response, BinnedYields) and response.simplified):
            return None
        return compiled_likelihood(response.simplified, self.constraints, response.derived)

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
        if isinstance(self.response, BinnedYields) and self.kernel:
            return replace(self, response=self.response.on_numpy)
        return self

    @cached_property
    def for_far_starts(self) -> Likelihood:
        """One with nearly the same minima, which fits from far away reach at less cost."""
        response, noise = self.response, self.noise
        if isinstance(response, NumericResponse):
            response = NumericResponse(
                response.function, response.scale, response.interpolated, False
            )
        if isinstance(noise, NormalNoise):
            noise = replace(noise, share=max(noise.share, _SHARE_OF_A_WIDE_VALLEY))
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
        if self.kernel:
            return self.kernel.gradient(x, data)
        point = self.response.expand(x)
        gradient = point.jacobian.pull_back(self.noise.slopes(point.expected, data.observed)[0])
        gradient[:, self.constraints.index] += self.constraints.slopes(x, data)[0]
        return gradient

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
        if not isinstance(self.noise, PoissonNoise):
            # Beside a variance that a huge pull has inflated, rounding would lose a tiny error.
            shifts = point.jacobian.columns(self.constraints.index)
            inflated = shifts**2 @ variances[:, self.constraints.source, None]
            noise = np.maximum(noise, _RESOLVED_SHARE * inflated[..., 0])
        matrix = point.jacobian.gram(1.0 / noise)
        self.constraints.add_information(x, variances, matrix)
        return matrix

    def covariance(self, x: Array, variances: Array, floating: Array) -> Covariance | BinCovariance:
        """The inverse of the information at one point, over the ``floating`` parameters."""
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
        return isinstance(self.response, BinnedYields) and self.response.cells.has_floors

    def softened(self, level: Array, x: Array, data: Dataset) -> tuple[Likelihood, Dataset]:
        """A nearby problem without hard edges, which tends to this one with ``level``."""
        noise, observed = self.noise.softened(level, self.response.expected(x), data.observed)
        response = self.response
        if isinstance(response, BinnedYields):
            response = response.softened(float(level.max()))
        same = noise is self.noise and response is self.response
        softer = self if same else Likelihood(response, noise, self.constraints)
        return softer, data._replace(observed=observed)
