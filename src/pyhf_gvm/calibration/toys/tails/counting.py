"""Tail probabilities and quantiles from plain toys, with their Monte Carlo errors."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyhf_gvm.calibration.toys.tuning import LOCAL_TIE, TIE
from pyhf_gvm.errors import InputError
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.distributions import Estimate, slope_of_a_tail


def least_tied(threshold: Array | float) -> Array:
    """The least statistic from local fits that counts as reaching the threshold."""
    return threshold - TIE - LOCAL_TIE * np.minimum(threshold, 1.0)


def count_beyond(ordered: Array, statistic: Any) -> Any:
    """How many of the sorted toys are at least as extreme as the statistic."""
    return len(ordered) - np.searchsorted(ordered, statistic - TIE)


def upper_bound(total: int) -> float:
    """The 95% upper limit on a probability that none of ``total`` toys has realised."""
    return float(-np.expm1(np.log(0.05) / total))


def binomial(count: int, total: int) -> Estimate:
    # Half a toy either way keeps the error from vanishing at 0 and 1.
    padded = (count + 0.5) / (total + 1.0)
    return Estimate(count / total, float(np.sqrt(padded * (1.0 - padded) / total)))


def tail(toys: Array, statistic: float) -> Estimate:
    """The p-value. If no toy reaches the statistic, it is an upper bound without an error."""
    count = int(count_beyond(np.sort(toys), statistic))
    return binomial(count, len(toys)) if count else Estimate(upper_bound(len(toys)))


def toys_for(probability: float, precision: float, sides: int = 1) -> float:
    """How many plain toys find a tail probability to that precision, in σ."""
    error = precision * slope_of_a_tail(probability, sides)
    return probability * (1.0 - probability) / error**2


def mean(toys: Array, expected: float) -> Estimate:
    """The mean of the statistic, as a multiple of its ``expected`` value."""
    if not toys.sum() > 0.0 or len(toys) < 2:
        raise InputError(
            "The statistic is zero in every toy, so it has no Bartlett factor. Use the default "
            "correction."
        )
    error = toys.std(ddof=1) / np.sqrt(len(toys))
    return Estimate(float(toys.mean() / expected), float(error / expected))


def _with_binomial_errors(toys: Array, share: float) -> Array:
    """The quantile, between those whose shares are one binomial error lower and higher."""
    shares = share + np.sqrt(share * (1.0 - share) / len(toys)) * np.arange(-1, 2)
    return np.quantile(toys, np.clip(shares, 0.0, 1.0), method="inverted_cdf")


def critical_value(toys: Array, cl: float) -> Estimate:
    """The largest statistic whose p-value exceeds 1 − ``cl``."""
    low, middle, high = _with_binomial_errors(toys, cl)
    return Estimate(float(middle) + TIE, float(high - low) / 2.0)


def error_of_the_median(toys: Array) -> float:
    """In σ, for a statistic whose root is about a number of σ. It is 0 within a tie."""
    low, _, high = _with_binomial_errors(toys, 0.5)
    if not high > low + TIE:
        return 0.0
    half_the_range = min(0.5 * (np.sqrt(high) - np.sqrt(low)), 1.0)
    return float(max(half_the_range, 0.5 / np.sqrt(len(toys)) / slope_of_a_tail(0.5)))
