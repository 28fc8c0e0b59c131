"""From a start at which the data are impossible to one at which they are not.

A negative yield in one bin can often be repaired by other parameters. So the likelihood is set
aside, and the fit minimises by how much the yields fall short of being positive. That takes as long
as a hundred descents, so a fit in a hurry first tries the same start with smaller pulls.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyhf_gvm.fitting.kinks import across_kinks
from pyhf_gvm.fitting.newton import newton
from pyhf_gvm.fitting.task import Task
from pyhf_gvm.likelihood.core import Likelihood
from pyhf_gvm.likelihood.noise import PoissonNoise
from pyhf_gvm.numerics.arrays import Array, take

# The yield that each stage aims at. The lower it is, the less the constraints hold the fit back.
_MARGINS = (0.3, 0.03, 1e-3, 1e-5, 1e-7)
_KEPT_OF_THE_PULLS = (0.9, 0.7, 0.4, 0.0)


@dataclass(frozen=True)
class _Shortfall(PoissonNoise):
    """In place of the deviance: the square of what each yield lacks of a ``margin``."""

    margin: float

    def deviance(self, expected: Array, observed: Array) -> Array:
        value = (10.0 * np.minimum(expected / self.margin - 1.0, 0.0)) ** 2
        return np.where(np.isfinite(expected), value, np.inf)

    def slopes(self, expected: Array, observed: Array) -> tuple[Array, Array]:
        bend = 200.0 / self.margin**2 * (expected < self.margin)
        return bend * (expected - self.margin), bend

    def resolution(self, observed: Array) -> Array:
        return np.full(len(observed), np.inf)


@dataclass(frozen=True)
class _Uncompiled(Likelihood):
    """The kernel knows the Poisson law only."""

    kernel = None


def allowed_points(likelihood: Likelihood, task: Task, start: Array) -> Array:
    """For each row a point with a finite deviance, if one is found, and else its start."""
    found, rows = task.clip(start), np.arange(len(start))
    if not likelihood.noise.counts_events:
        return found
    for share in _KEPT_OF_THE_PULLS if likelihood.is_for_local_fits else ():
        part = take(task, rows)
        x = part.clip(start[rows] * np.where(likelihood.response.interpolated, share, 1.0))
        allowed = np.isfinite(likelihood.deviance(x, part.data))
        found[rows[allowed]], rows = x[allowed], rows[~allowed]
        if not rows.size:
            return found
    # A factor of zero or less can hide the way, so the nominal model is tried as a start too.
    for first in (start, likelihood.neutral(start, task.data)):
        x = first[rows]
        for margin in _MARGINS:
            part = take(task, rows)
            x = _least_shortfall(likelihood, margin, part._replace(data=part.data.gaussian()), x)
            allowed = np.isfinite(likelihood.deviance(x, part.data))
            found[rows[allowed]] = x[allowed]
            rows, x = rows[~allowed], x[~allowed]
            if not rows.size:
                return found
    return found


def _least_shortfall(likelihood: Likelihood, margin: float, task: Task, start: Array) -> Array:
    relaxed = _Uncompiled(likelihood.response, _Shortfall(margin), likelihood.constraints)
    return across_kinks(lambda rows, x: newton(relaxed, rows, x, 0.01), relaxed, task, start).x
