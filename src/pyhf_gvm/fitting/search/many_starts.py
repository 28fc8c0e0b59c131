"""Minima that differ in the parameters in which the yields are not linear.

Yields that are quadratic in a parameter take most values twice, and with several such parameters
the data pick out shells that cross in many places. So fits are started in many places.

1. Scan each such parameter with all others held, and start from every dip of −2 ln L.
2. Start from points that are scattered around the shells, from where fits fall inwards. They lie
   further out in the directions in which the quadratic terms cancel.
3. Repeat around the lowest minimum, for as long as that moves or the minima are many for the
   number of starts. Each minimum is then reached several times, so that few can be left.

The scattered points are the same for every fit. No result depends on a seed through them.
"""

from __future__ import annotations

from functools import cache, partial
from typing import NamedTuple

import numpy as np

from pyhf_gvm.fitting.descent import Descent, rough_fits
from pyhf_gvm.fitting.nonlinear import Nonlinear
from pyhf_gvm.fitting.search.moves import Starts
from pyhf_gvm.fitting.task import Fits, Task
from pyhf_gvm.likelihood.core import Likelihood
from pyhf_gvm.likelihood.dependence import Dependence
from pyhf_gvm.numerics.arrays import Array, blocks, join, put, take

# Each step of a scan is this much longer than the last. Below √2, two of them always lie between
# the vertex of a parabola and the mirror image of the start, so the dip there cannot be missed.
_STEP_RATIO = 1.35
_FIRST_STEP, _LAST_STEP = 0.5, 10.0  # in units of the resolution, and of the span
_EVEN_STEPS = 64  # for a function that may have narrow dips anywhere, such as a peak's position
_MOST_DIPS = 6  # of one scan
# scripts/nonlinear_study.py measures the misses that the following numbers leave. With these
# starts a toy misses in one fit of 150. A fit to data, on which a result rests alone, gets more.
_STARTS_PER_PARAMETER, _MOST_STARTS_AT_ONCE, _STARTS_PER_MINIMUM = 4, 32, 12
_MORE_FOR_DATA = 4
_MOST_ROUNDS = 12
# Of the starts in turn, in spans. Those nearer than half a span miss ten times as many minima.
_DISTANCES = (1.0, 3.0, 2.0, 0.7, 1.4, 4.0)
_LONGEST_STRETCH = 10.0  # of a direction without any quadratic term; 4 did as well
_TOWARDS_A_BOUND = 0.75  # how far a start goes that would pass it, as fits tend to stay on one
_MOST_HALVINGS = 4  # of the way to a start at which the data are impossible
_TOLERANCE = 3e-3  # of these fits, which only have to tell their minima apart
_PATIENCE = 20  # steps that may end at a wall of negative yields, as starts lie far out
_ANOTHER_VALUE = 0.03  # by which two of them must differ in the deviance to count as two minima


class Ends(NamedTuple):
    """Where fits from many starts ended, each for one row of a batch."""

    row: Array
    fits: Fits


def _deviances(likelihood: Likelihood, task: Task, row: Array, x: Array) -> Array:
    parts = blocks(len(row), task.data.observed.shape[1] + 4 * x.shape[1])
    return np.concatenate([likelihood.deviance(x[own], take(task.data, row[own])) for own in parts])


def _places_to_scan(task: Task, x: Array, own: Nonlinear) -> Array:
    """(rows, places) in rising order, for one parameter."""
    here, low, high = (array[:, own.parameter, None] for array in (x, task.lower, task.upper))
    first = _FIRST_STEP * own.resolution
    last = max(_LAST_STEP * own.span, 3.0 * np.abs(here).max(), first)
    steps = first * _STEP_RATIO ** np.arange(np.log(last / first) / np.log(_STEP_RATIO) + 1.0)
    places = [here, here - steps, here + steps]
    if own.dependence == Dependence.GENERAL:
        reach = max(own.span, _EVEN_STEPS * own.resolution)
        is_bounded = high - low < 1e20
        ends = np.where(is_bounded, low, here - reach), np.where(is_bounded, high, here + reach)
        places.append(np.linspace(ends[0][:, 0], ends[1][:, 0], _EVEN_STEPS, axis=1))
    return np.sort(np.clip(np.hstack(places), low, high), axis=1)


