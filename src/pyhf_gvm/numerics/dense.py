"""Products of large matrices, by scipy's BLAS.

numpy and scipy each bring a BLAS with threads of its own, and two that take turns slow each other
down. LAPACK comes from scipy, so the products that alternate with it do too.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.linalg import blas

from pyhf_gvm.numerics.arrays import Array

# A product of matrices first copies them, which costs as much as this many with single vectors.
FEW_VECTORS = 4
_ROWS_FOR_SPARSITY = 64  # about the bins of a few channels, which share most of their systematics
_SPARSE_SHARE = 0.25  # of the columns: below it, picking them out costs less than it saves
_ROWS_AT_ONCE = 1024  # enough that BLAS does not wait for the memory of the result
_TILE = 256  # the side of a square that fits into the cache


def product(left: Array, right: Array) -> Array:
    """left @ right. Neither is copied if it is contiguous, or the transpose of one that is."""
    if not (left.size and right.size):
        return left @ right
    # BLAS works on columns, and so sees a row-major matrix as its transpose.
    (a, is_a_turned), (b, is_b_turned) = (
        (own, 1) if own.flags.f_contiguous else (own.T, 0) for own in (left, right)
    )
    gemv, gemm = (blas.sgemv, blas.sgemm) if a.dtype == np.float32 else (blas.dgemv, blas.dgemm)
    if right.shape[1] <= FEW_VECTORS:
        return np.column_stack([gemv(1.0, a, own, trans=1 - is_a_turned) for own in right.T])
    return gemm(1.0, b, a, trans_a=is_b_turned, trans_b=is_a_turned).T


def _in_batches(parts: Iterable[tuple[Array, Array]]) -> Iterator[tuple[Array, Array]]:
    waiting: list[tuple[Array, Array]] = []
    for part in parts:
        waiting.append(part)
        if sum(len(rows) for rows, _ in waiting) >= _ROWS_AT_ONCE:
            yield np.concatenate([w[0] for w in waiting]), np.concatenate([w[1] for w in waiting])
            waiting = []
    if waiting:
        yield np.concatenate([w[0] for w in waiting]), np.concatenate([w[1] for w in waiting])


def _dense_parts(
    matrix: Array, parts: Iterable[tuple[Array, Array]]
) -> Iterator[tuple[Array, Array]]:
    """Rows with few columns in use are added to the matrix here, and the others passed on."""
    for rows, weights in parts:
        for first in range(0, len(rows), _ROWS_FOR_SPARSITY):
            own = slice(first, first + _ROWS_FOR_SPARSITY)
            used = np.flatnonzero((rows[own] != 0.0).any(axis=0))
            if len(used) > _SPARSE_SHARE * len(matrix):
                yield rows[own], weights[own]
            else:
                few = rows[own][:, used]
                matrix[used[:, None], used] += product(few.T, weights[own, None] * few)


def add_gram(matrix: Array, parts: Iterable[tuple[Array, Array]]) -> None:
    """Add rowsᵀ diag(weights) rows to a symmetric matrix, for each pair of rows and weights."""
    assert matrix.flags.c_contiguous, "BLAS would add to a copy"
    is_halved = False
    for rows, weights in _in_batches(_dense_parts(matrix, parts)):
        rows *= np.sqrt(np.abs(weights))[:, None]
        is_negative, is_halved = weights < 0.0, True
        for sign, chosen in ((1.0, ~is_negative), (-1.0, is_negative)):
            if chosen.any():
                own = rows if chosen.all() else rows[chosen]
                blas.dsyrk(sign, own.T, 1.0, matrix.T, overwrite_c=1)
    if is_halved:
        _mirror_lower_half(matrix)


def _mirror_lower_half(matrix: Array) -> None:
    for i in range(0, len(matrix), _TILE):
        rows = slice(i, i + _TILE)
        matrix[rows, rows] = np.tril(matrix[rows, rows]) + np.tril(matrix[rows, rows], -1).T
        for j in range(0, i, _TILE):
            matrix[j : j + _TILE, rows] = matrix[rows, j : j + _TILE].T
