"""The analytic Bartlett correction, and the bias correction of the fitted variances.

Equations are those of Canonero and Cowan, EPJC 85 (2025) 156. Putting the expected information
of the Poisson bins in the place of their Gaussian one is our extension.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.likelihood import gvm
from pyhf_gvm.likelihood.bin_covariance import BinCovariance
from pyhf_gvm.likelihood.matrices import Covariance
from pyhf_gvm.likelihood.response import Expansion
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.distributions import bounded_mean

# At a vertex the resolution tends to infinity. This many times that of the parameter alone leaves
# room for correlations, and searches lengthen their steps if it is too short.
_NEAR_A_VERTEX = 5.0
_AT_ONCE = 256  # rows of the covariance, which BLAS then multiplies at full speed


class Bartlett:
    """The expansion in ε² around one fit ``x`` of a problem."""

    def __init__(self, problem: Problem, x: Array) -> None:
        self.problem, self.x = problem, x
        self._constraints = problem.likelihood.constraints
        self._epsilon = problem.data.epsilon[0] * problem.live_sources
        self.fitted_variances: Array = self._constraints.fitted_variances(x, problem.data)[0]
        self._known_traces: dict[tuple[int, ...], tuple[Array, Array]] = {}

    @cached_property
    def _linearisation(self) -> tuple[Array, Covariance | BinCovariance]:
        """The fit and its covariance. Where the yields have no slope, a point beside it serves."""
        problem, x = self.problem, self.x
        covariance = problem.likelihood.covariance(x, self.fitted_variances, problem.floating)
        flat = covariance.undetermined
        if flat.any() and flat[problem.nonlinear.curved.parameter].any():
            x = problem.nonlinear.beside(problem.task, x)
            covariance = problem.likelihood.covariance(x, self.fitted_variances, problem.floating)
        return x, covariance

    @property
    def covariance(self) -> Covariance | BinCovariance:
        """The inverse of the expected information, with Gaussian constraints of variance σ̂²."""
        return self._linearisation[1]

    def resolution(self, index: int) -> float:
        """The standard deviation of a parameter's estimate; infinite if it is undetermined."""
        variance = self.covariance.variances[index]
        return np.inf if self.covariance.undetermined[index] else float(np.sqrt(variance))

    def first_step(self, index: int) -> float:
        """The resolution, but no more than a step that cannot cross far beyond a vertex."""
        alone = self.problem.nonlinear.resolution_of(index)
        return min(self.resolution(index), _NEAR_A_VERTEX * alone)

    @cached_property
    def response_at_the_fit(self) -> Expansion:
        return self.problem.likelihood.response.expand(self._linearisation[0])

    def column(self, index: int) -> Array:
        return self.covariance.times(np.arange(self.x.size) == index)

    def steps_of(self, index: int) -> Array:
        """By how many σ one more event in each bin moves the estimate of a parameter."""
        point, column = self.response_at_the_fit, self.column(index)
        variance = self.problem.likelihood.noise.variance(point.expected[0])
        return point.jacobian.push_forward(column)[0] / variance / np.sqrt(column[index])

    @cached_property
    def _constraint_variances(self) -> Array:
        """The fitted variance of each parameter's constraint."""
        constraints = self._constraints
        return constraints.nominal_variances(self.x)[0] * self.fitted_variances[constraints.source]

    def _traces(self, held: Sequence[int] = ()) -> tuple[Array, Array]:
        """tr A and tr A² of each source, with the ``held`` parameters fixed."""
        if (key := tuple(held)) not in self._known_traces:
            self._known_traces[key] = self._find_traces(np.array(held, int), np.eye(len(held)))
        return self._known_traces[key]

    def _find_traces(self, inputs: Array, slopes: Array) -> tuple[Array, Array]:
        """Each row of ``slopes`` is a fixed function of the parameters ``inputs``."""
        constraints, covariance, index = self._constraints, self.covariance, self._constraints.index
        # Fixing them takes from the covariance the part that they explain.
        unit, explained = self._constraint_variances, np.zeros((0, len(index)))
        if inputs.size:
            root = np.linalg.cholesky(slopes @ covariance.block(inputs, inputs) @ slopes.T)
            explained = np.linalg.inv(root) @ slopes @ covariance.block(inputs, index)
        first = constraints.by_source((covariance.variances[index] - (explained**2).sum(0)) / unit)
        second = first**2
        for group in constraints.groups:
            members, part = index[group.members], explained[:, group.members]
            block = self.covariance.block(members, members) - part.T @ part
            scale = np.sqrt(unit[group.members])
            share = (block / np.outer(scale, scale)) @ group.precision
            first[group.source], second[group.source] = np.trace(share), np.sum(share * share.T)
        return first, second

    def _terms_from(self, first: Array, second: Array) -> Array:
        """Each source's term of b, from its tr A and tr A² (Eq. 58)."""
        return self._epsilon**2 * (4.0 * first + first**2 - 2.0 * second)

    def _terms(self, held: Sequence[int] = ()) -> Array:
        """Those terms with the ``held`` parameters fixed."""
        return self._terms_from(*self._traces(held)) if self._epsilon.any() else self._epsilon

    def contributions(self, tested: Sequence[int]) -> Array:
        """What each source adds to :meth:`factor`."""
        return (self._terms() - self._terms(tested)) / len(tested)

    def contributions_along(self, slopes: Array) -> Array:
        """The same for one function of the parameters, which has these slopes in them."""
        held = self._find_traces(inputs := np.flatnonzero(slopes), slopes[None, inputs])
        return self._terms() - self._terms_from(*held)

    def factor(self, tested: Sequence[int]) -> float:
        """E[w] / M, for a test of M parameters (Eq. 57)."""
        return 1.0 + float(self.contributions(tested).sum())

    def factors(self, tested: Array) -> Array:
        """:meth:`factor` for a test of each of many parameters alone."""
        constraints, covariance = self._constraints, self.covariance
        if not self._epsilon.any() or constraints.groups:
            return np.array([self.factor([index]) for index in tested.tolist()])
        factors, free = np.empty(len(tested)), self._terms()
        for first in range(0, len(tested), _AT_ONCE):
            some = tested[first : first + _AT_ONCE]
            explained = covariance.block(some, constraints.index) ** 2 / self._constraint_variances
            held = self._traces()[0] - explained / covariance.variances[some, None]
            terms = self._terms_from(held, held**2)
            factors[first : first + _AT_ONCE] = 1.0 + (free - terms).sum(axis=1)
        return factors

    def goodness_excess(self) -> float:
        """E[q] − ndof (Eq. 61)."""
        size = self._constraints.size
        return float(((2 * size + size**2) * self._epsilon**2 - self._terms()).sum())

    def shares(self, index: int) -> Array:
        """Each source's share of the variance of one parameter."""
        return self._traces()[0] - self._traces([index])[0]

    def effective_epsilon(self, index: int) -> float:
        """The error on a parameter's error: each ε times its source's share, in quadrature."""
        terms = self._epsilon * self.shares(index) if self._epsilon.any() else self._epsilon
        return float(np.linalg.norm(terms))

    def unbiased_variances(self, held: Sequence[int]) -> Array:
        """σ*² of each source (Eq. 63), for a fit in which the ``held`` parameters were fixed."""
        bias = gvm.tail_weight(self._epsilon) * self._traces(held)[0] if self._epsilon.any() else 0
        return self.fitted_variances * (1.0 + bias)


def gaussian_mean(problem: Problem, x: Array, tested: Sequence[int]) -> float:
    """E[w] of a Gaussian model with the same bounds: M, or less if a bound is near."""
    expansion, total = Bartlett(problem, x), 0.0
    for index in tested:
        resolution = expansion.resolution(index)
        distances = np.abs(np.array(problem.bounds(index)) - x[0, index]) / resolution
        total += sum(map(bounded_mean, distances)) if np.isfinite(resolution) else 1.0
    return total
