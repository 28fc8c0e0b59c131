"""The top-level file: the functions, and what one measurement says of the variables."""

from __future__ import annotations

import re

from pyhf_gvm.documents import input_warnings, size_limits
from pyhf_gvm.documents.structure import refuse_duplicates
from pyhf_gvm.errors import InputError, blaming, listing, suggestion
from pyhf_gvm.formats.choices import Choice
from pyhf_gvm.formats.histfactory_xml.elements import Element, number_in
from pyhf_gvm.formats.roofit.model import (
    ALPHA_RANGE,
    UNBOUNDED,
    UNIT_GAUSSIAN,
    Constraint,
    Formula,
    Variable,
    formula_of,
)

_UNIFORM_WIDTH = 100.0  # ROOT's "Uniform" is a Gaussian this wide
_TERMS = ("Gaussian", "Gauss", "Uniform", "NoConstraint", "NoSyst", "Gamma", "LogNormal")
_DEPENDENT = re.compile(r"\s*(\w+)\s*(?:\[([^\]]*)\])?\s*(?:,|$)")


def _chosen(top: Element, wanted: str | None) -> Element:
    found = top.all("Measurement")
    names = [own.get("Name") for own in found]
    refuse_duplicates(names, "measurement")
    if not found:
        raise top.fault("has no <Measurement>. Add one.")
    if wanted is None and len(found) > 1:
        input_warnings.assumed(
            f"Taking the first of the measurements {listing(names, 20)}. Choose with --measurement."
        )
    if wanted is not None and wanted not in names:
        raise InputError(f"there is no measurement '{wanted}'. {suggestion(wanted, names)}")
    return found[0 if wanted is None else names.index(wanted)]


