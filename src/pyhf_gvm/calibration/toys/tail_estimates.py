"""Tail probabilities and quantiles from toys, with their Monte Carlo errors."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pyhf_gvm.errors import InputError
from pyhf_gvm.numerics.arrays import Array

# Counts are discrete, so a toy can equal the data; fits agree to well within this.
TIE = 1e-6


class Estimate(NamedTuple):
    """A number and its Monte Carlo error, which is None if it has none or is only a bound."""

    value: float
    error: float | None = None


def count_beyond(ordered: Array, statistic: Any) -> Any:
    """How many of the sorted toys are at least as extreme."""
    return len(ordered) - np.searchsorted(ordered, statistic - TIE)


def upper_bound(total: int) -> float:
    """The 95% upper limit on a probability that none of ``total`` toys has realised."""
    return float(-np.expm1(np.log(0.05) / total))


def binomial(count: int, total: int) -> Estimate:
    share = count / total
    # Half a toy either way keeps the error from vanishing at 0 and 1.
    padded = (count + 0.5) / (total + 1.0)
    return Estimate(share, float(np.sqrt(padded * (1.0 - padded) / total)))


def tail(toys: Array, statistic: float) -> Estimate:
    """The p-value; with no toy beyond the statistic, an upper bound without an error."""
    count = int(count_beyond(np.sort(toys), statistic))
    return binomial(count, len(toys)) if count else Estimate(upper_bound(len(toys)))


def mean(toys: Array, expected: float) -> Estimate:
    """The mean as a multiple of its ``expected`` value."""
    if not toys.sum() > 0.0 or len(toys) < 2:
        raise InputError(
            "The statistic is zero in every toy, so it has no Bartlett factor. Use the default "
            "correction."
        )
    return Estimate(
        float(toys.mean() / expected), float(toys.std(ddof=1) / np.sqrt(len(toys)) / expected)
    )


def critical_value(toys: Array, cl: float) -> Estimate:
    """The largest statistic whose p-value exceeds 1 − ``cl``."""
    spread = np.sqrt(cl * (1.0 - cl) / len(toys))
    levels = np.clip([cl - spread, cl, cl + spread], 0.0, 1.0)
    low, middle, high = np.quantile(toys, levels, method="inverted_cdf")
    return Estimate(float(middle) + TIE, float(high - low) / 2.0)


def median(toys: Array) -> Estimate:
    """The median of a statistic whose root is about a number of σ, and its error in σ."""
    spread = 0.5 / np.sqrt(len(toys))
    low, middle, high = np.quantile(toys, 0.5 + spread * np.arange(-1, 2), method="inverted_cdf")
    if not high > low + TIE:
        return Estimate(float(middle), 0.0)
    half_the_range = min(0.5 * (np.sqrt(high) - np.sqrt(low)), 1.0)
    return Estimate(float(middle), float(max(half_the_range, spread / _density(0.5, 1))))


def _density(probability: float, sides: int) -> float:
    """By how much a tail probability changes for each σ. Past one half no σ is quoted."""
    sigmas = max(-float(special.ndtri(probability / sides)), 0.0)
    return float(sides * np.exp(-0.5 * sigmas**2) / np.sqrt(2.0 * np.pi))


def hazard(probability: float) -> float:
    """By how much the logarithm of a one-sided tail probability changes for each σ."""
    sigmas = float(special.ndtri(probability))
    return float(np.exp(-0.5 * sigmas**2) / np.sqrt(2.0 * np.pi) / probability)


def error_in_sigmas(tail: Estimate, sides: int = 1) -> float:
    return np.inf if tail.error is None else tail.error / _density(tail.value, sides)


def toys_for(probability: float, precision: float, sides: int = 1) -> float:
    """How many plain toys find a tail probability to that precision, in σ."""
    return probability * (1.0 - probability) / (precision * _density(probability, sides)) ** 2
