"""Poisson and gamma variates as rising functions of standard normal ones.

scipy's quantile functions are far too slow for this, so each distribution is tabulated once.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import special

from pyhf_gvm.numerics.arrays import Array

_REACH = 10.0  # standard deviations
_LARGE_MEAN = 1e4
_KEPT_TABLES = 2048  # of 16 kB at most. Every chunk of a hypothesis needs the same ones
_NORMALS = np.linspace(-_REACH, _REACH, 4001)
_SPACING = 2.0 * _REACH / (len(_NORMALS) - 1)


@lru_cache(maxsize=_KEPT_TABLES)
def _steps(mean: float) -> tuple[int, Array]:
    """The lowest count within reach, and the normal values at which the count rises by one."""
    reach = _REACH * np.sqrt(mean)
    counts = np.arange(int(max(mean - reach, 0.0)), int(mean + reach + 40.0))
    # Each half from its own tail, which keeps its precision.
    low, high = counts[counts < mean], counts[counts >= mean]
    steps = special.ndtri(special.pdtr(low, mean)), -special.ndtri(special.pdtrc(high, mean))
    return int(counts[0]), np.concatenate(steps)


class PoissonQuantiles:
    """For one mean in each column."""

    def __init__(self, means: Array) -> None:
        self._means = np.maximum(means, 0.0)
        small = np.flatnonzero(self._means < _LARGE_MEAN)
        self._tables = {column: _steps(float(self._means[column])) for column in small}

    def __call__(self, normals: Array) -> Array:
        # For large means, the expansion of Cornish and Fisher.
        root = np.sqrt(np.maximum(self._means, 1.0))
        skew = (normals**2 - 1.0) / 6.0 - (normals**3 + 2.0 * normals) / (72.0 * root)
        counts = np.round(self._means + root * normals + skew)
        for column, (lowest, steps) in self._tables.items():
            counts[:, column] = lowest + np.searchsorted(steps, normals[:, column])
        return counts


@lru_cache(maxsize=256)
def _log_gamma_table(shape: float) -> Array:
    low = special.gammaincinv(shape, special.ndtr(_NORMALS[_NORMALS < 0.0]))
    high = special.gammainccinv(shape, special.ndtr(-_NORMALS[_NORMALS >= 0.0]))
    return np.log(np.maximum(np.concatenate([low, high]) / shape, 1e-300))


def unit_gamma_quantiles(shapes: Array, normals: Array) -> Array:
    """Gamma variates with the mean 1, for one shape in each column."""
    values = np.empty_like(normals)
    for shape in np.unique(shapes).tolist():
        columns = shapes == shape
        if shape > 1e6:
            values[:, columns] = 1.0 + normals[:, columns] / np.sqrt(shape)
        else:
            table = _log_gamma_table(shape)
            # The grid is even, which spares np.interp's search.
            places = (np.clip(normals[:, columns], -_REACH, _REACH) + _REACH) / _SPACING
            left = np.minimum(places.astype(int), len(table) - 2)
            values[:, columns] = np.exp(table[left] + (places - left) * np.diff(table)[left])
    return values
