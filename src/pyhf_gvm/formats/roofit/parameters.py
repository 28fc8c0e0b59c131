"""The variables that a HistFactory model uses, with a snapshot's values and their constraints."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable

from pyhf_gvm.documents import formulas, input_warnings, size_limits
from pyhf_gvm.errors import InputError
from pyhf_gvm.formats.roofit.functions import Functions, factors_of, variables_in
from pyhf_gvm.formats.roofit.model import Constraint, Formula, Variable
from pyhf_gvm.formats.roofit.objects import Stored
from pyhf_gvm.formats.roofit.variables import is_constant, value_of, variable_of
from pyhf_gvm.formats.roofit.workspaces import not_read


class Parameters:
    """``saved`` are copies of variables, whose values hold in the place of the workspace's.

    The ``global_observables`` count as constant, however they were saved.
    """

    def __init__(self, saved: Iterable[Stored], global_observables: Collection[str]) -> None:
        self.used: dict[str, Variable] = {}
        self._saved, self._global = {own.name: own for own in saved}, global_observables
        self._functions = Functions(lambda own: formulas.quoted(self.variable(own).name))
        self._constraints: dict[str, Stored] = {}

    def _current(self, stored: Stored) -> Stored:
        return self._saved.get(stored.name, stored)

    def variable(self, stored: Stored) -> Variable:
        if stored.name not in self.used:
            size_limits.check_parameters(len(self.used) + 1)
            own = self.used[stored.name] = variable_of(stored)
            own.value, own.is_constant = value_of(now := self._current(stored)), is_constant(now)
        return self.used[stored.name]

    def formula(self, stored: Stored) -> Formula:
        text = self._functions.text(stored)
        return Formula(stored.name, text, tuple(self.used[n] for n in formulas.names_in(text)))

    def constant(self, stored: Stored) -> float | None:
        """The value of a number, or of a variable that no fit moves."""
        if stored.kind not in ("RooConstVar", "RooRealVar"):
            return None
        own = self._current(stored)
        return value_of(own) if is_constant(own) or own.name in self._global else None

    def _is_used(self, stored: Stored) -> bool:
        return stored.kind == "RooRealVar" and stored.name in self.used

    def _gaussian(self, term: Stored) -> tuple[Stored, Constraint] | None:
        ends, width = [term.one("x"), term.one("mean")], self.constant(term.one("sigma"))
        for parameter, other in (ends, ends[::-1]):
            centre = None if self._is_used(other) else self.constant(other)
            if self._is_used(parameter) and centre is not None and width is not None:
                return parameter, Constraint("gaussian", centre, abs(width))
        return None

    def _poisson(self, term: Stored) -> tuple[Stored, Constraint] | None:
        mean, count = term.one("mean"), self.constant(term.one("x"))
        factors = factors_of(mean) if mean.kind == "RooProduct" else [mean]
        used = list(filter(self._is_used, factors))
        numbers = [self.constant(own) for own in factors if own not in used]
        if count is None or count < 0.0 or len(used) != 1 or None in numbers:
            return None
        count = count if term.number("_noRounding") else math.floor(count)
        return used[0], Constraint("poisson", count, math.prod(own or 0.0 for own in numbers))

    def idle_in(self, term: Stored) -> Variable | None:
        """The variable of a Gaussian constraint, if no sample has it. RooFit counts it too."""
        ends = [term.one("x"), term.one("mean")] if term.kind == "RooGaussian" else []
        if any(self._is_used(own) or own.kind not in ("RooRealVar", "RooConstVar") for own in ends):
            return None
        found = [own for own in ends if own.kind == "RooRealVar" and own.name not in self._global]
        found = [own for own in found if self.constant(own) is None] or found[:1]
        return self.variable(found[0]) if len(found) == 1 else None

    def _hold(self, own: Variable, constraint: Constraint, term: Stored) -> None:
        """HistFactory leaves a width of zero on a bin or a luminosity that has no error."""
        if own.is_constant:
            return
        if constraint.kind != "gaussian" or constraint.size:
            raise InputError(f"{term} needs a positive width. Correct it.")
        own.value, own.is_constant = constraint.aux, True
        input_warnings.assumed(f"{term} has no width, so '{own.name}' is held at {own.value:g}.")

    def constrain(self, term: Stored, observables: Collection[str]) -> None:
        """With a factor of the likelihood. One that no fit changes is left out."""
        read = {"RooGaussian": self._gaussian, "RooPoisson": self._poisson}.get(term.kind)
        if not (found := read and read(term)):
            inputs = variables_in(term)
            floating = {
                name for name in inputs & self.used.keys() if not self.used[name].is_constant
            }
            if inputs.intersection(observables):
                raise not_read(term)
            if term.kind == "RooUniform" or not floating:
                return
            raise InputError(
                f"{term} constrains '{min(floating)}', but only a Gaussian or a Poisson constraint "
                "of one parameter, with a constant centre and width, is read. Give it such a one."
            )
        parameter, constraint = found
        if not 1e-100 < constraint.size < 1e100:
            self._hold(self.used[parameter.name], constraint, term)
            return
        if (first := self._constraints.setdefault(parameter.name, term)) is not term:
            raise InputError(
                f"'{parameter.name}' has two constraints, {first} and {term}. Keep one."
            )
        self.used[parameter.name].constraint = constraint
