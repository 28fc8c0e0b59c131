"""From a starting point to a local minimum, with the remedies for a fit that fails."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pyhf_gvm.fitting.kinks import across_kinks
from pyhf_gvm.fitting.minuit import migrad
from pyhf_gvm.fitting.newton import newton
from pyhf_gvm.fitting.quasi_newton import quasi_newton
from pyhf_gvm.fitting.task import Fits, Task
from pyhf_gvm.likelihood.core import Likelihood
from pyhf_gvm.numerics.arrays import Array, put, take

# Edges are softened by these shares of the deviance in turn, down to a negligible level.
_SOFTNESS = 10.0 ** -np.arange(2.0, 20.0, 1.5)
_LEAST_SOFT = 1e-7
_PATIENT = 1000
_MOST_APPROACHES = 30
# The promise of a step at which the compiled minimiser stops. Asimov data and toys are made from
# the parameters of a fit to data, so those must be precise; of a toy only the deviance is wanted.
_PRECISE, _FOR_TOYS = 1e-13, 1e-8


def rough_fits(
    likelihood: Likelihood, task: Task, start: Array, tolerance: float, patience: int = 5
) -> Fits:
    """By the fastest minimiser at hand, with no remedy for those that fail."""
    smooth = partial(quasi_newton, likelihood, tolerance=tolerance)
    if not likelihood.kernel:
        smooth = partial(newton, likelihood, tolerance=tolerance, patience=patience)
    return across_kinks(smooth, likelihood, task, start)


@dataclass(frozen=True)
class Descent:
    """Local minimisation of one likelihood. With the ``optimizer`` "minuit", that goes first."""

    likelihood: Likelihood
    optimizer: str = "newton"
    for_toys: bool = False

    def __call__(self, task: Task, start: Array, persist: bool = True) -> Fits:
        """Try each method on the rows that the ones before it left unconverged."""
        first, *others = self._methods(persist)
        fits = across_kinks(first, self.likelihood, task, start)
        for method in others:
            if fits.converged.all():
                break
            rows = np.flatnonzero(~fits.converged & np.isfinite(fits.deviance))
            if not rows.size:
                break
            retry = across_kinks(method, self.likelihood, take(task, rows), start[rows])
            better = retry.converged | (retry.deviance < fits.deviance[rows])
            put(fits, rows[better], take(retry, better))
        return fits

    def _methods(self, persist: bool) -> list[Callable[[Task, Array], Fits]]:
        """Unless they are to ``persist``, only the quick ones."""
        quick: list[Callable[[Task, Array], Fits]] = [self._newton, self._softened]
        slow: list[Callable[[Task, Array], Fits]] = [self._minuit]
        if self.likelihood.kernel:
            quick, slow = [self._quasi_newton], [*quick, *slow]
        if self.optimizer == "minuit":
            quick, slow = [self._minuit, *quick], slow[:-1]
        return [*quick, *slow] if persist else quick

    def _quasi_newton(self, task: Task, start: Array) -> Fits:
        if self.for_toys:
            return quasi_newton(self.likelihood, task, start, _FOR_TOYS)
        return quasi_newton(self.likelihood, task, start, _PRECISE, past_saddles=True)

    def _newton(self, task: Task, start: Array) -> Fits:
        return newton(self.likelihood, task, start)

    def _softened(self, task: Task, start: Array) -> Fits:
        """An interior-point path, for minima on an edge such as a yield of zero."""
        x = task.clip(start)
        value = self.likelihood.deviance(x, task.data)
        first = np.maximum(value, 10.0)
        for share in _SOFTNESS:
            least = np.maximum(_LEAST_SOFT, 1e-9 * value)
            level = np.maximum(share * first, least)[:, None]
            likelihood, data = self.likelihood.softened(level, x, task.data)
            x, _, converged = newton(likelihood, task._replace(data=data), x, patience=_PATIENT)
            value = self.likelihood.deviance(x, task.data)
            if (share * first <= least).all():
                break
        return Fits(x, value, converged & np.isfinite(value))

    def _minuit(self, task: Task, start: Array) -> Fits:
        """MIGRAD, finished by Newton steps, which land exactly on a bound and leave a saddle."""
        rough = migrad(self.likelihood, task, start)
        fits = newton(self.likelihood, task, rough.x)
        settled = rough.converged & (rough.deviance - fits.deviance < 1e-4)
        return fits._replace(converged=fits.converged | settled)

    def approach(self, task: Task, start: Array) -> Fits:
        """Fit one row whose fixed values are impossible at ``start``, which itself is allowed.

        The fixed parameters move to their values in stages, and the others make room.
        """
        fixed = np.flatnonzero(task.lower[0] == task.upper[0])
        x = start
        for _ in range(_MOST_APPROACHES):
            if np.isfinite(self.likelihood.deviance(task.clip(x), task.data)[0]):
                return self(task, x)
            shares = 0.5 ** np.arange(1, 20)[:, None]
            trials = x + shares * (task.clip(x) - x)
            allowed = np.isfinite(self.likelihood.deviance(trials, task.data))
            if not allowed.any():
                break
            x = trials[[allowed.argmax()]]
            stage = task.fixing(fixed, x[:, fixed])
            likelihood, data = self.likelihood.softened(np.ones((1, 1)), x, task.data)
            x = rough_fits(likelihood, stage._replace(data=data), x, 1e-2, _PATIENT).x
        return Fits(task.clip(start), np.array([np.inf]), np.array([False]))
