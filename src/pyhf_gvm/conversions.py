"""ε in other terms (Cowan, EPJC 79 (2019) 133, Sec. 3 and App. A)."""

from __future__ import annotations

import math

from scipy import optimize, special

from pyhf_gvm.errors import InputError
from pyhf_gvm.spec.values import LARGEST_EPSILON, check_epsilon


def sample_size(epsilon: float) -> float:
    """The n for which a sample variance of n values is as uncertain: 1 + 1/(2ε²).

    >>> sample_size(0.5)
    3.0
    """
    square = check_epsilon(epsilon, "sample_size") ** 2
    return 1.0 + 0.5 / square if square else math.inf


def epsilon_from_sample_size(size: float) -> float:
    """ε of an error estimated as the standard deviation of ``size`` values."""
    if not size >= sample_size(LARGEST_EPSILON):
        raise InputError(
            f"The sample size must be at least {sample_size(LARGEST_EPSILON)}, not {size}."
        )
    return math.sqrt(0.5 / (size - 1.0))


def relative_error(epsilon: float) -> float:
    """The exact relative standard deviation of the estimated error √v (Eq. 75).

    >>> round(relative_error(1.0), 2)
    1.09
    """
    epsilon = check_epsilon(epsilon, "relative_error")
    if epsilon < 0.02:
        # The exact form cancels here; this is its series.
        return epsilon * math.sqrt(1.0 + 0.5 * epsilon**2 - 0.5 * epsilon**4)
    shape = 0.25 / epsilon**2
    return math.sqrt(shape / special.poch(shape, 0.5) ** 2 - 1.0)


def epsilon_from_relative_error(error: float) -> float:
    """The inverse of :func:`relative_error`."""
    largest = relative_error(LARGEST_EPSILON)
    if not 0.0 <= error <= largest:
        raise InputError(f"The relative error must be from 0 to {largest:.3g}, not {error}.")
    return float(
        optimize.brentq(lambda e: relative_error(e) - error, 0.0, LARGEST_EPSILON, xtol=1e-15)
    )
