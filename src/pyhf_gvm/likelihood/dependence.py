"""How the expected values depend on each parameter: linearly, or in a way that can turn round.

While they are linear in the free parameters, −2 ln L is convex in those, and has one minimum.
Otherwise it can have several, and ``fitting/search`` looks for them. A binned model is classified
exactly, from its modifiers and formulas. A user's function is classified by trying it.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from enum import IntEnum
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from pyhf_gvm.likelihood.cells import Cells
from pyhf_gvm.likelihood.derived import Derived, Step
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.terms import Operation

# A function is tried over these multiples of each parameter's size. They are not round, so that
# no symmetry of the function hides its bend.
_TRIAL_STEPS = (0.37, -0.83, 2.9, -7.3)
_ROUNDING = 1e-9  # a bend, as a share of the largest value, that a linear function can show


class Dependence(IntEnum):
    LINEAR = 0
    PRODUCT = 1  # it multiplies or divides other free parameters
    QUADRATIC = 2  # the yields are parabolas in it
    GENERAL = 3


class _Degrees(NamedTuple):
    """Of one expression. A function that only rises or only falls keeps its argument's degrees."""

    of_each: Counter[int]
    in_free: float  # the degree in all free parameters together
    not_polynomial: frozenset[int] = frozenset()


_CONSTANT = _Degrees(Counter(), 0.0)


def _of_a_parameter(index: int, free: Array) -> _Degrees:
    return _Degrees(Counter({index: 1}), float(free[index]))


def _of_a_product(factors: Iterable[_Degrees]) -> _Degrees:
    found = _CONSTANT
    for own in factors:
        found = _Degrees(
            found.of_each + own.of_each,
            found.in_free + own.in_free,
            found.not_polynomial | own.not_polynomial,
        )
    return found


def _of_a_sum(terms: Iterable[_Degrees]) -> _Degrees:
    of_each, in_free, not_polynomial = Counter[int](), 0.0, set[int]()
    for own in terms:
        for index, degree in own.of_each.items():
            of_each[index] = max(of_each[index], degree)
        in_free = max(in_free, own.in_free)
        not_polynomial |= own.not_polynomial
    return _Degrees(of_each, in_free, frozenset(not_polynomial))


def _of_a_step(operation: int, exponent: float, a: _Degrees, b: _Degrees) -> _Degrees:
    if operation == Operation.ADD:
        return _of_a_sum([a, b])
    if operation == Operation.MULTIPLY:
        return _of_a_product([a, b])
    if operation == Operation.POWER and exponent == 2.0:
        return _of_a_product([a, a])
    if operation == Operation.POWER and exponent == -1.0 and max(a.of_each.values(), default=0) < 2:
        return a._replace(in_free=2.0 * a.in_free)
    turns = operation in (Operation.SIN, Operation.MAX) or (
        operation == Operation.POWER and abs(exponent) >= 2.0
    )
    found = _of_a_product([_of_a_sum([a, b])] * (2 if turns else 1))
    return found._replace(not_polynomial=frozenset(found.of_each))


def _of_a_formula(
    steps: Sequence[Step], inputs: Sequence[int], free: Array, counted: Array
) -> _Degrees:
    """In the ``counted`` parameters. The others are taken as constants."""
    found: list[_Degrees] = []
    for operation, a, b, exponent in steps:
        if operation == Operation.PARAMETER and counted[inputs[a]]:
            found.append(_of_a_parameter(inputs[a], free))
        elif operation > Operation.PARAMETER and (found[a].of_each or found[b].of_each):
            found.append(_of_a_step(operation, exponent, found[a], found[b]))
        else:
            found.append(_CONSTANT)
    return found[-1]


def _of_the_formulas(derived: Derived, free: Array, counted: Array) -> dict[int, _Degrees]:
    found = {}
    for family in derived.families:
        of_inputs = cache(partial(_of_a_formula, family.steps, free=free, counted=counted))
        for member, inputs in zip(family.members.tolist(), family.inputs.T.tolist(), strict=True):
            found[member] = of_inputs(tuple(inputs))
    return found


def _by_sample(samples: Array, degrees: Iterable[_Degrees]) -> dict[int, list[_Degrees]]:
    found = defaultdict(list)
    for sample, own in zip(samples.tolist(), degrees, strict=True):
        found[sample].append(own)
    return found


