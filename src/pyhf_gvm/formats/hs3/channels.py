"""One ``histfactory_dist``: its samples and their modifiers, in each of ROOT's dialects."""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np

from pyhf_gvm.documents import input_warnings
from pyhf_gvm.documents.interpolations import shift_as_a_formula
from pyhf_gvm.errors import InputError, listing, suggestion
from pyhf_gvm.formats.hs3.binned_data import edges_of, shape_of
from pyhf_gvm.formats.hs3.dialect import Dialect
from pyhf_gvm.formats.hs3.nodes import Node
from pyhf_gvm.formats.hs3.variables import Variables
from pyhf_gvm.formats.roofit.model import (
    ALPHA_RANGE,
    GAMMA_RANGE,
    SMALLEST_FACTOR,
    UNIT_GAUSSIAN,
    Constraint,
    Formula,
    PerBin,
    Sample,
    Variable,
    Variation,
    in_the_order_of_bins,
    relative_errors,
)

_NORMFACTOR = (1.0, -3.0, 5.0)
_CONSTRAINT_KEYS = ("constraint_name", "constraint", "constraint_type")
_SCALAR_KEYS = {
    "name",
    "type",
    "epsilon",
    "parameter",
    "parameters",
    "constraints",
    *_CONSTRAINT_KEYS,
}
_PER_BIN_KEYS = _SCALAR_KEYS - {"parameter"}
# The keys that are read. Any other gets a warning.
_KEYS_OF_MODIFIERS = {
    "normfactor": _SCALAR_KEYS,
    "normsys": {*_SCALAR_KEYS, "data", "interpolation"},
    "histosys": {*_SCALAR_KEYS, "data", "interpolation"},
    "shapesys": {*_PER_BIN_KEYS, "data"},
    "shapefactor": {*_PER_BIN_KEYS, "data"},
    "staterror": _PER_BIN_KEYS,
    "custom": _SCALAR_KEYS,
}
_KEYS_OF_CHANNELS = {"name", "type", "axes", "samples", "staterror", "default_interpolation"}
_KINDS_OF_CONSTRAINT = {"Gauss": "gaussian", "Gaussian": "gaussian", "Poisson": "poisson"}
# By ROOT's code, the standard's word, or the (type, in, out) of versions after 6.40.
_SHIFTS: dict[object, str] = {
    ("add", "poly1", None): "linear",
    ("add", "poly2", "poly1"): "parabolic",
}
_INTERPOLATIONS: dict[str, dict[object, str]] = {
    "normsys": {
        **dict.fromkeys([None, 4, 5, "poly6", ("mult", "poly6", "exp")], "polynomial"),
        **dict.fromkeys([1, "log", ("mult", "exp", None)], "exponential"),
        **{0: "linear", 2: "parabolic", 3: "parabolic", **_SHIFTS},
    },
    "histosys": {
        **dict.fromkeys([None, 4, "poly6", ("add", "poly6", "poly1")], "polynomial"),
        **{"lin": "linear", "parabolic": "parabolic", **_SHIFTS},
    },
}


def _named_interpolation(modifier: Node, channel: Node) -> object:
    return modifier.content.get("interpolation", channel.content.get("default_interpolation"))


def _interpolation(modifier: Node, channel: Node) -> str:
    key = given = _named_interpolation(modifier, channel)
    if isinstance(given, dict):
        key = tuple(given.get(part) and str(given[part]) for part in ("type", "in", "out"))
    known = _INTERPOLATIONS[modifier.text("type")]
    if isinstance(key, list | bool) or key not in known:
        raise modifier.fault(
            f"the interpolation {given!r} of a {modifier.text('type')} cannot be read. "
            "Export the model with another."
        )
    return known[key]


def _constraint_word(modifier: Node) -> str | None:
    """The name of a distribution, or a kind of constraint. The key has changed twice."""
    return next((modifier.text(key) for key in _CONSTRAINT_KEYS if key in modifier), None)


