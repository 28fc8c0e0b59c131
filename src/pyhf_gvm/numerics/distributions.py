"""Tail probabilities and significances, with their Monte Carlo errors.

Where it matters they are kept as logarithms, so that their ratios survive underflow.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from pyhf_gvm.numerics.arrays import Array

# The five expected bands in pyhf's order, as quantiles of the standard normal and as its tails.
BAND_SIGMAS = np.array([2.0, 1.0, 0.0, -1.0, -2.0])
BAND_TAILS = special.ndtr(-BAND_SIGMAS)
# With the observed value before them they make six, which go by these numbers.
NAMES_OF_THE_SIX = "observed", "-2 sigma", "-1 sigma", "median", "+1 sigma", "+2 sigma"
MEDIAN = 3

# From here on the normal approximation to the noncentral t is the more accurate.
_MANY_DEGREES = 1e5

ONE_SIGMA = 0.6827


class Estimate(NamedTuple):
    """A number and its Monte Carlo error, which is None if it has none or is only a bound."""

    value: float
    error: float | None = None


def propagated(compute: Callable[[float], Sequence[float]], factor: Estimate) -> list[Estimate]:
    """The values for a factor, with the Monte Carlo errors that it passes on to them."""
    values = list(map(float, compute(factor.value)))
    if factor.error is None:
        return list(map(Estimate, values))
    changes = np.abs(np.subtract(compute(factor.value + factor.error), values))
    return list(map(Estimate, values, changes.tolist()))


class PValue(NamedTuple):
    """The outcome of a test, with the Bartlett factor if one was applied."""

    probability: Estimate
    significance: Estimate
    factor: Estimate | None = None

    @classmethod
    def of_chi2(cls, statistic: float, ndof: int, sides: int, factor: Estimate | None) -> PValue:
        """With one side, the statistic has one degree of freedom and is zero for a deficit."""

        def compute(divisor: float) -> tuple[float, float]:
            if sides == 1:
                return special.ndtr(-(root := np.sqrt(statistic / divisor))), root
            log_p = log_chi2_tail(statistic / divisor, ndof)
            return np.exp(log_p), two_sided_sigmas(log_p)

        probability, significance = propagated(compute, factor or Estimate(1.0))
        return cls(probability, significance, factor)

    @classmethod
    def of_a_tail(cls, tail: Estimate, sides: int) -> PValue:
        return cls(tail, sigmas_of(tail, sides))


def slope_of_a_tail(probability: float, sides: int = 1) -> float:
    """By how much a tail probability changes for each σ. Past one half no σ is quoted."""
    sigmas = max(-float(special.ndtri(probability / sides)), 0.0)
    return float(sides * np.exp(-0.5 * sigmas**2) / np.sqrt(2.0 * np.pi))


def hazard(probability: float) -> float:
    """By how much the logarithm of a one-sided tail probability changes for each σ."""
    sigmas = float(special.ndtri(probability))
    return float(np.exp(-0.5 * sigmas**2) / np.sqrt(2.0 * np.pi) / probability)


def error_in_sigmas(tail: Estimate, sides: int = 1) -> float:
    return np.inf if tail.error is None else tail.error / slope_of_a_tail(tail.value, sides)


def bounded_mean(distance: float) -> float:
    """The mean of the Gaussian statistic from one side, on which a bound is that many σ away."""
    distance = min(distance, 40.0)
    density = np.exp(-0.5 * distance**2) / np.sqrt(2.0 * np.pi)
    return float(0.5 - (1.0 + distance**2) * special.ndtr(-distance) + distance * density)


def log_normal_tail(z: Any) -> Any:
    return special.log_ndtr(-z)


def two_sided_sigmas(log_p: float) -> float:
    """The Z at which both tails of a Gaussian together hold the probability."""
    return abs(float(special.ndtri_exp(log_p - np.log(2.0))))


def sigmas_of(tail: Estimate, sides: int) -> Estimate:
    """A p-value from toys as a significance, which is never negative."""
    z = max(-float(special.ndtri(tail.value / sides)), 0.0) + 0.0
    return Estimate(z, None if tail.error is None else error_in_sigmas(tail, sides))


def chi2_quantile(cl: float, ndof: int = 1) -> float:
    return float(special.chdtri(ndof, 1.0 - cl))


def log_chi2_tail(q: float, ndof: int) -> float:
    tail = special.chdtrc(ndof, q)
    if tail > 1e-290:
        return float(np.log(tail))
    # Far out, the density falls at a nearly constant logarithmic rate.
    return float(stats.chi2.logpdf(q, ndof) - np.log(0.5 - (0.5 * ndof - 1.0) / q))


class NoncentralT:
    """(Normal + ``shift``) / s, where s² is an estimate of 1 with the error on the error ε."""

    def __init__(self, shift: float, epsilon: float) -> None:
        self._shift, self._spread = shift, epsilon**2
        self._normal = 2.0 * self._spread * _MANY_DEGREES < 1.0
        self._freedom = np.inf if self._normal else 0.5 / self._spread
        # With a huge shift only the denominator fluctuates, and the exact series is slow.
        self._scale_only = shift * epsilon > 100.0

    def log_tail(self, t: Array) -> Array:
        # Abramowitz and Stegun 26.7.10.
        z = (t * (1.0 - 0.5 * self._spread) - self._shift) / np.sqrt(1.0 + self._spread * t**2)
        if self._normal:
            return log_normal_tail(z)
        if self._scale_only:
            square = (self._shift / np.maximum(t, 1e-100)) ** 2
            tail = special.chdtr(self._freedom, self._freedom * square)
        else:
            tail = stats.nct.sf(t, self._freedom, self._shift)
        return np.where(tail > 1e-280, np.log(tail), log_normal_tail(z))

    def quantile(self, sigmas: Array) -> Array:
        """The values with the same tail probabilities as ``sigmas`` of a standard normal."""
        if self._normal:
            mean = 1.0 - 0.5 * self._spread
            lead = mean**2 - self._spread * sigmas**2
            return (
                self._shift * mean + sigmas * np.sqrt(lead + self._spread * self._shift**2)
            ) / lead
        if self._scale_only:
            return self._shift / np.sqrt(
                special.chdtri(self._freedom, special.ndtr(sigmas)) / self._freedom
            )
        return stats.nct.ppf(special.ndtr(sigmas), self._freedom, self._shift)