def _dips(likelihood: Likelihood, task: Task, x: Array, own: Nonlinear) -> Starts:
    """The lowest local minima along one parameter, other than the present point."""
    places = _places_to_scan(task, x, own)
    is_new = np.diff(places, axis=1, prepend=-np.inf) > 0.0  # many can lie on a bound
    row, points = np.nonzero(is_new)[0], np.repeat(x, is_new.sum(axis=1), axis=0)
    points[:, own.parameter] = places[is_new]
    deviance = _deviances(likelihood, task, row, points)
    before = np.where(np.diff(row, prepend=-1) > 0, np.inf, np.roll(deviance, 1))
    after = np.where(np.diff(row, append=len(x)) > 0, np.inf, np.roll(deviance, -1))
    is_elsewhere = points[:, own.parameter] != x[row, own.parameter]
    dips = np.flatnonzero((deviance < before) & (deviance <= after) & is_elsewhere)
    dips = dips[lowest_in_each_row(row[dips], deviance[dips], _MOST_DIPS)]
    return Starts(row[dips], points[dips])


def lowest_in_each_row(row: Array, deviance: Array, most: int) -> Array:
    """The positions of the ``most`` lowest entries of each row, by row and then rising."""
    order = np.lexsort((deviance, row))
    return order[np.arange(len(order)) - np.searchsorted(row[order], row[order]) < most]


@cache
def _scatter(parameters: int, number: int, count: int) -> tuple[Array, Array]:
    """The offsets of one round in spans, in opposite pairs; and a random sign for each."""
    rng, pairs = np.random.default_rng(number), count // 2
    directions = rng.standard_normal((pairs, parameters))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    half = directions * np.resize(np.roll(_DISTANCES, -number * pairs), (pairs, 1))
    signs = rng.choice([-1.0, 1.0], (pairs, parameters))
    offsets, signs = (np.stack([own, -own], axis=1).reshape(count, -1) for own in (half, signs))
    return offsets, signs


def _stretch(nonlinear: Nonlinear) -> Array:
    """The matrix that lengthens a step as far as the quadratic terms cancel along it."""
    if not nonlinear.bend.any():
        return np.eye(len(nonlinear.parameter))
    bends = nonlinear.bend @ nonlinear.bend.T
    size = np.sqrt(np.diag(bends))
    bends = np.nan_to_num(bends / np.outer(size, size)) + np.diag(size == 0.0)
    values, vectors = np.linalg.eigh(bends)
    return vectors / np.sqrt(np.maximum(values, _LONGEST_STRETCH**-2)) @ vectors.T


def _scattered(
    likelihood: Likelihood, task: Task, x: Array, nonlinear: Nonlinear, number: int, count: int
) -> Starts:
    """The starts of one round for each row, within the bounds and where the data are possible.

    Negative yields can part the minima of a product, so its factors also change their signs.
    """
    index, row = nonlinear.parameter, np.repeat(np.arange(len(x)), count)
    offsets, signs = (np.tile(own, (len(x), 1)) for own in _scatter(len(index), number, count))
    steps = offsets @ _stretch(nonlinear) * nonlinear.span
    centres, low, high = x[row], task.lower[:, index][row], task.upper[:, index][row]
    is_a_factor = nonlinear.dependence == Dependence.PRODUCT
    flipped = centres[:, index] * np.where(is_a_factor, signs, 1.0)
    centres[:, index] = np.where((low < flipped) & (flipped < high), flipped, centres[:, index])
    room, points = np.where(steps < 0.0, low, high) - centres[:, index], centres.copy()
    points[:, index] += np.where(np.abs(steps) > np.abs(room), _TOWARDS_A_BOUND * room, steps)
    # An impossible start retreats to its centre; or, if signs were changed, to small factors.
    is_flipped = (centres != x[row]).any(axis=1, keepdims=True) & is_a_factor
    centres[:, index] = np.where(is_flipped, np.clip(0.0, low, high), centres[:, index])
    left = np.arange(len(row))
    for _ in range(_MOST_HALVINGS):
        left = left[np.isinf(_deviances(likelihood, task, row[left], points[left]))]
        if not left.size:
            break
        points[left] = 0.5 * (points[left] + centres[left])
    return Starts(row, points)


