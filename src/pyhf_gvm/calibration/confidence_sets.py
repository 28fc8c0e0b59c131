"""Where a profile lies below a threshold: a confidence set, which may be several intervals."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import pairwise

import numpy as np
from scipy.optimize import minimize_scalar

from pyhf_gvm.calibration.bartlett import Bartlett
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.numerics.roots import root_between, walk_out

ConfidenceSet = list[tuple[float, float]]

_BETWEEN_MINIMA = 8  # points for each σ at which a gap is looked for, and the most of them
_NEAR_A_GAP = 0.5  # in σ: by about this much a barrier can rise between two of those points
# In standard deviations: a set that is still open this far out is taken to be unbounded.
_FARTHEST = 1e8


def _tops_of_barriers(excess: Callable[[float], float], points: list[float]) -> list[float]:
    """Where the excess peaks between points that are inside, if it comes near enough to zero."""

    def depth(value: float) -> float:
        return -min(excess(value), 1e3)

    tops = []
    for left, middle, right in zip(points, points[1:], points[2:], strict=False):
        if max(excess(left), excess(right), -_NEAR_A_GAP) < excess(middle) < 0.0:
            options = {"xatol": 0.01 * (right - left)}
            top = minimize_scalar(depth, bounds=(left, right), options=options)
            tops.append(float(top.x))
    return tops


def confidence_set(
    profile: Profile, excess: Callable[[float], float], sigmas: float, tried: Iterable[float] = ()
) -> ConfidenceSet:
    """Where ``excess`` is negative. It is the distance from the best fit less ``sigmas``.

    Every interval holds a minimum of the likelihood, so the search starts from those. Where the
    threshold varies that need not hold, and the values at which it was ``tried`` are looked at too.
    """
    index, best = int(profile.tested[0]), profile.best
    low, high = profile.problem.bounds(index)
    fitted = float(best.x[0, index])
    step = Bartlett(profile.problem, best.x).first_step(index)
    step = sigmas * step if np.isfinite(step) else max(abs(fitted), 1.0)
    others = {float(other.x[0, index]) for other in best.others}
    points = {fitted, *(value for value in others if excess(value) < 0.0)}
    for left, right in pairwise(sorted(points)):
        if right - left > 0.01 * step:
            count = min(int(np.ceil(_BETWEEN_MINIMA * (right - left) / step)), _BETWEEN_MINIMA)
            points.update(np.linspace(left, right, count + 2).tolist())
    points.update(_tops_of_barriers(excess, sorted(points)), tried)
    seeds = sorted({fitted, *(value for value in points if excess(value) < 0.0)})
    for seed, sign, bound in ((seeds[0], -1.0, low), (seeds[-1], 1.0, high)):
        end = bound if abs(bound - seed) <= _FARTHEST * step else seed + sign * _FARTHEST * step
        steps = walk_out(excess, seed, 1.1 * sign * step, end)
        points.update(point for point in steps if point is not None)

    ordered = sorted(points)
    ends = [low] if excess(ordered[0]) < 0.0 else []
    for left, right in pairwise(ordered):
        if (excess(left) < 0.0) != (excess(right) < 0.0):
            ends.append(root_between(excess, left, right))
    ends += [high] if excess(ordered[-1]) < 0.0 else []
    return list(zip(ends[::2], ends[1::2], strict=True))


def below_threshold(profile: Profile, threshold: float) -> ConfidenceSet:
    """Where the statistic is below ``threshold``."""
    root = float(np.sqrt(threshold))
    return confidence_set(profile, lambda v: float(np.sqrt(profile.statistic(v))) - root, root)


def shifts_between(pieces: ConfidenceSet, wider: ConfidenceSet) -> ConfidenceSet:
    """How far each end moves when the threshold rises by its Monte Carlo error."""
    lows, highs = np.array(wider).T
    return [(float(np.abs(lows - a).min()), float(np.abs(highs - b).min())) for a, b in pieces]
