"""``stress`` with ``calctype="auto"``: toys for the curves that decide the conclusion.

Toys for every source would take days. So the sources are ranked analytically, and only some curves
are followed again with "auto": those that cross the threshold, or come near it and matter. Even on
those, a point far from the threshold keeps its analytic value.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pyhf_gvm.studies.stress_points import IN_SIGMAS, Question, StressPoint

# An analytic significance has been seen 1.35σ too high, and an analytic limit a quarter too low.
_NEAR_SIGMAS, _NEAR_SHARE = 1.5, 0.4
_NO_EFFECT = 0.07  # of the above: the Monte Carlo error could not tell it from none


def _reach(question: Question, point: StressPoint) -> float:
    """By how much toys could change the margin of a point."""
    if "one-sided" in point.codes:  # then toys can give many times the analytic limit, or none
        return np.inf
    return _NEAR_SIGMAS if question.quantity in IN_SIGMAS else _NEAR_SHARE * point.value


def is_near(question: Question, point: StressPoint) -> bool:
    """Whether toys could change the conclusion at a point. Without a threshold, all count."""
    return question.threshold is None or abs(question.margin(point)) < _reach(question, point)


def deciding(
    question: Question, curves: Mapping[str, list[StressPoint]], first: str, shift: float
) -> list[str]:
    """The labels of the curves to calibrate. ``shift`` is what toys did to the baseline's margin.

    Without a threshold they are all sources together, which has no label, and the ``first`` one.
    """
    if question.threshold is None:
        return ["", first]

    def decides(points: list[StressPoint]) -> bool:
        good = [point for point in points if np.isfinite(point.value)]
        margins = np.array([question.margin(point) for point in good])
        if any(len(set(margins + offset > 0.0)) > 1 for offset in (0.0, shift)):
            return True
        reach = np.array([_reach(question, point) for point in good])
        moved = np.abs(margins - margins[:1]) > _NO_EFFECT * reach
        # Toys have not been seen to change the effect of a source by more than its own size.
        within_reach = np.abs(margins + shift) < np.minimum(reach, np.abs(margins - margins[:1]))
        return bool((moved & within_reach).any())

    return [label for label, points in curves.items() if decides(points)]
