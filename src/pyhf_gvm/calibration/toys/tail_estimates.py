"""Tail probabilities and quantiles from toys, with their Monte Carlo errors."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pyhf_gvm.errors import InputError
from pyhf_gvm.numerics.arrays import Array

# Counts are discrete, so a toy can equal the data; fits agree to well within this.
_TIE = 1e-6


class Estimate(NamedTuple):
    """A number and its Monte Carlo error, which is None if it has none or is only a bound."""

    value: float
    error: float | None = None


def count_beyond(ordered: Array, statistic: Any) -> Any:
    """How many of the sorted toys are at least as extreme."""
    return len(ordered) - np.searchsorted(ordered, statistic - _TIE)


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
            "The statistic is zero in every toy, so it has no Bartlett factor. Use --calctype "
            "toybased."
        )
    return Estimate(
        float(toys.mean() / expected), float(toys.std(ddof=1) / np.sqrt(len(toys)) / expected)
    )


def require_toys(ntoys: int, probability: float, purpose: str) -> None:
    """Refuse to look for a quantile with fewer than five toys beyond it."""
    if ntoys * probability < 5.0:
        raise InputError(f"{purpose} needs --ntoys {int(np.ceil(5.0 / probability))} or more.")


def critical_value(toys: Array, cl: float) -> Estimate:
    """The largest statistic whose p-value exceeds 1 − ``cl``."""
    spread = np.sqrt(cl * (1.0 - cl) / len(toys))
    levels = np.clip([cl - spread, cl, cl + spread], 0.0, 1.0)
    low, middle, high = np.quantile(toys, levels, method="inverted_cdf")
    return Estimate(float(middle) + _TIE, float(high - low) / 2.0)
