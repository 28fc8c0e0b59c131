"""Damped Newton steps on the exact Hessian, with an active set for bounds.

Where the Hessian is not positive definite, a multiple of the likelihood's ``stiffness`` is
added, which acts as a trust region in units of each constraint's width. A fit has converged
when an undamped step promises less than the tolerance, so a saddle is never a result.
"""

from __future__ import annotations

import numpy as np

from pyhf_gvm.fitting.task import Fits, Task
from pyhf_gvm.likelihood.core import Derivatives, Likelihood
from pyhf_gvm.likelihood.matrices import HELD
from pyhf_gvm.numerics.arrays import Array, blocks, join, take

# The last step is still taken, so the deviance ends up far closer than this to its minimum.
TOLERANCE = 1e-6
MOST_STEPS = 200
MOST_HALVINGS = 40
MOST_BOUNDS_PER_STEP = 30
# The first entry only mends singular matrices. At 2, the far tail of a logarithmic term gets
# the step of its tangent Gaussian, which is the recursion of Canonero and Cowan, Sec. 4.1.
DAMPING = np.array([1e-9, *(2.0 * 4.0 ** np.arange(-2, 30))])
ROUNDING = 1e-10


def newton(
    likelihood: Likelihood,
    task: Task,
    start: Array,
    tolerance: float = TOLERANCE,
    patience: int = 5,
) -> Fits:
    """Descend to the nearest minimum; give up after ``patience`` steps cut short by a wall."""
    enough = np.minimum(tolerance, likelihood.noise.resolution(task.data.observed))
    parts = [
        _descend(likelihood, take(task, rows), start[rows], enough[rows], patience)
        for rows in blocks(len(start), likelihood.response.work)
    ]
    return join(parts)


def _descend(
    likelihood: Likelihood, task: Task, start: Array, enough: Array, patience: int
) -> Fits:
    x = task.clip(start)
    fits = Fits(x, likelihood.deviance(x, task.data), np.zeros(len(x), bool))
    level, walls = np.zeros(len(x), int), np.zeros(len(x), int)
    live, going = np.arange(len(x)), np.isfinite(fits.deviance)
    for _ in range(MOST_STEPS):
        if not going.all():
            live, task = live[going], take(task, going)
            level, walls, enough = level[going], walls[going], enough[going]
            if not live.size:
                break
        x, value = fits.x[live], fits.deviance[live]
        slopes = likelihood.derivatives(x, task.data)
        held = ((x <= task.lower) & (slopes.gradient >= 0.0)) | (
            (x >= task.upper) & (slopes.gradient <= 0.0)
        )
        target, level, complete = _step(slopes, x, task, held, np.maximum(level - 2, 0))
        promise = np.einsum("rp,rp->r", slopes.gradient, x - target)
        enough = np.maximum(enough, 1e-12 * value)
        flat = complete & (promise < enough)
        done = flat & ((level == 0) | held.all(axis=1))
        for row in np.flatnonzero(flat & ~done).tolist():
            target[row] = x[row] + _escape(slopes, row, held[row])
        x, lower, blocked = _line_search(likelihood, task, x, value, target, promise, done)
        # A stationary point that no direction of negative curvature improves is a flat valley.
        stuck = value - lower <= np.where(flat, ROUNDING, 0.0)
        done |= stuck & complete & (promise < 10.0 * enough) & (DAMPING[level] <= 2.0)
        fits.x[live], fits.deviance[live], fits.converged[live] = x, lower, done
        walls += blocked
        going = ~done & ~stuck & (walls <= patience)
    return fits


def _step(
    slopes: Derivatives, x: Array, task: Task, held: Array, level: Array
) -> tuple[Array, Array, Array]:
    """Minimise the damped quadratic model within the bounds.

    Returns the point, the damping level that it took, and whether the minimum was reached.
    """
    step, extra = np.zeros_like(x), np.zeros_like(x)
    right = np.where(held, 0.0, -slopes.gradient)
    complete = np.ones(len(x), bool)
    rows = np.arange(len(x))
    while rows.size:
        extra[rows] = np.where(
            held[rows], HELD, DAMPING[level[rows], None] * slopes.stiffness[rows]
        )
        step[rows], definite = slopes.hessian.solve(rows, extra[rows], right[rows])
        rows = rows[~definite]
        hopeless = level[rows] == len(DAMPING) - 1
        step[rows[hopeless]], complete[rows[hopeless]] = 0.0, False
        rows = rows[~hopeless]
        level[rows] += 1

    # Walk towards the model's minimum, pin the first bound met, and solve again.
    target, reached, pinned = np.where(held, x, x + step), x.copy(), held.copy()
    for _ in range(MOST_BOUNDS_PER_STEP):
        inside = task.clip(target)
        rows = np.flatnonzero((inside != target).any(axis=1))
        if not rows.size:
            return target, level, complete
        path = target[rows] - reached[rows]
        share = np.where(
            inside[rows] != target[rows], (inside[rows] - reached[rows]) / path, np.inf
        )
        first = share.min(axis=1, keepdims=True)
        reached[rows] += first * path
        which, column = np.nonzero(share <= first + 1e-6)
        met = rows[which], column
        reached[met], pinned[met], extra[met] = inside[met], True, HELD
        right[met] = HELD * (reached[met] - x[met])
        solved, _ = slopes.hessian.solve(rows, extra[rows], right[rows])
        target[rows] = np.where(pinned[rows], reached[rows], x[rows] + solved)
    target[rows], complete[rows] = reached[rows], False
    return target, level, complete


def _escape(slopes: Derivatives, row: int, held: Array) -> Array:
    """A step of one unit down the direction of most negative curvature."""
    free = np.flatnonzero(~held)
    unit = slopes.stiffness[row, free] ** -0.5
    matrix = slopes.hessian.dense(row)[np.ix_(free, free)] * np.outer(unit, unit)
    step = np.zeros(len(held))
    step[free] = np.linalg.eigh(matrix)[1][:, 0] * unit
    return -step if step @ slopes.gradient[row] > 0.0 else step


def _line_search(
    likelihood: Likelihood,
    task: Task,
    x: Array,
    value: Array,
    target: Array,
    promise: Array,
    last: Array,
) -> tuple[Array, Array, Array]:
    """Halve each step until it descends; also tell whether a wall or a floor cut it short."""
    result, lowest, blocked = x.copy(), value.copy(), np.zeros(len(x), bool)
    rows = np.arange(len(x))
    for halving in range(MOST_HALVINGS):
        target = task.clip(target)
        trial = likelihood.deviance(target, task.data)
        needed = np.where(last, -ROUNDING, 0.05 * 0.5**halving * promise)
        good = value - trial >= needed
        result[rows[good]], lowest[rows[good]] = target[good], trial[good]
        again = ~good & ~last
        if not again.any():
            break
        rows, task, x, value = rows[again], take(task, again), x[again], value[again]
        promise, last, target = promise[again], last[again], 0.5 * (x + target[again])
        blocked[rows] = np.isinf(trial[again]) | (halving >= 2 and likelihood.has_floors)
    return result, lowest, blocked
