"""How all other parameters would relax, to first order, if the expected values were changed.

Residuals are signed roots of the deviance, so a prediction is exact where nothing else needs
to move. Each constraint is replaced by the Gaussian tangent to its term, which lies above it.
"""

from __future__ import annotations

import numpy as np

from pyhf_gvm.fitting.task import Task
from pyhf_gvm.likelihood.core import Likelihood
from pyhf_gvm.likelihood.matrices import Jacobian, diagonal
from pyhf_gvm.numerics.arrays import Array

# The prior variance of a free parameter, in units of its resolution with systematics.
_UNCONSTRAINED = 1e6


def _inverse(matrices: Array) -> Array:
    """An enormous pull makes a matrix singular to rounding; it must not stop the whole batch."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return (
            np.stack([_inverse(m) for m in matrices])
            if matrices.ndim > 2
            else np.linalg.pinv(matrices)
        )


class Relaxation:
    """Linear least squares around ``base``: residuals r relax to K r, and then cost rᵀ K r.

    ``reference`` are the expected values of the minimum, at which the residuals are linearised.
    ``scanned`` lists the parameters whose own relaxation will be taken out again.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        task: Task,
        base: Array,
        reference: Array,
        jacobian: Jacobian,
        scanned: Array,
    ) -> None:
        self._noise, self._observed, self._reference = (
            likelihood.noise,
            task.data.observed,
            reference,
        )
        self.base, layout = base, jacobian.layout
        root = self.residuals(np.arange(len(base)), reference[:, None])[:, 0]
        slope = self._noise.slopes(reference, self._observed)[0] / (2.0 * root)
        slope = np.where(np.abs(root) > 1e-4, slope, self._noise.variance(reference) ** -0.5)
        local = jacobian.local * slope[:, layout.local_bin]
        self._jacobian = jacobian = Jacobian(layout, jacobian.shared * slope[:, :, None], local)
        self._set_priors(likelihood, task)

        # Local parameters that are not scanned only widen the noise of their bin.
        folded = ~np.isin(layout.local, scanned)
        self._moving = np.concatenate([layout.shared, layout.local[~folded]])
        self._columns = columns = jacobian.columns(self._moving)
        self._spread = (columns * self.variance[:, None, self._moving]).transpose(0, 2, 1)
        for group in likelihood.constraints.groups:
            members = likelihood.constraints.index[group.members]
            width, where = np.sqrt(self.variance[:, members]), layout.position[members]
            covariance = group.correlation * width[:, :, None] * width[:, None, :]
            self._spread[:, where] = covariance @ columns[:, :, where].transpose(0, 2, 1)
        noise = np.ones_like(reference)
        bins, slopes = layout.local_bin[folded], jacobian.local[:, folded]
        noise[:, bins] += slopes**2 * self.variance[:, layout.local[folded]]
        self.drift = (columns @ self.home[:, self._moving, None])[:, :, 0]
        self.drift[:, bins] += slopes * self.home[:, layout.local[folded]]
        self._folded = noise - 1.0
        self._invert(noise)

    def _set_priors(self, likelihood: Likelihood, task: Task) -> None:
        constraints, jacobian, base = likelihood.constraints, self._jacobian, self.base
        index = constraints.index
        free = (base > task.lower) & (base < task.upper)
        slope, weight, _ = constraints.slopes(base, task.data)
        prior, layout, squares = np.zeros_like(base), jacobian.layout, jacobian.shared**2
        prior[:, index] = constraints.nominal_variances(base) / weight
        scatter = 1.0 + (squares @ (prior * free)[:, layout.shared, None])[:, :, 0]
        resolution = Jacobian(layout, squares, jacobian.local**2).pull_back(1.0 / scatter)
        self.variance = np.where(prior > 0.0, prior, _UNCONSTRAINED / np.maximum(resolution, 1e-60))
        self.variance *= free
        # Each tangent Gaussian is lowest a step ``home`` away, and has the value ``floor`` there.
        self.home = np.zeros_like(base)
        self.home[:, index] = (task.data.aux - base[:, index]) * free[:, index]
        self.floor = constraints.terms(base, task.data)
        self.floor += constraints.by_source(0.5 * slope * self.home[:, index])

    def _invert(self, noise: Array) -> None:
        """K is the inverse of diag(noise) + columns × spread; invert in the smaller space."""
        self._few_bins = self._columns.shape[1] <= 2 * self._columns.shape[2]
        if self._few_bins:
            matrix = self._columns @ self._spread
            diagonal(matrix)[...] += noise
            self._inverse = _inverse(matrix)
        else:
            self._weight, self._scaled = 1.0 / noise[:, None], self._columns / noise[:, :, None]
            matrix = self._spread @ self._scaled
            diagonal(matrix)[...] += 1.0
            self._inverse = _inverse(matrix) @ (self._spread * self._weight)

    def residuals(self, rows: Array, expected: Array) -> Array:
        """For ``expected`` of (pairs, trials, bins), each pair in one of the ``rows``."""
        observed = self._observed[rows, None]
        expected = self._noise.allowed(expected, self._reference[rows, None])
        deviance = np.minimum(self._noise.deviance(expected, observed), 1e60)
        return np.copysign(np.sqrt(deviance), expected - observed)

    def column(self, rows: Array, parameters: Array) -> Array:
        """The change of the residuals with one parameter for each pair: (pairs, bins)."""
        needed, position = np.unique(parameters, return_inverse=True)
        return self._jacobian.columns(needed)[rows, :, position]

    def relax(self, rows: Array, residuals: Array) -> Array:
        """K r, for residuals of (pairs, trials, bins)."""
        which = self._broadcast(rows)
        if self._few_bins:
            return residuals @ self._inverse[which]
        return (
            residuals * self._weight[which]
            - (residuals @ self._scaled[which]) @ self._inverse[which]
        )

    def respond(self, rows: Array, relaxed: Array) -> Array:
        """The parameters that leave the residuals ``relaxed``, of (pairs, bins)."""
        x = self.base[rows]
        shift = (self._spread[self._broadcast(rows)] @ relaxed[:, :, None])[:, :, 0]
        x[:, self._moving] += self.home[rows][:, self._moving] - shift
        return x

    def folded_cost(self, rows: Array, relaxed: Array) -> Array:
        """What the local parameters, which :meth:`respond` leaves alone, would cost."""
        return (self._folded[rows] * relaxed**2).sum(axis=1)

    def _broadcast(self, rows: Array) -> Array | slice:
        """Large models come one row at a time, and their matrices are then not copied."""
        return slice(None) if len(self.base) == 1 else rows
