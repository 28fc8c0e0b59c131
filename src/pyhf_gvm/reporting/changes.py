"""What ε changed in a result, with the Monte Carlo error of that difference."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pyhf_gvm.calibration.methods import METHODS
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.distributions import Estimate
from pyhf_gvm.results.quoting import with_error


def is_by_toys(method: str | None) -> bool:
    """For the ``method`` of a result. A point of a stress test that failed has none."""
    return method is not None and METHODS[method].by_toys


class Quantity(NamedTuple):
    """A number of a result: a field, or one of its five bands."""

    field: str
    band: int | None = None

    def of(self, result: Any) -> Estimate:
        value, error = getattr(result, self.field), getattr(result, f"{self.field}_error")
        if self.band is not None:
            value, error = value[self.band], error and error[self.band]
        return Estimate(value, error)

    def lower_bound(self, result: Any) -> float | None:
        """For a limit that toys found only to lie above some value."""
        bound = getattr(result, f"{self.field}_lower_bound", None)
        return bound if bound is None or self.band is None else bound[self.band]

    def deviations(self, result: Any) -> Array | None:
        """In the half samples of a pool, for a limit that has them."""
        known = getattr(result, "deviations", None) or {}
        which = 0 if self.band is None else 1 + self.band
        return np.array(known[which]) if which in known else None


def change(quantity: Quantity, ours: Any, other: Any) -> Estimate | None:
    """None if either is missing, infinite or only a bound.

    Limits from pools with one seed move together, as their half samples show. Other errors are
    added in quadrature, which errs on the safe side for results with one seed.
    """
    if not (ours and other):
        return None
    results = ours, other
    found = [quantity.of(result) for result in results]
    for result, (value, error) in zip(results, found, strict=True):
        if value is None or not np.isfinite(value) or (is_by_toys(result.method) and error is None):
            return None
    variance = sum((own.error or 0.0) ** 2 for own in found)
    first, second = map(quantity.deviations, results)
    if first is not None and second is not None and ours.seed == other.seed:
        variance -= 2.0 * float(np.mean(first * second))
    return Estimate(found[0].value - found[1].value, float(np.sqrt(max(variance, 0.0))) or None)


def quoted_change(found: Estimate | None) -> str:
    if found is None:
        return ""
    size, error = abs(found.value), found.error or 0.0
    text = f"{size:.2g}" + f" ± {error:.1g}" * bool(error)
    return ("−" if found.value < 0.0 else "+") + (with_error(size, error) if error > 1e-4 else text)
