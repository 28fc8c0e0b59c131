"""From a starting point to a local minimum, with the remedies for a fit that fails."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyhf_gvm.fitting.minuit import migrad
from pyhf_gvm.fitting.newton import newton
from pyhf_gvm.fitting.task import Fits, Task
from pyhf_gvm.likelihood.core import Likelihood
from pyhf_gvm.numerics.arrays import Array, put, take

# Edges are softened by these shares of the deviance in turn, down to a negligible level.
_SOFTNESS = 10.0 ** -np.arange(2.0, 20.0, 1.5)
_LEAST_SOFT = 1e-7
_PATIENT = 1000
_MOST_APPROACHES = 30


@dataclass(frozen=True)
class Descent:
    """Local minimisation of one likelihood, by ``"newton"`` or by ``"minuit"`` first."""

    likelihood: Likelihood
    optimizer: str = "newton"

    def __call__(self, task: Task, start: Array, last_resort: bool = True) -> Fits:
        """Try each method on the rows that the ones before it left unconverged."""
        methods = [self._newton, self._softened, self._minuit]
        if self.optimizer == "minuit":
            methods = [self._minuit, self._newton, self._softened]
        fits = methods[0](task, start)
        for method in methods[1 : 3 if last_resort else 2]:
            rows = np.flatnonzero(~fits.converged & np.isfinite(fits.deviance))
            if not rows.size:
                break
            retry = method(take(task, rows), start[rows])
            better = retry.converged | (retry.deviance < fits.deviance[rows])
            put(fits, rows[better], take(retry, better))
        return fits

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
            softer = task._replace(data=data)
            x, _, converged = newton(likelihood, softer, x, patience=_PATIENT)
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
            x = newton(likelihood, stage._replace(data=data), x, 1e-2, _PATIENT).x
        return Fits(task.clip(start), np.array([np.inf]), np.array([False]))
