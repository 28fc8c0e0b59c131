"""Jacobians and symmetric matrices that keep per-bin parameters out of the dense block.

A *local* parameter acts on one observation, and no two share one, so their block of a Hessian
is diagonal and a Schur complement eliminates it. All other parameters are *shared*.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from pyhf_gvm.errors import FitError
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.dense import add_gram, product

# Added to the diagonal to hold a parameter still, which is cheaper than cutting it out.
HELD = 1e150
# The numbers in a factor from which the symmetry and the zeros of its square are worth using.
_MANY_NUMBERS = 200_000


@dataclass(frozen=True)
class Layout:
    """The indices of the shared and of the local parameters, and the bin of each local one."""

    shared: Array
    local: Array
    local_bin: Array

    @classmethod
    def all_shared(cls, count: int) -> Layout:
        return cls(np.arange(count), np.zeros(0, int), np.zeros(0, int))

    @cached_property
    def position(self) -> Array:
        """Where each parameter stands when the shared ones come first."""
        return np.argsort(np.concatenate([self.shared, self.local]))

    def merge(self, shared: Array, local: Array) -> Array:
        """Values for the two blocks, in the model's order of parameters."""
        return np.concatenate([shared, local], axis=-1)[..., self.position]


def diagonal(matrices: Array) -> Array:
    """A writable view of the diagonals of a stack of matrices."""
    return np.einsum("...ii->...i", matrices)


@dataclass(frozen=True)
class Jacobian:
    """∂(expected)/∂(parameters): ``shared`` is (rows, bins, shared), ``local`` (rows, local)."""

    layout: Layout
    shared: Array
    local: Array

    def rows(self, rows: Array) -> Jacobian:
        return Jacobian(self.layout, self.shared[rows], self.local[rows])

    def pull_back(self, slopes: Array) -> Array:
        """Dᵀ slopes, for each row."""
        shared = (slopes[:, None, :] @ self.shared)[:, 0]
        return self.layout.merge(shared, self.local * slopes[:, self.layout.local_bin])

    def push_forward(self, step: Array) -> Array:
        """D step, for each row and one step in the parameters."""
        change = self.shared @ step[self.layout.shared]
        change[:, self.layout.local_bin] += self.local * step[self.layout.local]
        return change

    def gram(self, weights: Array) -> Symmetric:
        """Dᵀ diag(weights) D, for each row."""
        bins, (rows, _, size) = self.layout.local_bin, self.shared.shape
        if self.shared[0].size < _MANY_NUMBERS:
            shared = self.shared.transpose(0, 2, 1) @ (self.shared * weights[:, :, None])
        else:
            shared = np.zeros((rows, size, size))
            for matrix, slopes, own in zip(shared, self.shared, weights, strict=True):
                add_gram(matrix, [(slopes, own)])
        cross = self.shared.take(bins, axis=1)
        cross *= (weights[:, bins] * self.local)[:, :, None]
        local = np.ascontiguousarray(weights[:, bins] * self.local**2)
        return Symmetric(self.layout, shared, cross, local)

    def columns(self, parameters: Array) -> Array:
        """The dense columns of the given parameters: (rows, bins, parameters)."""
        position = self.layout.position[parameters]
        local = position - len(self.layout.shared)
        is_local = local >= 0
        result = self.shared[:, :, np.where(is_local, 0, position)]
        if is_local.any():
            result[:, :, is_local] = 0.0
            which = local[is_local]
            result[:, self.layout.local_bin[which], np.flatnonzero(is_local)] = self.local[:, which]
        return result


