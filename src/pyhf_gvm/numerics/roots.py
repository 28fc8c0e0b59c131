"""Root finding for functions that cost a fit each, and whose scale is only roughly known."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

_MOST_STEPS = 80


def root_between(function: Callable[[float], float], inside: float, outside: float) -> float:
    """The crossing between two points, where ``function`` is in standard deviations."""

    def bounded(value: float) -> float:
        # An impossible value is infinitely far out; the root is then the edge of the possible.
        result = min(function(value), 1e3)
        return 0.0 if abs(result) < 1e-6 else result

    return float(brentq(bounded, inside, outside, xtol=1e-8 * abs(outside - inside), rtol=1e-15))


def walk_out(
    function: Callable[[float], float], start: float, step: float, end: float
) -> tuple[float, float | None]:
    """Go from ``start``, where the function is negative, towards ``end`` until it is positive.

    Returns the last point inside, and the first outside or None if there is none.
    """
    inside, before = start, function(start)
    for _ in range(_MOST_STEPS):
        if inside == end:
            break
        point = inside + step if abs(step) < abs(end - inside) else end
        value = function(point)
        if value >= 0.0:
            return inside, point
        # Aim a little past where the secant crosses.
        ahead = -1.2 * value / (value - before) if value > before else np.inf
        inside, before, step = point, value, step * float(np.clip(ahead, 0.3, 4.0))
    return inside, None
