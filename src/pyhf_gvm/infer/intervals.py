"""Confidence sets for one parameter, which may come in several pieces."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from pyhf_gvm.infer.bartlett import Bartlett
from pyhf_gvm.infer.estimate import note_undetermined
from pyhf_gvm.infer.problem import Problem
from pyhf_gvm.infer.profile import Point, Profile, minimise
from pyhf_gvm.infer.results import IntervalResult
from pyhf_gvm.infer.roots import root_between, walk_out
from pyhf_gvm.infer.run import Run
from pyhf_gvm.infer.tails import chi2_quantile

Pieces = list[tuple[float, float]]

# Points between two minima at which a gap is looked for.
_BETWEEN_MINIMA = 8
# In standard deviations: a set that is still open this far out is taken to be unbounded.
_FARTHEST = 1e8


def wide_profile(problem: Problem, tested: list[int], threshold: float) -> Profile:
    """A profile that knows of the minima which a confidence set could contain."""
    best = Profile(problem).best
    reach = threshold * Bartlett(problem, best.x).factor(tested)
    wide = minimise(problem, problem.task, best.x, reach) if problem.epsilon else best
    return Profile(problem, tested, reach, Point(wide.x, wide.deviance, wide.others + best.others))


def pieces(profile: Profile, excess: Callable[[float], float], sigmas: float) -> Pieces:
    """Where ``excess`` is negative. It is the distance from the best fit less ``sigmas``.

    Every piece holds a minimum of the likelihood, so the search starts from those.
    """
    index, best = int(profile.tested[0]), profile.best
    low, high = profile.problem.bounds(index)
    fitted = float(best.x[0, index])
    step = Bartlett(profile.problem, best.x).resolution(index)
    step = sigmas * step if np.isfinite(step) else max(abs(fitted), 1.0)
    others = {float(other.x[0, index]) for other in best.others}
    seeds = sorted({fitted, *(value for value in others if excess(value) < 0.0)})
    points = set(seeds)
    for left, right in pairwise(seeds):
        if right - left > 0.01 * step:
            points.update(np.linspace(left, right, _BETWEEN_MINIMA + 2).tolist())
    for seed, sign, bound in ((seeds[0], -1.0, low), (seeds[-1], 1.0, high)):
        end = bound if abs(bound - seed) <= _FARTHEST * step else seed + sign * _FARTHEST * step
        points.update(
            point for point in walk_out(excess, seed, 1.1 * sign * step, end) if point is not None
        )

    ordered = sorted(points)
    ends = [low] if excess(ordered[0]) < 0.0 else []
    for left, right in pairwise(ordered):
        if (excess(left) < 0.0) != (excess(right) < 0.0):
            ends.append(root_between(excess, left, right))
    ends += [high] if excess(ordered[-1]) < 0.0 else []
    return list(zip(ends[::2], ends[1::2], strict=True))


def threshold_pieces(profile: Profile, threshold: float) -> Pieces:
    """Where the statistic is below ``threshold``."""
    root = float(np.sqrt(threshold))
    return pieces(profile, lambda value: float(np.sqrt(profile.statistic(value))) - root, root)


def _note_ends(run: Run, profile: Profile, found: Pieces) -> None:
    index = int(profile.tested[0])
    name, bounds = run.problem.names[index], run.problem.bounds(index)
    run.inspect(profile.best, tested=[index])
    covariance = Bartlett(run.problem, profile.best.x).covariance
    if covariance.undetermined[index]:
        note_undetermined(run, covariance)
    for end in (end for piece in found for end in piece):
        if end not in bounds:
            run.inspect(profile.at(end), tested=[index])
        elif np.isinf(end):
            run.notices.add("no-limit", f"The interval of '{name}' has no end towards {end}.")
        else:
            run.notices.add(
                "at-bound",
                f"The interval is cut off by the bound of '{name}' at {end:g}. Unless that bound "
                f"is physical, widen it with --bounds {name}=LOW,HIGH.",
            )


def interval(run: Run, parameter: str | None, cl: float) -> IntervalResult:
    index, quantile = run.problem.tested(parameter), chi2_quantile(cl)
    profile = wide_profile(run.problem, [index], quantile)

    def compute() -> tuple[Pieces, float]:
        factor = run.analytic_factor(run.problem, profile.best.x, [index])
        return threshold_pieces(profile, quantile * factor), factor

    found, factor = profile.settled(compute)
    _note_ends(run, profile, found)
    return IntervalResult(
        best_fit=float(profile.best.x[0, index]),
        intervals=tuple(found),
        parameter=run.problem.names[index],
        cl=cl,
        bartlett_factor=factor,
        **run.common(),
    )
