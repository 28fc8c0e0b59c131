"""The descent of a large model: L-BFGS, started from the one shared factorisation.

The recursion is that of Nocedal and Wright, Numerical Optimization, Algorithm 7.4. A step costs one
gradient and one solution with the factor. All fits of a batch step together, so both are products
of matrices, which cost a toy a tenth of what they cost a single fit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_gvm.fitting.newton import ROUNDING, newton
from pyhf_gvm.fitting.preconditioner import corrected, corrections
from pyhf_gvm.fitting.quasi_newton import quasi_newton
from pyhf_gvm.fitting.task import Fits, Task
from pyhf_gvm.likelihood.core import Likelihood
from pyhf_gvm.likelihood.factorisation import MOST_HELD
from pyhf_gvm.numerics.arrays import Array, join, put, take
from pyhf_gvm.numerics.progress import count_a_step

ROWS_AT_ONCE = 100  # more make the products no faster
_MEMORY = 5  # steps. More save fewer steps than they cost
_MOST_STEPS = 400  # ten times what a toy takes at ε = 0.3, and the cost of a few factorisations
# The first fit factorises anew after this many steps, which cost about as much.
_STEPS_FOR_A_REFERENCE, _MOST_REFERENCES = 30, 6
_FINEST = 1e-11  # a tolerance: the rounding of a deviance with thousands of terms
_NEGLIGIBLE = 1e-7  # a promise that ends a fit which can get no further
_MOST_STEPS_IN_ROUNDING = 12
_SUFFICIENT, _STRAIGHT = 0.01, 0.9  # shares of its promise: that a step must keep; and all of it
_MOST_FAILURES = 12  # steps in a row, each less than half as long, after which a fit is on an edge
_ROUGH = 1e-3  # a tolerance from which a fit is not worth a slower method
_ROUGH_GRADIENT = 1e-5  # a tolerance, far above what single precision adds to a promise
_NUDGE = 0.003  # off any saddle, in widths of each constraint
_NEAR_A_MINIMUM = 0.01  # a promise below which a start lies beside an earlier fit, which was nudged


def descend(
    likelihood: Likelihood, task: Task, start: Array, tolerance: float, past_saddles: bool = False
) -> Fits:
    """Until a step promises less than ``tolerance``. A fit that ends on an edge is passed on.

    ``past_saddles`` is for data with symmetries, such as u = 0. Random data have none.
    """
    task, start, tolerance = _whole(task, len(start)), task.clip(start), max(tolerance, _FINEST)
    is_first = likelihood.shared.reference is None
    if is_first and not _choose_a_reference(likelihood, task, start):
        return Fits(start, likelihood.deviance(start, task.data), np.zeros(len(start), bool))
    parts = []
    for first in range(0, len(start), ROWS_AT_ONCE):
        part = slice(first, first + ROWS_AT_ONCE)
        batch = _Batch(likelihood, take(task, part), start[part])
        if past_saddles:
            batch.nudge(100.0 * tolerance if is_first else _NEAR_A_MINIMUM)
        parts.append(batch.run(tolerance, _MOST_STEPS))
    fits = join(parts)
    rows = np.flatnonzero(~fits.converged & np.isfinite(fits.deviance))
    if rows.size and (likelihood.kernel or tolerance < _ROUGH):
        put(fits, rows, _on_an_edge(likelihood, take(task, rows), fits.x[rows], tolerance))
    return fits


def _whole(task: Task, rows: int) -> Task:
    return task if len(task.lower) == rows else take(task, np.zeros(rows, int))


def _on_an_edge(likelihood: Likelihood, task: Task, start: Array, tolerance: float) -> Fits:
    """By the minimisers that factorise at each step. The kernel's can follow floors and walls."""
    has_edges = not likelihood.response.is_smooth or (task.data.observed < 1.0).any()
    if likelihood.kernel or (has_edges and likelihood.on_the_kernel.kernel):
        compiled = likelihood if likelihood.kernel else likelihood.on_the_kernel
        return quasi_newton(compiled, task, start, tolerance)
    return newton(likelihood, task, start)