def _only_entry(modifier: Node, key: str) -> str | None:
    """ROOT after 6.40 writes lists, also for a modifier with one parameter."""
    first, *others = modifier.entries(key, []) or [None]
    if others or not isinstance(first, str | None):
        raise modifier.fault(f"'{key}' must hold one name here. Correct it.")
    return first


def _agreed(modifier: Node, key: str, single: str | None) -> str | None:
    """The entry of the list ``key``, or else what the older key says."""
    listed = _only_entry(modifier, key)
    if listed and single and single not in (listed, *_KINDS_OF_CONSTRAINT):
        input_warnings.suspect(
            f"{modifier.place}: '{listed}' in '{key}' holds, and not '{single}'."
        )
    return listed or single


def _parameter(modifier: Node) -> str | None:
    return _agreed(modifier, "parameters", modifier.text("parameter", None))


def _scalar_constraint(modifier: Node) -> str | None:
    return _agreed(modifier, "constraints", _constraint_word(modifier))


def _label(modifier: Node) -> str:
    """The name of a per-bin modifier, which needs none if it lists its parameters."""
    return modifier.text("name", "gamma") if "parameters" in modifier else modifier.name


def _with_linear_tails(variable: Variable, high: float, low: float) -> Formula:
    """The standard's poly6 as a factor: pyhf's code4p, stopped at zero."""
    text = f"max(0.0,1.0+{shift_as_a_formula(variable.name, high - low, high + low - 2.0)})"
    return Formula(f"{variable.name}_poly6", text, (variable,))


