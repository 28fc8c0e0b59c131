"""Each parameter of a card, with Combine's start, range and constraint; and its formulas."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Iterator

import numpy as np

from pyhf_gvm.documents import formulas, input_warnings, size_limits
from pyhf_gvm.documents.structure import Spec
from pyhf_gvm.errors import InputError, blaming, suggestion
from pyhf_gvm.formats.datacard.card_model import Card, Formula, InWorkspace, Line, Nuisance, Value
from pyhf_gvm.formats.roofit.functions import Functions
from pyhf_gvm.formats.roofit.objects import Stored
from pyhf_gvm.formats.roofit.variables import variable_of

REACH = 7.0  # of a unit Gaussian's range
_SHAPE_REACH = _PARAM_REACH = 4.0
_UNBOUNDED = (-1e30, 1e30)  # as in RooFit
_UNLIKELY = 1e-12
_UNIT_GAUSSIAN = {"constraint": "gaussian", "auxdata": [0.0], "sigmas": [1.0], "inits": [0.0]}


def _free(name: str, start: float, bounds: tuple[float, float]) -> Spec:
    low, high = bounds
    found = {"name": name, "inits": [min(max(start, low), high)], "bounds": [[low, high]]}
    return found | {"fixed": True} if low == high else found


def _gaussian(name: str, mean: float, width: float, bounds: tuple[float, float]) -> Spec:
    constraint = {"constraint": "gaussian", "auxdata": [mean], "sigmas": [width]}
    return _free(name, mean, bounds) | constraint


def unit_gaussian(name: str, reach: float = REACH) -> Spec:
    """Combine keeps this range for a limit, and removes it for a fit or a scan."""
    return _gaussian(name, 0.0, 1.0, (-reach, reach)) | {"soft_bounds": True}


def poisson(
    name: str, count: float, factor: float, start: float, bounds: tuple[float, float]
) -> Spec:
    constraint = {"constraint": "poisson", "auxdata": [count], "factors": [factor]}
    return _free(name, start, bounds) | constraint


def _sideband_range(count: int) -> tuple[float, float]:
    """In steps of 20% from N + 1, until the count is all but impossible."""

    def end(step: float) -> float:
        mean = count + 1.0
        while count * math.log(mean) - mean - math.lgamma(count + 1.0) > math.log(_UNLIKELY):
            mean *= step
        return round(mean, 6)

    return end(0.8) if count else 0.0, end(1.2)


def _of_nuisance(own: Nuisance) -> Spec:
    values = [effect.value for effect in own.effects.values()]
    if own.kind in ("lnU", "shapeU"):
        return _free(own.name, 0.0, (-1.0, 1.0)) | {"constraint": "none"}
    if own.kind == "gmN":
        return poisson(own.name, own.count, 1.0, own.count + 1.0, _sideband_range(own.count))
    if own.kind == "gmM":
        if len(set(values)) > 1 or not 1e-6 <= values[0] <= 1.0:
            raise own.line.fault("a gmM has one relative error, up to 1, for all. Correct it.")
        width, shape = values[0], values[0] ** -2.0
        bounds = round(max(0.01, 1.0 - 5.0 * width), 6), round(1.0 + 5.0 * width, 6)
        return poisson(own.name, shape - 1.0, shape, 1.0, bounds)
    if own.kind == "trG":
        low = max([-REACH, *(-1.0 / value for value in values if value > 0.0)])
        high = min([REACH, *(-1.0 / value for value in values if value < 0.0)])
        return _gaussian(own.name, 0.0, 1.0, (low, high))
    return unit_gaussian(own.name, _SHAPE_REACH if own.kind == "shape" else REACH)


def _of_value(name: str, value: Value) -> Spec:
    if not value.widths:
        return _free(name, value.start, value.bounds or _UNBOUNDED)
    below, above = value.widths
    default = value.start - _PARAM_REACH * below, value.start + _PARAM_REACH * above
    found = _gaussian(name, value.start, above, value.bounds or default)
    found |= {} if value.bounds else {"soft_bounds": True}
    return found if below == above else found | {"sigmas_below": [below]}


def _of_interest(name: str, value: Value | None) -> Spec:
    return (
        _of_value(name, value) if value else _free(name, 1.0, (0.0, 20.0)) | {"soft_bounds": True}
    )


def _constraint(setting: Spec) -> list[object]:
    keys = "constraint", "auxdata", "sigmas", "sigmas_below", "factors"
    return [setting.get(key) for key in keys]


class Parameters:
    """As in Combine, a name means the first of: a POI, a nuisance, an extArg, a rateParam, and a
    variable of a RooWorkspace. ``stored`` finds the object that a line names in one.
    """

    def __init__(
        self, card: Card, mass: float, stored: Callable[[str, InWorkspace], Stored]
    ) -> None:
        self._card, self._mass, self._texts = card, mass, dict[str, str]()
        self._stored = {
            name: stored(name, stated)
            for name, stated in (*card.rate_parameters.items(), *card.external.items())
            if isinstance(stated, InWorkspace)
        }
        self.functions = Functions(self._variable)
        self._norms: dict[Stored, str] = {}  # the variables that Combine renames
        self._from_workspaces: set[str] = set()
        self.settings = {name: _of_interest(name, value) for name, value in card.pois.items()}
        for own in (own for own in card.nuisances if own.effects):
            self._constrain(own.line, _of_nuisance(own))
        for name, value in card.constrained.items():
            self.settings[name] = self._constrain(value.line, _of_value(name, value))
        for name, stated in (*card.external.items(), *card.rate_parameters.items()):
            if isinstance(stated, Value) and name not in card.renamed:
                self.settings.setdefault(name, _of_value(name, stated))
        for name in card.frozen:
            if setting := self.settings.get(card.renamed.get(name, name)):
                setting["fixed"] = True

    def warn_of_idle_lines(self) -> None:
        """Once all shapes are read, as those bring variables."""
        card, norms = self._card, {own.name: new for own, new in self._norms.items()}
        for name in norms.keys() & card.constrained.keys():
            card.constrained[name].line.suspect(
                f"Combine calls this variable '{norms[name]}', so the line has no effect on it. "
                "Use that name."
            )
        known = {*self.settings, *card.rate_parameters, *self._stored, *norms, "MH"}
        for name, line in card.flat.items():
            if card.renamed.get(name, name) not in known:
                hint = suggestion(name, self.settings)
                line.suspect(f"there is no parameter '{name}', so this has no effect. {hint}")

    def name_the_norm(self, norm: Stored, name: str, line: Line) -> None:
        """Before any formula is written. Combine calls it after its process and its channel."""
        if norm.kind == "RooRealVar" and (first := self._norms.setdefault(norm, name)) != name:
            line.differs(
                f"'{norm.name}' is one parameter, '{first}'. Combine gives each process and "
                "channel a copy of its own. Give each pdf its own _norm."
            )

    def _variable(self, stored: Stored) -> str:
        """Of a RooWorkspace. It floats in its own range, unless the card says otherwise."""
        name, card = self._norms.get(stored, stored.name), self._card
        is_of_the_card = isinstance(card.rate_parameters.get(name), Formula) or name == "MH"
        if (
            name in card.renamed
            or is_of_the_card
            or (name in self.settings and name not in self._from_workspaces)
        ):
            return self.formula(name)
        own = variable_of(stored)
        setting = _free(name, own.value, (own.low, own.high))
        if own.is_constant or name in card.frozen:
            setting |= {"inits": [own.value], "fixed": True}
        self._from_workspaces.add(name)
        size_limits.check_parameters(len(self.settings))
        if self.settings.setdefault(name, setting) != setting:
            input_warnings.suspect(
                f"'{name}' has two starts or ranges in the RooWorkspaces. The first holds, as in "
                "Combine. Make them agree."
            )
        return formulas.quoted(name)

    def _constrain(self, line: Line, setting: Spec) -> Spec:
        """Several lines can act through one parameter, which has one constraint."""
        name = setting["name"]
        if name in self._card.pois:
            raise line.fault(f"'{name}' is the signal strength. Use another name.")
        if _constraint(self.settings.setdefault(name, setting)) != _constraint(setting):
            raise line.fault(f"'{name}' has another constraint in another line. Rename one.")
        return setting

    def formula(self, name: str, line: Line | None = None, within: tuple[str, ...] = ()) -> str:
        """What a name stands for, in parameters alone."""
        name, stated = self._card.renamed.get(name, name), self._card.rate_parameters.get(name)
        if name in self.settings:
            return formulas.quoted(name)
        if isinstance(stated, Formula):
            if name in within or len(within) > size_limits.FORMULA_NESTING:
                raise stated.line.fault(f"'{name}' depends on itself. Correct the formulas.")
            if name not in self._texts:
                self._texts[name] = self._written_out(stated, (*within, name))
            return self._texts[name]
        if name in self._stored:
            with blaming((stated or self._card.external[name]).line.place):
                return self.functions.text(self._stored[name])
        if name == "MH":
            return repr(float(self._mass))
        assert line
        known = [*self.settings, *self._card.rate_parameters]
        raise line.fault(f"there is no parameter '{name}'. {suggestion(name, known)}")

    def _written_out(self, stated: Formula, within: tuple[str, ...]) -> str:
        known = {name: self.formula(name, stated.line, within) for name in stated.arguments}
        known |= {f"@{index}": known[name] for index, name in enumerate(stated.arguments)}

        def argument(word: str) -> str:
            if word not in known:
                raise InputError(f"'{word}' is not among the formula's arguments. Add it to them.")
            return known[word]

        with blaming(stated.line.place):
            return formulas.substituted(re.sub(r"\bx\[(\d+)\]", r"@\1", stated.text), argument)

    def at_the_start(self, formula: str) -> float:
        starts = {n: np.float64(self.settings[n]["inits"][0]) for n in formulas.names_in(formula)}
        return float(formulas.parse(formula).evaluate(np, starts.__getitem__))

    def stated(self, used: Collection[str], interpolated: Collection[str]) -> Iterator[Spec]:
        """The settings, without what goes without saying for a normsys or a histosys."""
        for name, setting in self.settings.items():
            if name in interpolated and _UNIT_GAUSSIAN.items() <= setting.items():
                yield {key: own for key, own in setting.items() if key not in _UNIT_GAUSSIAN}
            elif name in used:
                yield setting
