"""Where to draw toys for a small tail: around the most probable data that reach it.

Toys drawn there are weighted like any others, so a poor choice costs time and no accuracy.

1. Fit some data freely and with the signal strength held. The ratio of the two fitted densities
   says in which direction the statistic rises: in the counts, in u and in v.
2. Multiply the density of the hypothesis by a power of that ratio, so chosen that the mean data
   have the wanted statistic.
3. Repeat from those data, as the direction turns on the way.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.calibration.toys.statistics import quick_fits
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.numerics.arrays import Array

_TURNS, _TRIES = 2, 3  # of the direction, and of the power for each
_HIGHEST_POWER = 3.0
# Towards the data of a deep deficit: the power rises by this factor, at most this many times, until
# the root of the statistic has this share of theirs. With no events it could never have all.
_DEEPER, _MOST_DEEPENINGS, _NEARLY_THERE = 1.25, 40, 0.97
_LEAST_PRECISION = 0.3  # of a source, as a share of its own
_IN_AN_EMPTY_BIN = 0.3  # events: three toys in four leave it empty, and the others stay possible
_LEAST_YIELD = 0.03  # in a ratio of two


@dataclass(frozen=True)
class Leaning(GeneratingValues):
    """No hypothesis: its ``yields`` are not those of its parameters."""

    yields: Array

    def expected(self, problem: Problem) -> Array:
        return self.yields


class _Fitted(NamedTuple):
    free: GeneratingValues
    held: GeneratingValues
    root: float  # of the statistic


def _fitted(problem: Problem, data_of: GeneratingValues, held_at: Array) -> _Fitted:
    task, poi = data_of.asimov(problem).task, np.array([problem.tested()])
    free = quick_fits(problem, task, data_of.x)
    held = quick_fits(problem, task.fixing(poi, held_at[0, poi]), free.x, held_at)
    variances = problem.likelihood.constraints.fitted_variances
    first, second = (
        GeneratingValues(own.x, variances(own.x, task.data)[0]) for own in (free, held)
    )
    statistic = float(held.deviance[0]) - float(free.deviance[0])
    return _Fitted(first, second, float(np.sqrt(max(statistic, 0.0))))


def _tilted(problem: Problem, base: GeneratingValues, fits: _Fitted, power: float) -> Leaning:
    """Poisson, Gaussian and gamma densities all stay of their kind."""
    (free, held, _), constraints = fits, problem.likelihood.constraints
    index, source = constraints.index, constraints.source
    precision = 1.0 / base.variances + power * (1.0 / free.variances - 1.0 / held.variances)
    variances = 1.0 / np.maximum(precision, _LEAST_PRECISION / base.variances)
    towards, away = ((own.x - base.x)[:, index] / own.variances[source] for own in (free, held))
    x = base.x + power * (free.x - held.x)
    x[:, index] = base.x[:, index] + power * (towards - away) * variances[source]
    own, first, second = (values.expected(problem) for values in (base, free, held))
    if problem.likelihood.noise.counts_events:
        ratio = np.maximum(first, _LEAST_YIELD) / np.maximum(second, _LEAST_YIELD)
        return Leaning(problem.task.clip(x), variances, np.maximum(own, 0.0) * ratio**power)
    return Leaning(problem.task.clip(x), variances, own + power * (first - second))


def leaning(
    problem: Problem, signal: GeneratingValues, background: GeneratingValues, threshold: float
) -> Leaning | None:
    """For the tail of the ``signal`` hypothesis. None if no fit shows the way there."""
    found, power, goal = None, 1.0, float(np.sqrt(threshold))
    fits = _fitted(problem, background, signal.x)
    for _ in range(_TURNS):
        direction = fits
        for _ in range(_TRIES):
            if not 0.0 < fits.root < np.inf:
                return found
            power = min(power * float(np.clip(goal / fits.root, 0.5, 2.0)), _HIGHEST_POWER)
            trial = _tilted(problem, signal, direction, power)
            fits = _fitted(problem, trial, signal.x)
        if fits.root < 1.2 * goal:
            found = trial
    return found


def towards_a_deficit(
    problem: Problem, signal: GeneratingValues, background: GeneratingValues, threshold: float
) -> Leaning | None:
    """As ``leaning``, for data that lie far below the background too."""
    direction = _fitted(problem, background, signal.x)
    for power in _DEEPER ** np.arange(_MOST_DEEPENINGS if 0.0 < direction.root < np.inf else 0):
        trial = _tilted(problem, signal, direction, power)
        if _NEARLY_THERE * np.sqrt(threshold) <= _fitted(problem, trial, signal.x).root < np.inf:
            return trial
    return None


def around_the_data(problem: Problem, fitted: GeneratingValues) -> Leaning:
    """Toys that scatter about the observed data, so that about half are more extreme."""
    x, yields = fitted.x.copy(), problem.data.observed
    x[:, problem.likelihood.constraints.index] = problem.data.aux
    if problem.likelihood.noise.counts_events:
        yields = np.maximum(yields, np.minimum(fitted.expected(problem), _IN_AN_EMPTY_BIN))
    return Leaning(x, problem.data.variance[0], yields)
