"""The search over sources: choose the sources, make the moves, and fit from where they lead."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_gvm.fitting.descent import Descent, rough_fits
from pyhf_gvm.fitting.search import moves
from pyhf_gvm.fitting.search.many_starts import lowest_in_each_row
from pyhf_gvm.fitting.search.moves import Bases, Starts
from pyhf_gvm.fitting.search.source_scans import is_a_precision_fit
from pyhf_gvm.fitting.task import Fits, Task
from pyhf_gvm.likelihood import gvm
from pyhf_gvm.likelihood.core import Likelihood
from pyhf_gvm.numerics.arrays import Array, join, put, take

_NO_TENSION = 0.1  # a deviance that no other minimum could undercut by anything that matters
# How far above the goal a prediction is still tried. They are better where no term turns concave.
_MARGIN, _CONVEX_MARGIN = 2.0, 0.25
_MOST_MOVES, _FEW_MOVES = 60, 2
_FAIR = 0.02  # the tolerance at which a trial is judged
# The rough fit of a large model ends where its tolerance says, and so further from its minimum than
# the others, which then take one more step that is nearly exact.
_SLACK_IF_LARGE = 8.0
WORTH_REPORTING = 10.0  # above the lowest minimum
_MOST_ROUNDS = 100
_RETURNS_FROM = 0.6  # the value of 2ε²Q/v from which bringing a source back is tried
# The same in a precision fit. Below it, bringing a source back gains at most 1.4 times what the
# scans of the other sources predict, and those scans allow for a factor of 1.5.
_PRECISE_RETURNS_FROM = 1.0
LOWER = 1e-5  # by how much a minimum must be lower to replace another
APART = 0.05  # in widths of a constraint: two minima nearer than this are one
NEARBY = 0.25  # likewise: fits this near each other are taken to have the same competitors


class Minima(NamedTuple):
    """Local minima other than the lowest, each of one row of a batch."""

    row: Array
    x: Array
    deviance: Array


class Effort(NamedTuple):
    """How hard to look."""

    reach: float = 0.0  # also find the minima up to this far above the lowest
    one_sided: bool = True  # also look where no logarithmic term could turn concave
    far_tail: Array | float = np.inf  # a deviance above which only large improvements matter
    lonely: tuple[Array, ...] = ()  # fits for which starting afresh led to no minimum as low
    nonlinear: bool = True  # also look in the parameters in which the yields are not linear


FULL = Effort()
FAR_TAIL = 100.0  # a test statistic, of 10σ, whose exact value decides nothing


def search_over_sources(
    descent: Descent, task: Task, fits: Fits, effort: Effort = FULL, wanted: Array | bool = True
) -> Minima:
    """Replace the ``wanted`` fits in place by the lowest minima found; return the others met."""
    seen = [Minima(np.zeros(0, int), fits.x[:0], fits.deviance[:0])]
    rows, far_tail = (
        np.flatnonzero(fits.converged & wanted),
        effort.far_tail + np.zeros(len(fits.x)),
    )
    for _ in range(_MOST_ROUNDS):
        starts = _starts(descent, task, fits, rows, effort._replace(far_tail=far_tail[rows]))
        if starts is None:
            break
        # Of a toy only the lowest minimum is wanted.
        worth = 1.0 if descent.for_toys else effort.reach + WORTH_REPORTING
        row, trials = _trials(descent, task, fits, starts, worth)
        if not row.size:
            break
        seen.append(take(Minima(row, trials.x, trials.deviance), trials.converged))
        rows, lowest = _lowest_of_each(row, trials, fits)
        seen.append(Minima(rows, fits.x[rows], fits.deviance[rows]))
        # A lower point that did not converge disproves the fit, which then counts as failed.
        put(fits, rows, lowest)
        hopeless = fits.deviance[rows] > np.maximum(far_tail[rows], 0.8 * seen[-1].deviance)
        rows = rows[fits.converged[rows] & ~hopeless]
    else:
        fits.converged[rows] = False
    if len(seen) == 1:
        return seen[0]
    met = join(seen)
    return take(met, distance_in_pulls(descent.likelihood, met.x, fits.x[met.row]) > APART)


def distance_in_pulls(likelihood: Likelihood, first: Array, second: Array) -> Array:
    index, width = likelihood.constraints.index, likelihood.constraints.sigma
    return (np.abs(first[:, index] - second[:, index]) / width).max(axis=1, initial=0.0)


def is_near(likelihood: Likelihood, x: Array, others: tuple[Array, ...]) -> bool:
    """For one row."""
    return bool(others) and bool(
        distance_in_pulls(likelihood, np.concatenate(others), x).min() < NEARBY
    )


def _starts(descent: Descent, task: Task, fits: Fits, rows: Array, effort: Effort) -> Starts | None:
    """The starting points that are worth a fit, for the given rows."""
    likelihood = descent.likelihood
    if not rows.size:
        return None
    if len(rows) < len(fits.x):
        task, fits = take(task, rows), take(fits, rows)
    x, goal, in_far_tail = fits.x, fits.deviance + effort.reach, fits.deviance > effort.far_tail
    one_sided = effort.one_sided & (goal > _NO_TENSION) & ~in_far_tail
    concave, scanned = _sources_to_move(likelihood, task, goal, one_sided)
    found = []
    if not is_near(likelihood, x, effort.lonely):
        found.append(moves.without_clipping(likelihood, task, x))
        if descent.competing:
            found.append(
                moves.normalisations_exchanged(likelihood, task, x, np.array(descent.competing))
            )
    bases = Bases(np.arange(len(x)), task, x, fits.deviance, np.full(len(x), -1), fits.converged)
    if concave.any():
        least = _PRECISE_RETURNS_FROM if is_a_precision_fit(likelihood, task) else _RETURNS_FROM
        far = concave & (likelihood.constraints.expansion_parameters(x, task.data) > least)
        if likelihood.constraints.groups:
            found.append(
                moves.loosened_groups(likelihood, task, x, concave & ~far, goal, effort.reach)
            )
        far &= ~in_far_tail[:, None]
        tense = concave.any(axis=1) & ~in_far_tail
        returns = moves.brought_back(likelihood, task, x, far) if far.any() else None
        raised = moves.raised(likelihood, task, x, np.where(tense, goal, -np.inf))
        others = [other for other in (returns, raised) if other is not None]
        found += [Starts(other.row, other.x) for other in others]
        bases = join([bases, *others])
    if scanned.any():
        ceiling = goal + np.where(concave.any(axis=1), _MARGIN, _CONVEX_MARGIN)
        most = np.where(in_far_tail, _FEW_MOVES, _MOST_MOVES)
        found.append(moves.sent_out(likelihood, bases, scanned, ceiling, most))
        if effort.reach:
            singles = likelihood.constraints.index[: scanned.shape[1]]
            bending = scanned & likelihood.response.interpolated[singles]
            found.append(moves.to_either_side(likelihood, task, x, bending))
    found = [starts for starts in found if starts.row.size]
    if not found:
        return None
    starts = join(found)
    return starts._replace(row=rows[starts.row])


def _sources_to_move(
    likelihood: Likelihood, task: Task, goal: Array, one_sided: Array
) -> tuple[Array, Array]:
    """Which sources can turn concave for less than the goal, and which single ones to scan."""
    constraints, singles = likelihood.constraints, slice(likelihood.constraints.singles)
    floating = (task.lower < task.upper).take(constraints.index, axis=1)
    if constraints.groups:
        floating = constraints.by_source(1 * floating) > 0
    concave = floating & (task.data.epsilon > 0.0)
    if concave.any():
        concave &= gvm.inflection_cost(task.data.epsilon, constraints.size) < goal[:, None]
    interpolated = likelihood.response.interpolated[constraints.index[singles]]
    bending = floating[:, singles] & interpolated & (one_sided | concave.any(axis=1))[:, None]
    return concave, concave[:, singles] | bending


def _trials(
    descent: Descent, task: Task, fits: Fits, starts: Starts, worth: float
) -> tuple[Array, Fits]:
    """Fit roughly, and finish those that neither rolled back nor ended over ``worth`` too high."""
    task, current = take(task, starts.row), take(fits, starts.row)
    rough = rough_fits(descent.likelihood, task, starts.x, _FAIR)
    slack = _SLACK_IF_LARGE if descent.likelihood.response.is_large else 1.0
    rolled_back = distance_in_pulls(descent.likelihood, rough.x, current.x) < slack * APART
    rolled_back &= np.abs(rough.deviance - current.deviance) < slack * _FAIR
    too_high = rough.converged & (rough.deviance > current.deviance + worth)
    kept = np.flatnonzero(~rolled_back & ~too_high & (rough.deviance < np.inf))
    if not kept.size:
        return kept, rough
    # Only a trial that has got below the minimum is worth every remedy.
    trials = descent(take(task, kept), rough.x[kept], persist=False)
    retry = np.flatnonzero(~trials.converged & (trials.deviance < current.deviance[kept] - LOWER))
    if retry.size:
        put(trials, retry, descent(take(task, kept[retry]), trials.x[retry]))
    return starts.row[kept], trials


def _lowest_of_each(row: Array, trials: Fits, fits: Fits) -> tuple[Array, Fits]:
    """The rows for which a trial ended lower, and the lowest trial of each."""
    lower = np.flatnonzero(trials.deviance < fits.deviance[row] - LOWER)
    lowest = lower[lowest_in_each_row(row[lower], trials.deviance[lower], 1)]
    return row[lowest], take(trials, lowest)
