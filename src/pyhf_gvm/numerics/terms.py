"""Arithmetic on named parameters, recorded as a graph of a few operations.

A formula is a :class:`Term`. The engine and the kernel differentiate it, and ``evaluate`` gives its
value on the arrays of numpy or jax.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np


class Operation(IntEnum):
    """src/kernel/derived.hpp has the same numbers."""

    NUMBER = 0
    PARAMETER = 1
    ADD = 2
    MULTIPLY = 3
    POWER = 4  # with a constant exponent
    EXP = 5
    LOG = 6
    SIN = 7
    ATAN = 8
    MAX = 9
    STEP = 10  # 1 above zero, and otherwise 0


def value_of(xp: Any, operation: int, number: float, a: Any, b: Any = None) -> Any:
    """Of one operation on the arrays of the module ``xp``."""
    match operation:
        case Operation.ADD:
            return a + b
        case Operation.MULTIPLY:
            return a * b
        case Operation.POWER:
            return xp.power(a, number)
        case Operation.MAX:
            return xp.where(a < b, b, a)
        case Operation.STEP:
            return xp.where(a > 0.0, 1.0, 0.0)
        case Operation.ATAN:
            return xp.arctan(a)
    return getattr(xp, Operation(operation).name.lower())(a)


@dataclass(frozen=True, eq=False, repr=False)
class Term:
    operation: Operation
    arguments: tuple[Term, ...] = ()
    number: float = 0.0  # its value, or its exponent
    name: str = ""

    @classmethod
    def parameter(cls, name: str) -> Term:
        return cls(Operation.PARAMETER, name=name)

    @classmethod
    def of(cls, value: Term | float) -> Term:
        return value if isinstance(value, Term) else cls(Operation.NUMBER, number=float(value))

    @property
    def is_number(self) -> bool:
        return self.operation == Operation.NUMBER

    def apply(self, operation: Operation, *others: Term | float, number: float = 0.0) -> Term:
        arguments = (self, *map(Term.of, others))
        if not all(argument.is_number for argument in arguments):
            return Term(operation, arguments, number)
        with np.errstate(all="ignore"):
            return Term.of(value_of(np, operation, number, *(own.number for own in arguments)))

    def __add__(self, other: Term | float) -> Term:
        return self.apply(Operation.ADD, other)

    def __mul__(self, other: Term | float) -> Term:
        return self.apply(Operation.MULTIPLY, other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Term:
        return self * -1.0

    def __sub__(self, other: Term | float) -> Term:
        return self + -other

    def __rsub__(self, other: float) -> Term:
        return -self + other

    def __truediv__(self, other: Term | float) -> Term:
        return self * Term.of(other) ** -1.0

    def __pow__(self, other: Term | float) -> Term:
        exponent = Term.of(other)
        if not exponent.is_number:
            return (exponent * self.log()).exp()
        if exponent.number in (0.0, 1.0):
            return self if exponent.number else Term.of(1.0)
        return self.apply(Operation.POWER, number=exponent.number)

    def exp(self) -> Term:
        return self.apply(Operation.EXP)

    def log(self) -> Term:
        return self.apply(Operation.LOG)

    def step(self) -> Term:
        return self.apply(Operation.STEP)

    def at_least(self, other: Term | float) -> Term:
        return self.apply(Operation.MAX, other)

    def at_most(self, other: Term | float) -> Term:
        return -(-self).at_least(-other)

    def steps(self) -> list[Term]:
        """Every term that this one is made of, after its own arguments, and itself last."""
        done: dict[Term, None] = {}
        pending = [self]
        while pending:
            if missing := [own for own in pending[-1].arguments if own not in done]:
                pending += missing
            else:
                done[pending.pop()] = None
        return list(done)

    def substituted(self, terms: Mapping[str, Term]) -> Term:
        """With those terms in the places of the parameters of their names."""
        done: dict[Term, Term] = {}
        for step in self.steps():
            arguments = tuple(done[own] for own in step.arguments)
            if step.operation == Operation.PARAMETER:
                done[step] = terms.get(step.name, step)
            else:
                is_the_same = arguments == step.arguments
                done[step] = step if is_the_same else Term(step.operation, arguments, step.number)
        return done[self]

    def evaluate(self, xp: Any, parameter: Callable[[str], Any]) -> Any:
        values: dict[Term, Any] = {}
        for term in self.steps():
            if term.arguments:
                given = (values[own] for own in term.arguments)
                values[term] = value_of(xp, term.operation, term.number, *given)
            else:
                values[term] = term.number if term.is_number else parameter(term.name)
        return values[self]
