"""HistFactory's interpolations, as linear maps of a few functions of each parameter.

A normsys is a polynomial of degree six times an exponential, of which only one differs from 1 at
any α. So all of them need only the *features* below, and constant sparse matrices that combine
those. A histosys is the sum of an odd and an even part, each a polynomial near zero and a straight
line beyond. pyhf's codes differ in where the polynomials end, and in their coefficients.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyhf_gvm.documents.interpolations import log_polynomial, normsys_polynomial
from pyhf_gvm.numerics.arrays import Array

# Rows 0 to 6 are the powers of α where the normsys is a polynomial, and those of 0 elsewhere.
POWERS = 7
ABOVE, BELOW, LINEAR = range(POWERS, POWERS + 3)
FEATURES = POWERS + 3

_ORDERS = np.arange(POWERS, dtype=float)
# The basis of every feature: the powers inside the edge, then α and 1 above it, α and 1 below.
_ALPHA_ABOVE, _IS_ABOVE, _ALPHA_BELOW, _IS_BELOW = range(POWERS, POWERS + 4)
_JUST_ABOVE_ZERO = 1e-100
JUST_ABOVE_ONE = float(np.nextafter(1.0, 2.0))

Line = tuple[float, float]  # offset and slope


@dataclass(frozen=True)
class Interpolation:
    """By default pyhf's code4 and code4p. Edges of zero give its code1 and code0."""

    scale_edge: float = 1.0  # a normsys is a polynomial for |α| below this
    shift_edge: float = 1.0  # a histosys likewise
    even_powers: tuple[float, float, float] = (15 / 8, -10 / 8, 3 / 8)  # of α², α⁴ and α⁶
    # The odd part below and above the edges, and then the even part.
    tails: tuple[Line, ...] = ((0.0, 1.0), (0.0, 1.0), (0.0, -1.0), (0.0, 1.0))
    in_exponent: bool = False  # whether a normsys' polynomial, less its 1, is in the exponent
    others_have_kinks: bool = False  # at 0, among those that are derived parameters

    def polynomial(self, hi: Array, lo: Array) -> Array:
        """Of each normsys: (entries, 7) coefficients."""
        return (
            log_polynomial(hi, lo, self.scale_edge)
            if self.in_exponent
            else normsys_polynomial(hi, lo)
        )

    @cached_property
    def kinks(self) -> Array:
        """Where a slope or a value may jump: the last α before each place, and the first after."""
        at_zero = self.others_have_kinks or 0.0 in (self.scale_edge, self.shift_edge)
        found = [(0.0, _JUST_ABOVE_ZERO)] if at_zero else []
        if self.shift_edge == JUST_ABOVE_ONE:
            found = [(-JUST_ABOVE_ONE, -1.0), *found, (1.0, JUST_ABOVE_ONE)]
        return np.array(found).reshape(-1, 2)

    @cached_property
    def _maps(self) -> Array:
        """Features and their two derivatives from the basis: (3, features, basis)."""
        value = np.zeros((FEATURES, POWERS + 4))
        value[:POWERS, :POWERS] = np.eye(POWERS)
        value[0, [_IS_ABOVE, _IS_BELOW]] = 1.0
        value[ABOVE, _ALPHA_ABOVE], value[BELOW, _ALPHA_BELOW] = 1.0, -1.0
        value[LINEAR, [1, _ALPHA_ABOVE, _ALPHA_BELOW]] = 1.0
        derive = np.zeros((POWERS + 4, POWERS + 4))
        derive[:POWERS, :POWERS] = np.diag(_ORDERS[1:], -1)
        derive[_ALPHA_ABOVE, _IS_ABOVE] = derive[_ALPHA_BELOW, _IS_BELOW] = 1.0
        return np.stack([value, value @ derive, value @ derive @ derive])

    def features(self, alpha: Array, orders: int = 1) -> Array:
        """Features and derivatives of (parameters, rows): (orders, features × parameters, rows)."""
        values = self._maps[:orders] @ _basis(alpha, self.scale_edge)
        return values.reshape(orders, FEATURES * len(alpha), alpha.shape[1])

    def odd_part(self, alpha: Array, order: int = 0) -> Array:
        """O(α) of a histosys, or its slope. It is α itself, except in pyhf's code2."""
        inside = np.broadcast_to(1.0, alpha.shape) if order else alpha
        is_straight = self.tails[:2] == Interpolation.tails[:2]
        return inside if is_straight else self._with_tails(inside, self.tails[:2], alpha, order)

    def even_part(self, alpha: Array, order: int = 0) -> Array:
        """E(α) of a histosys, or its derivative of that order."""
        square, (c2, c4, c6) = alpha * alpha, self.even_powers
        if order == 0:
            inside = square * (c2 + square * (c4 + square * c6))
        elif order == 1:
            inside = alpha * (2.0 * c2 + square * (4.0 * c4 + square * (6.0 * c6)))
        else:
            inside = 2.0 * c2 + square * (12.0 * c4 + square * (30.0 * c6))
        return self._with_tails(inside, self.tails[2:], alpha, order)

    def _with_tails(self, inside: Array, lines: Sequence[Line], alpha: Array, order: int) -> Array:
        below, above = ((a + b * alpha, b, 0.0)[order] for a, b in lines)
        outside = np.where(alpha > 0.0, above, below)
        return np.where(np.abs(alpha) < self.shift_edge, inside, outside)


def _basis(alpha: Array, edge: float) -> Array:
    basis = np.empty((POWERS + 4, *alpha.shape))
    np.greater_equal(alpha, edge or _JUST_ABOVE_ZERO, out=basis[_IS_ABOVE])
    np.less(np.abs(alpha), edge, out=basis[0])
    basis[_IS_BELOW] = 1.0 - basis[0] - basis[_IS_ABOVE]
    for power in range(1, POWERS):
        np.multiply(basis[power - 1], alpha, out=basis[power])
    np.multiply(basis[_IS_ABOVE::2], alpha, out=basis[_ALPHA_ABOVE::2])
    return basis.reshape(POWERS + 4, -1)
