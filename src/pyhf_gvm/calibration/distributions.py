"""Tail probabilities, as logarithms so that their ratios survive underflow."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special, stats

from pyhf_gvm.calibration.toys.tail_estimates import Estimate, error_in_sigmas
from pyhf_gvm.numerics.arrays import Array

# The five expected bands in pyhf's order, as quantiles of the standard normal.
BAND_SIGMAS = np.array([2.0, 1.0, 0.0, -1.0, -2.0])

# From here on the normal approximation to the noncentral t is the more accurate.
_MANY_DEGREES = 1e5

ONE_SIGMA = 0.6827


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
