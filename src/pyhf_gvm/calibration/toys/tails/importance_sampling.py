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
from typing import Any, NamedTuple

import numpy as np

from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.calibration.toys import tuning
from pyhf_gvm.fitting.hypothesis import Hypothesis
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.toy_fits import local_fits
from pyhf_gvm.numerics.arrays import Array


@dataclass(frozen=True)
class SamplingDensity(GeneratingValues):
    """It belongs to no hypothesis, as its ``yields`` are not those of its parameters."""

    yields: Array

    def expected(self, problem: Problem) -> Array:
        return self.yields


class _Direction(NamedTuple):
    free: GeneratingValues
    held: GeneratingValues
    root: float  # of the statistic


def _direction(problem: Problem, mean_of: GeneratingValues, signal: GeneratingValues) -> _Direction:
    """Fit the mean data of a density freely, and with the strength of the ``signal``."""
    task = mean_of.asimov(problem).task
    hypothesis = Hypothesis.true_at(signal.x, [problem.tested()])
    free = local_fits(problem, task, mean_of.x)
    held = local_fits(problem, hypothesis.imposed_on(task), free.x, signal.x)
    variances = problem.likelihood.constraints.fitted_variances
    first, second = (GeneratingValues(x, variances(x, task.data)[0]) for x in (free.x, held.x))
    statistic = float(held.deviance[0]) - float(free.deviance[0])
    return _Direction(first, second, float(np.sqrt(max(statistic, 0.0))))


def _tilted(
    problem: Problem, base: GeneratingValues, way: _Direction, power: float
) -> SamplingDensity:
    """Poisson, Gaussian and gamma densities all stay of their kind when they are multiplied so."""
    (free, held, _), constraints = way, problem.likelihood.constraints
    index, source = constraints.index, constraints.source
    precision = 1.0 / base.variances + power * (1.0 / free.variances - 1.0 / held.variances)
    variances = 1.0 / np.maximum(precision, tuning.LEAST_PRECISION / base.variances)
    towards, away = ((fit.x - base.x)[:, index] / fit.variances[source] for fit in (free, held))
    x = base.x + power * (free.x - held.x)
    x[:, index] = base.x[:, index] + power * (towards - away) * variances[source]
    start, first, second = (values.expected(problem) for values in (base, free, held))
    yields = start + power * (first - second)
    if problem.likelihood.noise.counts_events:
        ratio = np.maximum(first, tuning.LEAST_YIELD) / np.maximum(second, tuning.LEAST_YIELD)
        yields = np.maximum(start, 0.0) * ratio**power
    return SamplingDensity(problem.task.clip(x), variances, yields)


def in_a_tail(
    problem: Problem, signal: GeneratingValues, background: GeneratingValues, threshold: float
) -> SamplingDensity | None:
    """The density for the tail of the ``signal`` hypothesis. None if no fit shows the way there."""
    density, power, goal = None, 1.0, float(np.sqrt(threshold))
    reached = _direction(problem, background, signal)
    for _ in range(tuning.TURNS):
        way = reached
        for _ in range(tuning.TRIES_OF_A_POWER):
            if not 0.0 < reached.root < np.inf:
                return density
            power = min(power * float(np.clip(goal / reached.root, 0.5, 2.0)), tuning.HIGHEST_POWER)
            reached = _direction(problem, trial := _tilted(problem, signal, way, power), signal)
        density = trial if reached.root < tuning.SLACK * goal else density
    return density


def towards_a_deficit(
    problem: Problem, signal: GeneratingValues, background: GeneratingValues, threshold: float
) -> SamplingDensity | None:
    """The same for data that lie far below the background too, and so need a higher power."""
    way, goal = _direction(problem, background, signal), tuning.NEARLY_THERE * np.sqrt(threshold)
    for power in tuning.DEEPER ** np.arange(tuning.MOST_DEEPENINGS * (0.0 < way.root < np.inf)):
        trial = _tilted(problem, signal, way, power)
        if goal <= _direction(problem, trial, signal).root < np.inf:
            return trial
    return None


def around_the_data(problem: Problem, signal: GeneratingValues, *_: object) -> SamplingDensity:
    """Toys that scatter about the observed data, so that about half of them are more extreme."""
    x, yields = signal.x.copy(), problem.data.observed
    x[:, problem.likelihood.constraints.index] = problem.data.aux
    if problem.likelihood.noise.counts_events:
        yields = np.maximum(yields, np.minimum(signal.expected(problem), tuning.IN_AN_EMPTY_BIN))
    return SamplingDensity(x, problem.data.variance[0], yields)


WAYS_TO_THE_DATA: dict[str, Any] = {"towards": towards_a_deficit, "around": around_the_data}
