"""One ``histfactory_dist``: its samples and their modifiers, in each of ROOT's dialects."""

from __future__ import annotations

import logging
import math
from collections import defaultdict

import numpy as np

from pyhf_gvm.errors import InputError, listing, suggestion
from pyhf_gvm.formats.hs3.binned_data import edges_of, shape_of
from pyhf_gvm.formats.hs3.nodes import Node
from pyhf_gvm.formats.hs3.variables import Variables
from pyhf_gvm.formats.root_model import (
    ALPHA_RANGE,
    GAMMA_RANGE,
    SMALLEST_FACTOR,
    UNIT_GAUSSIAN,
    Constraint,
    PerBin,
    Sample,
    Variable,
    Variation,
    relative_errors,
)

log = logging.getLogger(__name__)

_NORMFACTOR = (1.0, -3.0, 5.0)
_TYPES = ("normfactor", "normsys", "histosys", "shapesys", "shapefactor", "staterror", "custom")
_KNOWN_KEYS = {
    *("name", "type", "data", "parameter", "parameters", "interpolation", "epsilon"),
    *("constraint", "constraint_name", "constraint_type", "constraints"),
    *("axes", "samples", "modifiers", "staterror", "default_interpolation"),
}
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


def _interpolation(modifier: Node, channel: Node) -> str:
    given = modifier.content.get("interpolation", channel.content.get("default_interpolation"))
    key = given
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
    keys = ("constraint_name", "constraint", "constraint_type")
    return next((modifier.text(key) for key in keys if key in modifier), None)


def _in_the_order_of_bins(names: list[str], shape: list[int]) -> list[str]:
    """ROOT's per-bin parameters run fastest along the first axis, and its bins along the last."""
    return np.reshape(names, shape[::-1]).T.ravel().tolist() if len(shape) > 1 else names


