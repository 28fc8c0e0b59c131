"""The whole search: over the parameters in which the yields are not linear, and over the sources.

Which minimum of the former is lowest can depend on which source takes the blame for a tension. So
the sources are searched from each of the lowest few, and a gain there starts both searches again.
"""

from __future__ import annotations

import numpy as np

from pyhf_gvm.fitting.descent import Descent
from pyhf_gvm.fitting.nonlinear import Nonlinear, noise_of_the_bins
from pyhf_gvm.fitting.search.many_starts import Ends, from_many_starts, lowest_in_each_row
from pyhf_gvm.fitting.search.rounds import (
    APART,
    FULL,
    LOWER,
    NEARBY,
    WORTH_REPORTING,
    Effort,
    Minima,
    distance_in_pulls,
    is_near,
    search_over_sources,
)
from pyhf_gvm.fitting.task import Fits, Task
from pyhf_gvm.likelihood.core import Likelihood
from pyhf_gvm.numerics.arrays import Array, join, put, take

# How many minima of one fit are kept. A confidence set needs all; a toy only those that the search
# over sources could make the lowest.
_MOST_KEPT, _MOST_KEPT_OF_A_TOY = 40, 4
_MOST_SEARCHED = 6  # of them, over the sources
_SAME_PLACE = 0.3  # in resolutions: rough fits of one minimum end this near each other
_BARRIER = 1e-4  # the least by which the deviance rises between two minima
_MOST_TURNS = 5  # of the two searches; a third is already rare


def search(
    descent: Descent, task: Task, fits: Fits, effort: Effort = FULL, wanted: Array | bool = True
) -> Minima:
    """Replace the ``wanted`` fits in place by the lowest minima found; return the others met."""
    nonlinear = descent.nonlinear.floating_in(task)
    if (
        descent.likelihood.response.is_large
        and fits.converged.all()
        and has_a_neighbour(descent.likelihood, task, fits.x, effort.lonely)
    ):
        return Minima(np.zeros(0, int), fits.x[:0], fits.deviance[:0])
    if not (effort.nonlinear and nonlinear.parameter.size):
        return search_over_sources(descent, task, fits, effort, wanted)
    rows, far_tail = np.flatnonzero(np.ones(len(fits.x), bool) & wanted), effort.far_tail
    seen = [Minima(rows[:0], fits.x[:0], fits.deviance[:0])]
    for _ in range(_MOST_TURNS):
        if not rows.size:
            break
        row, found = _competing_minima(descent, take(task, rows), take(fits, rows), effort)
        row, before = rows[row], found.deviance.copy()
        seen.append(take(Minima(row, found.x, before), found.converged))
        is_searched = np.zeros(len(row), bool)
        is_searched[lowest_in_each_row(row, before, _MOST_SEARCHED)] = True
        own_effort = effort._replace(far_tail=(far_tail + np.zeros(len(fits.x)))[row])
        met = search_over_sources(descent, take(task, row), found, own_effort, is_searched)
        seen.append(met._replace(row=row[met.row]))
        seen.append(take(Minima(row, found.x, found.deviance), found.converged))

        # Of two that are as low, the fit that was given stays, unless it had not converged.
        lowest = lowest_in_each_row(row, found.deviance - _BARRIER * found.converged, 1)
        lead = np.where(found.converged[lowest] & ~fits.converged[rows], -_BARRIER, LOWER)
        is_lower = found.deviance[lowest] < fits.deviance[rows] - lead
        put(fits, rows[is_lower], take(found, lowest[is_lower]))
        rows = rows[is_lower & (found.deviance[lowest] < before[lowest] - LOWER)]
    return _apart_from(descent, task, fits, join(seen), nonlinear)


def has_a_neighbour(
    likelihood: Likelihood, task: Task, x: Array, lonely: tuple[Array, ...]
) -> bool:
    """Whether the point ``x`` has nearly the pulls and the yields of one of the ``lonely`` fits.

    Those are earlier fits, for which the search found no competing minimum.
    """
    near = [other for other in lonely if is_near(likelihood, x, (other,))]
    if not near:
        return False
    here, *others = likelihood.response.expected(np.concatenate([x, *near]))
    noise = noise_of_the_bins(likelihood, here, task.data.observed[0])
    return bool(np.linalg.norm((others - here) / noise, axis=1).min() < NEARBY)


def _without_repeats(ends: Ends, nonlinear: Nonlinear) -> Ends:
    """Of the fits that ended in one place the first is kept, as most starts end in a few."""
    places = ends.fits.x[:, nonlinear.parameter] / (_SAME_PLACE * nonlinear.resolution)
    values = np.nan_to_num(ends.fits.deviance) / _SAME_PLACE
    keys = np.column_stack([ends.row, ends.fits.converged, np.round(values), np.round(places)])
    return take(ends, np.sort(np.unique(keys, axis=0, return_index=True)[1]))


def _competing_minima(descent: Descent, task: Task, fits: Fits, effort: Effort) -> Ends:
    """For each row at least one fit: its lowest, and the minima that are not far above it."""
    nonlinear = descent.nonlinear.floating_in(task)
    ends = _without_repeats(from_many_starts(descent, task, fits), nonlinear)
    most = _MOST_KEPT_OF_A_TOY if descent.for_toys else _MOST_KEPT
    lowest = ends.fits.deviance[lowest_in_each_row(ends.row, ends.fits.deviance, 1)]
    ends = take(ends, ends.fits.deviance <= lowest[ends.row] + effort.reach + WORTH_REPORTING)
    row, rough = take(ends, lowest_in_each_row(ends.row, ends.fits.deviance, most))
    found = descent(take(task, row), rough.x, persist=False)
    # Of a toy only the lowest is worth every remedy.
    matters = (np.diff(row, prepend=-1) > 0) | (not descent.for_toys)
    if (retry := np.flatnonzero(matters & ~found.converged & np.isfinite(found.deviance))).size:
        put(found, retry, descent(take(task, row[retry]), found.x[retry]))
    return _without_repeats(Ends(row, found), nonlinear)


def _apart_from(
    descent: Descent, task: Task, fits: Fits, met: Minima, nonlinear: Nonlinear
) -> Minima:
    """The minima that are not the lowest one again, nor a point of the same flat valley."""
    if descent.for_toys or not met.row.size:
        return take(met, slice(0))
    places = met.x[:, nonlinear.parameter] / (_SAME_PLACE * nonlinear.resolution)
    keys = np.column_stack([met.row, np.round(met.deviance, 3), np.round(places)])
    met = take(met, np.unique(keys, axis=0, return_index=True)[1])
    lowest, likelihood = fits.x[met.row], descent.likelihood
    is_apart = distance_in_pulls(likelihood, met.x, lowest) > APART
    # The barrier can lie anywhere on the way, and lies near the higher minimum if that is shallow.
    for share in (0.5, 0.2, 0.05):
        between = likelihood.deviance(met.x + share * (lowest - met.x), take(task.data, met.row))
        is_apart |= between > met.deviance + _BARRIER
    return take(met, is_apart)
