"""Parameters that multiply a sample several times over at little cost.

A per-bin factor that is hardly constrained, or a very steep normsys, magnifies whatever another
systematic does to the same sample. No linear response shows that, so the search also draws its
lines from points at which the magnifiers are raised.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_gvm.arrays import Array
from pyhf_gvm.fitting.task import Task
from pyhf_gvm.likelihood.core import Expansion, Likelihood

_WIDE = 1.0  # the relative width from which a per-bin factor counts
_MOST_AT_ONCE = 2


class Boost(NamedTuple):
    """A step in all magnifiers, and roughly what the few that one line needs would cost."""

    step: Array
    cost: float


def boosts(likelihood: Likelihood, task: Task, base: Array, concave: Array) -> list[Boost]:
    """No step at all; the wide factors raised; and the steep normsys raised as well.

    Only in rows where a term could turn ``concave``: without ε the fit is to be pyhf's.
    """
    found = [Boost(np.zeros_like(base), 0.0)]
    if not concave.any():
        return found
    index, width = likelihood.constraints.index, likelihood.constraints.width
    wide = np.zeros(base.shape[1])
    wide[index] = np.where((width > _WIDE) & ~likelihood.response.curved[index], 1.5 * width, 0.0)
    if wide.any():
        found.append(Boost(concave * (task.clip(base + wide) - base), 0.7))
    if likelihood.response.steep.any():
        step = task.clip(base + wide + 2.0 * likelihood.response.steep) - base
        found.append(Boost(concave * step, found[-1].cost + 3.0))
    return found


def relevant(
    likelihood: Likelihood, base: Array, moved: Array, step: Array, slopes: Array
) -> Array:
    """The part of ``step`` that gains most from the move of one source, ``base`` to ``moved``."""
    parameters = np.flatnonzero(step.any(axis=0))

    def losses(point: Expansion) -> Array:
        return point.move(parameters, (base + step)[:, parameters, None]).weighted(slopes)[:, :, 0]

    synergy = losses(likelihood.response.expand(base)) - losses(likelihood.response.expand(moved))
    rank = np.argsort(np.argsort(-synergy, axis=1), axis=1)
    result = np.zeros_like(step)
    result[:, parameters] = step[:, parameters] * ((rank < _MOST_AT_ONCE) & (synergy > 0.0))
    return result


def raised(
    likelihood: Likelihood, task: Task, x: Array, wanted: Array
) -> tuple[Array, Array, Array]:
    """Rows, points and masks, each with one free normalisation quadrupled.

    Several systematics together can leave little of an elastic sample, in a shape that suits the
    data, and normalisations then make up for it. No single systematic leads there. Models without
    such a sample are spared the fits.
    """
    free = np.ones(x.shape[1], bool)
    free[likelihood.constraints.index] = False
    free &= likelihood.response.elastic[free].any()
    far = np.minimum(4.0 * np.maximum(x, 1.0), task.upper)
    row, parameter = np.nonzero(wanted[:, None] & free & (far > 2.0 * np.abs(x)))
    sent = np.arange(x.shape[1]) == parameter[:, None]
    return row, np.where(sent, far[row], x[row]), sent
