"""What can be said of a formula in closed form: its solution for one name, and its range."""

from __future__ import annotations

from collections.abc import Callable
from itertools import product

import numpy as np

from pyhf_gvm.numerics.terms import Operation, Term, value_of

Polynomial = dict[int, Term]  # the coefficients by their powers
Ratio = tuple[Polynomial, Polynomial]
Range = tuple[float, float]

_ONE, _ZERO = Term.of(1.0), Term.of(0.0)
_ANY: Range = -np.inf, np.inf


def _sum(first: Polynomial, second: Polynomial) -> Polynomial:
    return first | second | {power: first[power] + second[power] for power in first.keys() & second}


def _product(first: Polynomial, second: Polynomial) -> Polynomial:
    found: Polynomial = {}
    for (i, a), (j, b) in product(first.items(), second.items()):
        found = _sum(found, {i + j: b if a is _ONE else a if b is _ONE else a * b})
    return found


def _ratio_of(step: Term, arguments: list[Ratio]) -> Ratio | None:
    (top, bottom), (other_top, other_bottom) = arguments[0], arguments[-1]
    if step.operation == Operation.POWER and step.number == -1.0:
        return bottom, top
    if step.operation == Operation.MULTIPLY:
        return _product(top, other_top), _product(bottom, other_bottom)
    if step.operation == Operation.ADD:
        tops = _product(top, other_bottom), _product(other_top, bottom)
        return _sum(*tops), _product(bottom, other_bottom)
    return None


def solved_for(name: str, term: Term, value: Term) -> Term | None:
    """The parameter at which the term has that value, if it is a ratio of two lines in it.

    It may also be the logarithm, the exponential or a root of such a ratio.
    """
    if term.operation in (Operation.LOG, Operation.EXP):
        inside = value.exp() if term.operation == Operation.LOG else value.log()
        return solved_for(name, term.arguments[0], inside)
    if term.operation == Operation.POWER and not term.number.is_integer():
        return solved_for(name, term.arguments[0], value ** (1.0 / term.number))
    ratios: dict[Term, Ratio] = {}  # of the steps that depend on the parameter
    for step in term.steps():
        if step.operation == Operation.PARAMETER and step.name == name:
            ratios[step] = {1: _ONE}, {0: _ONE}
        elif any(argument in ratios for argument in step.arguments):
            arguments = [ratios.get(own, ({0: own}, {0: _ONE})) for own in step.arguments]
            ratio = _ratio_of(step, arguments)
            if ratio is None or max(*ratio[0], *ratio[1]) > 1:
                return None
            ratios[step] = ratio
    if term not in ratios:
        return None
    top, bottom = ratios[term]
    line = _sum(top, _product({0: -value}, bottom))
    return -line.get(0, _ZERO) / line[1]


def _range_of_a_step(step: Term, first: Range, second: Range) -> Range:
    operation, (low, high) = step.operation, first
    if operation in (Operation.ADD, Operation.MULTIPLY, Operation.MAX):
        ends = value_of(np, operation, 0.0, *np.meshgrid(first, second))
        if operation == Operation.MULTIPLY:  # zero times an open end
            ends = np.where(np.isnan(ends), 0.0, ends)
        return np.nanmin(ends), np.nanmax(ends)
    if operation == Operation.SIN:
        return -1.0, 1.0
    points = [low + 0.0, high]
    if operation in (Operation.POWER, Operation.LOG) and low < 0.0:
        is_whole = operation == Operation.POWER and step.number.is_integer()
        if is_whole and step.number < 0.0 <= high:  # it has a pole
            return _ANY
        points = [low, min(high, 0.0), high] if is_whole else [0.0, high]
    ends = value_of(np, operation, step.number, np.array(points))
    return _ANY if np.isnan(ends).any() else (ends.min(), ends.max())


def range_of(term: Term, bounds: Callable[[str], Range]) -> Range:
    """A range that holds every value of the term within the bounds. It may be wider than that."""
    ranges: dict[Term, Range] = {}
    for step in term.steps():
        if step.arguments:
            first, second = ranges[step.arguments[0]], ranges[step.arguments[-1]]
            with np.errstate(all="ignore"):
                ranges[step] = _range_of_a_step(step, first, second)
        else:
            ranges[step] = (step.number, step.number) if step.is_number else bounds(step.name)
    return float(ranges[term][0]) + 0.0, float(ranges[term][1]) + 0.0
