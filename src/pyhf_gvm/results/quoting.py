"""Numbers as a paper quotes them: to two digits of their uncertainty."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any


def rounded(values: Sequence[float], uncertainty: float) -> list[str]:
    form = ".4g"
    if 0.0 < uncertainty < math.inf:
        digits = 1 - math.floor(math.log10(uncertainty))
        form = f".{max(digits, 0)}f" if -6 < digits < 7 else ".6g"
    texts = [format(value, form) for value in values]
    return [(text if float(text) else text.lstrip("-")).replace("-", "−") for text in texts]


def with_error(value: float, *errors: float) -> str:
    return " ± ".join(rounded([value, *errors], math.hypot(*errors)))


def with_interval(best: float, intervals: Sequence[Sequence[float]]) -> str:
    """As in ``1.20 +0.31 −0.28``; or the intervals themselves, if there are several."""
    low, high = intervals[0][0], intervals[-1][1]
    if len(intervals) > 1 or not low <= best <= high or math.isinf(high - low):
        return " and ".join(
            f"[{', '.join(rounded(ends, 0.5 * (high - low)))}]" for ends in intervals
        )
    value, up, down = rounded([best, high - best, best - low], 0.5 * (high - low))
    return f"{value} ± {up}" if up == down else f"{value} +{up} −{down}"


def breaking_epsilon(curve: Any) -> str:
    """Of a curve of a stress test."""
    if curve.breaking_epsilon is None:
        return "none"
    error = curve.breaking_epsilon_error
    return f"{curve.breaking_epsilon:.2f}" + (f" ± {max(error, 0.01):.2f}" if error else "")
