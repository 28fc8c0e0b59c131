"""The inverse of the expected information, from the covariance of the bins.

With far fewer bins than parameters this is much cheaper than inverting the matrix itself. Let C be
the variances of the constraints, J the Jacobian, and M = L Lᵀ the covariance of the bins with the
systematics included. By Woodbury's identity the constrained parameters alone have the covariance
C − Rᵀ R, with R = L⁻¹ J C. The free parameters, measured with the covariance M, add a term Qᵀ Q.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from pyhf_gvm.numerics.arrays import Array

# The most by which a step may shrink a variance, lest the subtraction lose too many digits.
_MOST_CANCELLATION = 1e6


def _inverse_root(matrix: Array) -> Array | None:
    """L⁻¹, or None if the matrix is too near to singular."""
    if not matrix.size:
        return matrix
    factor, failed = lapack.dpotrf(matrix, lower=1)
    if failed or not (factor.diagonal() ** 2 * _MOST_CANCELLATION > matrix.diagonal()).all():
        return None
    return lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]


class BinCovariance:
    """It stands in for :class:`~pyhf_gvm.likelihood.matrices.Covariance` in regular cases."""

    def __init__(self, prior: Array, removed: Array, added: Array) -> None:
        self._prior, self._removed, self._added = prior, removed, added
        self.variances: Array = prior - (removed**2).sum(axis=0) + (added**2).sum(axis=0)
        self.undetermined = np.zeros(len(prior), bool)

    @classmethod
    def of(cls, jacobian: Array, noise: Array, prior: Array, free: Array) -> BinCovariance | None:
        """None where it would be imprecise. ``prior`` is zero for fixed and ``free`` parameters."""
        spread = jacobian * prior
        of_bins = _inverse_root(spread @ jacobian.T + np.diag(noise))
        if of_bins is None:
            return None
        removed, measured = of_bins @ spread, of_bins @ jacobian[:, free]
        information = measured.T @ measured
        of_free = _inverse_root(information)
        if of_free is None or information.diagonal().min(initial=1.0) < 1e-60:
            return None
        response = -measured.T @ removed
        response[np.arange(len(free)), free] = 1.0
        found = cls(prior, removed, of_free @ response)
        return found if (found.variances * _MOST_CANCELLATION >= prior).all() else None

    def block(self, rows: Array, columns: Array) -> Array:
        """The covariances between two lists of parameters."""
        own = (rows[:, None] == columns) * self._prior[columns]
        own -= self._removed[:, rows].T @ self._removed[:, columns]
        return own + self._added[:, rows].T @ self._added[:, columns]

    def times(self, vector: Array) -> Array:
        removed, added = (vector @ root.T @ root for root in (self._removed, self._added))
        return self._prior * vector - removed + added
