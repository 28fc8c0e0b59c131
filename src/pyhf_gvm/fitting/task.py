"""What a minimiser is given and what it returns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_gvm.likelihood.constraints import Dataset
from pyhf_gvm.numerics.arrays import Array


class Task(NamedTuple):
    """A batch of fits. A parameter is fixed where its two bounds are equal."""

    data: Dataset
    lower: Array
    upper: Array

    def fixing(self, parameters: Array, values: Array) -> Task:
        """The same fits with ``parameters`` fixed; both broadcast to (rows, how many)."""
        lower, upper = self.lower.copy(), self.upper.copy()
        rows = np.arange(len(lower))[:, None]
        lower[rows, parameters] = upper[rows, parameters] = values
        return Task(self.data, lower, upper)

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)


class Fits(NamedTuple):
    """Where each fit ended. An infinite deviance means that no allowed point was found."""

    x: Array
    deviance: Array
    converged: Array
