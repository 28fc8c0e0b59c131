"""One factorisation for all fits of a large model. Its use for the search is ours.

Factorising a matrix of thousands of parameters costs as much as a hundred steps of a fit. But the
data of an interval, a scan or a batch of toys all lie near each other, and so have nearly the same
curvature. The Gauss-Newton matrix at one *reference* point therefore serves them all: it makes
their problems nearly round. It only guides a fit, whose end depends on the true gradient alone.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from pyhf_gvm.likelihood.constraints import Dataset
from pyhf_gvm.likelihood.matrices import HELD, Symmetric, diagonal
from pyhf_gvm.numerics.arrays import Array, take
from pyhf_gvm.numerics.dense import FEW_VECTORS, add_gram, product

if TYPE_CHECKING:
    from pyhf_gvm.likelihood.core import Likelihood

T = TypeVar("T")

_FULL_BIN = 10.0  # events, from which a fit will end with a yield near the count
# Added to the diagonal in turn, as shares of it, until free parameters that are degenerate pass.
_RIDGES = (1e-11, 1e-7, 1e-3, 1.0)
_PROBES = 32  # they then overestimate a cost by the search's factor of two once in 1,400 times
_SPARSE_SHARE = 0.1  # of its entries, below which a matrix is faster in sparse form
# In rows of length one: single precision then keeps about three digits, and meets no number so
# small that the processor slows down.
_LEAST_PIVOT, _NEGLIGIBLE = 1e-3, 1e-10
_MOST_COLUMNS = 1000  # of the inverse that are kept
MOST_HELD = 300  # parameters, which are held by a correction of low rank


class Reference(NamedTuple):
    """One point, with one row of data, and the parameters that float there."""

    x: Array
    data: Dataset
    floating: Array


def _bin_variances(expected: Array, observed: Array) -> Array:
    """The inverse of half the curvature. The deviance of an empty bin is lent some."""
    with np.errstate(all="ignore"):
        exact = np.fmin(expected**2 / observed, 2.0 * np.abs(expected) + 1.0)
    return np.where(observed >= _FULL_BIN, observed, np.maximum(exact, 1e-10))


def _compact(matrix: Array) -> Any:
    is_used = matrix != 0.0
    if np.count_nonzero(is_used) >= _SPARSE_SHARE * matrix.size:
        return matrix
    places = np.flatnonzero(is_used)
    return sparse.csr_array((matrix.take(places), np.divmod(places, matrix.shape[1])), matrix.shape)


def _times(matrix: Any, vectors: Array) -> Array:
    return matrix @ vectors if sparse.issparse(matrix) else product(matrix, vectors)


class Factorisation:
    """Of half the Gauss-Newton matrix, with the local parameters eliminated.

    ``precision`` is what its own constraint gives each constrained parameter there.
    """

    def __init__(self, likelihood: Likelihood, reference: Reference) -> None:
        (x, data, floating), constraints = reference, likelihood.constraints
        self._likelihood, self.reference = likelihood, reference
        self._layout = layout = likelihood.response.layout
        self._columns: dict[int, Array] = {}
        point, variances = likelihood.response.expand(x), constraints.fitted_variances(x, data)
        slopes, local, bins = point.jacobian.shared[0], point.jacobian.local[0], layout.local_bin
        self.precision = constraints.precisions(x, data)[0]
        self._noise = _bin_variances(point.expected[0], data.observed[0])

        shapes = (1, len(layout.shared), len(layout.shared)), (1, 0, 0), (1, len(local))
        matrix = Symmetric(layout, *map(np.zeros, shapes))
        constraints.add_information(x, variances, matrix)
        matrix.add_diagonal(np.where(floating, 0.0, HELD)[None])
        weights, own = 1.0 / self._noise, matrix.local[0]
        self._pivots = own + weights[bins] * local**2
        self._pivots[self._pivots < 1e-60] = 1.0
        self._ratio = _compact(slopes[bins] * (weights[bins] * local / self._pivots)[:, None])
        weights[bins] *= 1.0 - weights[bins] * local**2 / self._pivots
        add_gram(matrix.shared[0], [(slopes, weights)])
        self._jacobian = _compact(slopes), local
        self._factor = _cholesky(matrix.shared[0], x[0, layout.shared])

    @cached_property
    def _in_single_precision(self) -> tuple[Array, Array] | None:
        """The factor with rows of length one, and their lengths; unless it is nearly singular."""
        lower = np.triu(self._factor.T).T
        lengths = np.sqrt(np.einsum("ij,ij->i", lower, lower))
        if (diagonal(lower) / lengths).min(initial=1.0) < _LEAST_PIVOT or not lower.size:
            return None
        found = np.divide(lower, lengths[:, None], np.empty_like(lower, np.float32))
        found[np.abs(found) < _NEGLIGIBLE] = 0.0
        return found, lengths

    def solve(self, vectors: Array, roughly: bool = False) -> Array:
        """The inverse of the matrix times each row. ``roughly`` is twice as fast, for a step."""
        layout = self._layout
        shared, local = vectors.take(layout.shared, axis=1), vectors.take(layout.local, axis=1)
        if local.size:
            shared -= _times(self._ratio.T, local.T).T
        if roughly and self._in_single_precision:
            factor, lengths = self._in_single_precision
            shared = _substitute(factor, (shared / lengths).astype(np.float32)) / lengths
        else:
            shared = _substitute(self._factor, shared)
        if local.size:
            local = local / self._pivots - _times(self._ratio, shared.T).T
        return np.concatenate([shared, local], axis=1).take(layout.position, axis=1)

    def columns(self, parameters: Array) -> Array:
        """Those rows of the inverse."""
        if len(self._columns) > _MOST_COLUMNS:
            self._columns.clear()
        count, wanted = len(self._layout.position), parameters.tolist()
        if new := [index for index in wanted if index not in self._columns]:
            units = 1.0 * (np.array(new)[:, None] == np.arange(count))
            self._columns |= zip(new, self.solve(units), strict=True)
        return np.array([self._columns[index] for index in wanted]).reshape(-1, count)

    def _pull_back(self, slopes: Array) -> Array:
        (shared, local), layout = self._jacobian, self._layout
        return layout.merge(_times(shared.T, slopes.T).T, slopes[:, layout.local_bin] * local)

    def costs(self, changes: Array, held: Array) -> Array:
        """yᵀ M⁻¹ y for each row y of changes of the bins, with the parameter beside it ``held``.

        M is the covariance of the bins, with all other parameters free to follow linearly.
        """
        weighted = changes / self._noise
        steps = self.solve(forces := self._pull_back(weighted))
        entry = np.arange(len(held)), held
        absorbed = (forces * steps).sum(axis=1) - steps[entry] ** 2 / self.columns(held)[entry]
        return np.maximum((changes * weighted).sum(axis=1) - absorbed, 0.0)

    @cached_property
    def probes(self) -> Array:
        """(bins, probes), such that probes × probesᵀ is on average M⁻¹, with nothing held.

        Each probe is the weighted residual of a linear fit to random data, whose covariance is just
        that. The numbers are always the same, so they are no part of what a seed decides.
        """
        (shared, local), layout = self._jacobian, self._layout
        rng, constraints = np.random.default_rng(0), self._likelihood.constraints
        weighted = rng.standard_normal((_PROBES, len(self._noise))) / np.sqrt(self._noise)
        aux = rng.standard_normal((_PROBES, len(constraints.index)))
        for group in constraints.groups:
            aux[:, group.members] @= np.linalg.cholesky(group.precision).T
        forces = self._pull_back(weighted)
        forces[:, constraints.index] += aux * np.sqrt(self.precision)
        steps = self.solve(forces)
        fitted = _times(shared, steps[:, layout.shared].T).T
        fitted[:, layout.local_bin] += steps[:, layout.local] * local
        return (weighted - fitted / self._noise).T / np.sqrt(_PROBES)


def _substitute(factor: Array, rows: Array) -> Array:
    """Forwards and backwards, in the precision of the factor. The rows are overwritten."""
    if len(rows) > FEW_VECTORS:
        solve = lapack.get_lapack_funcs("potrs", (factor,))
        return solve(factor, rows.T, lower=1, overwrite_b=1)[0].T
    solve = blas.get_blas_funcs("trsv", (factor,))
    for row in rows:
        row[:] = solve(factor, solve(factor, row, lower=1), lower=1, trans=1)
    return rows


def _cholesky(matrix: Array, x: Array) -> Array:
    """In place. A parameter with no effect gets its own size as its scale."""
    own = diagonal(matrix)
    scale = np.where(own > 1e-60, own, 1.0 / (1.0 + x**2))
    for ridge in _RIDGES:
        own[:] = scale * (1.0 + ridge)
        factor, failed = lapack.dpotrf(matrix.T, lower=1, clean=0, overwrite_a=1)
        if not failed:
            return factor
        matrix[...] = np.tril(matrix) + np.tril(matrix, -1).T
    raise np.linalg.LinAlgError("the curvature is not finite")


class SharedAlgebra:
    """What the fits of one problem share.

    Its first fit chooses the ``reference``. Only that travels to workers, and each factorises anew.
    """

    def __init__(self, reference: Reference | None = None) -> None:
        self.reference = reference
        self._factorisations: dict[bytes, Factorisation] = {}
        self._covariance: tuple[Any, Any] = None, None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.reference,)

    def refer_to(self, x: Array, data: Dataset, floating: Array) -> None:
        """To the first row of a batch."""
        self.reference, self._factorisations = Reference(x[[0]], take(data, [0]), floating), {}

    def factorisation(self, likelihood: Likelihood, floating: Array) -> Factorisation:
        """That of the reference, unless very different parameters are to float."""
        assert self.reference is not None
        usual = self.reference.floating
        if not (floating & ~usual).any() and (usual & ~floating).sum() < MOST_HELD // 2:
            floating = usual
        if (key := floating.tobytes()) not in self._factorisations:
            kept = self._factorisations.keys() & {usual.tobytes()}
            self._factorisations = {own: self._factorisations[own] for own in kept}
            reference = self.reference._replace(floating=floating)
            self._factorisations[key] = Factorisation(likelihood, reference)
        return self._factorisations[key]

    def for_the_search(self, likelihood: Likelihood, x: Array, data: Dataset) -> Factorisation:
        if self.reference is None:  # the fit was made by another minimiser
            self.refer_to(x, data, np.ones(x.shape[1], bool))
        assert self.reference is not None
        return self.factorisation(likelihood, self.reference.floating)

    def covariance(self, compute: Callable[..., T], *arguments: Array) -> T:
        """The last one is kept, as the steps of a result each ask for that of the best fit."""
        if (key := [own.tobytes() for own in arguments]) != self._covariance[0]:
            self._covariance = None, None  # so that there are never two in memory
            self._covariance = key, compute(*arguments)
        return self._covariance[1]
