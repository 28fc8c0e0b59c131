"""Derived parameters: functions of the fitted ones, which the engine takes for parameters.

A formula is a derived parameter that is a factor of a sample, and an unusual interpolation is one
that scales or shifts it. They come first among the engine's parameters. The chain rule then turns
the engine's derivatives into those with respect to the fitted parameters.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from pyhf_gvm.likelihood.matrices import Jacobian, Layout, Symmetric
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.terms import Operation, Term, value_of

# A root has no finite slope at zero, so it is taken here. The product of two then has its true one.
_NEAR_ZERO = 1e-30
_STEEP = 1e12  # a slope from which the curvature is all rounding, and is left out


@dataclass(frozen=True)
class Derived:
    """All their terms as one list of steps. Each derived parameter is the last step of its part."""

    operation: Array
    arguments: Array  # (steps, 2): earlier steps; or the index of a fitted parameter
    number: Array
    starts: Array  # of each part, and the end of the last

    @classmethod
    def of(cls, terms: Sequence[Term], index: Mapping[str, int]) -> Derived:
        rows: list[tuple[int, int, int, float]] = []
        starts = [0]
        for term in terms:
            place = {step: len(rows) + i for i, step in enumerate(term.steps())}
            for step in place:
                given = [place[own] for own in step.arguments] or [index.get(step.name, 0)]
                rows.append((step.operation, given[0], given[-1], step.number))
            starts.append(len(rows))
        table = np.array(rows, float).reshape(-1, 4)
        whole = table[:, :3].astype(int)
        return cls(whole[:, 0].copy(), whole[:, 1:].copy(), table[:, 3].copy(), np.array(starts))

    def __len__(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def inputs(self) -> Array:
        """The fitted parameters that they depend on."""
        return np.unique(self.arguments[self.operation == Operation.PARAMETER, 0])

    @cached_property
    def parts(self) -> list[list[tuple[int, int, int, int, float]]]:
        columns = self.operation.tolist(), *self.arguments.T.tolist(), self.number.tolist()
        steps = list(zip(range(len(self.number)), *columns, strict=True))
        return [steps[first:end] for first, end in pairwise(self.starts.tolist())]

    def values(self, x: Array) -> Array:
        """(steps, rows)."""
        found = np.empty((len(self.number), len(x)))
        with np.errstate(all="ignore"):
            for step, operation, a, b, number in (step for part in self.parts for step in part):
                if operation <= Operation.PARAMETER:
                    found[step] = x[:, a] if operation else number
                else:
                    base = _off_zero(found[a], number) if operation == Operation.POWER else found[a]
                    found[step] = value_of(np, operation, number, base, found[b])
        return found

    def in_front_of(self, x: Array) -> Array:
        """The engine's parameters."""
        return np.hstack([self.values(x)[self.starts[1:] - 1].T, x]) if len(self) else x


NOTHING_DERIVED = Derived.of([], {})


def _off_zero(base: Array, exponent: float) -> Array:
    return np.where(base == 0.0, _NEAR_ZERO, base) if 0.0 < exponent < 2.0 else base


def _partials(operation: int, number: float, a: Array, b: Array, value: Array) -> tuple[Any, ...]:
    """The slopes in both arguments; and the mixed second derivative, or that in the only one."""
    match operation:
        case Operation.ADD:
            return 1.0, 1.0, None
        case Operation.MULTIPLY:
            return b, a, 1.0
        case Operation.POWER:
            a = _off_zero(a, number)
            return number * a ** (number - 1.0), 0.0, number * (number - 1.0) * a ** (number - 2.0)
        case Operation.EXP:
            return value, 0.0, value
        case Operation.LOG:
            return 1.0 / a, 0.0, -1.0 / a**2
        case Operation.SIN:
            return np.cos(a), 0.0, -value
        case Operation.ATAN:
            return 1.0 / (1.0 + a**2), 0.0, -2.0 * a / (1.0 + a**2) ** 2
        case Operation.MAX:
            return 1.0 * ~(a < b), 1.0 * (a < b), None
    return 0.0, 0.0, None