def _choose_a_reference(likelihood: Likelihood, task: Task, start: Array) -> bool:
    """The first possible start, or a point near its minimum if that start guides badly.

    Its row of ``start`` is moved to where this has got. Returns whether there is such a start.
    """
    possible = np.flatnonzero(np.isfinite(likelihood.deviance(start, task.data)))[:1]
    own = take(task, possible)
    for _ in range(_MOST_REFERENCES if possible.size else 0):
        likelihood.shared.refer_to(start[possible], own.data, own.lower[0] < own.upper[0])
        batch = _Batch(likelihood, own, start[possible])
        fit = batch.run(_ROUGH, _STEPS_FOR_A_REFERENCE)
        start[possible] = fit.x
        if fit.converged[0] or batch.has_stalled:
            break
    return bool(possible.size)


def _dots(first: Array, second: Array) -> Array:
    return np.einsum("rp,rp->r", first, second)


class _Pair(NamedTuple):
    """One step of each row, and how the gradient and its solution changed over it."""

    step: Array
    change: Array
    solved_change: Array
    inverse_curvature: Array  # zero for a row that is to do without this pair


class _State(NamedTuple):
    """Of the rows that are still going."""

    row: Array
    task: Task
    x: Array
    value: Array
    gradient: Array
    held: Array
    share: Array  # of the full step, which is tried next
    scale: Array  # of the solutions, from the curvature along the last step
    failures: Array
    steps_in_rounding: Array


