"""ε in other terms (Cowan, EPJC 79 (2019) 133, Sec. 3 and App. A)."""

from __future__ import annotations

import math

from scipy import optimize, special

from pyhf_gvm.documents.values import LARGEST_EPSILON, check_epsilon
from pyhf_gvm.errors import InputError


def sample_size(epsilon: float) -> float:
    """From how many values would a sample variance be as uncertain?

    n = 1 + 1/(2ε²): Cowan, Eur. Phys. J. C 79 (2019) 133, Sec. 3.

    Args:
        epsilon: the error on the error, from 0 to 2.

    Returns:
        The effective sample size; infinite at ε = 0.

    Example:
        >>> sample_size(0.5)
        3.0
    """
    square = check_epsilon(epsilon, "sample_size") ** 2
    return 1.0 + 0.5 / square if square else math.inf


def epsilon_from_sample_size(size: float) -> float:
    """What is the ε of an error estimated as the standard deviation of ``size`` values?

    ε = 1/√(2(n − 1)): Cowan, Eur. Phys. J. C 79 (2019) 133, Sec. 3.

    Args:
        size: the number n of values.

    Returns:
        The error on the error.

    Example:
        >>> round(epsilon_from_sample_size(6), 2)
        0.32
    """
    if not size >= sample_size(LARGEST_EPSILON):
        raise InputError(
            f"The sample size must be at least {sample_size(LARGEST_EPSILON)}, not {size}."
        )
    return math.sqrt(0.5 / (size - 1.0))


def relative_error(epsilon: float) -> float:
    """What is the exact relative standard deviation of the estimated error √v?

    ε equals it only while both are small: Cowan, Eur. Phys. J. C 79 (2019) 133, App. A, Eq. 75.

    Args:
        epsilon: the error on the error, from 0 to 2.

    Returns:
        The standard deviation of √v over its mean.

    Example:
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
    """Which ε gives the estimated error this relative standard deviation?

    The inverse of :func:`relative_error`: Cowan, Eur. Phys. J. C 79 (2019) 133, App. A, Eq. 75.

    Args:
        error: the standard deviation of √v over its mean.

    Returns:
        The error on the error.

    Example:
        >>> round(epsilon_from_relative_error(1.09), 2)
        1.0
    """
    largest = relative_error(LARGEST_EPSILON)
    if not 0.0 <= error <= largest:
        raise InputError(f"The relative error must be from 0 to {largest:.3g}, not {error}.")
    return float(
        optimize.brentq(lambda e: relative_error(e) - error, 0.0, LARGEST_EPSILON, xtol=1e-15)
    )
