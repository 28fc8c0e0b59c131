"""How all other parameters would relax, to first order, if the expected values were changed.

Each constraint is replaced by the Gaussian tangent to its term, which lies above it. Each bin is
replaced by the parabola that has its slope and falls to zero, so that no change can gain more
than the bin's deviance. A change y then costs slopes · y + yᵀ M⁻¹ y, where M is the covariance of
the bins: their own variance, and what all parameters add to it.
"""

from __future__ import annotations

import numpy as np

from pyhf_gvm.fitting.task import Task
from pyhf_gvm.likelihood.core import Likelihood
from pyhf_gvm.likelihood.matrices import Jacobian, diagonal
from pyhf_gvm.likelihood.response import Expansion
from pyhf_gvm.numerics.arrays import Array

# The prior variance of a free parameter, in units of its resolution with systematics.
_UNCONSTRAINED = 1e6


def _inverse(matrices: Array) -> Array:
    """An enormous pull makes a matrix singular to rounding; it must not stop the whole batch."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        if matrices.ndim == 2:
            return np.linalg.pinv(matrices)
        return np.stack([_inverse(matrix) for matrix in matrices])


class Relaxation:
    """M⁻¹ for some ``rows`` of a batch of minima ``x``, at which the response is ``point``."""

    def __init__(
        self, likelihood: Likelihood, task: Task, x: Array, point: Expansion, rows: Array
    ) -> None:
        self._jacobian = jacobian = point.jacobian.rows(rows)
        noise, layout = _bin_variances(likelihood, task, point.expected)[rows], jacobian.layout
        self._prior = self._prior_variances(likelihood, task, x, noise, rows)

        # Local parameters only widen their own bin.
        noise[:, layout.local_bin] += jacobian.local**2 * self._prior[:, layout.local]
        root = jacobian.shared * np.sqrt(self._prior[:, None, layout.shared])
        for group in likelihood.constraints.groups:
            members = layout.position[likelihood.constraints.index[group.members]]
            root[:, :, members] = root[:, :, members] @ np.linalg.cholesky(group.correlation)

        # M = noise + root rootᵀ, inverted in the smaller space.
        self._in_bins = root.shape[1] <= root.shape[2]
        if self._in_bins:
            matrix = root @ root.transpose(0, 2, 1)
            diagonal(matrix)[...] += noise
        else:
            self._weight, self._weighted = 1.0 / noise[:, None], root / noise[:, :, None]
            matrix = root.transpose(0, 2, 1) @ self._weighted
            diagonal(matrix)[...] += 1.0
        self._inverse = _inverse(matrix)

    def _prior_variances(
        self, likelihood: Likelihood, task: Task, x: Array, noise: Array, rows: Array
    ) -> Array:
        """A parameter on a bound counts as free to leave it, which can only favour a move."""
        constraints, jacobian, layout = (
            likelihood.constraints,
            self._jacobian,
            self._jacobian.layout,
        )
        prior = np.zeros_like(x)
        prior[:, constraints.index] = (
            constraints.nominal_variances(x) / constraints.slopes(x, task.data)[1]
        )
        floating, prior = (task.lower < task.upper)[rows], prior[rows]
        squares = jacobian.shared**2
        scatter = noise + (squares @ (prior * floating)[:, layout.shared, None])[:, :, 0]
        information = Jacobian(layout, squares, jacobian.local**2).pull_back(1.0 / scatter)
        wide = np.where(information > 1e-60, _UNCONSTRAINED / information, 0.0)
        return np.where(prior > 0.0, prior, wide) * floating

    def _solve(self, rows: Array, changes: Array) -> Array:
        # Large models come one row at a time, and their matrices are then not copied.
        which = slice(None) if len(self._inverse) == 1 else rows
        if self._in_bins:
            return changes @ self._inverse[which]
        weighted = self._weighted[which]
        absorbed = changes @ weighted @ self._inverse[which] @ weighted.transpose(0, 2, 1)
        return changes * self._weight[which] - absorbed

    def relax(self, rows: Array, held: Array, changes: Array) -> Array:
        """M⁻¹ y for ``changes`` of (scans, nodes, bins), each scan with one parameter ``held``."""
        needed, position = np.unique(held, return_inverse=True)
        column = self._jacobian.columns(needed)[rows, :, position]
        column = (column * np.sqrt(self._prior[rows, held, None]))[:, None]
        # Holding the source itself still is an update of rank one.
        relaxed = self._solve(rows, column)
        left = np.maximum(1.0 - (column * relaxed).sum(axis=2, keepdims=True), 1e-12)
        return self._solve(rows, changes) + (changes @ relaxed.transpose(0, 2, 1)) * relaxed / left


def _bin_variances(likelihood: Likelihood, task: Task, expected: Array) -> Array:
    deviance = likelihood.noise.deviance(expected, task.data.observed)
    slope = likelihood.noise.slopes(expected, task.data.observed)[0]
    return np.where(deviance > 1e-8, 4.0 * deviance / slope**2, likelihood.noise.variance(expected))
