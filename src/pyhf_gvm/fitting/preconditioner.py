"""The shared factorisation, corrected for what sets each fit of a batch apart.

A fit may hold a few parameters, or give a few sources a much narrower or wider constraint than the
reference has. That changes the diagonal of the matrix in a few places, and by Woodbury's identity
the inverse then changes by a few of its own columns.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_gvm.fitting.task import Task
from pyhf_gvm.likelihood.core import Likelihood
from pyhf_gvm.likelihood.factorisation import MOST_HELD, Factorisation
from pyhf_gvm.likelihood.matrices import diagonal
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.dense import product

# The factor between two precisions that is corrected for. L-BFGS learns a smaller one in a few
# steps, and at ε = 0.3 only one source of a toy in 10,000 differs by more.
_VERY_DIFFERENT = 50.0
_MOST_SOURCES = 32  # that are corrected for in one fit


class Correction(NamedTuple):
    """For each row: (rows, places) parameters, and the matrix that mixes their columns."""

    parameters: Array
    mixing: Array


def corrections(
    factorisation: Factorisation, likelihood: Likelihood, task: Task, x: Array, held: Array
) -> Correction:
    """A row that holds more than MOST_HELD parameters is corrected for some of them only."""
    index, usual = likelihood.constraints.index, factorisation.precision
    floating = factorisation.reference.floating
    precision = likelihood.constraints.precisions(x, task.data)
    added, need = np.zeros_like(x), np.zeros_like(x)
    added[:, index] = precision - usual
    factor = np.maximum(precision / usual, usual / precision)
    need[:, index] = np.where(factor > _VERY_DIFFERENT, np.minimum(factor, 1e300), 0.0)
    need[held], added[held] = np.inf, np.inf
    need[:, ~floating] = 0.0
    counts = np.minimum((need > 0.0).sum(axis=1), (held & floating).sum(axis=1) + _MOST_SOURCES)
    places = min(int(counts.max()), MOST_HELD)
    parameters = np.argsort(-need, axis=1, kind="stable")[:, :places]
    is_used = np.arange(places) < counts[:, None]
    parameters = np.where(is_used, parameters, parameters[counts.argmax(), :1])

    wanted, place = np.unique(parameters, return_inverse=True)
    place, are_used = place.reshape(parameters.shape), is_used[:, :, None] & is_used[:, None]
    matrix = factorisation.columns(wanted)[place[:, :, None], parameters[:, None]] * are_used
    # Held parameters that only mimic each other would make it singular.
    diagonal(matrix)[...] *= 1.0 + 1e-14
    diagonal(matrix)[...] += np.where(is_used, 1.0 / np.take_along_axis(added, parameters, 1), 1.0)
    return Correction(parameters, np.linalg.inv(matrix) * are_used)


def corrected(factorisation: Factorisation, correction: Correction, solved: Array) -> Array:
    """Each row's own solution, from that of the factorisation."""
    parameters, mixing = correction
    if not parameters.size:
        return solved
    shares = (mixing @ np.take_along_axis(solved, parameters, 1)[:, :, None])[:, :, 0]
    wanted, place = np.unique(parameters, return_inverse=True)
    weights = np.zeros((len(solved), len(wanted)))
    np.add.at(weights, (np.arange(len(solved))[:, None], place.reshape(shares.shape)), shares)
    return solved - product(weights, factorisation.columns(wanted))