class ChannelReader:
    def __init__(self, variables: Variables, dialect: Dialect) -> None:
        self._variables, self._dialect, self._unread = variables, dialect, dict[str, str]()
        self._unstated: dict[Variable, Node] = {}  # α on a modifier that names no constraint
        self._stated: set[Variable] = set()
        self._told: set[str] = set()
        self._named: dict[tuple[str, Variable], Constraint] = {}
        self._by_default: set[Variable] = set()  # α whose constraint no modifier has named

    def samples(self, name: str, channel: Node) -> list[Sample]:
        self._name, self._channel, self._shape = name, channel, shape_of(edges_of(channel))
        self._statistical: list[tuple[Node, Sample, PerBin]] = []
        self._note_keys(channel, _KEYS_OF_CHANNELS)
        self._note_keys(channel.child("staterror", {}), {"constraint_type", "relThreshold"})
        nodes = channel.children("samples", "sample")
        if not nodes:
            raise channel.fault("has no sample. Add one.")
        self._bins = len(nodes[0].child("data").numbers("contents"))
        if self._shape and math.prod(self._shape) != self._bins:
            raise channel.fault(
                f"its axes do not have the {self._bins} bins of its samples. Correct it."
            )
        found = list(map(self._sample, nodes))
        self._constrain_the_staterror()
        return found

    def _note_keys(self, node: Node, known: set[str]) -> None:
        for key in (key for key in node.content if key not in known and key in node):
            self._unread.setdefault(key, node.place)

    def _differs(self, modifier: Node, what: str) -> None:
        """Warn once of each difference from ROOT."""
        if what not in self._told:
            self._told.add(what)
            input_warnings.read_differently(f"{modifier.place}: {what}")

    def warn(self) -> None:
        """Warn of unknown keys and of missing constraints, once all channels are read."""
        for key, place in self._unread.items():
            input_warnings.suspect(
                f"The key '{key}' is unknown, and is not read. It is first in {place}."
            )
        doubtful = [
            modifier
            for variable, modifier in self._unstated.items()
            if not variable.constraint
            or (variable in self._by_default and variable not in self._stated)
        ]
        if doubtful and self._dialect.is_standard:
            meanings = (
                "has a unit Gaussian, as in ROOT up to 6.40",
                "is free, as in ROOT after 6.40",
            )
            ours, other = meanings[::-1] if self._dialect.frees_alphas else meanings
            input_warnings.assumed(
                f"{doubtful[0].place} names no constraint, so its parameter {ours}. The other "
                f"reading is that it {other}. State the constraint of each such modifier."
            )

    def _sample(self, node: Node) -> Sample:
        self._on_the_sample: set[Variable] = set()  # its normsys
        self._note_keys(node, {"name", "data", "modifiers"})
        self._note_keys(node.child("data"), {"contents", "errors"})
        sample = Sample(node.name, node.child("data").numbers("contents", self._bins))
        for modifier in node.children("modifiers", "modifier", []):
            kind = modifier.text("type")
            if kind not in _KEYS_OF_MODIFIERS:
                hint = suggestion(kind, _KEYS_OF_MODIFIERS)
                raise modifier.fault(f"the type '{kind}' is unknown. {hint}")
            self._note_keys(modifier, _KEYS_OF_MODIFIERS[kind])
            try:
                getattr(self, f"_add_{kind}")(modifier, sample, node)
            except InputError as error:
                is_placed = str(error).startswith(modifier.place)
                raise error if is_placed else modifier.fault(str(error)) from None
        return sample

    def _stated_by(self, modifier: Node, variable: Variable) -> Variable:
        if "epsilon" in modifier:
            self._variables.stating[variable.name].append(modifier)
        return variable

    def _constrain(self, variable: Variable, name: str) -> None:
        if (name, variable) not in self._named:
            self._named[name, variable] = self._variables.constraint(name, variable)
            if variable in self._by_default:
                self._by_default.remove(variable)
                variable.constraint = None
            variable.constrain(self._named[name, variable])

    def _constrain_as_usual(
        self, variable: Variable, word: str | None, centre: float = 0.0
    ) -> None:
        """By the distribution of that name, or else by a Gaussian of unit width."""
        known, usual = self._variables.distributions, f"{variable.name}Constraint"
        if word is not None and (word in known or _KINDS_OF_CONSTRAINT.get(word) != "gaussian"):
            self._constrain(variable, word)
        elif usual in known:
            self._constrain(variable, usual)
        elif not variable.constraint:
            centre = self._variables.global_observable(variable, centre)
            variable.constraint = UNIT_GAUSSIAN._replace(aux=centre)
            self._by_default.add(variable)

    def _name_of_a_factor(self, modifier: Node) -> str:
        """ROOT up to 6.40 takes the modifier's name, whatever its 'parameter' says."""
        name, parameter = modifier.text("name", None), _parameter(modifier)
        if not (name and parameter) or name == parameter or _only_entry(modifier, "parameters"):
            return parameter or modifier.name
        if self._dialect.is_standard:
            self._differs(
                modifier, "the factor is its 'parameter', by the standard. ROOT takes its name."
            )
            return parameter
        input_warnings.suspect(f"{modifier.place}: its 'parameter' has no effect, as in ROOT.")
        return name

    def _add_normfactor(self, modifier: Node, sample: Sample, _: Node) -> None:
        if self._variables.is_function(name := self._name_of_a_factor(modifier)):
            return self._add_custom(modifier, sample, _)
        variable = self._stated_by(modifier, self._variables.variable(name, *_NORMFACTOR))
        if (word := _scalar_constraint(modifier)) is not None:
            self._constrain_as_usual(variable, word, float(self._dialect.is_standard))
            if self._dialect.is_standard and variable in self._by_default:
                self._differs(
                    modifier,
                    "its Gaussian lies at 1, by the standard, and not at 0 as in ROOT.",
                )
        sample.factors.append(variable)

    def _add_custom(self, modifier: Node, sample: Sample, _: Node) -> None:
        if "epsilon" in modifier or _scalar_constraint(modifier):
            raise InputError("a function has no constraint, and no epsilon. Remove it.")
        name = modifier.text("name", "")
        name = name if self._variables.is_function(name) else _parameter(modifier) or modifier.name
        sample.factors.append(self._variables.function(name))

    def _alpha(self, modifier: Node) -> Variable:
        name = _parameter(modifier) or f"alpha_{modifier.name}"
        variable = self._variables.variable(name, 0.0, *ALPHA_RANGE)
        variable.label = variable.label or modifier.text("name", None)
        word = _scalar_constraint(modifier)
        if word is not None:
            self._stated.add(variable)
        elif "constraints" not in modifier:
            self._unstated.setdefault(variable, modifier)
        if word is not None or not (self._dialect.frees_alphas or "constraints" in modifier):
            self._constrain_as_usual(variable, word)
        return self._stated_by(modifier, variable)

    def _add_normsys(self, modifier: Node, sample: Sample, _: Node) -> None:
        data, kind = modifier.child("data"), _interpolation(modifier, self._channel)
        ends, variable = (data.number("hi"), data.number("lo")), self._alpha(modifier)
        self._note_keys(data, {"hi", "lo"})
        if variable in self._on_the_sample:
            input_warnings.suspect(
                f"{modifier.place}: is on this sample already, so it acts twice."
            )
        self._on_the_sample.add(variable)
        if self._dialect.is_standard and _named_interpolation(modifier, self._channel) == "poly6":
            self._differs(
                modifier, "poly6 has linear tails, by the standard. ROOT's are exponential."
            )
            sample.factors.append(_with_linear_tails(variable, *ends))
            ends = 1.0, 1.0  # it stays a normsys, for its name, its range and its ε
        if min(ends) <= 0.0 and kind == "exponential":
            raise InputError("an exponential needs 'hi' and 'lo' above zero. Correct them.")
        high, low = (
            SMALLEST_FACTOR if end <= 0.0 and kind == "polynomial" else end for end in ends
        )
        sample.normsys.append(Variation(variable, high, low, kind))

    def _add_histosys(self, modifier: Node, sample: Sample, _: Node) -> None:
        data, kind = modifier.child("data"), _interpolation(modifier, self._channel)
        self._note_keys(data, {"hi", "lo"})
        high, low = (data.child(end).numbers("contents", self._bins) for end in ("hi", "lo"))
        if self._dialect.has_differences:
            high, low = (np.array([high, low], float) + np.array(sample.nominal, float)).tolist()
        sample.histosys.append(Variation(self._alpha(modifier), high, low, kind))

    def _gammas(self, modifier: Node, stem: str) -> tuple[Variable, ...]:
        """In the order of the file."""
        names = modifier.texts("parameters", []) or [
            f"gamma_{stem}_bin_{i}" for i in range(self._bins)
        ]
        if len(names) != self._bins:
            raise InputError(f"has {len(names)} parameters for {self._bins} bins. Give one each.")
        found = (self._variables.variable(name, 1.0, *GAMMA_RANGE) for name in names)
        return tuple(self._stated_by(modifier, variable) for variable in found)

    def _by_bin(self, gammas: tuple[Variable, ...]) -> tuple[Variable, ...]:
        return tuple(in_the_order_of_bins(gammas, self._shape))

    def _constrain_gamma(self, gamma: Variable, kind: str, sigma: float, threshold: float) -> None:
        old, gamma.constraint = gamma.constraint, None
        gamma.constrain_as_gamma(kind, sigma, threshold)
        new, gamma.constraint = gamma.constraint, old
        if new:
            gamma.constrain(new._replace(aux=self._variables.global_observable(gamma, new.aux)))

    def _has_named_constraints(
        self, modifier: Node, gammas: tuple[Variable, ...], word: str | None = None
    ) -> bool:
        """Whether the γ need no default constraint: theirs are named, or the file frees them."""
        names = modifier.entries("constraints", None)
        if names is None:
            is_free = self._dialect.frees_gammas and not (word or _constraint_word(modifier))
            if is_free and self._dialect.is_standard and modifier.text("type") != "shapefactor":
                input_warnings.assumed(
                    f"{modifier.place} names no constraint, so its parameters are free, as in ROOT "
                    "after 6.40. Earlier versions constrain them. State the constraint."
                )
            return is_free
        if len(names) != len(gammas) or not all(isinstance(own, str | None) for own in names):
            raise modifier.fault("'constraints' needs a name or null for each bin. Correct it.")
        for gamma, name in zip(gammas, names, strict=True):
            if name:
                self._constrain(gamma, name)
        return True

    def _add_shapefactor(self, modifier: Node, sample: Sample, _: Node) -> None:
        if "data" in modifier and "vals" in modifier.child("data"):
            return self._add_shapesys(modifier, sample, _)
        gammas = self._gammas(modifier, label := _label(modifier))
        self._has_named_constraints(modifier, gammas)
        if _constraint_word(modifier):
            input_warnings.suspect(f"{modifier.place}: has no 'vals', so it has no constraint.")
        sample.per_bin.append(PerBin(label, self._by_bin(gammas)))

    def _add_shapesys(self, modifier: Node, sample: Sample, _: Node) -> None:
        gammas, word = self._gammas(modifier, label := _label(modifier)), _constraint_word(modifier)
        sample.per_bin.append(PerBin(label, self._by_bin(gammas)))
        if self._has_named_constraints(modifier, gammas):
            return
        if word not in (None, "Const", *_KINDS_OF_CONSTRAINT):
            input_warnings.suspect(
                f"{modifier.place}: '{word}' is read as a Gaussian constraint, as in ROOT."
            )
        sigmas = modifier.child("data").numbers("vals", self._bins)
        for gamma, sigma in zip(gammas, sigmas, strict=True):
            kind = "poisson" if word == "Poisson" else "gaussian"
            self._constrain_gamma(gamma, kind, 0.0 if word == "Const" else sigma, 0.0)

    def _add_staterror(self, modifier: Node, sample: Sample, node: Node) -> None:
        data = node.child("data")
        errors = np.sqrt(np.abs(sample.nominal)).tolist()
        errors = data.numbers("errors", self._bins) if "errors" in data else errors
        if any(sample is other for _, other, _ in self._statistical):
            raise InputError("is the second staterror of its sample. Remove one.")
        gammas = self._by_bin(self._gammas(modifier, f"stat_{self._name}"))
        sample.per_bin.append(own := PerBin(modifier.text("name", "stat"), gammas, errors))
        self._statistical.append((modifier, sample, own))

    def _constrain_the_staterror(self) -> None:
        """Its type is the modifier's. ROOT reads only the channel's, which it never writes."""
        if not self._statistical:
            return
        settings = self._channel.child("staterror", {})
        users = defaultdict(list)
        for modifier, sample, own in self._statistical:
            word = _constraint_word(modifier) or settings.text("constraint_type", "Poisson")
            if word not in _KINDS_OF_CONSTRAINT:
                known = listing(_KINDS_OF_CONSTRAINT)
                raise modifier.fault(f"the constraint '{word}' cannot be read. Give {known}.")
            if word != "Poisson" and "constraint_type" not in settings:
                self._differs(
                    modifier, "its constraint is Gaussian. ROOT 6.40 imports it as Poisson."
                )
            users[_KINDS_OF_CONSTRAINT[word], own.variables].append(
                (sample.nominal, own.errors or [])
            )
        if len(users) > 1:
            raise self._channel.fault(
                "its samples' staterror differ in their parameters or their constraint. "
                "A channel has one."
            )
        [((kind, _), samples)], modifiers = users.items(), [own for own, _, _ in self._statistical]
        first = next((own for own in modifiers if "constraints" in own), modifiers[0])
        # Also with several axes, ROOT pairs the errors with the parameters as the file lists them.
        gammas = self._gammas(first, f"stat_{self._name}")
        words = filter(None, map(_constraint_word, modifiers))
        stated = settings.text("constraint_type", next(words, None))
        if not self._has_named_constraints(first, gammas, stated):
            for gamma, sigma in zip(gammas, relative_errors(samples).tolist(), strict=True):
                self._constrain_gamma(gamma, kind, sigma, settings.number("relThreshold", 0.0))
