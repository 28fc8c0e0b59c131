"""A response in which functions of the parameters take the places of as many free parameters.

Each replaced parameter, a *pivot*, is solved for by Newton's method. The derivatives follow from
the theorem on implicit functions. Where a pivot has no solution within its bounds, the point is
impossible.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from pyhf_gvm.likelihood.dependence import Dependence, dependence_by_trial
from pyhf_gvm.likelihood.derived import Derived, DerivedAtPoints
from pyhf_gvm.likelihood.matrices import Jacobian, Symmetric
from pyhf_gvm.likelihood.response import Expansion, Response
from pyhf_gvm.numerics.arrays import Array

_MOST_STEPS = 60  # a linear function takes one, and a ratio that is far from its start a dozen
_SOLVED = 1e-12  # the last step, as a share of the pivot, which has then run out of digits
_TO_A_BOUND = 0.99  # the most of the way that a step goes, as a ratio may not exist on a bound
_IMPOSSIBLE = -1e100  # an expected value that no count can have, and no measurement is near


def gradients(derived: Derived, at: DerivedAtPoints, count: int) -> Array:
    """The slopes of the derived quantities in ``count`` parameters: (rows, quantities, count)."""
    slopes = np.zeros((at.values.shape[1], len(derived), count))
    slopes[:, derived.links[0], derived.links[1]] = at.slopes.T
    return slopes


class Reparametrised(Response):
    """The quantities ``derived`` stand at the indices ``pivots``, which are solved from ``start``.

    ``bounds`` are the lower and the upper ones of the pivots.
    """

    def __init__(
        self, model: Response, derived: Derived, pivots: Array, start: Array, bounds: Array
    ) -> None:
        self.model, self.derived, self.pivots = model, derived, pivots
        self._start, self._bounds = start, bounds
        self.layout, self.interpolated, self.kinks = model.layout, model.interpolated, model.kinks
        self.work, self.has_floors, self.has_formulas = model.work, model.has_floors, True

    def settings(self) -> tuple[Any, ...]:
        return *self.model.settings(), self.derived.parts, self.pivots.tolist()

    def dependence(self, x: Array, free: Array, constrained: Array) -> Array:
        """The model's own, or that of the pivots, which are tried without their bounds."""
        no_bounds = np.broadcast_to([[-np.inf], [np.inf]], self._bounds.shape)
        unbounded = Reparametrised(self.model, self.derived, self.pivots, self._start, no_bounds)

        def pivots(y: Array) -> Array:
            points, exist = unbounded.of_the_model(y)
            return np.where(exist[:, None], points[:, self.pivots], np.nan)

        moving = free.copy()
        moving[self.pivots] = True
        of_the_model = self.model.dependence(self.of_the_model(x)[0], moving, constrained)
        of_the_pivots = dependence_by_trial(pivots, x, np.maximum(np.abs(x[0]), 1e-3), free)
        # Where the model bends in a pivot, it does so in all that the pivot follows.
        of_the_pivots[self.derived.links[1]] += of_the_model[self.pivots].max()
        return np.minimum(np.maximum(of_the_model, of_the_pivots), Dependence.GENERAL)

    def of_the_model(self, y: Array) -> tuple[Array, Array]:
        """The points in the model's own parameters, and for each whether it exists."""
        x, pivots, (low, high) = y.copy(), self.pivots, self._bounds
        x[:, pivots] = self._start[0, pivots]
        for _ in range(_MOST_STEPS):
            at = DerivedAtPoints(self.derived, x)
            slopes = np.nan_to_num(gradients(self.derived, at, x.shape[1])[:, :, pivots])
            missing, now = np.nan_to_num(y[:, pivots] - at.values.T), x[:, pivots]
            step = (np.linalg.pinv(slopes) @ missing[:, :, None])[:, :, 0]
            step = np.clip(step, _TO_A_BOUND * (low - now), _TO_A_BOUND * (high - now))
            x[:, pivots] += step
            if (np.abs(step) <= _SOLVED * (np.abs(now) + np.abs(self._start[0, pivots]))).all():
                break
        is_solved = np.asarray(np.isclose(at.values.T, y[:, pivots], 1e-9, 1e-12).all(axis=1))
        return np.where(is_solved[:, None], x, self._start), is_solved

    def expected(self, x: Array) -> Array:
        points, exist = self.of_the_model(x)
        return np.where(exist[:, None], self.model.expected(points), _IMPOSSIBLE)

    def expand(self, x: Array) -> Expansion:
        return _ReparametrisedExpansion(self, *self.of_the_model(x))

    def negative_samples(self, x: Array) -> list[str]:
        return self.model.negative_samples(self.of_the_model(x)[0])


class _ReparametrisedExpansion(Expansion):
    def __init__(self, response: Reparametrised, x: Array, exist: Array) -> None:
        self._layout, self._model = response.layout, response.model.expand(x)
        self._quantities = DerivedAtPoints(response.derived, x)
        self.expected = np.where(exist[:, None], self._model.expected, _IMPOSSIBLE)
        # The slopes of the model's shared parameters in ours, as the inverse of the reverse.
        shared, self._places = self._layout.shared, self._layout.position[response.pivots]
        reverse = np.repeat(np.eye(len(shared))[None], len(x), axis=0)
        of_the_quantities = gradients(response.derived, self._quantities, x.shape[1])
        reverse[:, self._places] = of_the_quantities[:, :, shared]
        self._slopes = np.linalg.inv(reverse)

    @cached_property
    def jacobian(self) -> Jacobian:
        of_the_model = self._model.jacobian
        return Jacobian(self._layout, of_the_model.shared @ self._slopes, of_the_model.local)

    def add_curvature(self, slopes: Array, hessian: Symmetric) -> None:
        blocks = hessian.shared, hessian.cross, hessian.local
        bends = Symmetric(self._layout, *map(np.zeros_like, blocks))
        self._model.add_curvature(slopes, bends)
        # A pivot bends so that its quantity does not.
        in_quantities = self.pull_back(slopes)[:, self._layout.shared[self._places]]
        self._quantities.add_curvature(-in_quantities.T, bends)
        shared = self._slopes.swapaxes(1, 2) @ bends.shared @ self._slopes
        hessian.add(Symmetric(self._layout, shared, bends.cross @ self._slopes, bends.local))
