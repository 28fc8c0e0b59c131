"""HistFactory's default interpolations, as linear maps of a few functions of each parameter.

normsys (code 4) is a polynomial of degree six times an exponential, of which only one differs
from 1 at any α. histosys (code 4p) is linear in α and in one even function of α. So the whole
model needs only the *features* below, and constant sparse matrices that combine them.
"""

from __future__ import annotations

import numpy as np

from pyhf_gvm.numerics.arrays import Array

# Rows 0 to 6 are the powers of α where |α| < 1, and those of 0 elsewhere.
POWERS = 7
ABOVE, BELOW, LINEAR, EVEN = range(POWERS, POWERS + 4)
FEATURES = POWERS + 4

_ORDERS = np.arange(POWERS, dtype=float)
_EVEN = np.array([0.0, 0.0, 15.0, 0.0, -10.0, 0.0, 3.0])


def _feature_maps() -> Array:
    """Features and their two derivatives from [powers inside, α and 1 above, α and 1 below]."""
    above, is_above, below, is_below = range(POWERS, POWERS + 4)
    value = np.zeros((FEATURES, POWERS + 4))
    value[:POWERS, :POWERS] = np.eye(POWERS)
    value[0, [is_above, is_below]] = 1.0
    value[ABOVE, above], value[BELOW, below] = 1.0, -1.0
    value[LINEAR, [1, above, below]] = 1.0
    value[EVEN, :POWERS] = _EVEN
    value[EVEN, [above, below]] = 8.0, -8.0
    derive = np.zeros((POWERS + 4, POWERS + 4))
    derive[:POWERS, :POWERS] = np.diag(_ORDERS[1:], -1)
    derive[above, is_above] = derive[below, is_below] = 1.0
    return np.concatenate([value, value @ derive, value @ derive @ derive])


_MAPS = _feature_maps()


def features(alpha: Array, orders: int = 1) -> Array:
    """Features and derivatives of (parameters, rows): (orders, features × parameters, rows)."""
    basis = np.empty((POWERS + 4, *alpha.shape))
    np.greater_equal(alpha, 1.0, out=basis[POWERS + 1])
    np.less_equal(alpha, -1.0, out=basis[POWERS + 3])
    np.less(np.abs(alpha), 1.0, out=basis[0])
    for power in range(1, POWERS):
        np.multiply(basis[power - 1], alpha, out=basis[power])
    np.multiply(basis[POWERS + 1 :: 2], alpha, out=basis[POWERS::2])
    return (_MAPS[: orders * FEATURES] @ basis.reshape(POWERS + 4, -1)).reshape(
        orders, -1, alpha.shape[1]
    )


def normsys_polynomial(hi: Array, lo: Array) -> Array:
    """Coefficients (entries, 7) that join hi^α and lo^−α at α = ±1 with two derivatives."""
    up, down = np.log(hi), -np.log(lo)
    targets = [hi - 1.0, hi * up, hi * up**2, lo - 1.0, lo * down, lo * down**2]
    k = _ORDERS[1:]
    conditions = [
        factor * edge ** (k - order)
        for edge in (1.0, -1.0)
        for order, factor in enumerate([np.ones(6), k, k * (k - 1.0)])
    ]
    return np.column_stack([np.ones(len(hi)), np.linalg.solve(conditions, targets).T])
