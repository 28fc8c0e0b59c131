"""The profile likelihood of one experiment, every point of it searched for its lowest minimum."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from pyhf_gvm.errors import FitError, InputError
from pyhf_gvm.fitting.hypothesis import FittedHypothesis, Hypothesis
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.search import FULL, Effort, has_a_neighbour, is_near, search
from pyhf_gvm.fitting.search.brute_force import lowest_by_brute_force
from pyhf_gvm.fitting.search.rounds import LOWER
from pyhf_gvm.fitting.task import Fits, Task
from pyhf_gvm.numerics.arrays import Array

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Point:
    """A converged fit, with ``x`` as one row, and the other minima met on the way.

    Where the tested values are impossible, the deviance is infinite.
    """

    x: Array
    deviance: float
    others: tuple[Point, ...] = ()


def minimise(problem: Problem, task: Task, start: Array, effort: Effort = FULL) -> Point:
    """The lowest minimum of one row. Raises rather than return a fit that did not converge."""
    descent = problem.descent
    fits = descent(task, start)
    if not fits.converged[0] and start is not problem.start:
        again = descent(task, problem.start)
        if again.deviance[0] <= fits.deviance[0] + 1e-3:
            fits = again
    others = search(descent, task, fits, effort)
    if np.isinf(fits.deviance[0]):
        return Point(fits.x, np.inf)
    if not fits.converged[0]:
        moved = np.flatnonzero((task.lower[0] == task.upper[0]) & problem.floating)
        where = ", ".join(f"{problem.names[i]} = {task.lower[0, i]:g}" for i in moved)
        raise FitError(
            f"The fit{' at ' + where if where else ''} did not converge, with Newton's method or "
            "Minuit. Look for parameters that run away, and limit them with --bounds or --fix."
        )
    order = np.argsort(others.deviance)
    found = tuple(Point(others.x[[row]], float(others.deviance[row])) for row in order)
    return Point(fits.x, float(fits.deviance[0]), found)


def _first_start(problem: Problem) -> Array:
    if not problem.warm_starts:
        return problem.start
    points = problem.task.clip(np.concatenate([problem.start, *problem.warm_starts]))
    return points[[problem.likelihood.deviance(points, problem.data).argmin()]]


class Profile:
    """Fits with the ``tested`` parameters fixed, each started from the nearest one before it.

    ``best`` is the best fit, if it is known.
    """

    def __init__(
        self,
        problem: Problem,
        tested: Sequence[int] = (),
        effort: Effort = FULL,
        best: Point | None = None,
    ) -> None:
        self.problem, self.tested, self._effort = problem, np.array(tested, int), effort
        self.best = best or minimise(problem, problem.task, _first_start(problem), effort)
        self._points: dict[tuple[float, ...], Point] = {}
        # The fits that were made before a lower best fit was found.
        self._outdated: dict[tuple[float, ...], Point] = {}
        self._confirmed: set[Point] = set()
        self._lonely: tuple[Array, ...] = ()

    def hypothesis(self, *values: float) -> Hypothesis:
        """That the tested parameters have these values."""
        return Hypothesis(tuple(self.tested.tolist()), values)

    def fitted(self, hypothesis: Hypothesis) -> FittedHypothesis:
        """One of the hypotheses of this profile, with its fits."""
        held, statistic = self.at(*hypothesis.values).x, self.statistic(*hypothesis.values)
        return FittedHypothesis(self.problem, hypothesis, self.best.x, held, statistic)

    def at(self, *values: float, effort: Effort | None = None) -> Point:
        if values in self._points:
            return self._points[values]
        if list(values) == self.best.x[0].take(self.tested).tolist():
            return self.best
        task = self.hypothesis(*values).imposed_on(self.problem.task)
        effort = (effort or self._effort._replace(reach=0.0))._replace(lonely=self._lonely)
        point = minimise(self.problem, task, self._start(task, values), effort)
        if (earlier := self._outdated.get(values)) and earlier.deviance < point.deviance + LOWER:
            point = earlier
        self._note_if_lonely(point)
        return self._keep(values, point)

    def _note_if_lonely(self, point: Point) -> None:
        """With floors every fit would start afresh once more. Its near neighbours need not.

        In a large model they need no search at all.
        """
        likelihood = self.problem.likelihood
        gap = min((other.deviance for other in point.others), default=np.inf) - point.deviance
        if likelihood.response.is_large:
            is_new = not has_a_neighbour(likelihood, self.problem.task, point.x, self._lonely)
        else:
            is_new = likelihood.has_floors and not is_near(likelihood, point.x, self._lonely)
        if is_new and gap > 1.0:
            self._lonely += (point.x,)

    def confirm(self, *values: float) -> None:
        """Search by brute force for a lower best fit, and for a lower fit at each of the values."""
        if self.best not in self._confirmed:
            self._replace_best(self._by_brute_force(self.problem.task, self.best))
        for value in values:
            point = self.at(value)
            if point not in self._confirmed and np.isfinite(point.deviance):
                task = self.hypothesis(value).imposed_on(self.problem.task)
                self._keep((value,), self._by_brute_force(task, point))

    def _by_brute_force(self, task: Task, point: Point) -> Point:
        known = Fits(point.x, np.array([point.deviance]), np.array([True]))
        found = lowest_by_brute_force(self.problem.descent, task, known)
        if found is not known:
            point = Point(found.x, float(found.deviance[0]), (point, *point.others))
        self._confirmed.add(point)
        return point

    def _keep(self, values: tuple[float, ...], point: Point) -> Point:
        self.consider(point)
        self._points[values] = point
        return point

    def consider(self, point: Point) -> None:
        """If this fit is lower than the best one, find the best fit anew from there."""
        if point.deviance < self.best.deviance - LOWER and self._within_bounds(point):
            better = minimise(self.problem, self.problem.task, point.x, self._effort)
            others = (*better.others, self.best, *self.best.others)
            self._replace_best(Point(better.x, better.deviance, others))

    def _replace_best(self, best: Point) -> None:
        """The other fits may then have lower minima too, and are made again when asked for."""
        if best is not self.best:
            self.best, self._outdated, self._points = best, self._outdated | self._points, {}

    def _start(self, task: Task, values: Sequence[float]) -> Array:
        """The nearest fit, or the straight line through the two nearest if that is lower."""
        for warm in self.problem.warm_starts:
            if tuple(warm[0, self.tested]) == tuple(values):
                return warm
        points = [self.best, *self.best.others, *self._points.values()]
        known = np.concatenate([point.x for point in points if point.deviance < np.inf])
        distance = np.abs(known[:, self.tested] - values)
        order = (distance / np.maximum(distance.max(axis=0), 1e-300)).sum(axis=1).argsort()
        nearest = known[order[:1]]
        if len(values) > 1 or len(known) < 2:
            return nearest
        step = known[order[1]] - nearest
        share = (values[0] - nearest[0, self.tested[0]]) / step[0, self.tested[0]]
        if not abs(share) < 4.0:
            return nearest
        line = nearest + share * step
        plain, guess = self.problem.likelihood.deviance(
            task.clip(np.concatenate([nearest, line])), task.data
        )
        return line if guess < plain else nearest

    def _within_bounds(self, point: Point) -> bool:
        return bool((self.problem.task.clip(point.x) == point.x).all())

    def statistic(self, *values: float) -> float:
        """w, the profile likelihood ratio."""
        deviance = self.at(*values).deviance
        return max(deviance - self.best.deviance, 0.0)

    def upper_statistic(self, value: float) -> float:
        """q or q̃, for an upper limit: w, or zero if the best fit lies above the value."""
        statistic = self.statistic(value)
        return 0.0 if self.best.x[0, self.tested[0]] > value else statistic

    def settled(self, compute: Callable[[], T]) -> T:
        """Run ``compute`` again whenever its fits turn up a lower best fit."""
        while True:
            best, result = self.best, compute()
            if self.best is best:
                return result


def possible(profile: Profile, value: float, effort: Effort | None = None) -> Point:
    """The fit under a hypothesis that the result cannot do without."""
    point = profile.at(value, effort=effort)
    if np.isinf(point.deviance):
        raise InputError(
            f"The data are impossible at {profile.problem.names[profile.tested[0]]} = {value:g}: a "
            "bin would have a negative yield, or events but no yield. Give such a bin a small "
            "background, or merge it with another."
        )
    return point


def as_pyhf_tests_it(problem: Problem, profile_of: Callable[[Problem], Profile]) -> Profile:
    """Within pyhf's ranges of the constrained parameters, unless those cut the best fit short.

    A hypothesis that is far off pulls a systematic to the end of its range, and published
    significances are those with that range.
    """
    profile = profile_of(problem.within_default_bounds(of_combine=False))
    x, task = profile.best.x, profile.problem.task
    is_cut = ((x <= task.lower) & (x > problem.task.lower)) | (
        (x >= task.upper) & (x < problem.task.upper)
    )
    return profile_of(problem) if is_cut[0, problem.likelihood.constraints.index].any() else profile