def _fitted(likelihood: Likelihood, task: Task, starts: Starts) -> tuple[Ends, Ends]:
    """The fits from those starts; and those with Gaussian constraints, by which to count minima.

    With ε, a start far from the data can end with a source far out in place of a better fit. So
    each is also fitted with Gaussian constraints first, which pull every source back.
    """
    own, row = take(task, starts.row), starts.row
    fit = partial(rough_fits, likelihood, tolerance=_TOLERANCE, patience=_PATIENCE)
    ends = gaussian = Ends(row, fit(own._replace(data=own.data.gaussian()), starts.x))
    if task.data.epsilon.any():
        ends = Ends(np.tile(row, 2), fit(join([own, own]), np.vstack([starts.x, gaussian.fits.x])))
    return take(ends, np.isfinite(ends.fits.deviance)), gaussian


def _count_of_minima(ends: Ends, rows: int) -> Array:
    row, deviance = ends.row[ends.fits.converged], ends.fits.deviance[ends.fits.converged]
    order = np.lexsort((deviance, row))
    is_another = np.diff(row[order], prepend=-1) > 0
    is_another[1:] |= np.diff(deviance[order]) > _ANOTHER_VALUE
    return np.bincount(row[order][is_another], minlength=rows)


def _all_dips(
    likelihood: Likelihood, task: Task, x: Array, rows: Array, curved: Nonlinear
) -> list[Starts]:
    """Along each parameter in turn, for those rows."""
    parameters = range(len(curved.parameter) if rows.size else 0)
    found = [_dips(likelihood, take(task, rows), x[rows], take(curved, i)) for i in parameters]
    return [Starts(rows[own.row], own.x) for own in found]


def lowest_from_a_few_starts(descent: Descent, task: Task, fits: Fits) -> Fits:
    """For the quick statistic of a toy, whose rare misses are mended by checks with the search."""
    likelihood, nonlinear = descent.likelihood.for_far_starts, descent.nonlinear.floating_in(task)
    rows, index = np.arange(len(fits.x)), nonlinear.parameter
    dips = _all_dips(likelihood, task, fits.x, rows, nonlinear.curved)
    starts = join([_scattered(likelihood, task, fits.x, nonlinear, 0, 2 * len(index)), *dips])
    rough = rough_fits(likelihood, take(task, starts.row), starts.x, _TOLERANCE, _PATIENCE)
    ends = join([Ends(rows, fits), Ends(starts.row, rough)])
    return take(ends.fits, lowest_in_each_row(ends.row, ends.fits.deviance, 1))


def from_many_starts(descent: Descent, task: Task, fits: Fits) -> Ends:
    """The given ``fits``, and then rough ones from all the starts that were tried for each."""
    likelihood, nonlinear = descent.likelihood.for_far_starts, descent.nonlinear.floating_in(task)
    count, index = len(fits.x), nonlinear.parameter
    # In one parameter the scan leaves little to find.
    more = _MORE_FOR_DATA if len(index) > 1 and not descent.for_toys else 1
    at_once = more * min(_STARTS_PER_PARAMETER * len(index), _MOST_STARTS_AT_ONCE)
    rows = moved = np.arange(count)
    found, lowest, tried = Ends(rows, fits), take(fits, rows), np.zeros(count)
    counted = take(found, slice(0 if task.data.epsilon.any() else None))
    for number in range(_MOST_ROUNDS):
        scattered = _scattered(
            likelihood, take(task, rows), lowest.x[rows], nonlinear, number, at_once
        )
        dips = _all_dips(likelihood, task, lowest.x, moved, nonlinear.curved)
        starts = join([Starts(rows[scattered.row], scattered.x), *dips])
        ends, gaussian = _fitted(likelihood, task, starts)
        found, counted = join([found, ends]), join([counted, gaussian])
        tried += np.bincount(starts.row, np.isfinite(gaussian.fits.deviance), count)

        best = take(found.fits, lowest_in_each_row(found.row, found.fits.deviance, 1))
        moved = np.flatnonzero(best.deviance < lowest.deviance - _ANOTHER_VALUE)
        put(lowest, moved, take(best, moved))
        wanted = more * _STARTS_PER_MINIMUM * (_count_of_minima(counted, count) - 0.5)
        rows = np.union1d(moved, np.flatnonzero((tried < wanted) & (len(index) > 1)))
        if not rows.size:
            break
    return found
