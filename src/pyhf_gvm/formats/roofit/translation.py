"""From a ``roofit.model`` to the workspace JSON, with no key that the model does not need."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pyhf_gvm.documents import formulas, input_warnings
from pyhf_gvm.documents.aliases import usual_aliases
from pyhf_gvm.documents.extensions import version_for
from pyhf_gvm.documents.interpolations import can_turn_negative
from pyhf_gvm.documents.rules import Rule, apply_rules
from pyhf_gvm.documents.structure import Spec, parameters_of, place_of, set_pois
from pyhf_gvm.errors import InputError, blaming
from pyhf_gvm.formats.choices import Choice, Converted, chosen_pois
from pyhf_gvm.formats.roofit.gammas import GammaSets, unused_name
from pyhf_gvm.formats.roofit.model import (
    ALPHA_RANGE,
    UNIT_GAUSSIAN,
    Channel,
    Formula,
    Sample,
    Variable,
    Variation,
)


def _modifier(name: str, kind: str, data: Any = None, **more: Any) -> Spec:
    return {"name": name, "type": kind, "data": data, **more}


def _with_interpolation(modifier: Spec, kind: str, always: bool = False) -> Spec:
    return modifier if kind == "polynomial" and not always else modifier | {"interpolation": kind}


def _merged(histosys: Sequence[Variation], nominal: list[float]) -> list[Variation]:
    """The shifts of one parameter add up."""
    found: dict[Variable, Variation] = {}
    for own in histosys:
        if (first := found.setdefault(own.variable, own)) is own:
            continue
        if first.interpolation != own.interpolation:
            raise InputError(f"'{own.variable.name}' has two interpolations here. Give it one.")
        high, low = (np.add(first[1:3], own[1:3]) - nominal).tolist()
        found[own.variable] = own._replace(high=high, low=low)
    return list(found.values())


def _can_fall_below_zero(sample: Sample) -> bool:
    """For any α, since ε widens the bounds."""
    if min(sample.nominal) < 0.0:
        return True
    return any(own.high != sample.nominal or own.low != sample.nominal for own in sample.histosys)


class Translation:
    """``places`` has the parameter, and any bin, that each variable became.

    A RooWorkspace ``keeps_any_constant`` at its value, also outside its range.
    """

    def __init__(self, channels: Sequence[Channel], keeps_any_constant: bool = False) -> None:
        self._channels, self._keeps_any_constant = channels, keeps_any_constant
        every = [sample for channel in channels for sample in channel.samples]
        self._alphas = {own.variable: None for s in every for own in (*s.normsys, *s.histosys)}
        self._names = self._scalar_names(every)
        self._gammas = GammaSets(channels, set(self._names.values()))
        for variable in self._names.keys() & self._gammas.places.keys():
            raise InputError(
                f"'{variable.name}' acts on single bins, and on whole samples too. Use two names."
            )
        self.places: dict[Variable, tuple[str, int | None]] = {
            **{variable: (name, None) for variable, name in self._names.items()},
            **self._gammas.places,
        }

    def _scalar_names(self, samples: list[Sample]) -> dict[Variable, str]:
        factors = [own for sample in samples for own in sample.factors]
        inputs = [v for own in factors if isinstance(own, Formula) for v in own.variables]
        plain = [own for own in factors if isinstance(own, Variable)]
        names = {variable: variable.name for variable in (*plain, *inputs, *self._alphas)}
        taken = set(names.values())
        self._lumi = None
        for variable in names:
            short = variable.name.removeprefix("alpha_") if variable in self._alphas else ""
            is_gaussian = variable.constraint and variable.constraint.kind == "gaussian"
            if (
                variable.name in ("Lumi", "lumi")
                and is_gaussian
                and not short
                and variable in plain
            ):
                short = "lumi"
                self._lumi = (
                    variable if variable.name == short or short not in taken else self._lumi
                )
            elif short == "lumi":  # pyhf keeps that name for its type
                continue
            if short and short not in taken:
                names[variable] = short
                taken.add(short)
        return names

    def _factors(self, sample: Sample) -> Iterator[Spec]:
        """A normfactor's parameter is on a sample once, and in no other kind of modifier."""
        labels: set[str] = set()
        for factor in sample.factors:
            if isinstance(factor, Variable):
                name = self._names[factor]
                if name not in labels and factor not in self._alphas:
                    labels.add(name)
                    yield _modifier(name, "lumi" if factor is self._lumi else "normfactor")
                    continue
                factor = Formula(name, formulas.quoted(factor.name), (factor,))
            new = {own.name: formulas.quoted(self._names[own]) for own in factor.variables}
            text = formulas.substituted(factor.text, new.__getitem__)
            label = unused_name(factor.label, labels | set(self._names.values()))
            labels.add(label)
            yield _modifier(label, "normfactor", formula=text)

    def _normsys(self, sample: Sample) -> Iterator[Spec]:
        seen = set()
        for variable, high, low, kind in sample.normsys:
            modifier = _modifier(self._names[variable], "normsys", {"hi": high, "lo": low})
            yield _with_interpolation(modifier, kind, always=variable in seen)
            seen.add(variable)

    def _sample(self, channel: str, sample: Sample) -> Spec:
        with blaming(place_of(channel, sample.name)):
            normsys, histosys = list(self._normsys(sample)), []
            for variable, high, low, kind in _merged(sample.histosys, sample.nominal):
                data = {"hi_data": high, "lo_data": low}
                histosys.append(
                    _with_interpolation(_modifier(self._names[variable], "histosys", data), kind)
                )
            modifiers = [
                *self._factors(sample),
                *normsys,
                *histosys,
                *self._gammas.modifiers(sample),
            ]
        found: Spec = {"name": sample.name, "data": sample.nominal, "modifiers": modifiers}
        if sample.histosys and sample.has_a_floor and _can_fall_below_zero(sample):
            found["floor"] = 0.0
        if any(map(can_turn_negative, normsys)):
            found["normsys_floor"] = 0
        return found

    def _setting(self, variable: Variable) -> Spec:
        entry: Spec = {"name": self._names[variable]}
        is_alpha, constraint = variable in self._alphas, variable.constraint
        is_usual = is_alpha and constraint and constraint._replace(aux=0.0) == UNIT_GAUSSIAN
        if constraint and not is_usual:
            size = "sigmas" if constraint.kind == "gaussian" else "factors"
            entry |= {} if variable is self._lumi else {"constraint": constraint.kind}
            entry |= {"auxdata": [constraint.aux], size: [constraint.size]}
        elif constraint and constraint.aux:
            entry["auxdata"] = [constraint.aux]
        elif is_alpha and not constraint:
            entry["constraint"] = "none"
        if variable.value or not is_alpha:
            entry["inits"] = [variable.value]
        # Left to the default, the bounds of an α widen with its ε.
        if not is_usual or (variable.low, variable.high) != ALPHA_RANGE:
            entry["bounds"] = [[variable.low, variable.high]]
        return entry | {"fixed": True} if variable.is_constant else entry

    def _add_aliases(self, workspace: Spec, settings: dict[str, Spec]) -> None:
        """ROOT's names, where they are not the usual ones. Or else a modifier's own name."""
        parameters, in_root = parameters_of(workspace), defaultdict(list)
        for variable, (name, index) in self.places.items():
            in_root[name].append((index or 0, variable))
        for name, own in in_root.items():
            usual = usual_aliases(name, parameters[name])
            wanted = list(usual or [name])
            for index, variable in own:
                is_renamed = variable.name != name or not variable.label
                wanted[index] = variable.name if is_renamed else variable.label or name
            if wanted not in (usual, [name]):
                settings[name]["aliases"] = wanted

    def _pois(self, declared: Sequence[str], choice: Choice) -> Iterator[str]:
        known = {variable.label or "": variable for variable in self._names}
        known |= {name: variable for variable, name in self._names.items()}
        known |= {variable.name: variable for variable in self._names}
        for wanted in chosen_pois(declared, known, choice):
            if (variable := known.get(wanted)) is None:
                input_warnings.suspect(f"The parameter of interest '{wanted}' is on no sample.")
                yield wanted
                continue
            variable.is_constant &= not choice.poi
            if variable.is_constant:
                input_warnings.suspect(
                    f"'{wanted}' is constant in this file. --poi {wanted} lets it float."
                )
            yield self._names[variable]

    def _epsilon_rules(self) -> Iterator[Rule]:
        for variable, name in self._names.items():
            if variable.epsilon is not None:
                yield Rule(name, variable.epsilon, f"parameter '{variable.name}'")
        yield from self._gammas.epsilon_rules()

    def workspace(self, name: str, pois: Sequence[str], choice: Choice) -> Converted:
        config: Spec = {}
        set_pois(config, self._pois(pois, choice))
        for variable in self.places:
            _check_range(variable, self._keeps_any_constant)
        settings = {
            own["name"]: own for own in (*map(self._setting, self._names), *self._gammas.settings())
        }
        found = Converted(
            channels=[
                {"name": own.name, "samples": [self._sample(own.name, s) for s in own.samples]}
                for own in self._channels
            ],
            observations=[
                {"name": own.name, "data": own.observed} for own in self._channels if own.observed
            ],
        )
        self._add_aliases(found, settings)
        config["parameters"] = [own for own in settings.values() if len(own) > 1]
        found["measurements"] = [{"name": name, "config": config}]
        found["version"] = version_for(found)
        apply_rules(found, list(self._epsilon_rules()))
        return found


def _check_range(variable: Variable, keeps_any_constant: bool) -> None:
    name, value, low, high = variable.name, variable.value, variable.low, variable.high
    if low > high:
        raise InputError(f"'{name}' has the range [{low:g}, {high:g}]. Give the lower end first.")
    if variable.is_constant and not low <= value <= high:
        outside = f"'{name}' is constant at {value:g}, outside its range [{low:g}, {high:g}]."
        if not keeps_any_constant:
            raise InputError(f"{outside} Widen that.")
        input_warnings.suspect(f"{outside} It keeps that value, as in RooFit.")
    else:
        variable.value = min(max(value, low), high)