class Measurement:
    """It makes the variables as the channels ask for them. As in ROOT, the first to do so wins."""

    def __init__(self, top: Element, choice: Choice) -> None:
        top.has_only("OutputFilePrefix Mode", "Input Function Measurement")
        self._element = own = _chosen(top, choice.measurement)
        own.has_only(
            "Name Lumi LumiRelErr BinLow BinHigh Mode ExportOnly",
            "POI ParamSetting ConstraintTerm Asimov",
        )
        self.name = own.get("Name")
        self.pois = [name for poi in own.all("POI") for name in poi.text.split()]
        self._variables: dict[str, Variable] = {}
        self._functions: dict[str, Formula] = {}
        self._named_in_terms: dict[str, Element] = {}
        self._spellings: dict[str, str] = {}
        self._factors: dict[str, tuple[float, ...]] = {}
        self._terms = self._constraint_terms()
        self.lumi = self._luminosity()
        for function in top.all("Function"):
            self._add_function(function)

    def _constraint_terms(self) -> dict[str, str]:
        found: dict[str, str] = {}
        for term in self._element.all("ConstraintTerm"):
            term.has_only("Type RelativeUncertainty")
            kind = term.word("Type", {name: name for name in _TERMS})
            if kind in ("Gamma", "LogNormal"):
                raise term.fault(
                    f"a {kind} constraint term, as on {listing(term.text.split())}, cannot be "
                    "read. Remove it, or choose another --measurement."
                )
            if kind not in ("NoConstraint", "NoSyst"):
                found |= dict.fromkeys(term.names(), kind)
            elif not number_in(term.get("RelativeUncertainty", "")):
                found |= dict.fromkeys(term.names(), "NoConstraint")
            else:
                term.suspect(
                    f"with a RelativeUncertainty, {kind} has no effect on "
                    f'{listing(term.text.split())}, as in ROOT. Write Type="NoConstraint" alone.'
                )
            self._named_in_terms |= dict.fromkeys(term.text.split(), term)
        return found

    def _luminosity(self) -> Variable:
        value, error = self._element.number("Lumi"), self._element.number("LumiRelErr")
        if value <= 0.0 or error < 0.0:
            raise self._element.fault("Lumi must be positive, and LumiRelErr not negative.")
        lumi = self.variable("Lumi", value, 0.0, 10.0 * value)
        lumi.constraint = Constraint("gaussian", value, value * error) if error else None
        lumi.is_constant = not error
        return lumi

    @property
    def fixes_the_luminosity(self) -> bool:
        """Whether it is constant, once the settings are applied."""
        settings = self._element.all("ParamSetting")
        constants = (own.text.split() for own in settings if own.flag("Const", False))
        return self.lumi.is_constant or any("Lumi" in names for names in constants)

    def variable(self, name: str, value: float, low: float, high: float) -> Variable:
        if len(self._variables) > size_limits.PARAMETERS:
            raise InputError(f"has over {size_limits.PARAMETERS:,} parameters. Prune it.")
        return self._variables.setdefault(name, Variable(name, value, low, high))

    def _dependent(self, function: Element, name: str, given: str | None) -> Variable | Formula:
        """In the syntax of RooFit's factory: [value], [low, high] or [value, low, high]."""
        if name in self._functions or name in self._variables:
            return self._functions.get(name) or self._variables[name]
        found = [number_in(own) for own in (given or "").split(",")]
        numbers = [own for own in found if own is not None]
        if len(numbers) != len(found) or len(numbers) > 3:
            raise function.fault(f"the dependent '{name}' must read {name}[value,low,high].")
        if len(numbers) == 1:
            self.variable(name, numbers[0], -UNBOUNDED, UNBOUNDED).is_constant = True
            return self._variables[name]
        value = numbers[0] if len(numbers) == 3 else 0.5 * sum(numbers)
        return self.variable(name, value, *numbers[-2:])

    def _add_function(self, function: Element) -> None:
        function.has_only("Name Expression Dependents")
        name, text = function.get("Name"), function.get("Expression")
        dependents, position = function.get("Dependents", "").strip(), 0
        known: dict[str, Variable | Formula | None] = {}
        while position < len(dependents):
            if not (match := _DEPENDENT.match(dependents, position)):
                raise function.fault('Dependents must read as in "mu[1,0,10],k[1,0,3]".')
            number = f"@{sum(key[0] == '@' for key in known)}"
            known[match[1]] = known[number] = self._dependent(function, *match.groups())
            position = match.end()
        if name in self._functions or name in self._variables:
            raise function.fault("has the name of an earlier function or variable. Rename it.")
        with blaming(function.place):
            self._functions[name] = formula_of(name, text, known)

    def factor(self, element: Element) -> Variable | Formula:
        """A NormFactor that is named like a function is that function."""
        name = element.get("Name")
        stated = element.number("Val"), element.number("Low"), element.number("High")
        if name in self._functions:
            return self._functions[name]
        found = self.variable(name, *stated)
        if self._factors.setdefault(name, stated) != stated:
            element.suspect(
                "an earlier one has another Val, Low or High, and those hold, as in ROOT. Make "
                "them agree."
            )
        if element.flag("Const", False):
            element.suspect("Const has no effect, as in ROOT. Use a ParamSetting, or --fix.")
        return found

    def check_spelling(self, modifier: Element) -> None:
        name = modifier.get("Name")
        self._named_in_terms.pop(name, None)
        if (first := self._spellings.setdefault(name.strip(), name)) != name:
            modifier.suspect(
                f"its name differs from '{first}' by spaces alone, so these are two parameters, "
                "as in ROOT. Remove the spaces."
            )

    def drops_the_normsys(self, name: str) -> bool:
        return self._terms.get(name) == "NoConstraint"

    def alpha(self, name: str) -> Variable:
        found = self.variable(f"alpha_{name}", 0.0, *ALPHA_RANGE)
        width = _UNIFORM_WIDTH if self._terms.get(name) == "Uniform" else 1.0
        found.constraint = UNIT_GAUSSIAN._replace(size=width)
        return found

    def _constrained_by(self, name: str) -> Variable | None:
        """The variable whose global observable would have this name, as nom_alpha_JES does."""
        own = "Lumi" if name == "nominalLumi" else name.removeprefix("nom_")
        return self._variables.get(own) if own != name else None

    def _apply(self, setting: Element) -> None:
        setting.has_only("Const Val")
        is_constant, unknown = setting.flag("Const", False), []
        if setting.get("Const", "") == "true":
            raise setting.fault('ROOT takes Const="true" for false here. Write "True" or "False".')
        for name in setting.names():
            if variable := self._variables.get(name):
                variable.is_constant |= is_constant
                variable.value = setting.number("Val", variable.value)
            elif (variable := self._constrained_by(name)) and variable.constraint:
                centre = setting.number("Val", variable.constraint.aux)
                variable.constraint = variable.constraint._replace(aux=centre)
            else:
                unknown.append(name)
        if unknown:
            setting.suspect(f"the model has no {listing(unknown)}, so that is not set, as in ROOT.")

    def apply_settings(self, most_bins: int) -> None:
        """After the channels are read. The longest has ``most_bins``."""
        own = self._element
        for setting in own.all("ParamSetting"):
            self._apply(setting)
        for name, term in self._named_in_terms.items():
            term.suspect(f"the model has no systematic '{name}', so this has no effect on it.")
        # ROOT writes BinHigh="1" where nobody chose one.
        low, high = (number_in(own.get(key, "")) or 0.0 for key in ("BinLow", "BinHigh"))
        if low > 0.0 or 1.0 < high < most_bins:
            own.suspect("BinLow and BinHigh have no effect, as in ROOT: all the bins are used.")
