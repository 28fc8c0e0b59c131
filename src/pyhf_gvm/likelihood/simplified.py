"""A cheaper model with nearly the same minima, for the kernel's rough fits of toys.

It only leads the way: the deviance of the point that it finds is that of the true model. An error
of δ standard deviations in a yield then costs δ², where it would otherwise cost δ.

Most of the kernel's time goes into the polynomials of ``normsys``. A small one is nearly the
exponential of a ``histosys``, which takes two numbers in place of eight.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_gvm.likelihood.cells import Cells
from pyhf_gvm.likelihood.interpolation import ABOVE, BELOW, FEATURES, POWERS
from pyhf_gvm.numerics.arrays import Array

_PULLS = np.array([-3.0, -1.5, -0.8, -0.6, -0.4, -0.2, 0.2, 0.4, 0.6, 0.8, 1.5, 3.0])
_ALLOWED = 0.01  # the error of all changes in a bin together, in units of its Poisson error
_WORTH_IT = 300  # normsys that become cheaper


class Simplification(NamedTuple):
    """Of the acting scales: which become exponentials, with the (2, entries) odd and even parts."""

    in_exponent: Array
    parts: Array


def _errors(cells: Cells, parts: Array) -> Array:
    """The largest relative error of each normsys."""
    code, (_, _, hi, lo) = cells.interpolation, cells.acting_scales
    features = code.features(_PULLS[None]).reshape(FEATURES, -1)
    polynomial = code.polynomial(hi, lo) @ features[:POWERS]
    tails = np.log(np.column_stack([hi, lo])) @ features[[ABOVE, BELOW]]
    offset = tails - parts.T @ [code.odd_part(_PULLS), code.even_part(_PULLS)]
    ratio = np.exp(offset + polynomial - 1.0) if code.in_exponent else polynomial * np.exp(offset)
    return np.abs(ratio - 1.0).max(axis=1)


def _in_poisson_errors(cells: Cells) -> Array:
    """For each sample, its largest yield. A signal may be scaled up to fill its bins."""
    size = np.abs(cells.nominal)
    total = np.bincount(cells.bin, size)[cells.bin]
    found = np.ones(cells.sample[-1] + 1)
    np.maximum.at(found, cells.sample, size / np.sqrt(total + 1.0))
    return found


def simplification(cells: Cells) -> Simplification | None:
    """None if there is too little to gain."""
    sample, _, hi, lo = cells.acting_scales
    if len(sample) < _WORTH_IT:
        return None
    parts = 0.5 * np.array([np.log(hi / lo), np.log(hi * lo)])
    with np.errstate(over="ignore", invalid="ignore"):
        squares = (_errors(cells, parts) * _in_poisson_errors(cells)[sample]) ** 2
    # The samples of a channel share one allowance, which goes to the smallest errors first.
    channel = cells.bin[np.searchsorted(cells.sample, sample)]
    chosen = np.zeros(len(sample), bool)
    for own in (np.flatnonzero(channel == first) for first in np.unique(channel)):
        order = own[np.argsort(squares[own], kind="stable")]
        chosen[order] = np.cumsum(squares[order]) < _ALLOWED**2
    return Simplification(chosen, parts[:, chosen]) if chosen.sum() >= _WORTH_IT else None
