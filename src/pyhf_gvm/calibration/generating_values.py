"""Generating values, and the Asimov and toy data that follow from them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pyhf_gvm.calibration.bartlett import Bartlett
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.likelihood import gvm
from pyhf_gvm.likelihood.constraints import Dataset
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.quantiles import unit_gamma_quantiles

# A constraint narrower than this cannot be resolved in floating point. One draw in 100,000 is
# raised to it at ε = 1.
_LEAST_VARIANCE = 1e-20


@dataclass(frozen=True)
class GeneratingValues:
    """The true parameters, as one row, and the true variance of each source."""

    x: Array
    variances: Array

    @classmethod
    def at(cls, problem: Problem, x: Array, held: Iterable[int]) -> GeneratingValues:
        """A fit that had ``held`` fixed, with its bias-corrected variances."""
        return cls(x, Bartlett(problem, x).unbiased_variances(list(held)))

    def expected(self, problem: Problem) -> Array:
        return problem.likelihood.response.expected(self.x)

    def asimov(self, problem: Problem) -> Problem:
        """The problem whose data equal their expectations, and whose best fit is these values."""
        expected, aux = self.expected(problem), self.x[:, problem.likelihood.constraints.index]
        return problem.with_data(_dataset(problem, expected, aux, self.variances[None]))

    def toys(self, problem: Problem, count: int, seed: np.random.SeedSequence) -> Dataset:
        """Draw the observations, the auxiliary data u and the variance estimates v."""
        likelihood = problem.likelihood
        # Separate streams: nearby hypotheses then share their u and v, however the counts fall.
        main, aux, gamma = (np.random.default_rng(stream) for stream in seed.spawn(3))
        expected = np.repeat(self.expected(problem), count, axis=0)
        variances = np.repeat(self.variances[None], count, axis=0)
        values = self.x[:, likelihood.constraints.index]
        shape = 0.5 / gvm.tail_weight(problem.data.epsilon)
        ratio = np.where(shape < 1e30, gamma.gamma(shape, 1.0 / shape, variances.shape), 1.0)
        return _dataset(
            problem,
            likelihood.noise.sample(expected, main),
            likelihood.constraints.sample(values, variances, aux),
            variances * np.maximum(ratio, _LEAST_VARIANCE),
        )

    def log_density(self, problem: Problem, data: Dataset) -> Array:
        """The density of each toy, up to a term that is the same under every hypothesis."""
        likelihood, constraints = problem.likelihood, problem.likelihood.constraints
        expected = self.expected(problem)
        if likelihood.noise.counts_events:
            expected = np.maximum(expected, 0.0)
        main = likelihood.noise.deviance(expected, data.observed).sum(axis=1)
        pulls = constraints.squared_pulls(self.x[:, constraints.index], data.aux)
        live, inverse = problem.live_sources, 1.0 / self.variances
        # The estimate v is gamma distributed, with this shape and the mean σ².
        shape = 0.5 / gvm.tail_weight(problem.data.epsilon[0])
        shape = np.where((problem.data.epsilon[0] > 0.0) & (shape < 1e30), shape, 0.0) * live
        of_variances = (data.variance - 1.0) @ (shape * (inverse - 1.0))
        logs = np.log(inverse)
        constant = shape @ (inverse - 1.0 - logs) - 0.5 * (constraints.size * live) @ logs
        return -0.5 * (main + pulls[:, live] @ inverse[live]) - of_variances - constant


def has_a_density(problem: Problem) -> bool:
    """A Poisson constraint with ε has none: its auxiliary counts lie on a lattice that σ² sets."""
    constraints = problem.likelihood.constraints
    has_epsilon = (problem.data.epsilon[0] > 0.0) & problem.live_sources
    return not has_epsilon[constraints.source[constraints.poisson]].any()


class ToysFromNormals:
    """The same toys, as rising functions of ``dimensions`` independent standard normal numbers."""

    def __init__(self, generating: GeneratingValues, problem: Problem) -> None:
        self.generating, self._problem = generating, problem
        likelihood, constraints = problem.likelihood, problem.likelihood.constraints
        expected = generating.expected(problem)[0]
        self._observed = likelihood.noise.quantiles(expected)
        self._aux = constraints.quantiles(generating.x[0, constraints.index], generating.variances)
        self._shapes = 0.5 / gvm.tail_weight(problem.data.epsilon[0])
        self._ends = np.cumsum([len(expected), len(constraints.index), len(self._shapes)])
        self.dimensions = int(self._ends[-1])

    def drawn(self, seed: np.random.SeedSequence, count: int) -> Dataset:
        return self(np.random.default_rng(seed).standard_normal((count, self.dimensions)))

    def __call__(self, normals: Array) -> Dataset:
        main, aux, gamma = np.split(normals, self._ends[:-1], axis=1)
        ratio = np.maximum(unit_gamma_quantiles(self._shapes, gamma), _LEAST_VARIANCE)
        variances = self.generating.variances * ratio
        return _dataset(self._problem, self._observed(main), self._aux(aux), variances)


def _dataset(problem: Problem, observed: Array, aux: Array, variance: Array) -> Dataset:
    """New data, except for fixed sources, which keep what was observed."""
    live, data = problem.live_sources, problem.data
    return Dataset(
        observed,
        np.where(live[problem.likelihood.constraints.source], aux, data.aux),
        np.where(live, variance, data.variance),
        np.repeat(data.epsilon, len(observed), axis=0),
    )
