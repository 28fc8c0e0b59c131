"""Minima on the kinks of a user's own modifier, whose places nobody has told us.

Such a modifier is only a function, and its slopes are differences. Across a kink those mean
nothing, so Newton's method and Minuit come near the minimum but cannot confirm it.

1. Minimise along each parameter alone, with no derivatives. Where the deviance then rises linearly
   from the lowest point, and not as a square, the parameter is on a kink.
2. Hold those parameters, and fit the others, in which the likelihood is smooth.
3. Repeat until neither step gains anything.

A kink that runs askew, such as that of max(a + b, 0), stops every single parameter before the
minimum. There a simplex search follows it, if the parameters are few enough to trust one.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import optimize

from pyhf_gvm.fitting.task import Fits, Task
from pyhf_gvm.likelihood.core import Likelihood
from pyhf_gvm.numerics.arrays import Array, join, take

_REACH, _SMALL_STEP = 0.1, 1e-6  # in units of a parameter's resolution
_SLOPE_OF_A_KINK = 1e-3  # the least by which it jumps, in the same units
_NO_GAIN = 1e-7  # in the deviance
_MOST_ROUNDS = 20
_MOST_FOR_A_SIMPLEX = 12
_GOLDEN = (5.0**0.5 - 1.0) / 2.0

Minimiser = Callable[[Task, Array], Fits]


def on_unknown_kinks(minimise: Minimiser, likelihood: Likelihood, task: Task, near: Array) -> Fits:
    """From points ``near`` a minimum. ``minimise`` finds one of a smooth likelihood."""
    rows = range(len(near))
    return join([_Search(likelihood, take(task, [r]), near[[r]]).run(minimise) for r in rows])


class _Search:
    """For one row."""

    def __init__(self, likelihood: Likelihood, task: Task, x: Array) -> None:
        self._likelihood, self._task, self._x = likelihood, task, task.clip(x)
        self._free = np.flatnonzero(task.lower[0] < task.upper[0])
        information = likelihood.information(self._x, task.data.variance).diagonal()[0]
        self._unit = np.where(information > 1e-70, information, 1.0) ** -0.5

    def _deviance(self, steps: Array) -> Array:
        """At the present point, moved by each row of steps in units of the resolution."""
        points = self._task.clip(self._x + steps * self._unit)
        return self._likelihood.deviance(points, self._task.data)

    def _move(self, step: Array) -> float:
        """Take it if it leads down, and return the gain."""
        here, there = self._deviance(np.array([0.0 * step, step]))
        if there < here:
            self._x = self._task.clip(self._x + step * self._unit)
        return float(max(here - there, 0.0))

    def _along(self, direction: Array) -> float:
        """Golden sections, which find a kink to the last digits."""
        low, high = -_REACH, _REACH
        while high - low > 1e-4 * _SMALL_STEP:
            inner = np.array([high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)])
            first, second = self._deviance(np.outer(inner, direction))
            is_left = first < second or (first == second and low + high > 0.0)
            low, high = (low, inner[1]) if is_left else (inner[0], high)
        return self._move(0.5 * (low + high) * direction)

    def _bend(self, direction: Array) -> float:
        """By how much the slope jumps at the present point."""
        steps = np.outer([-_SMALL_STEP, 0.0, _SMALL_STEP], direction)
        return float(np.diff(self._deviance(steps), 2)[0] / _SMALL_STEP)

    def _are_apart(self, directions: Array) -> bool:
        """Whether each has a kink of its own: then the bends of two add up, however they move."""
        return all(
            np.isclose(self._bend(a + b), self._bend(a - b), rtol=0.01, atol=0.0)
            for i, a in enumerate(directions)
            for b in directions[:i]
        )

    def _by_simplex(self) -> bool:
        """Restarts, each turned another way, until two in a row gain nothing."""
        directions, rng = np.eye(self._x.size)[self._free], np.random.default_rng(0)
        count, idle = len(directions), 0
        for _ in range(_MOST_ROUNDS if count <= _MOST_FOR_A_SIMPLEX else 0):
            edges = _REACH * np.linalg.qr(rng.standard_normal((count, count)))[0]
            settings = {"initial_simplex": np.vstack([np.zeros(count), edges]), "adaptive": True}
            found = optimize.minimize(
                lambda shares: float(self._deviance((shares @ directions)[None])[0]),
                np.zeros(count),
                method="Nelder-Mead",
                options=settings | {"xatol": 1e-7, "fatol": 1e-10, "maxfev": 1000 * count},
            )
            idle = idle + 1 if self._move(found.x @ directions) < _NO_GAIN else 0
            if idle == 2:
                return True
        return False

    def run(self, minimise: Minimiser) -> Fits:
        directions, converged = np.eye(self._x.size)[self._free], False
        for _ in range(_MOST_ROUNDS):
            gain = sum(map(self._along, directions))
            on_kinks = np.array([self._bend(own) > _SLOPE_OF_A_KINK for own in directions], bool)
            if not self._are_apart(directions[on_kinks]):
                converged = self._by_simplex()
                break
            held = self._free[on_kinks]
            smooth = minimise(self._task.fixing(held, self._x[0, held]), self._x)
            gain += self._move((smooth.x - self._x)[0] / self._unit)
            if gain < _NO_GAIN:
                converged = bool(smooth.converged[0])
                break
        deviance = self._likelihood.deviance(self._x, self._task.data)
        return Fits(self._x, deviance, np.isfinite(deviance) & converged)
