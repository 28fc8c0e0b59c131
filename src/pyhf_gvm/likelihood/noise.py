"""How independent observations scatter around their expected values."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
from scipy.special import gammaln, xlogy

from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.quantiles import PoissonQuantiles


class Noise(Protocol):
    """The law of the main observations. Arrays have the observations on their last axis."""

    counts_events: ClassVar[bool]  # whether they are whole numbers, with means that are positive

    def deviance(self, expected: Array, observed: Array) -> Array:
        """-2 ln L over the saturated model, per observation; infinite where impossible."""

    def slopes(self, expected: Array, observed: Array) -> tuple[Array, Array]:
        """The first and second derivative of the deviance with respect to ``expected``."""

    def variance(self, expected: Array) -> Array:
        """The variance of each observation."""

    def informative(self, expected: Array) -> Array:
        """Which observations can fluctuate at all."""

    def canonical(self, expected: Array) -> Array:
        """The natural parameter of the exponential family. Its slope is 1 / variance."""

    def sample(self, expected: Array, rng: np.random.Generator) -> Array:
        """One draw for each entry."""

    def quantiles(self, expected: Array) -> Callable[[Array], Array]:
        """The rising function that turns rows of standard normal numbers into draws."""

    def saturated(self, observed: Array) -> float:
        """-2 ln L of the saturated model."""

    def resolution(self, observed: Array) -> Array:
        """Per row, the change of deviance below which a quadratic model can be trusted."""

    def softened(self, level: Array, expected: Array, observed: Array) -> tuple[Noise, Array]:
        """A law and data whose hard edges are rounded off over a deviance of about ``level``."""

    def for_far_starts(self) -> Noise:
        """A law with nearly the same minima, which fits from far away reach in fewer steps."""


# Asimov data and some published files have counts below this. They enter the value, but as
# barriers before ν = 0 they are too thin for Newton's method, and they do not forbid ν = 0.
NO_EVENTS = 2e-8


def poisson_deviance(expected: Array, observed: Array) -> Array:
    """2 (ν − n + n ln(n/ν)), free of cancellation at large counts."""
    seen = observed > NO_EVENTS
    excess = (expected - observed) / np.where(seen, observed, 1.0)
    value = 2.0 * np.where(seen, observed * (excess - np.log1p(excess)), expected)
    faint = (observed > 0.0) & ~seen
    if faint.any():
        exact = expected - observed + xlogy(observed, observed / np.maximum(expected, 1e-300))
        value = np.where(faint & (expected > 0.0), 2.0 * np.maximum(exact, 0.0), value)
    # Negative yields and overflows are both steps to reject, and NaN compares false.
    return np.where(value >= 0.0, value, np.inf)


@dataclass(frozen=True)
class PoissonNoise:
    """Event counts."""

    counts_events: ClassVar[bool] = True

    def deviance(self, expected: Array, observed: Array) -> Array:
        return poisson_deviance(expected, observed)

    def slopes(self, expected: Array, observed: Array) -> tuple[Array, Array]:
        inverse = 1.0 / np.where(observed > NO_EVENTS, expected, np.inf)
        ratio = observed * inverse
        return 2.0 - 2.0 * ratio, 2.0 * ratio * inverse

    def variance(self, expected: Array) -> Array:
        return np.maximum(expected, NO_EVENTS)

    def informative(self, expected: Array) -> Array:
        return expected > 1e-30

    def canonical(self, expected: Array) -> Array:
        return np.log(self.variance(expected))

    def sample(self, expected: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(np.maximum(expected, 0.0)).astype(float)

    def quantiles(self, expected: Array) -> Callable[[Array], Array]:
        return PoissonQuantiles(expected)

    def saturated(self, observed: Array) -> float:
        return float(-2.0 * np.sum(xlogy(observed, observed) - observed - gammaln(observed + 1.0)))

    def resolution(self, observed: Array) -> Array:
        # n ln ν is far from quadratic once it has changed by about n.
        return 0.01 * np.where(observed > NO_EVENTS, observed, np.inf).min(axis=-1)

    def softened(self, level: Array, expected: Array, observed: Array) -> tuple[Noise, Array]:
        # A fraction of an event in an empty bin is a logarithmic barrier before ν = 0.
        return self, np.where(expected > 0.0, np.maximum(observed, level), observed)

    def for_far_starts(self) -> Noise:
        return self
