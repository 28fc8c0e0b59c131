"""The steps of ``fitting/newton.py``, for one row after another."""

from __future__ import annotations

import numpy as np

from pyhf_gvm.fitting.compiled.deviance import Data, Model, derivatives, deviance
from pyhf_gvm.fitting.compiled.lapack import add_gram, cholesky_solve, jit
from pyhf_gvm.fitting.newton import (
    DAMPING,
    MOST_BOUNDS_PER_STEP,
    MOST_HALVINGS,
    MOST_STEPS,
    ROUNDING,
)
from pyhf_gvm.likelihood.matrices import HELD
from pyhf_gvm.numerics.arrays import Array

CONVERGED, FAILED, UNUSUAL = range(3)


@jit
def _solve(rows: Array, diagonal: Array, right: Array) -> tuple[Array, bool]:
    """Eliminate the local parameters, solve for the shared ones, and substitute back."""
    shared, solution = rows.shape[1], right.copy()
    matrix, cross = rows[:shared].copy(), rows[shared:].copy()
    for p in range(shared):
        matrix[p, p] += diagonal[p]
    for p in range(shared, len(right)):
        if not diagonal[p] > 0.0:
            return solution, False
        ratio, scale = right[p] / diagonal[p], diagonal[p] ** -0.5
        for other in range(shared):
            solution[other] -= ratio * rows[p, other]
            cross[p - shared, other] *= scale
    if len(cross):
        add_gram(matrix, cross, -1.0)
    if not cholesky_solve(matrix, solution):
        return solution, False
    for p in range(shared, len(right)):
        for other in range(shared):
            solution[p] -= rows[p, other] * solution[other]
        solution[p] /= diagonal[p]
    return solution, bool(np.isfinite(solution.sum()))


@jit
def _step(
    slopes: tuple[Array, ...], x: Array, lower: Array, upper: Array, level: int
) -> tuple[Array, int, bool]:
    gradient, rows, own, stiffness = slopes
    pinned = ((x <= lower) & (gradient >= 0.0)) | ((x >= upper) & (gradient <= 0.0))
    right, reached = np.where(pinned, 0.0, -gradient), x.copy()
    while True:
        diagonal = np.where(pinned, HELD, own + DAMPING[level] * stiffness)
        step, definite = _solve(rows, diagonal, right)
        if definite:
            break
        if level == len(DAMPING) - 1:
            return reached, level, False
        level += 1
    for _ in range(MOST_BOUNDS_PER_STEP):
        target = np.where(pinned, reached, x + step)
        inside = np.minimum(np.maximum(target, lower), upper)
        share = np.where(inside != target, (inside - reached) / (target - reached), np.inf)
        first = share.min()
        if first == np.inf:
            return target, level, True
        for p in range(len(x)):
            reached[p] += first * (target[p] - reached[p])
            if share[p] <= first + 1e-6:
                reached[p], pinned[p], diagonal[p] = inside[p], True, HELD
                right[p] = HELD * (reached[p] - x[p])
        step = _solve(rows, diagonal, right)[0]
    return reached, level, False


@jit
def _descend(
    m: Model, data: Data, x: Array, bounds: tuple[Array, Array], enough: float, patience: int
) -> tuple[Array, float, int]:
    lower, upper = bounds
    value, level, walls = deviance(m, data, x), 0, 0
    for _ in range(MOST_STEPS if value < np.inf else 0):
        slopes = derivatives(m, data, x)
        target, level, complete = _step(slopes, x, lower, upper, max(level - 2, 0))
        promise = (slopes[0] * (x - target)).sum()
        flat = complete and promise < max(enough, 1e-12 * value)
        if flat and level > 0:
            return x, value, UNUSUAL
        blocked = False
        for halving in range(MOST_HALVINGS):
            target = np.minimum(np.maximum(target, lower), upper)
            trial = deviance(m, data, target)
            if flat:
                return (
                    (target, trial, CONVERGED)
                    if trial <= value + ROUNDING
                    else (x, value, CONVERGED)
                )
            if value - trial >= 0.05 * 0.5**halving * promise:
                break
            target, blocked = 0.5 * (x + target), trial == np.inf
        if not trial < value:
            return x, value, UNUSUAL
        x, value, walls = target, trial, walls + blocked
        if walls > patience:
            break
    return x, value, FAILED


@jit
def descend(
    m: Model, data: Data, x: Array, bounds: tuple[Array, Array], enough: Array, patience: int
) -> tuple[Array, Array]:
    """Move each row of ``x`` to its minimum; return the deviances and how each fit ended."""
    values, status = np.empty(len(x)), np.empty(len(x), np.int64)
    for row in range(len(x)):
        own = Data(data.observed[row], data.aux[row], data.variance[row], data.tail[row])
        limits = bounds[0][row], bounds[1][row]
        end, values[row], status[row] = _descend(m, own, x[row], limits, enough[row], patience)
        for p in range(len(end)):
            x[row, p] = end[p]
    return values, status
