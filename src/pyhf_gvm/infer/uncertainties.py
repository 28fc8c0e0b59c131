"""The covariance of a fit: from the curvature, and from the profile where that misleads.

The curvature gives the width of the profile only if that is near a parabola. Beside an empty bin,
or on a kink, it can be wrong by any factor. So each parameter is moved by its uncertainty, the
others following linearly, and −2 ln L should then rise by about 1. Where it does not, the profile
is followed to where it does, and the covariance is stretched to match.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pyhf_gvm.calibration.bartlett import Bartlett
from pyhf_gvm.errors import FitError, listing
from pyhf_gvm.fitting.notices import Notices
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Point, Profile, minimise
from pyhf_gvm.fitting.search import Effort
from pyhf_gvm.likelihood.matrices import Covariance
from pyhf_gvm.numerics.arrays import Array, blocks
from pyhf_gvm.numerics.roots import root_between, walk_out

_TOO_FLAT, _TOO_STEEP = 0.5, 2.25  # rises in −2 ln L that put the curvature in doubt
_MISLEADING = 1.5  # the factor between the two widths from which the profile's is taken
_EMPTY, _FULL = 0.1, 10.0  # expected events
_FARTHEST = 1e12  # in units of the curvature's width
# A variance over its value with all else fixed. Along a flat direction, where the curvature is only
# what is left of the fit's gradient, it is a thousand times this or more.
_CLEARLY_DETERMINED = 1e6
_NEAREST_MINIMUM = Effort(one_sided=False, nonlinear=False)


class Covariances(Protocol):
    variances: Array
    undetermined: Array

    def block(self, rows: Array, columns: Array) -> Array: ...


def from_the_curvature(problem: Problem, x: Array) -> Covariances:
    """As Minuit's HESSE.

    On a bound or along a flat direction the curvature means little, and the expected
    information takes its place.
    """
    if _on_a_bound(problem, x).any():
        return Bartlett(problem, x).covariance
    is_large, observed = problem.likelihood.response.is_large, None
    # A large model looks for flat directions only if the curvature leaves room for one.
    if is_large and not problem.nonlinear.curved.parameter.size:
        observed = _inverse_curvature(problem, x)
        if observed and observed.largest_inflation < _CLEARLY_DETERMINED:
            return observed
    expected = Bartlett(problem, x).covariance
    if expected.undetermined.any():
        return expected
    return observed or _inverse_curvature(problem, x) or expected


def _inverse_curvature(problem: Problem, x: Array) -> Covariance | None:
    """None unless it determines every parameter."""
    hessian = problem.likelihood.derivatives(x, problem.data).hessian
    for block in (hessian.shared, hessian.cross, hessian.local):
        block *= 0.5
    try:
        found = Covariance(hessian, problem.floating)
    except FitError:
        return None
    return None if found.undetermined.any() else found


def _on_a_bound(problem: Problem, x: Array) -> Array:
    return problem.floating & ((x[0] <= problem.task.lower[0]) | (x[0] >= problem.task.upper[0]))


class _Stretched:
    """A covariance in which one parameter scatters along ``step`` instead."""

    def __init__(self, given: Covariances, index: int, step: Array) -> None:
        self._given, self._step, self.undetermined = given, step, given.undetermined
        self._before = _steps(given, np.array([index]))[0]
        self.variances = np.maximum(given.variances - self._before**2, 0.0) + step**2

    def block(self, rows: Array, columns: Array) -> Array:
        gained, lost = (np.outer(step[rows], step[columns]) for step in (self._step, self._before))
        return self._given.block(rows, columns) - lost + gained


def _steps(covariance: Covariances, indices: Array) -> Array:
    """For each of some parameters, how all move when that one rises by its uncertainty."""
    columns = covariance.block(indices, np.arange(len(covariance.variances)))
    return columns / np.sqrt(covariance.variances[indices])[:, None]


def _least_count(problem: Problem, best: Point) -> float:
    is_counted = problem.likelihood.noise.counts_events
    return float(problem.likelihood.response.expected(best.x).min()) if is_counted else np.inf


def _in_doubt(problem: Problem, best: Point, covariance: Covariances, indices: Array) -> Array:
    """Those whose step does not give the rise that a parabola would, on any side that is open."""
    steps, own = _steps(covariance, indices), (np.arange(len(indices)), indices)
    rises = []
    for side in (-1.0, 1.0):
        wanted = best.x + side * steps
        points = problem.task.clip(wanted)
        rise = problem.likelihood.deviance(points, problem.data) - best.deviance
        rises.append(np.where((points[own] == wanted[own]) & np.isfinite(rise), rise, np.nan))
    # A curved valley is also steep along a line, so that is followed up for the POI alone. On a
    # bound the profile starts with a slope, and the curvature is the usual figure, unless an empty
    # bin has a part in it.
    on_a_bound = _on_a_bound(problem, best.x)[indices]
    is_followed = np.where(on_a_bound, _least_count(problem, best) < _EMPTY, indices == problem.poi)
    is_too_flat, is_too_steep = np.fmax(*rises) < _TOO_FLAT, np.fmin(*rises) > _TOO_STEEP
    return indices[is_too_flat | (is_too_steep & is_followed)]


def _worth_checking(problem: Problem, best: Point, covariance: Covariances) -> Array:
    """The many parameters of single bins matter only if a bin is nearly empty.

    Nor do those with a Gaussian constraint, if every bin is full and the yields are smooth.
    """
    wanted, response = problem.floating & ~covariance.undetermined, problem.likelihood.response
    least = _least_count(problem, best)
    if least >= 1.0:
        wanted[response.layout.local] = False
    if least >= _FULL and response.is_smooth:
        constraints = problem.likelihood.constraints
        systematics = constraints.index[~constraints.is_poisson & (constraints.skew == 1.0)]
        wanted[systematics[systematics != problem.poi]] = False
    if response.is_large:
        # Its own constraint gives such a parameter enough of a rise, whatever the bins do.
        constraints = problem.likelihood.constraints
        rise = (
            covariance.variances[constraints.index]
            * constraints.precisions(best.x, problem.data)[0]
        )
        loose = constraints.index[rise > _TOO_FLAT]
        wanted[loose[loose != problem.poi]] = False
    return np.flatnonzero(wanted)


def _step_of_the_profile(profile: Profile, width: float) -> Array | None:
    """To where the profile has risen by 1: the mean over the sides that get there."""
    problem, best, index = profile.problem, profile.best, int(profile.tested[0])
    fitted, width = float(best.x[0, index]), min(width, problem.nonlinear.resolution_of(index))

    def excess(value: float) -> float:
        return float(np.sqrt(max(profile.at(value).deviance - best.deviance, 0.0))) - 1.0

    steps = []
    for side, bound in zip((-1.0, 1.0), problem.bounds(index), strict=True):
        end = fitted + side * min(abs(bound - fitted), _FARTHEST * width)
        inside, outside = walk_out(excess, fitted, side * width, end)
        if outside is not None and abs(excess(root := root_between(excess, inside, outside))) < 0.1:
            steps.append(side * (profile.at(root).x[0] - best.x[0]))
    # A side that ends at once, against an empty bin, is as good as closed.
    longest = max((step[index] for step in steps), default=0.0)
    steps = [step for step in steps if step[index] > 0.1 * longest]
    return np.mean(steps, axis=0) if steps else None


class Uncertainties(NamedTuple):
    """``errors`` are 0 for a fixed parameter, and infinite where there is none."""

    covariance: Covariances
    errors: Array
    by_profile: list[int]
    widthless: list[int]  # neither the curvature nor the profile gives them a width
    best: Point  # the fit that they belong to


def uncertainties(problem: Problem, best: Point) -> Uncertainties:
    """Of the fit ``best``, or of a lower one if following a profile leads to that."""
    covariance = from_the_curvature(problem, best.x)
    checked = _worth_checking(problem, best, covariance)
    numbers = (1 if problem.likelihood.response.is_large else 20) * best.x.size
    parts = [checked[rows] for rows in blocks(len(checked), numbers)]
    doubted = [i for part in parts for i in _in_doubt(problem, best, covariance, part).tolist()]
    # Near a vertex the yields have no slope, and the curvature can mislead by any factor.
    doubted += np.setdiff1d(
        np.intersect1d(problem.nonlinear.curved.parameter, checked), doubted
    ).tolist()
    widths: dict[int, float] = {}
    for index in sorted(doubted, key=lambda index: index != problem.poi):
        width = float(np.sqrt(covariance.variances[index]))
        profile = Profile(problem, [index], _NEAREST_MINIMUM, best)
        try:
            step = _step_of_the_profile(profile, width)
        except FitError:
            step = None
        if profile.best is not best:
            return uncertainties(problem, minimise(problem, problem.task, profile.best.x))
        if step is None:
            widths[index] = np.inf
        elif not 1.0 / _MISLEADING < step[index] / width < _MISLEADING:
            widths[index], covariance = step[index], _Stretched(covariance, index, step)
    errors = np.where(covariance.undetermined, np.inf, np.sqrt(covariance.variances))
    errors[list(widths)] = list(widths.values())
    return Uncertainties(
        covariance,
        np.where(problem.floating, errors, 0.0),
        [index for index, width in widths.items() if np.isfinite(width)],
        [index for index, width in widths.items() if np.isinf(width)],
        best,
    )


def note_undetermined(notices: Notices, problem: Problem, covariance: Covariances) -> None:
    names = [problem.names[index] for index in np.flatnonzero(covariance.undetermined)]
    if names:
        notices.add(
            "undetermined",
            f"The data do not determine {listing(names)}: each has no effect, or the same effect "
            "as others, so its fitted value is arbitrary. Fix one with --fix, or merge them.",
        )


def noted_uncertainties(notices: Notices, problem: Problem, best: Point) -> Uncertainties:
    """With their caveats, and those of the fit."""

    def note(indices: Sequence[int], outcome: str) -> None:
        if indices:
            notices.add(
                "not-parabolic",
                f"The curvature does not describe the profile of "
                f"{listing(problem.names[i] for i in indices)}, as happens beside an empty bin, "
                f"on a kink, or where the yields turn round. {outcome} "
                "The command 'interval' gives both ends.",
            )

    found = uncertainties(problem, best)
    notices.inspect(problem, found.best, expansion=False)
    note_undetermined(notices, problem, found.covariance)
    note(found.by_profile, "The uncertainty is the distance at which -2 ln L has risen by 1.")
    note(
        found.widthless, "Nor does -2 ln L rise by 1 within the bounds, so there is no uncertainty."
    )
    return found
