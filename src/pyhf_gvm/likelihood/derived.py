"""The parameter map: quantities that are derived from the fitted parameters.

A formula is a derived factor, of a whole sample or of one cell. So is a normsys with an
interpolation that the engine lacks, and the even part of such a histosys is derived too. Each
depends on a few fitted parameters, its *inputs*. The chain rule is applied before any matrix is
formed, so the cost is linear in the number of formulas.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pyhf_gvm.likelihood.matrices import Symmetric
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.terms import Operation, Term, value_of

# A root has no finite slope at zero, so it is taken here. The product of two then has its true one.
_NEAR_ZERO = 1e-30
STEEP = 1e12  # a slope from which the curvature is all rounding, and is left out

# An operation, its two earlier steps or the number of an input, and any exponent.
Step = tuple[int, int, int, float]


class Family(NamedTuple):
    """Formulas that differ only in their numbers and their inputs, and are evaluated together."""

    steps: tuple[Step, ...]
    members: Array
    numbers: Array  # (steps, members)
    inputs: Array  # (inputs of one formula, members)


@dataclass(frozen=True)
class Derived:
    """All their terms as one list of steps. Each derived quantity is the last step of its part."""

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

    @classmethod
    def of_numbered(cls, terms: Sequence[Term]) -> Derived:
        """From terms whose parameters have their indices for names."""
        names = {step.name for term in terms for step in term.steps()} - {""}
        return cls.of(terms, {name: int(name) for name in names})

    def terms(self) -> list[Term]:
        """The way back to such terms."""
        made: dict[int, Term] = {}
        for step, operation, a, b, number in (own for part in self.parts for own in part):
            if operation <= Operation.PARAMETER:
                made[step] = Term.parameter(str(a)) if operation else Term.of(number)
            else:
                is_binary = operation in (Operation.ADD, Operation.MULTIPLY, Operation.MAX)
                arguments = (made[a], made[b])[: 1 + is_binary]
                made[step] = Term(Operation(operation), arguments, number)
        return [made[end - 1] for end in self.starts[1:].tolist()]

    def __len__(self) -> int:
        return len(self.starts) - 1

    def gradients(self, x: Array) -> Array:
        """The slopes in all parameters: (rows, derived quantities, parameters)."""
        slopes = np.zeros((len(x), len(self), x.shape[1]))
        slopes[:, self.links[0], self.links[1]] = DerivedAtPoints(self, x).slopes.T
        return slopes

    @cached_property
    def inputs(self) -> Array:
        """The fitted parameters that they depend on."""
        return np.unique(self.arguments[self.operation == Operation.PARAMETER, 0])

    @property
    def parts(self) -> list[list[tuple[int, int, int, int, float]]]:
        columns = self.operation.tolist(), *self.arguments.T.tolist(), self.number.tolist()
        steps = list(zip(range(len(self.number)), *columns, strict=True))
        return [steps[first:end] for first, end in pairwise(self.starts.tolist())]

    @cached_property
    def families(self) -> list[Family]:
        alike = defaultdict(list)
        for member, part in enumerate(self.parts):
            first, inputs, steps = part[0][0], dict[int, int](), list[Step]()
            for _, operation, a, b, number in part:
                if operation > Operation.PARAMETER:
                    steps.append((operation, a - first, b - first, number))
                else:
                    place = inputs.setdefault(a, len(inputs)) if operation else 0
                    steps.append((operation, place, place, 0.0))
            alike[tuple(steps)].append((member, [step[4] for step in part], list(inputs)))
        return [
            Family(steps, np.array(members), np.array(numbers).T, np.array(inputs, int).T)
            for steps, own in alike.items()
            for members, numbers, inputs in [zip(*own, strict=True)]
        ]

    @cached_property
    def links(self) -> tuple[Array, Array]:
        """Every pair of a derived quantity and one of its inputs."""
        pairs = [
            np.reshape(np.broadcast_arrays(own.members, own.inputs), (2, -1))
            for own in self.families
        ]
        quantity, parameter = np.concatenate([np.zeros((2, 0), int), *pairs], axis=1)
        return quantity, parameter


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


class _FamilyAtPoints:
    """Every step of a family has a value of the shape (members, rows)."""

    def __init__(self, family: Family, x: Array) -> None:
        self.family, self.values = family, list[Array]()
        self._inputs = x.T[family.inputs]
        for (operation, a, b, exponent), numbers in zip(family.steps, family.numbers, strict=True):
            if operation <= Operation.PARAMETER:
                self.values.append(self._inputs[a] if operation else numbers[:, None])
                continue
            first, second = self.values[a], self.values[b]
            first = _off_zero(first, exponent) if operation == Operation.POWER else first
            self.values.append(value_of(np, operation, exponent, first, second))

    @cached_property
    def _partials(self) -> dict[int, tuple[Any, ...]]:
        return {
            step: _partials(operation, exponent, self.values[a], self.values[b], self.values[step])
            for step, (operation, a, b, exponent) in enumerate(self.family.steps)
            if operation > Operation.PARAMETER
        }

    @cached_property
    def _weights(self) -> list[Any]:
        """The slope of the last step in each earlier one."""
        weights: list[Any] = [0.0] * (len(self.values) - 1) + [1.0]
        for step in reversed(self._partials):
            (_, a, b, _), own = self.family.steps[step], weights[step]
            for argument, slope in zip((a, b), self._partials[step], strict=False):
                weights[argument] = weights[argument] + np.where(own == 0.0, 0.0, own * slope)
        return weights

    @cached_property
    def gradient(self) -> Array:
        """(inputs, members, rows)."""
        found = np.zeros_like(self._inputs)
        for (operation, a, _, _), weight in zip(self.family.steps, self._weights, strict=True):
            if operation == Operation.PARAMETER:
                found[a] += weight
        return found

    def hessian(self) -> Array:
        """(inputs, inputs, members, rows). Each step that bends adds its part."""
        found = np.zeros((len(self._inputs), *self._inputs.shape))
        gradients = np.zeros((len(self.values), *self._inputs.shape))
        for step, (operation, a, b, _) in enumerate(self.family.steps):
            if operation == Operation.PARAMETER:
                gradients[step, a] = 1.0
            if step not in self._partials:
                continue
            slope_a, slope_b, bend = self._partials[step]
            gradients[step] = slope_a * gradients[a] + slope_b * gradients[b]
            if bend is None:
                continue
            first, second = gradients[a] * (self._weights[step] * bend), gradients[b]
            i, j = (np.flatnonzero(own.any(axis=(1, 2))) for own in (first, second))
            outer = first[i, None] * second[j]
            found[i[:, None], j] += outer
            if operation == Operation.MULTIPLY:
                found[j[:, None], i] += outer.swapaxes(0, 1)
        is_tame = np.abs(self.gradient) < STEEP
        return np.where(is_tame[:, None] & is_tame, found, 0.0)


class DerivedAtPoints:
    """``values`` has the shape (derived quantities, rows of ``x``)."""

    def __init__(self, derived: Derived, x: Array) -> None:
        self.values = np.empty((len(derived), len(x)))
        with np.errstate(all="ignore"):
            self._families = [_FamilyAtPoints(family, x) for family in derived.families]
        for own in self._families:
            self.values[own.family.members] = own.values[-1]

    @cached_property
    def slopes(self) -> Array:
        """(links, rows)."""
        rows = self.values.shape[1]
        with np.errstate(all="ignore"):
            parts = [own.gradient.reshape(-1, rows) for own in self._families]
        return np.concatenate([np.zeros((0, rows)), *parts])

    def add_curvature(self, weights: Array, hessian: Symmetric) -> None:
        """Add Σ weights × ∂²(values) in place."""
        for own in self._families:
            position = hessian.layout.position[own.family.inputs]
            with np.errstate(all="ignore"):
                block = own.hessian() * weights[own.family.members]
            np.add.at(hessian.shared.transpose(1, 2, 0), (position[:, None], position), block)