class _Part:
    """One derived parameter at a batch of points, with the gradient of each of its steps."""

    def __init__(self, steps: list[tuple[int, int, int, int, float]], values: Array) -> None:
        self._steps, rows = steps, values.shape[1]
        self.inputs = sorted({a for _, kind, a, _, _ in steps if kind == Operation.PARAMETER})
        self._gradients = found = {step[0]: np.zeros((len(self.inputs), rows)) for step in steps}
        self._partials = {}
        for step, operation, a, b, number in steps:
            if operation == Operation.PARAMETER:
                found[step][self.inputs.index(a)] = 1.0
            elif operation != Operation.NUMBER:
                own = _partials(operation, number, values[a], values[b], values[step])
                found[step] += own[0] * found[a] + own[1] * found[b]
                self._partials[step] = own
        self.gradient = found[steps[-1][0]].T

    def hessian(self, weight: Array) -> Array:
        """Times a weight for each row. Each step that bends adds its part, from the last back."""
        found = np.zeros((len(weight), len(self.inputs), len(self.inputs)))
        weights = dict.fromkeys(self._gradients, 0.0 * weight) | {self._steps[-1][0]: weight}
        for step, operation, a, b, _ in reversed(self._steps):
            if step not in self._partials:
                continue
            slope_a, slope_b, bend = self._partials[step]
            weights[a] = weights[a] + weights[step] * slope_a
            weights[b] = weights[b] + weights[step] * slope_b
            if bend is None:
                continue
            first, second = self._gradients[a] * (weights[step] * bend), self._gradients[b]
            i, j = np.flatnonzero(first.any(axis=1)), np.flatnonzero(second.any(axis=1))
            outer = np.einsum("ir,jr->rij", first[i], second[j])
            found[:, i[:, None], j] += outer
            if operation == Operation.MULTIPLY:
                found[:, j[:, None], i] += outer.transpose(0, 2, 1)
        return found


class ChainedExpansion:
    """The derivatives of ``inner``, the engine's own expansion, in the fitted parameters."""

    def __init__(
        self, inner: Any, derived: Derived, layout: Layout, x: Array, response: Any
    ) -> None:
        self.inner, self.expected, self.x, self.response = inner, inner.expected, x.copy(), response
        self._layout, position, values = layout, inner.jacobian.layout.position, derived.values(x)
        self._own, self._fitted = position[: len(derived)], position[layout.shared + len(derived)]
        self._slopes = np.zeros((len(x), len(derived), len(layout.shared)))
        with np.errstate(all="ignore"):
            self._parts = [_Part(steps, values) for steps in derived.parts]
            for number, part in enumerate(self._parts):
                self._slopes[:, number, layout.position[part.inputs]] = part.gradient
            shared = self._chained(inner.jacobian.shared, self._slopes)
        self.jacobian = Jacobian(layout, shared, inner.jacobian.local)

    def _chained(self, columns: Array, slopes: Array) -> Array:
        return columns[:, :, self._fitted] + columns[:, :, self._own] @ slopes

    def add_curvature(self, slopes: Array, hessian: Symmetric) -> None:
        jacobian = self.inner.jacobian
        (rows, _, size), local = jacobian.shared.shape, len(self._layout.local)
        shapes = (rows, size, size), (rows, local, size), (rows, local)
        inner = Symmetric(jacobian.layout, *map(np.zeros, shapes))
        self.inner.add_curvature(slopes, inner)
        weights = (slopes[:, None] @ jacobian.shared[:, :, self._own])[:, 0]
        is_tame = np.abs(self._slopes).max(axis=1) < _STEEP
        tame = np.where(is_tame[:, None], self._slopes, 0.0)
        half = self._chained(inner.shared, tame).transpose(0, 2, 1)
        hessian.shared[...] += self._chained(half, tame)
        hessian.cross[...] += self._chained(inner.cross, tame)
        hessian.local[...] += inner.local
        for part, weight in zip(self._parts, weights.T, strict=True):
            inputs = np.array(part.inputs, int)
            kept = is_tame[:, self._layout.position[inputs]]
            with np.errstate(all="ignore"):
                block = np.where(kept[:, :, None] & kept[:, None], part.hessian(weight), 0.0)
            hessian.add_block(inputs, block)
