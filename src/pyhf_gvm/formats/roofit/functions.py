"""RooFit's plain functions, written out as formulas of its variables."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable

from pyhf_gvm.documents import formulas, size_limits
from pyhf_gvm.errors import InputError, blaming
from pyhf_gvm.formats.roofit.objects import Stored
from pyhf_gvm.formats.roofit.variables import value_of
from pyhf_gvm.formats.roofit.workspaces import not_read

_CONSTANTS = {"pi": math.pi, "e": math.e}  # TFormula's


def joined(sign: str, texts: Iterable[str]) -> str:
    """A sum or a product. Its length is checked as it grows."""
    parts, length = [], 0
    for text in texts:
        parts.append(f"({text})")
        if (length := length + len(text)) > size_limits.FORMULA_LENGTH:
            raise size_limits.too_long_a_formula()
    return sign.join(parts) or ("0.0" if sign == "+" else "1.0")


def factors_of(product: Stored) -> list[Stored]:
    if product.several("_compCSet"):
        raise not_read(product, "a product with a category")
    return product.several("_compRSet")


def variables_in(stored: Stored) -> set[str]:
    """The names of those that an object of any class depends on."""
    seen, pending = {stored}, [stored]
    while pending:
        pending += (new := set(pending.pop().several("_serverList")) - seen)
        seen |= new
    return {own.name for own in seen if own.is_a("RooRealVar")}


class Functions:
    """``variable`` gives the formula that a RooRealVar stands for."""

    def __init__(self, variable: Callable[[Stored], str]) -> None:
        self._variable, self._texts, self._depth = variable, dict[Stored, str](), 0

    def text(self, stored: Stored) -> str:
        if stored not in self._texts:
            self._depth += 1
            if self._depth > size_limits.NESTING:
                raise InputError(
                    f"{stored} depends on itself, or on over {size_limits.NESTING} functions in "
                    "turn. Simplify it."
                )
            self._texts[stored] = self._written_out(stored)
            self._depth -= 1
        return self._texts[stored]

    def _written_out(self, stored: Stored) -> str:
        if stored.kind == "RooRealVar":
            return self._variable(stored)
        if stored.kind == "RooConstVar":
            return f"({value_of(stored)!r})"
        if stored.kind == "RooProduct":
            return joined("*", map(self.text, factors_of(stored)))
        if stored.kind == "RooAddition":
            return joined("+", map(self.text, stored.several("_set")))
        if stored.kind == "RooPolyVar":
            x, lowest = self.text(stored.one("_x")), int(stored.number("_lowestOrder"))
            terms = enumerate(map(self.text, stored.several("_coefList")), lowest)
            return joined("+", (f"({own})*({x})^{power}" if power else own for power, own in terms))
        if stored.kind == "RooFormulaVar":
            return self._formula(stored)
        raise not_read(stored)

    def _formula(self, stored: Stored) -> str:
        """Its arguments go by their names, or as @0 or x[0]. Unused ones are ignored."""
        arguments = stored.several("_actualVars")
        known = {own.name: own for own in arguments} | {
            f"@{i}": own for i, own in enumerate(arguments)
        }
        text = re.sub(r"\bx\[(\d+)\]", r"@\1", stored.text("_formExpr"))
        with blaming(str(stored)):
            names = formulas.names_in(text)
            for name in (name for name in names if name not in known and name not in _CONSTANTS):
                raise InputError(f"its formula has '{name}', which is none of its arguments.")
        texts = {n: self.text(known[n]) if n in known else repr(_CONSTANTS[n]) for n in names}
        with blaming(str(stored)):
            return formulas.substituted(text, texts.__getitem__)
