"""One point of a stress test: the quantity that is followed, at one set of ε."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyhf_gvm.documents import input_warnings
from pyhf_gvm.errors import InputError
from pyhf_gvm.infer import goodness_of_fit, interval, limit, significance
from pyhf_gvm.infer.compatibility import Claim, compatibility
from pyhf_gvm.infer.run import Run

QUANTITIES = ("interval", "significance", "limit", "gof", "compatibility")
IN_SIGMAS = ("significance", "gof", "compatibility")


class StressPoint(NamedTuple):
    value: float = np.nan
    error: float | None = None
    intervals: tuple[tuple[float, float], ...] | None = None
    codes: frozenset[str] = frozenset({"failed"})
    toy_failures: int = 0
    method: str | None = None


@dataclass(frozen=True)
class Question:
    """What is followed, and the value that the conclusion depends on."""

    quantity: str
    parameter: str | None
    cl: float
    threshold: float | None
    expected: bool = False  # the significance for μ = 1, or the median limit
    claim: Claim | None = None  # whose compatibility is followed

    def answer(self, run: Run) -> StressPoint:
        confidence_set = None
        if self.expected:
            is_limit = self.quantity == "limit"
            value, error = (
                limit.median_limit(run, self.cl)
                if is_limit
                else significance.expected_significance(run)
            )
        elif self.claim:
            test = compatibility(run, self.claim)
            value, error = test.significance, test.significance_error
        elif self.quantity == "significance":
            value, error = significance.observed_significance(run)
        elif self.quantity == "limit":
            value, error = limit.observed_limit(run, self.cl)
        elif self.quantity == "gof":
            gof = goodness_of_fit.goodness_of_fit(run)
            if gof.significance is None:
                raise InputError(
                    "There are no degrees of freedom left to test. Fix a parameter with --fix, "
                    "or keep some observed data."
                )
            value, error = gof.significance, gof.significance_error
        else:
            found = interval.interval(run, self.parameter, self.cl)
            confidence_set, errors = found.intervals, found.intervals_error
            value = 0.5 * sum(high - low for low, high in confidence_set)
            error = None if errors is None else 0.5 * float(np.sum(errors))
        common = run.common()
        codes = frozenset(notice.code for notice in common["warnings"])
        codes -= {
            "expected-data",
            "symmetrised",
            *input_warnings.CODES,
        }  # these are the same at every point
        return StressPoint(
            value, error, confidence_set, codes, common.get("toy_failures", 0), run.method.name
        )

    def margin(self, point: StressPoint) -> float:
        """Changes sign with the conclusion. For an interval: whether it holds the threshold."""
        threshold = self.threshold or 0.0
        if point.intervals is None:
            return point.value - threshold
        return min(max(low - threshold, threshold - high) for low, high in point.intervals)
