"""Moves from a minimum to starting points that may lead to another.

A source is moved by *steering*: its constraint is replaced by a narrow Gaussian at the place where
it should go, and a rough fit takes it there while all other parameters make room. Unlike a jump,
that never lands among negative yields.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyhf_gvm.fitting.descent import rough_fits
from pyhf_gvm.fitting.nonlinear import noise_of_the_bins
from pyhf_gvm.fitting.search.raising import worth_raising
from pyhf_gvm.fitting.search.source_scans import predicted_minima
from pyhf_gvm.fitting.task import Task
from pyhf_gvm.likelihood import gvm
from pyhf_gvm.likelihood.core import Likelihood
from pyhf_gvm.numerics.arrays import Array, blocks, take

_STEERING_COST = 1e3  # of the narrow Gaussian, where the source starts from
_WIDEST = 0.1  # its variance, as a share of the source's own
_ROUGH, _FAIR = 1.0, 0.05  # tolerances: of a starting point, and of a point to scan from
_LOOSE = 1e4
_ONE_SIDED = 1.0  # in σ²: the product of both variations from which a minimum can be that narrow
_MIXTURES = 64  # random sums of the bins; they give the cosine between two variations to ±1/8
_BEYOND = 1.5  # times the pull, as one variation can be smaller than the other


class Starts(NamedTuple):
    """Starting points, each for one row of a batch."""

    row: Array
    x: Array


def _steer(likelihood: Likelihood, task: Task, x: Array, source: Array) -> None:
    """Make one source of each row a narrow Gaussian about its auxiliary data, in place."""
    constraints, entry = likelihood.constraints, (np.arange(len(x)), source)
    squared_pull = constraints.squared_pulls(x[:, constraints.index], task.data.aux)[entry]
    narrow = np.minimum(squared_pull / _STEERING_COST, _WIDEST * task.data.variance[entry])
    task.data.variance[entry] = np.maximum(narrow, 1e-20)
    task.data.epsilon[entry] = 0.0


class Bases(NamedTuple):
    """Points to scan from: minima, some of them with the source ``returned`` steered home."""

    row: Array
    task: Task
    x: Array
    deviance: Array  # with the true constraints
    returned: Array  # -1 for none
    converged: Array


def brought_back(likelihood: Likelihood, task: Task, x: Array, far: Array) -> Bases:
    """A fit for each source that is ``far`` out, with that one at its auxiliary data."""
    row, source = np.nonzero(far)
    steered = take(task, row)
    _steer(likelihood, steered, x[row], source)
    ends = rough_fits(likelihood, steered, x[row], _FAIR)
    deviance = likelihood.deviance(ends.x, take(task.data, row))
    return Bases(row, steered, ends.x, deviance, source, ends.converged)


def raised(likelihood: Likelihood, task: Task, x: Array, goal: Array) -> Bases | None:
    """A fit for each multiplier that is worth it, with that one held at a high value."""
    chosen = worth_raising(likelihood, task, x, goal)
    if chosen is None:
        return None
    row, held = chosen[0], take(task, chosen[0]).fixing(*chosen[1:])
    # With Gaussian constraints first, so that many systematics share the work and none is far out.
    shared = rough_fits(likelihood, held._replace(data=held.data.gaussian()), x[row], _ROUGH)
    ends = rough_fits(likelihood, held, shared.x, _FAIR)
    return Bases(row, held, ends.x, ends.deviance, np.full(len(row), -1), ends.converged)


def sent_out(
    likelihood: Likelihood, bases: Bases, scanned: Array, ceiling: Array, most: Array
) -> Starts:
    """Fits at the ``most`` lowest minima of each row that scans predict below its ``ceiling``."""
    wanted = scanned[bases.row] & (np.arange(scanned.shape[1]) != bases.returned[:, None])
    wanted &= bases.converged[:, None]
    singles = likelihood.constraints.index[: scanned.shape[1]]
    wanted &= (bases.task.lower < bases.task.upper)[:, singles]
    ceiling = ceiling[bases.row]
    found = predicted_minima(
        likelihood, bases.task, bases.x, wanted, ceiling, ceiling - bases.deviance
    )
    if not found.row.size:
        return Starts(found.row, bases.x[:0])
    order = np.lexsort((bases.deviance[found.row] + found.rise, bases.row[found.row]))
    row = bases.row[found.row[order]]
    found = take(found, order[np.arange(len(row)) - np.searchsorted(row, row) < most[row]])

    steered, x = take(bases.task, found.row), bases.x[found.row]
    steered.data.aux[np.arange(len(x)), found.source] = found.position
    _steer(likelihood, steered, x, found.source)
    return Starts(bases.row[found.row], rough_fits(likelihood, steered, x, _ROUGH).x)


def _products_of_variations(
    likelihood: Likelihood, task: Task, x: Array, row: Array, index: Array, pulls: Array
) -> Array:
    """For pairs of a row and a parameter, Σ (up − nominal) × (down − nominal) in σ² of the bins.

    A large model sums over a few random mixtures of the bins, which gives the same on average.
    """
    response, values = likelihood.response, np.outer(pulls, [-1.0, 0.0, 1.0])
    here, found = response.expected(x), np.empty(len(row))
    noise = noise_of_the_bins(likelihood, here, task.data.observed)
    if response.is_large:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (here.shape[1], _MIXTURES))
        for own in np.unique(row):
            part, weights = row == own, signs / (np.sqrt(_MIXTURES) * noise[own, :, None])
            excursions = response.excursions(x[[own]], index[part], values[None, part])
            down, nominal, up = excursions.weighted(weights[None])[0].swapaxes(0, 1)
            found[part] = ((up - nominal) * (down - nominal)).sum(axis=1)
        return found
    for part in blocks(len(row), 3 * (x.shape[1] + here.shape[1])):
        points = np.repeat(x[row[part]][None], 3, axis=0)
        points[:, np.arange(points.shape[1]), index[part]] = values[part].T
        down, nominal, up = (response.expected(own) / noise[row[part]] for own in points)
        found[part] = ((up - nominal) * (down - nominal)).sum(axis=1)
    return found


def to_either_side(likelihood: Likelihood, task: Task, x: Array, wanted: Array) -> Starts:
    """Fits with each one-sided systematic held beyond its present pull, on one side or the other.

    With many events the minimum on the other side is so narrow that a scan can step over it.
    """
    row, source = np.nonzero(wanted)
    index = likelihood.constraints.index[source]
    pulls = np.maximum(np.abs(x[row, index]), 1.0)
    is_one_sided = _products_of_variations(likelihood, task, x, row, index, pulls) > _ONE_SIDED
    row, index, pulls = (np.tile(own[is_one_sided], 2) for own in (row, index, pulls))
    if not row.size:
        return Starts(row, x[:0])
    values = _BEYOND * pulls * np.repeat([-1.0, 1.0], len(row) // 2)
    values = np.clip(values, task.lower[row, index], task.upper[row, index])
    held = take(task, row).fixing(index[:, None], values[:, None])
    return Starts(row, rough_fits(likelihood, held, x[row], _ROUGH).x)


def loosened_groups(
    likelihood: Likelihood, task: Task, x: Array, wanted: Array, goal: Array, reach: float
) -> Starts:
    """Fits with one group's constraint nearly removed, so that the data choose its direction."""
    constraints = likelihood.constraints
    wanted = wanted & _could_gain(likelihood, task, x, goal, reach)
    row, group = np.nonzero(wanted[:, constraints.singles :])
    if not row.size:
        return Starts(row, x[:0])
    loose, source = take(task, row), constraints.singles + group
    cost = gvm.inflection_cost(task.data.epsilon[row, source], constraints.size[source])
    entry = np.arange(len(row)), source
    loose.data.variance[entry], loose.data.epsilon[entry] = _LOOSE, 0.0
    freed = rough_fits(likelihood, loose, x[row], 1e-2)
    # No point past the inflection is lower than the loose fit plus the cost of getting there.
    return take(Starts(row, freed.x), ~freed.converged | (freed.deviance + cost < goal[row] + 0.5))