@dataclass(frozen=True)
class Symmetric:
    """A stack of symmetric matrices: the shared block, local × shared, and the local diagonal."""

    layout: Layout
    shared: Array
    cross: Array
    local: Array

    @classmethod
    def zeros(cls, count: int) -> Symmetric:
        """One dense matrix."""
        blocks = np.zeros((1, count, count)), np.zeros((1, 0, count)), np.zeros((1, 0))
        return cls(Layout.all_shared(count), *blocks)

    def diagonal(self) -> Array:
        return self.layout.merge(diagonal(self.shared), self.local)

    def add(self, other: Symmetric) -> None:
        self.shared[...] += other.shared
        self.cross[...] += other.cross
        self.local[...] += other.local

    def add_diagonal(self, values: Array) -> None:
        diagonal(self.shared)[...] += values[:, self.layout.shared]
        self.local[...] += values[:, self.layout.local]

    def add_block(self, parameters: Array, values: Array) -> None:
        position = self.layout.position[parameters]
        self.shared[:, position[:, None], position] += values

    def dense(self, row: int) -> Array:
        """One matrix, in the model's order of parameters."""
        cross, position = self.cross[row], self.layout.position
        full = np.block([[self.shared[row], cross.T], [cross, np.diag(self.local[row])]])
        return full[np.ix_(position, position)]

    def reduced(self, rows: Array, extra: Array) -> tuple[Array, Array, Array]:
        """With ``extra`` on the diagonal: Schur complements, local pivots and cross / pivots."""
        matrix = self.shared[rows]
        diagonal(matrix)[...] += extra[:, self.layout.shared]
        pivots = self.local[rows] + extra[:, self.layout.local]
        ratio = cross = self.cross[rows]
        if pivots.size:
            ratio = cross / pivots[:, :, None]
            if cross[0].size < _MANY_NUMBERS:
                matrix -= cross.transpose(0, 2, 1) @ ratio
            else:
                for own, slopes, pivot in zip(matrix, cross, pivots, strict=True):
                    add_gram(own, [(slopes, -1.0 / pivot)])
        return matrix, pivots, ratio

    def solve(self, rows: Array, extra: Array, right: Array) -> tuple[Array, Array]:
        """Solve (M + diag(extra)) x = right, and tell which rows were positive definite."""
        matrix, pivots, ratio = self.reduced(rows, extra)
        shared, local = right[:, self.layout.shared], right[:, self.layout.local]
        definite = np.ones(len(rows), bool)
        if pivots.size:
            shared -= (local[:, None, :] @ ratio)[:, 0]
            definite &= (pivots > 0.0).all(axis=1)
        for row in range(len(rows)):
            # The transpose is the same matrix in LAPACK's order, so nothing is copied.
            _, shared[row], failed = lapack.dposv(matrix[row].T, shared[row], 1, 1)
            if failed:
                definite[row] = False
        if pivots.size:
            local = local / pivots - (ratio @ shared[:, :, None])[:, :, 0]
        solution = self.layout.merge(shared, local)
        return solution, definite & np.isfinite(solution).all(axis=1)


class Covariance:
    """The inverse of the first matrix of a stack, over the floating parameters.

    Directions that the matrix leaves free get a huge variance and are marked ``undetermined``;
    all other entries are those of the pseudo-inverse.
    """

    # The largest ratio of a variance to its value with all else fixed that rounding can resolve.
    _RESOLVED = 1e13

    def __init__(self, matrix: Symmetric, floating: Array) -> None:
        self._layout = matrix.layout
        scale = matrix.diagonal()[0]
        # A factor of zero is differentiated as 1e-40, which leaves about its square here.
        unused = floating & (np.abs(scale) < 1e-70)
        used = floating & ~unused
        for ridge in (0.0, 1.0 / self._RESOLVED):
            extra = np.where(used, ridge * scale, HELD)
            if self._invert(matrix, extra):
                inflation = np.where(used, self.variances * scale, 0.0)
                if ridge or inflation.max() < self._RESOLVED:
                    break
        else:
            raise FitError("The curvature of the likelihood at the fit is not positive definite.")
        self.undetermined = unused | (inflation * ridge > 0.01)
        self.largest_inflation = float(inflation.max())

    def _invert(self, matrix: Symmetric, extra: Array) -> bool:
        reduced, pivots, ratio = (part[0] for part in matrix.reduced(np.zeros(1, int), extra[None]))
        factor, failed = lapack.dpotrf(reduced.T, lower=1, overwrite_a=1)
        if failed or not (pivots > 0.0).all():
            return False
        # With M = L Lᵀ, the inverse is the Gram matrix of the columns of L⁻¹.
        root, _ = lapack.dtrtri(factor, lower=1, overwrite_c=1)
        # Its columns stay in the order of the layout, which spares a copy.
        self._root = root
        if pivots.size:
            self._root = np.concatenate([root.T, blas.dtrmm(-1.0, root, ratio.T, lower=1).T]).T
        self._own = self._layout.merge(np.zeros(len(root)), 1.0 / pivots)
        squares = np.einsum("ij,ij->j", self._root, self._root)
        self.variances: Array = squares[self._layout.position] + self._own
        return bool(np.isfinite(self.variances).all())

    def block(self, rows: Array, columns: Array) -> Array:
        """The covariances between two lists of parameters."""
        own = (rows[:, None] == columns) * self._own[columns]
        rows, columns = self._layout.position[rows], self._layout.position[columns]
        if self._root.size < _MANY_NUMBERS:
            return self._root[:, rows].T @ self._root[:, columns] + own
        # To multiply with all columns costs less than to pick most of them out.
        if 2 * len(columns) > self._root.shape[1]:
            return product(self._root.T, self._root[:, rows])[columns].T + own
        if 2 * len(rows) > self._root.shape[1]:
            return product(self._root.T, self._root[:, columns])[rows] + own
        return product(self._root[:, rows].T, self._root[:, columns]) + own

    def times(self, vector: Array) -> Array:
        position, in_layout = self._layout.position, np.empty(len(vector))
        in_layout[position] = vector
        return (self._root @ in_layout @ self._root)[position] + self._own * vector