class ChannelReader:
    def __init__(self, variables: Variables) -> None:
        self._variables, self._unread = variables, dict[str, str]()
        self._named: dict[tuple[str, Variable], Constraint] = {}
        self._by_default: set[Variable] = set()  # α whose constraint no modifier has named

    def samples(self, name: str, channel: Node) -> list[Sample]:
        self._name, self._channel, self._shape = name, channel, shape_of(edges_of(channel))
        self._statistical: list[tuple[Node, Sample, PerBin]] = []
        self._note_keys(channel)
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

    def _note_keys(self, node: Node) -> None:
        for key in node.content.keys() - _KNOWN_KEYS:
            self._unread.setdefault(key, node.place)

    def warn_of_unread_keys(self) -> None:
        for key, place in self._unread.items():
            log.warning("The key '%s' is unknown, and is not read. It is first in %s.", key, place)

    def _sample(self, node: Node) -> Sample:
        self._note_keys(node)
        sample = Sample(node.name, node.child("data").numbers("contents", self._bins))
        for modifier in node.children("modifiers", "modifier", []):
            self._note_keys(modifier)
            kind = modifier.text("type")
            if kind not in _TYPES:
                raise modifier.fault(f"the type '{kind}' is unknown. {suggestion(kind, _TYPES)}")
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

    def _constrain_as_usual(self, variable: Variable, word: str | None) -> None:
        """By the distribution of that name, or else by a unit Gaussian."""
        known, usual = self._variables.distributions, f"{variable.name}Constraint"
        if word is not None and (word in known or _KINDS_OF_CONSTRAINT.get(word) != "gaussian"):
            self._constrain(variable, word)
        elif usual in known:
            self._constrain(variable, usual)
        elif not variable.constraint:
            centre = self._variables.global_observable(variable, 0.0)
            variable.constraint = UNIT_GAUSSIAN._replace(aux=centre)
            self._by_default.add(variable)

    def _add_normfactor(self, modifier: Node, sample: Sample, _: Node) -> None:
        if self._variables.is_function(modifier.name):
            return self._add_custom(modifier, sample, _)
        variable = self._stated_by(modifier, self._variables.variable(modifier.name, *_NORMFACTOR))
        if (word := _constraint_word(modifier)) is not None:
            self._constrain_as_usual(variable, word)
        sample.factors.append(variable)

    def _add_custom(self, modifier: Node, sample: Sample, _: Node) -> None:
        if "epsilon" in modifier or _constraint_word(modifier):
            raise InputError("a function has no constraint, and no epsilon. Remove it.")
        sample.factors.append(self._variables.function(modifier.name))

    def _alpha(self, modifier: Node) -> Variable:
        name = modifier.text("parameter", None) or f"alpha_{modifier.name}"
        variable = self._variables.variable(name, 0.0, *ALPHA_RANGE)
        variable.label = variable.label or modifier.text("name", None)
        self._constrain_as_usual(variable, _constraint_word(modifier))
        return self._stated_by(modifier, variable)

    def _add_normsys(self, modifier: Node, sample: Sample, _: Node) -> None:
        data, kind = modifier.child("data"), _interpolation(modifier, self._channel)
        ends = data.number("hi"), data.number("lo")
        if min(ends) <= 0.0 and kind == "exponential":
            raise InputError("an exponential needs 'hi' and 'lo' above zero. Correct them.")
        high, low = (
            SMALLEST_FACTOR if end <= 0.0 and kind == "polynomial" else end for end in ends
        )
        sample.normsys.append(Variation(self._alpha(modifier), high, low, kind))

    def _add_histosys(self, modifier: Node, sample: Sample, _: Node) -> None:
        data, kind = modifier.child("data"), _interpolation(modifier, self._channel)
        high, low = (data.child(end).numbers("contents", self._bins) for end in ("hi", "lo"))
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
        names = _in_the_order_of_bins([own.name for own in gammas], self._shape)
        return tuple(self._variables.used[name] for name in names)

    def _constrain_gamma(self, gamma: Variable, kind: str, sigma: float, threshold: float) -> None:
        old, gamma.constraint = gamma.constraint, None
        gamma.constrain_as_gamma(kind, sigma, threshold)
        new, gamma.constraint = gamma.constraint, old
        if new:
            gamma.constrain(new._replace(aux=self._variables.global_observable(gamma, new.aux)))

    def _has_named_constraints(self, modifier: Node, gammas: tuple[Variable, ...]) -> bool:
        names = modifier.entries("constraints", None)
        if names is None:
            return False
        if len(names) != len(gammas) or not all(isinstance(own, str | None) for own in names):
            raise modifier.fault("'constraints' needs a name or null for each bin. Correct it.")
        for gamma, name in zip(gammas, names, strict=True):
            if name:
                self._constrain(gamma, name)
        return True

    def _add_shapefactor(self, modifier: Node, sample: Sample, _: Node) -> None:
        if "data" in modifier and "vals" in modifier.child("data"):
            return self._add_shapesys(modifier, sample, _)
        gammas = self._gammas(modifier, modifier.name)
        self._has_named_constraints(modifier, gammas)
        sample.per_bin.append(PerBin(modifier.name, self._by_bin(gammas)))

    def _add_shapesys(self, modifier: Node, sample: Sample, _: Node) -> None:
        gammas, word = self._gammas(modifier, modifier.name), _constraint_word(modifier)
        sample.per_bin.append(PerBin(modifier.name, self._by_bin(gammas)))
        if self._has_named_constraints(modifier, gammas):
            return
        if word not in (None, "Const", *_KINDS_OF_CONSTRAINT):
            log.warning(
                "%s: '%s' is read as a Gaussian constraint, as in ROOT.", modifier.place, word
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
            users[_KINDS_OF_CONSTRAINT[word], own.variables].append(
                (sample.nominal, own.errors or [])
            )
        if len(users) > 1:
            raise self._channel.fault(
                "its samples' staterror differ in their parameters or their constraint. "
                "A channel has one."
            )
        [((kind, _), samples)], first = users.items(), self._statistical[0][0]
        # Also with several axes, ROOT pairs the errors with the parameters as the file lists them.
        gammas = self._gammas(first, f"stat_{self._name}")
        if not self._has_named_constraints(first, gammas):
            for gamma, sigma in zip(gammas, relative_errors(samples).tolist(), strict=True):
                self._constrain_gamma(gamma, kind, sigma, settings.number("relThreshold", 0.0))
