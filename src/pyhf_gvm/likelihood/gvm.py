"""The constraint term of the Gamma Variance Model, and the closed forms around it.

A source is ``size`` parameters that share one uncertain variance, ``q`` is their squared pull
and ``variance`` the estimate v. Equations are those of Canonero and Cowan, EPJC 85 (2025) 156.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import gammaln

from pyhf_gvm.numerics.arrays import Array

GAUSSIAN_BOUND = 5.0
WIDEST_BOUND = 100.0


def tail_weight(epsilon: Any) -> Any:
    """2ε², the inverse of the Student-t degrees of freedom."""
    # At the floor every formula below equals its Gaussian limit to rounding, with no 0/0.
    return np.maximum(2.0 * np.square(epsilon), 1e-100)


def term(
    q: Any, epsilon: Any, size: Any = 1, variance: Any = 1.0, log1p: Callable[[Any], Any] = np.log1p
) -> Any:
    """-2 ln L of a source, with its variance profiled (Eq. 16).

    >>> float(term(4.0, 0.0)), round(float(term(4.0, 0.5)), 4)
    (4.0, 3.2958)
    """
    weight = tail_weight(epsilon)
    return (size + 1.0 / weight) * log1p(weight * q / variance)


def fitted_variance(q: Any, epsilon: Any, size: Any = 1, variance: Any = 1.0) -> Any:
    """σ̂² (Eq. 15). Its inverse is the derivative of :func:`term` with respect to ``q``."""
    weight = tail_weight(epsilon)
    return (variance + weight * q) / (1.0 + size * weight)


def expansion_parameter(q: Any, epsilon: Any, variance: Any = 1.0) -> Any:
    """2ε²Q/v. Past 1 the term is concave and the series in ε² diverges (Eq. 56)."""
    return tail_weight(epsilon) * q / variance


def inflection_cost(epsilon: Any, size: Any = 1) -> Any:
    """The value of the term where it turns concave."""
    return (size + 1.0 / tail_weight(epsilon)) * np.log(2.0)


def pull_at(cost: Any, epsilon: Any, size: Any = 1, variance: Any = 1.0) -> Any:
    """The pull at which the term reaches ``cost``."""
    weight = tail_weight(epsilon)
    exponent = np.minimum(cost / (size + 1.0 / weight), 200.0)
    return np.sqrt(np.expm1(exponent) * variance / weight)


def widened_bound(epsilon: Any) -> Any:
    """The pull that costs as much as pyhf's bound of 5 does under a Gaussian, at most 100."""
    wide = np.minimum(pull_at(GAUSSIAN_BOUND**2, epsilon), WIDEST_BOUND)
    return np.where(np.asarray(epsilon) > 0, np.maximum(wide, GAUSSIAN_BOUND), GAUSSIAN_BOUND)


def log_normalisation(epsilon: Array, size: Array) -> Array:
    """ln of the Student-t normalisation over the Gaussian one (Cowan 2019, Sec. 3.3)."""
    shape, half = 0.5 / tail_weight(epsilon), 0.5 * size
    # The log-gamma functions cancel at small ε, where their asymptotic series takes over.
    small = shape > 2000.0 * np.maximum(half, 1.0)
    first = half * (half - 1.0) / shape
    series = first * (0.5 - (2.0 * half - 1.0) / (12.0 * shape) + first / (12.0 * shape))
    exact = gammaln(shape + half) - gammaln(shape) - half * np.log(shape)
    return np.where(small, series, exact)
