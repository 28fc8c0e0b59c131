"""The grammar of formulas. It is fixed, and has the precedence of ROOT's TFormula.

sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = ("+" | "-") signed | atom [("^" | "**") signed]
atom    = number | name | `any name` | function "(" [sum {"," sum}] ")" | "(" sum ")"
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

from pyhf_gvm.documents import size_limits
from pyhf_gvm.errors import InputError, suggestion
from pyhf_gvm.numerics.terms import Operation, Term

_KEPT = 32_768  # formulas. Building a model goes through all of its own several times
_NAME = r"[A-Za-z_]\w*"
_TOKEN = re.compile(
    rf"\s*(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
    rf"|(?P<function>(?:TMath::|std::)?{_NAME})(?=\s*\()"
    rf"|(?P<name>{_NAME}|`[^`]+`|@\d+)|(?P<sign>\*\*|[-+*/^(),])|(?P<unknown>\S))",
    re.ASCII,
)


def _sin(x: Term) -> Term:
    return x.apply(Operation.SIN)


def _atan(x: Term) -> Term:
    return x.apply(Operation.ATAN)


def _asin(x: Term) -> Term:
    return 2.0 * _atan(x / (1.0 + (1.0 - x * x) ** 0.5))


_FUNCTIONS: dict[str, Callable[..., Term]] = {
    "sqrt": lambda x: x**0.5,
    "sq": lambda x: x * x,
    "pow": lambda x, y: x**y,
    "exp": lambda x: x.exp(),
    "log": lambda x: x.log(),
    "log10": lambda x: x.log() / math.log(10.0),
    "sin": _sin,
    "cos": lambda x: _sin(x + 0.5 * math.pi),
    "tan": lambda x: _sin(x) / _sin(x + 0.5 * math.pi),
    "asin": _asin,
    "acos": lambda x: 0.5 * math.pi - _asin(x),
    "atan": _atan,
    "sinh": lambda x: 0.5 * (x.exp() - (-x).exp()),
    "cosh": lambda x: 0.5 * (x.exp() + (-x).exp()),
    "tanh": lambda x: 1.0 - 2.0 * ((2.0 * x).exp() + 1.0) ** -1.0,
    "abs": lambda x: x.at_least(-x),
    "min": lambda x, y: x.at_most(y),
    "max": lambda x, y: x.at_least(y),
    "pi": lambda: Term.of(math.pi),
}
_SYNONYMS = {"power": "pow", "fabs": "abs"}


class _Token(NamedTuple):
    kind: str
    text: str


class _Value(NamedTuple):
    term: Term
    is_whole: bool = False  # C++ would take it for an integer


def _tokens(text: str) -> Iterator[_Token]:
    if len(text) > size_limits.FORMULA_LENGTH:
        raise size_limits.too_long_a_formula()
    for match in _TOKEN.finditer(text.rstrip()):
        yield _Token(match.lastgroup or "", match[match.lastgroup or 0])


class _Parser:
    def __init__(self, text: str) -> None:
        self._text, self._depth = text, 0
        self._ahead = [_Token("end", ""), *reversed(list(_tokens(text)))]

    def _fault(self, what: str) -> InputError:
        shown = self._text if len(self._text) < 80 else f"{self._text[:77]}..."
        return InputError(f"the formula '{shown}' {what}")

    def _takes(self, *signs: str) -> str:
        return self._ahead.pop().text if self._ahead[-1].text in signs else ""

    def _expect(self, sign: str) -> None:
        if self._ahead[-1].text != sign:
            raise self._unexpected(self._ahead[-1])
        self._ahead.pop()

    def _unexpected(self, token: _Token) -> InputError:
        return self._fault(
            (f"has an unexpected '{token.text[:40]}'" if token.text else "ends too early")
            + ". A formula has numbers, names, + - * / ^, brackets and functions such as sqrt."
        )

    def whole(self) -> Term:
        found = self._sum().term
        self._expect("")
        if not all(math.isfinite(step.number) for step in found.steps()):
            raise self._fault("has a part that is infinite or undefined. Correct it.")
        return found

    def _sum(self) -> _Value:
        term, is_whole = self._product()
        while sign := self._takes("+", "-"):
            other = self._product()
            term = term + other.term if sign == "+" else term - other.term
            is_whole &= other.is_whole
        return _Value(term, is_whole)

    def _product(self) -> _Value:
        term, is_whole = self._signed()
        while sign := self._takes("*", "/"):
            other = self._signed()
            is_whole &= other.is_whole
            top, bottom = term.number, other.term.number
            if sign == "/" and is_whole and bottom and top % bottom:
                raise self._fault(
                    f"divides the whole numbers {top:g}/{bottom:g}, which ROOT rounds to "
                    f"{int(top / bottom)}. Write {top:g}./{bottom:g} or {int(top / bottom)}."
                )
            term = term * other.term if sign == "*" else term / other.term
        return _Value(term, is_whole)

    def _signed(self) -> _Value:
        self._depth += 1
        if self._depth > size_limits.FORMULA_NESTING:
            raise self._fault(f"is nested over {size_limits.FORMULA_NESTING} deep. Simplify it.")
        if sign := self._takes("+", "-"):
            found = self._signed()
            found = found._replace(term=-found.term) if sign == "-" else found
        else:
            found = self._atom()
            if self._takes("^", "**"):
                found = _Value(found.term ** self._signed().term)
        self._depth -= 1
        return found

    def _atom(self) -> _Value:
        kind, text = token = self._ahead.pop()
        if kind == "number":
            if re.fullmatch(r"0\d+", text):
                raise self._fault(f"has {text}, which ROOT reads as octal. Drop the leading zero.")
            return _Value(Term.of(float(text)), text.isdigit())
        if kind == "name":
            return _Value(Term.parameter(text.strip("`")))
        if kind == "function":
            return self._call(text)
        if text != "(":
            raise self._unexpected(token)
        found = self._sum()
        self._expect(")")
        return found

    def _call(self, written: str) -> _Value:
        name = written.rpartition("::")[2].lower()
        name = _SYNONYMS.get(name, name)
        if name not in _FUNCTIONS:
            raise self._fault(
                f"has the unknown function '{written}'. {suggestion(name, _FUNCTIONS)}"
            )
        self._expect("(")
        given = [] if self._ahead[-1].text == ")" else [self._sum()]
        while self._takes(","):
            given.append(self._sum())
        self._expect(")")
        function = _FUNCTIONS[name]
        if len(given) != (wanted := function.__code__.co_argcount):
            raise self._fault(f"gives '{written}' {len(given)} arguments. Give {wanted}.")
        is_whole = name in ("abs", "min", "max") and all(own.is_whole for own in given)
        return _Value(function(*(own.term for own in given)), is_whole)


@lru_cache(maxsize=_KEPT)
def parse(text: str) -> Term:
    return _Parser(text).whole()


@lru_cache(maxsize=_KEPT)
def _names_in(text: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(own.strip("`") for kind, own in _tokens(text) if kind == "name"))


def names_in(text: str) -> list[str]:
    return list(_names_in(text))


def quoted(name: str) -> str:
    """A parameter's name as a formula."""
    if "`" in name or not name:
        raise InputError(f"'{name}' cannot stand in a formula. Rename it.")
    return name if re.fullmatch(_NAME, name, re.ASCII) else f"`{name}`"


def substituted(text: str, formula_for: Callable[[str], str]) -> str:
    """With a formula in the place of each name."""
    parse(text)
    parts, length = [], 0
    for kind, own in _tokens(text):
        new = formula_for(own.strip("`")) if kind == "name" else own
        parts.append(new if _TOKEN.fullmatch(new) or kind != "name" else f"({new})")
        if (length := length + len(new)) > size_limits.FORMULA_LENGTH:
            break
    parse(found := "".join(parts))
    return found