class _Batch:
    def __init__(self, likelihood: Likelihood, task: Task, start: Array) -> None:
        self._likelihood, self.has_stalled, count = likelihood, False, len(start)
        self._factorisation = likelihood.shared.factorisation(
            likelihood, np.asarray((task.lower < task.upper).any(axis=0))
        )
        value, gradient = likelihood.deviance_and_gradient(start, task.data)
        self._fits = Fits(start.copy(), value.copy(), np.zeros(count, bool))
        counters = np.ones(count), np.ones(count), np.zeros(count, int), np.zeros(count, int)
        held = task.lower == task.upper
        state = _State(np.arange(count), task, start, value, gradient, held, *counters)
        self._now = take(state, np.isfinite(value) & np.isfinite(gradient).all(axis=1))
        self._pairs: list[_Pair] = []
        if self._now.row.size:
            self._correct()
            self._solve()

    def _correct(self) -> None:
        now = self._now
        self._correction = corrections(
            self._factorisation, self._likelihood, now.task, now.x, now.held
        )

    def _hold(self, held: Array) -> None:
        """What a row has learnt holds only as long as the same parameters are free."""
        is_changed = (held != self._now.held).any(axis=1)
        if is_changed.any():
            self._now = self._now._replace(held=held)
            self._now.scale[is_changed] = 1.0
            for pair in self._pairs:
                pair.inverse_curvature[is_changed] = 0.0
            self._correct()

    def _would_leave(self, heading: Array) -> Array:
        x, task = self._now.x, self._now.task
        return ((x <= task.lower) & (heading <= 0.0)) | ((x >= task.upper) & (heading >= 0.0))

    def _solve(self) -> None:
        """Hold what presses on a bound, and solve for the gradient of the others."""
        now, factorisation = self._now, self._factorisation
        self._hold(self._would_leave(-now.gradient))
        solved = 0.5 * factorisation.solve(now.gradient * ~self._now.held, roughly=True)
        while True:
            self._solved = corrected(factorisation, self._correction, solved) * ~self._now.held
            held = self._now.held | self._would_leave(-self._solved)
            if (held == self._now.held).all():
                return
            self._hold(held)

    def nudge(self, least: float) -> None:
        """Move the fits a little, if the step of any promises the ``least``."""
        now, constraints = self._now, self._likelihood.constraints
        if not now.row.size or (_dots(now.gradient, self._solved) < least).all():
            return
        scatter, x = np.cos(np.arange(len(constraints.index)) ** 2.0), now.x.copy()
        x[:, constraints.index] += _NUDGE * scatter * np.minimum(constraints.width, 1.0)
        x = now.task.clip(x)
        value, gradient = self._likelihood.deviance_and_gradient(x, now.task.data)
        if np.isfinite(value).all() and np.isfinite(gradient).all():
            self._now = now._replace(x=x, value=value, gradient=gradient)
            self._solve()

    def _direction(self) -> Array:
        now, shares = self._now, []
        gradient, found = now.gradient.copy(), self._solved.copy()
        for pair in reversed(self._pairs):
            shares.append((pair.inverse_curvature * _dots(pair.step, gradient))[:, None])
            gradient -= shares[-1] * pair.change
            found -= shares[-1] * pair.solved_change
        found *= now.scale[:, None]
        for pair, share in zip(self._pairs, reversed(shares), strict=True):
            own = pair.inverse_curvature * _dots(pair.change, found)
            found += (share - own[:, None]) * pair.step
        return np.negative(found, out=found)

    def _keep(self, going: Array) -> None:
        now = self._now
        self._fits.x[now.row[~going]] = now.x[~going]
        self._fits.deviance[now.row[~going]] = now.value[~going]
        self._now, self._correction = take(now, going), take(self._correction, going)
        self._pairs, self._solved = [take(own, going) for own in self._pairs], self._solved[going]

    def run(self, tolerance: float, most_steps: int) -> Fits:
        # A single fit would spend more on the copy of the model than it saves.
        roughly = tolerance >= _ROUGH_GRADIENT and len(self._now.row) > 1
        for _ in range(most_steps if self._now.row.size else 0):
            now, direction = self._now, self._direction()
            promise, plain = -_dots(now.gradient, direction), abs(_dots(now.gradient, self._solved))
            now.steps_in_rounding[promise < 10.0 * ROUNDING] += 1
            has_stalled = now.failures > _MOST_FAILURES
            is_stuck = has_stalled | (now.steps_in_rounding > _MOST_STEPS_IN_ROUNDING)
            # L-BFGS alone takes a kink for an enormous curvature, and so for a minimum.
            is_done = (abs(promise) < tolerance) & (plain < max(10.0 * tolerance, _NEGLIGIBLE))
            is_done |= is_stuck & (plain < _NEGLIGIBLE)
            holds_too_many = (now.held & self._factorisation.reference.floating).sum(1) > MOST_HELD
            self._fits.converged[now.row] = is_done & ~holds_too_many
            going = ~(is_done | is_stuck | holds_too_many)
            self.has_stalled |= bool((~going & ~is_done).any())
            if not going.all():
                self._keep(going)
                if not going.any():
                    break
                direction, promise = direction[going], promise[going]
            self._step(direction, promise, roughly)
        if self._now.row.size:
            self._keep(np.zeros(len(self._now.row), bool))
        return self._fits

    def _step(self, direction: Array, promise: Array, roughly: bool) -> None:
        """Try one step in each row. One that does not descend stays, to try a shorter one."""
        now, solved = self._now, self._solved
        count_a_step()
        wanted = now.x + now.share[:, None] * direction
        x = now.task.clip(wanted)
        value, gradient = self._likelihood.deviance_and_gradient(x, now.task.data, roughly)
        fall, promised, noise = now.value - value, now.share * promise, ROUNDING + 1e-13 * now.value
        is_lower = (fall >= _SUFFICIENT * promised) | ((promised < 10 * noise) & (fall >= -noise))
        is_lower &= np.isfinite(gradient.sum(axis=1))

        is_straight = (fall > _STRAIGHT * promised) & (promised > 1e3 * noise)
        share = np.where(is_straight, 3.0 * np.maximum(now.share, 1.0 / 3.0), 1.0)
        if (rows := np.flatnonzero(~is_lower)).size:
            # The minimum of the parabola through both ends; or the first bound on the way.
            shorter = np.nan_to_num(0.5 * promised / (promised - fall))[rows].clip(0.1, 0.5)
            inside, step = (own[rows] - now.x[rows] for own in (x, wanted))
            is_cut = (inside != step) & (inside != 0.0)
            to_a_bound = np.where(is_cut, inside / step, 1.0).min(axis=1) * (1.0 + 1e-12)
            share[rows] = now.share[rows] * np.where(to_a_bound < 0.999, to_a_bound, shorter)
            x[rows], value[rows], gradient[rows] = now.x[rows], now.value[rows], now.gradient[rows]
        failures = np.where(is_lower, 0, now.failures + 1)
        self._now = now._replace(
            x=x, value=value, gradient=gradient, share=share, failures=failures
        )

        step, change = x - now.x, (gradient - now.gradient) * ~now.held
        curvature = _dots(step, change)
        is_convex = is_lower & (curvature > -1e-3 * _dots(step, now.gradient)) & (curvature > 0.0)
        pair = _Pair(step, change, np.empty_like(step), np.where(is_convex, 1.0 / curvature, 0.0))
        self._pairs = [*self._pairs, pair][-_MEMORY:]
        self._solve()
        np.subtract(self._solved, solved, out=pair.solved_change)
        scale = curvature / _dots(change, pair.solved_change)
        is_known = (pair.inverse_curvature > 0.0) & (scale > 0.0) & (scale < np.inf)
        self._now.scale[is_known] = scale[is_known]
