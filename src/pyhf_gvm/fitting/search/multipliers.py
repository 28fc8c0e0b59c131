"""Multipliers: parameters that scale a sample several times over at little cost.

A per-bin factor that is hardly constrained, or a normsys of a large factor, multiplies whatever
another systematic does to the same sample. No linear response shows that, so the search also
scans from points at which the multipliers are raised.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_gvm.fitting.search.excursions import excursions_from
from pyhf_gvm.fitting.task import Task
from pyhf_gvm.likelihood.core import Expansion, Likelihood, Response
from pyhf_gvm.likelihood.yields import SparseYields
from pyhf_gvm.numerics.arrays import Array

_WIDE = 1.0  # the relative width from which a per-bin factor counts
_MOST_AT_ONCE = 2
_LARGE_FACTOR = 5.0


class Raise(NamedTuple):
    """A step in all multipliers, and roughly what the few that one scan needs would cost."""

    step: Array
    cost: float


def raises(likelihood: Likelihood, task: Task, base: Array, concave: Array) -> list[Raise]:
    """No step at all; the wide factors raised; and the large normsys raised as well.

    Only in rows where a term could turn ``concave``: without ε the fit is to be pyhf's.
    """
    found = [Raise(np.zeros_like(base), 0.0)]
    if not concave.any():
        return found
    index, width = likelihood.constraints.index, likelihood.constraints.width
    wide = np.zeros(base.shape[1])
    wide[index] = np.where(
        (width > _WIDE) & ~likelihood.response.interpolated[index], 1.5 * width, 0.0
    )
    if wide.any():
        found.append(Raise(concave * (task.clip(base + wide) - base), 0.7))
    large = _large_normsys(likelihood.response)
    if large.any():
        step = task.clip(base + wide + 2.0 * large) - base
        found.append(Raise(concave * step, found[-1].cost + 3.0))
    return found


def relevant(
    likelihood: Likelihood, base: Array, moved: Array, step: Array, slopes: Array
) -> Array:
    """The part of ``step`` that gains most from the move of one source, ``base`` to ``moved``."""
    parameters = np.flatnonzero(step.any(axis=0))

    def losses(point: Expansion) -> Array:
        return excursions_from(point, parameters, (base + step)[:, parameters, None]).weighted(
            slopes
        )[:, :, 0]

    synergy = losses(likelihood.response.expand(base)) - losses(likelihood.response.expand(moved))
    rank = np.argsort(np.argsort(-synergy, axis=1), axis=1)
    result = np.zeros_like(step)
    result[:, parameters] = step[:, parameters] * ((rank < _MOST_AT_ONCE) & (synergy > 0.0))
    return result


def raised_normalisations(
    likelihood: Likelihood, task: Task, x: Array, wanted: Array
) -> tuple[Array, Array, Array]:
    """Rows, points and masks, each with one free normalisation quadrupled.

    Several systematics together can leave little of a sample, in a shape that suits the
    data, and normalisations then make up for it. No single systematic leads there. Models without
    shape systematics that large are spared the fits.
    """
    free = np.ones(x.shape[1], bool)
    free[likelihood.constraints.index] = False
    free &= _scales_uncertain_shapes(likelihood.response)[free].any()
    far = np.minimum(4.0 * np.maximum(x, 1.0), task.upper)
    row, parameter = np.nonzero(wanted[:, None] & free & (far > 2.0 * np.abs(x)))
    sent = np.arange(x.shape[1]) == parameter[:, None]
    return row, np.where(sent, far[row], x[row]), sent


def _large_normsys(response: Response) -> Array:
    """Per parameter: +1 or −1 if a unit step that way multiplies a yield severalfold, else 0."""
    direction = np.zeros(len(response.interpolated))
    if isinstance(response, SparseYields):
        _, parameter, hi, lo = response.cells.scales
        direction[parameter[lo > _LARGE_FACTOR]], direction[parameter[hi > _LARGE_FACTOR]] = (
            -1.0,
            1.0,
        )
    return direction


def _scales_uncertain_shapes(response: Response) -> Array:
    """Per parameter: whether it scales yields whose shape systematics exceed a quarter of them."""
    if not isinstance(response, SparseYields):
        return np.zeros(len(response.interpolated), bool)
    maps = response.maps
    squares = np.bincount(maps.shift_cell, (maps.shift_parts**2).sum(axis=0), len(maps.sample))
    excess = np.bincount(
        maps.sample, np.sqrt(squares) - 0.25 * np.abs(maps.nominal[:, 0]), maps.samples
    )
    scaled = maps.order[maps.factor_parameter]
    return np.bincount(scaled, excess[maps.factor_sample], len(maps.order)) > 0.0
