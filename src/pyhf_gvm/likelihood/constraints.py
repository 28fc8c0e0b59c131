"""Auxiliary measurements, grouped into sources that each have one uncertain variance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pyhf_gvm.likelihood import gvm
from pyhf_gvm.likelihood.matrices import Symmetric
from pyhf_gvm.likelihood.noise import PoissonNoise, poisson_deviance
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.quantiles import PoissonQuantiles


class Dataset(NamedTuple):
    """A batch of experiments, one per row.

    ε travels with the variance estimate whose precision it states, so that the rows of one
    batch can mix Gaussian and logarithmic constraints.
    """

    observed: Array  # (rows, bins)
    aux: Array  # (rows, constrained parameters): u, in the units of the parameter
    variance: Array  # (rows, sources): v, in units of the nominal variance
    epsilon: Array  # (rows, sources)

    def gaussian(self) -> Dataset:
        """The same data with every variance taken as known."""
        return self._replace(epsilon=np.zeros_like(self.epsilon))


@dataclass(frozen=True)
class Group:
    """A source of several parameters. ``members`` indexes the constrained parameters."""

    source: int
    members: slice
    correlation: Array
    precision: Array

    @property
    def is_correlated(self) -> bool:
        return bool((self.correlation != np.eye(len(self.correlation))).any())


def _two_sided(normals: Array, skew: Array) -> Array:
    """(u − θ)/width at the same quantiles. Below θ, u scatters with the σ above it."""
    share = skew / (1.0 + skew)
    below = special.ndtri(np.minimum(special.ndtr(normals) / (2.0 * share), 0.5))
    above = -special.ndtri(np.minimum(special.ndtr(-normals) / (2.0 * (1.0 - share)), 0.5))
    return below * np.sqrt(skew) + above / np.sqrt(skew)


class Constraints:
    """The constraint terms of a model.

    ``index`` lists the constrained parameters: first those that are a source by themselves,
    then the members of one group for each matrix in ``correlations``. A parameter marked
    ``poisson`` is constrained by a count with mean θ/width², whose deviance takes the place of
    the squared pull. A two-sided Gaussian has the ``skew`` σ above ÷ σ below, and their geometric
    mean as its width, which gives its information. ``sigma`` is the unit of pulls: the width,
    unless the parameter is a count, which is not near 1.
    """

    def __init__(
        self,
        names: Sequence[str],
        index: Array,
        width: Array,
        poisson: Array,
        correlations: Sequence[Array] = (),
        skew: Array | None = None,
        sigma: Array | None = None,
    ) -> None:
        self.names = tuple(names)
        self.index, self.width = index, width
        self.sigma = width if sigma is None else sigma
        self.is_poisson, self.poisson = poisson, np.flatnonzero(poisson)
        self.skew = np.ones(len(index)) if skew is None else skew
        self.two_sided = np.flatnonzero(self.skew != 1.0)
        self.rate = width[self.poisson] ** -2.0
        self.singles = len(names) - len(correlations)
        self.size = np.array([1] * self.singles + [len(matrix) for matrix in correlations], int)
        self.source = np.repeat(np.arange(len(names)), self.size)
        self._starts = np.cumsum(self.size) - self.size
        self.groups = tuple(
            Group(source, slice(start, start + len(matrix)), matrix, np.linalg.inv(matrix))
            for source, matrix in enumerate(correlations, self.singles)
            for start in [int(self._starts[source])]
        )
        self._correlated = [group for group in self.groups if group.is_correlated]

    def without(self, singles: Array) -> Constraints:
        """Less those of the single-parameter sources."""
        gone = set(singles.tolist())
        return Constraints(
            [name for source, name in enumerate(self.names) if source not in gone],
            np.delete(self.index, singles),
            np.delete(self.width, singles),
            np.delete(self.is_poisson, singles),
            [group.correlation for group in self.groups],
            np.delete(self.skew, singles),
            np.delete(self.sigma, singles),
        )

    def by_source(self, values: Array) -> Array:
        """Sum values given per constrained parameter over the members of each source."""
        return np.add.reduceat(values, self._starts, axis=-1) if self.groups else values

    def on_side(self, distances: Any, members: Any = slice(None), where: Any = np.where) -> Any:
        """The factor of each squared pull, on the side of its centre that the parameter is on."""
        if not self.two_sided.size:
            return 1.0
        return where(distances > 0.0, 1.0 / self.skew[members], self.skew[members])

    def _pulls(self, values: Array, aux: Array) -> tuple[Array, Array]:
        """Q per source, and ρ⁻¹ z per constrained parameter."""
        pull = (values - aux) / self.width
        weighted = pull * self.on_side(pull)
        for group in self._correlated:
            weighted[..., group.members] = pull[..., group.members] @ group.precision
        squares = pull * weighted
        if self.poisson.size:
            squares[..., self.poisson] = poisson_deviance(*self._counts(values, aux))
        return self.by_source(squares), weighted

    def _counts(self, values: Array, aux: Array) -> tuple[Array, Array]:
        return values[..., self.poisson] * self.rate, aux[..., self.poisson] * self.rate

    def squared_pulls(self, values: Array, aux: Array) -> Array:
        """Q of each source, for ``values`` of the constrained parameters."""
        return self._pulls(values, aux)[0]

    def single_terms(self, data: Dataset, rows: Array, sources: Array, values: Array) -> Array:
        """The terms of single-parameter sources, each at the ``values`` along the last axis."""
        width, aux = self.width[sources, None], data.aux[rows, sources, None]
        squares = ((values - aux) / width) ** 2 * self.on_side(values - aux, sources[..., None])
        counted = self.is_poisson[sources, None]
        if counted.any():
            squares = np.where(
                counted, poisson_deviance(values / width**2, aux / width**2), squares
            )
        return gvm.term(
            squares, data.epsilon[rows, sources, None], 1, data.variance[rows, sources, None]
        )

    def terms(self, x: Array, data: Dataset) -> Array:
        """-2 ln L of each source, zero where its parameters equal their auxiliary data."""
        q = self.squared_pulls(x[:, self.index], data.aux)
        return gvm.term(q, data.epsilon, self.size, data.variance)

    def fitted_variances(self, x: Array, data: Dataset) -> Array:
        """σ̂² of each source."""
        q = self.squared_pulls(x[:, self.index], data.aux)
        return gvm.fitted_variance(q, data.epsilon, self.size, data.variance)

    def expansion_parameters(self, x: Array, data: Dataset) -> Array:
        """2ε²Q/v of each source."""
        q = self.squared_pulls(x[:, self.index], data.aux)
        return gvm.expansion_parameter(q, data.epsilon, data.variance)

    def nominal_variances(self, x: Array) -> Array:
        """The variance of each auxiliary measurement at σ² = 1."""
        result = np.repeat(self.width[None] ** 2, len(x), axis=0)
        if self.poisson.size:
            result[:, self.poisson] *= np.maximum(x[:, self.index[self.poisson]], 1e-10)
        return result

    def precisions(self, x: Array, data: Dataset) -> Array:
        """Per constrained parameter, the inverse variance of the Gaussian tangent to its term."""
        return 1.0 / (self.nominal_variances(x) * self.fitted_variances(x, data)[:, self.source])

    def slopes(self, x: Array, data: Dataset) -> tuple[Array, Array, Array]:
        """Per constrained parameter: the gradient, 1/σ̂², and Q″ without correlations."""
        values = x[:, self.index]
        q, weighted = self._pulls(values, data.aux)
        weight = 1.0 / gvm.fitted_variance(q, data.epsilon, self.size, data.variance)
        if self.groups:
            weight = weight[:, self.source]
        first = weighted * (2.0 / self.width)
        second = 2.0 / self.width**2 * self.on_side(values - data.aux)
        if self.poisson.size:
            slope, bend = PoissonNoise().slopes(*self._counts(values, data.aux))
            second = second + np.zeros_like(first)
            first[:, self.poisson] = slope * self.rate
            second[:, self.poisson] = bend * self.rate**2
        return first * weight, weight, second

    def aux_scores(self, x: Array, data: Dataset) -> Array:
        """∂ ln L / ∂u at σ² = 1, per constrained parameter."""
        values = x[:, self.index]
        scores = self._pulls(values, data.aux)[1] / self.width
        mean, count = self._counts(values, data.aux)
        # Half an event stands in for none, whose logarithm has no slope.
        scores[:, self.poisson] = self.rate * np.log(mean / np.where(count > 0.0, count, 0.5))
        return scores

    def add_derivatives(
        self, x: Array, data: Dataset, gradient: Array, hessian: Symmetric
    ) -> Array:
        """Add the exact derivatives in place; return those of the tangent Gaussian, 2/(wσ̂)²."""
        slope, weight, second = self.slopes(x, data)
        gradient[:, self.index] += slope
        tail = gvm.tail_weight(data.epsilon)
        concave = tail / (1.0 + self.size * tail)
        own, singles = second * weight, slice(self.singles)
        own[:, singles] -= concave[:, singles] * slope[:, singles] ** 2
        self._add(hessian, own, 2.0 * weight)
        for group in self.groups:
            part = slope[:, group.members]
            outer = part[:, :, None] * part[:, None, :]
            hessian.add_block(
                self.index[group.members], -concave[:, group.source, None, None] * outer
            )
        return weight * (2.0 / self.width**2)

    def add_information(self, x: Array, variances: Array, matrix: Symmetric) -> None:
        """Add the expected information of Gaussian constraints with the given σ² per source."""
        weight = 1.0 / variances[:, self.source]
        self._add(matrix, weight / self.nominal_variances(x), weight)

    def _add(self, matrix: Symmetric, own: Array, weight: Array) -> None:
        """Add the diagonal ``own``, and for correlated groups weight × (ρ⁻¹ − 1)/width²."""
        values = np.zeros((len(own), len(matrix.layout.position)))
        values[:, self.index] = own
        matrix.add_diagonal(values)
        for group in self._correlated:
            width = self.width[group.members]
            block = (group.precision - np.eye(len(width))) / np.outer(width, width)
            matrix.add_block(
                self.index[group.members], weight[:, group.members.start, None, None] * block
            )

    @property
    def skew_normalisation(self) -> float:
        """What the two-sided Gaussians add to −2 ln L, over plain ones of their width."""
        skew = self.skew[self.two_sided]
        return float(np.log((1.0 + skew) ** 2 / (4.0 * skew)).sum())

    def saturated(self, data: Dataset) -> float:
        """-2 ln L of the first row where every pull is zero, as normalised densities."""
        normal = np.delete(self.width, self.poisson)
        value = np.log(2.0 * np.pi * normal**2).sum()
        value += self.skew_normalisation
        value += PoissonNoise().saturated(data.aux[0, self.poisson] * self.rate)
        value += sum(np.linalg.slogdet(group.correlation)[1] for group in self.groups)
        return float(value - 2.0 * gvm.log_normalisation(data.epsilon[0], self.size).sum())

    def sample(self, values: Array, variances: Array, rng: np.random.Generator) -> Array:
        """Draw u around ``values`` of the constrained parameters; one row per row of σ²."""
        variances = variances[:, self.source]
        aux = self._scattered(values, variances, rng.standard_normal(variances.shape))
        # A count whose every event weighs σ² has the same mean, and σ² times the variance.
        unit = variances[:, self.poisson] / self.rate
        aux[:, self.poisson] = unit * rng.poisson(
            np.minimum(values[..., self.poisson] / unit, 1e18)
        )
        return aux

    def _scattered(self, values: Array, variances: Array, normals: Array) -> Array:
        pulls = normals.copy()
        if self.two_sided.size:
            pulls[:, self.two_sided] = _two_sided(
                normals[:, self.two_sided], self.skew[self.two_sided]
            )
        for group in self._correlated:
            pulls[:, group.members] @= np.linalg.cholesky(group.correlation).T
        return values + pulls * self.width * np.sqrt(variances)

    def quantiles(self, values: Array, variances: Array) -> Callable[[Array], Array]:
        """The function that turns rows of standard normal numbers into such draws."""
        variances = variances[self.source]
        unit = variances[self.poisson] / self.rate
        counts = PoissonQuantiles(values[self.poisson] / unit)

        def drawn(normals: Array) -> Array:
            aux = self._scattered(values, variances, normals)
            aux[:, self.poisson] = unit * counts(normals[:, self.poisson])
            return aux

        return drawn