def _could_gain(likelihood: Likelihood, task: Task, x: Array, goal: Array, reach: float) -> Array:
    """The bound of ``source_scans``, for sources that act linearly, in any direction.

    The data pull no harder than the term holds back. Past the inflection point the bound is
    concave, so it is lowest at the largest pull that the goal can pay for.
    """
    constraints, data = likelihood.constraints, task.data
    pull = np.sqrt(constraints.squared_pulls(x[:, constraints.index], data.aux))
    farthest = gvm.pull_at(goal[:, None], data.epsilon, constraints.size, data.variance)
    gain = 2.0 * pull / constraints.fitted_variances(x, data) * (farthest - pull)
    bends = constraints.by_source(1 * likelihood.response.interpolated[constraints.index]) > 0
    return bends | (goal[:, None] - constraints.terms(x, data) - gain < reach + 0.5)


def normalisations_exchanged(
    likelihood: Likelihood, task: Task, x: Array, competing: Array
) -> Starts:
    """Where a free normalisation is switched off, fits with each of the others switched off.

    Samples with large MC errors fit any data better, so each can have a minimum of its own.
    """
    floating, is_off = (task.lower < task.upper)[:, competing], (x <= task.lower)[:, competing]
    can_be_off = floating & (task.lower[:, competing] >= 0.0)
    row, which = np.nonzero(can_be_off & ~is_off & (floating & is_off).any(axis=1, keepdims=True))
    if not row.size:
        return Starts(row, x[:0])
    index, start = competing[which], x[row]
    start[:, competing] = np.where(is_off[row], start[:, competing] + 0.5, start[:, competing])
    held = take(task, row).fixing(index[:, None], task.lower[row, index][:, None])
    return Starts(row, rough_fits(likelihood, held, start, _FAIR).x)


def without_clipping(likelihood: Likelihood, task: Task, x: Array) -> Starts:
    """Fits of the unclipped model. A clipped yield has no slope that could lead a fit back."""
    response = likelihood.response
    if not (clipped := response.is_clipped(x)).any():
        return Starts(np.zeros(0, int), x[:0])
    row = np.flatnonzero(clipped)
    nominal = np.repeat(1.0 * ~response.interpolated[None], len(row), axis=0)
    if response.has_floors:  # such a model may have rates and counts among its parameters
        nominal = np.where(response.interpolated, 0.0, x[row])
    unclipped = replace(likelihood, response=response.unclipped())
    return Starts(row, rough_fits(unclipped, take(task, row), nominal, _FAIR).x)