def _of_the_samples(cells: Cells, free: Array, counted: Array) -> dict[int, _Degrees]:
    """The product of each sample's factors and of its shifts, as far as those are linear."""
    formulas, shifts = _of_the_formulas(cells.derived, free, counted), cells.shifts
    sample, index = (own[counted[cells.factors[1]]] for own in cells.factors)
    factors = _by_sample(
        np.append(sample, cells.formulas[0]),
        [
            *(_of_a_parameter(own, free) for own in index.tolist()),
            *map(formulas.__getitem__, cells.formulas[1].tolist()),
        ],
    )
    # The formulas of different bins do not multiply each other, and nor do shifts.
    cell, quantity = cells.per_bin_formulas
    sample, index = (own[free[shifts.parameter]] for own in (shifts.sample, shifts.parameter))
    for terms in (
        _by_sample(cells.sample[cell], map(formulas.__getitem__, quantity.tolist())),
        _by_sample(sample, (_of_a_parameter(own, free) for own in index.tolist())),
    ):
        for number, own in terms.items():
            factors[number].append(_of_a_sum(own))
    return {number: _of_a_product(own) for number, own in factors.items()}


def _bending(cells: Cells) -> Array:
    """For each parameter, whether an interpolation bends in it."""
    shifts, found = cells.shifts, np.zeros(cells.parameter_count, bool)
    bends, scaling = shifts.has_an_even_part.copy(), cells.acting_scales[1]
    if cells.shaping:
        is_shaped = cells.shaping.logarithmic | (cells.shaping.total != 0.0)
        bends |= np.bincount(cells.sample, is_shaped)[shifts.sample] > 0
    found[shifts.parameter[bends]] = found[scaling] = found[[*cells.bending]] = True
    return found


def dependence_of_cells(cells: Cells, free: Array, constrained: Array) -> Array:
    """For each parameter. A ``constrained`` one counts only if its own factors can turn round."""
    found = np.zeros(len(free), int)
    samples = _of_the_samples(cells, free, free | constrained)
    cell, per_bin = cells.per_bin
    cell, per_bin = cell[free[per_bin]], per_bin[free[per_bin]]
    in_free = np.zeros(len(cells.labels))
    in_free[list(samples)] = [degrees.in_free for degrees in samples.values()]
    is_a_product = in_free[cells.sample] + np.bincount(cell, minlength=len(cells.bin)) > 1.0
    found[per_bin[is_a_product[cell]]] = Dependence.PRODUCT
    has_a_product = np.bincount(cells.sample, is_a_product) > 0
    for sample, degrees in samples.items():
        for index, degree in degrees.of_each.items():
            kind = Dependence.PRODUCT if has_a_product[sample] and free[index] else 0
            if degree > 2 or (index in degrees.not_polynomial and (degree > 1 or free[index])):
                kind = Dependence.GENERAL
            elif degree == 2:
                kind = Dependence.QUADRATIC
            found[index] = max(found[index], kind)
    found[free & _bending(cells)] = Dependence.GENERAL
    return found


def dependence_by_trial(
    expected: Callable[[Array], Array], x: Array, size: Array, free: Array
) -> Array:
    """For each parameter of a function, from its values around the point ``x`` of one row.

    A function that has no finite value somewhere on the way is not linear.
    """
    found, count = np.zeros(len(free), int), len(free)
    # The second point differs in all free parameters, which shows a product of two.
    elsewhere = x + free * size * (0.2 + 0.1 * np.cos(np.arange(count)))
    for index in np.flatnonzero(free):
        step = size * (np.arange(count) == index)
        steps = np.array([0.0, *_TRIAL_STEPS])
        along = expected(elsewhere + np.outer(steps, step))
        here, moved = expected(x + np.outer(steps[:2], step))
        allowed = _ROUNDING * np.abs(along).max()
        slopes = (along[1:] - along[0]) / steps[1:, None]
        bends = (slopes[1:] - slopes[0]) / (steps[2:, None] - steps[1])
        if not np.isfinite(allowed) or np.ptp(bends, axis=0).max() > allowed:
            found[index] = Dependence.GENERAL
        elif np.abs(bends).max() > allowed:
            found[index] = Dependence.QUADRATIC
        elif not np.abs((moved - here) / steps[1] - slopes[0]).max() <= allowed:
            found[index] = Dependence.PRODUCT
    return found
