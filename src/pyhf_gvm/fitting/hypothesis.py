"""What a test is about: some quantities, held at values.

A quantity is a parameter of the problem. Any other function of the parameters, such as a total or
a ratio, is first made one by ``quantities.with_quantities``. No likelihood ratio changes by that,
so the profile, the Bartlett factor, r* and the toys need to know of nothing else.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.task import Task
from pyhf_gvm.numerics.arrays import Array


class Hypothesis(NamedTuple):
    """The parameters with the indices ``tested`` have these ``values``."""

    tested: tuple[int, ...]
    values: tuple[float, ...]

    @classmethod
    def true_at(cls, x: Array, tested: Iterable[int]) -> Hypothesis:
        """The hypothesis that the tested parameters have the values of the point ``x``."""
        indices = tuple(map(int, tested))
        return cls(indices, tuple(x[0, list(indices)].tolist()))

    def imposed_on(self, task: Task) -> Task:
        """The same fits, with the tested parameters held."""
        return task.fixing(np.array(self.tested, int), np.array(self.values))

    def offsets(self, x: Array) -> Array:
        """How far the tested parameters of each row lie above their values."""
        return x[:, self.tested] - self.values


class FittedHypothesis(NamedTuple):
    """A hypothesis with the best fit, the fit under it, and their likelihood ratio w."""

    problem: Problem
    hypothesis: Hypothesis
    best: Array
    held: Array
    statistic: float

    @property
    def signed_root(self) -> float:
        """The root of w for one tested parameter. It is positive if the best fit lies above."""
        return float(np.copysign(np.sqrt(self.statistic), self.hypothesis.offsets(self.best)[0, 0]))
