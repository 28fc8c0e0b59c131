"""ROOT's per-bin variables γ, gathered into a workspace's staterror, shapesys and shapefactor."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from pyhf_gvm.documents.rules import Rule
from pyhf_gvm.documents.structure import Spec
from pyhf_gvm.errors import InputError
from pyhf_gvm.formats.roofit.model import (
    GAMMA_RANGE,
    Channel,
    Constraint,
    PerBin,
    Sample,
    Variable,
    relative_errors,
)

_NO_TERM = Constraint("", 1.0, 1.0)  # what pyhf gives a bin without an error, which it fixes


def unused_name(wanted: str, taken: Collection[str]) -> str:
    names = (wanted if number == 1 else f"{wanted}_{number}" for number in count(1))
    return next(name for name in names if name not in taken)


def _sigma(constraint: Constraint) -> float:
    return constraint.size**-0.5 if constraint.kind == "poisson" else constraint.size


@dataclass
class _Set:
    """One modifier's parameters. A bin that is None is held at 1."""

    name: str
    type: str
    variables: list[Variable | None]
    users: list[tuple[Sample, PerBin]] = field(default_factory=list)

    def __post_init__(self) -> None:
        own = [variable for variable in self.variables if variable]
        kinds = {variable.constraint.kind for variable in own if variable.constraint}
        if len(kinds) > 1:
            raise InputError(f"the bins of '{self.name}' have two kinds of constraint. Give one.")
        self.kind = kinds.pop() if kinds else "gaussian" if self.type == "staterror" else "poisson"
        self.fixed = [not variable or variable.is_constant for variable in self.variables]
        # pyhf fixes single bins by giving them no error.
        self.terms = [
            None
            if not variable
            or (variable.is_constant and variable.value == 1.0 and not all(self.fixed))
            else variable.constraint
            for variable in self.variables
        ]

    def data(self, sample: Sample, own: PerBin) -> list[float] | None:
        """The errors in events."""
        if self.type == "shapefactor":
            return None
        if self.type == "staterror":
            errors = own.errors or []
            return [error if term else 0.0 for error, term in zip(errors, self.terms, strict=True)]
        pairs = zip(sample.nominal, self.terms, strict=True)
        return [max(nominal, 0.0) * _sigma(term) if term else 0.0 for nominal, term in pairs]

    def _constraints(self) -> tuple[Spec, list[bool]]:
        """The settings for where the errors in events do not say it all; and the bins they fix."""
        users = self.users if self.type == "staterror" else self.users[:1]
        sigmas = relative_errors([(s.nominal, self.data(s, own) or []) for s, own in users])
        is_poisson, entry = self.kind == "poisson", Spec()
        is_shared = self.type == "shapesys" and len(self.users) > 1
        if is_poisson != (self.type == "shapesys") or is_shared:
            entry["constraint"] = self.kind
        widths = np.where(sigmas > 0.0, sigmas, 1.0)
        sizes = widths**-2.0 if is_poisson else widths
        usual = {
            "auxdata": sizes if is_poisson else 1.0,
            "factors" if is_poisson else "sigmas": sizes,
        }
        wanted = zip(*((term or _NO_TERM)[1:] for term in self.terms), strict=True)
        for key, values in zip(usual, wanted, strict=True):
            if is_shared or not np.allclose(values, usual[key], rtol=1e-12, atol=0.0):
                entry[key] = list(values)
        return entry, [] if is_shared else (sigmas == 0.0).tolist()

    def setting(self) -> Spec:
        usually_fixed = [False] * len(self.fixed)
        entry: Spec = {"name": self.name}
        if self.type != "shapefactor":
            constraints, usually_fixed = self._constraints()
            entry |= constraints
        values = [own.value if own else 1.0 for own in self.variables]
        if set(values) != {1.0}:
            entry["inits"] = values
        entry["bounds"] = [[own.low, own.high] if own else [*GAMMA_RANGE] for own in self.variables]
        if self.fixed != usually_fixed:
            entry["fixed"] = self.fixed if len(set(self.fixed)) > 1 else self.fixed[0]
        return entry


class GammaSets:
    """``taken`` are the names of the other parameters."""

    def __init__(self, channels: Sequence[Channel], taken: set[str]) -> None:
        users: dict[tuple[Variable, ...], list[tuple[str, Sample, PerBin]]] = {}
        for channel in channels:
            for sample in channel.samples:
                for own in sample.per_bin:
                    users.setdefault(own.variables, []).append((channel.name, sample, own))
        self._taken, self._sets = taken, dict[tuple[Variable, ...], list[_Set]]()
        self.places: dict[Variable, tuple[str, int | None]] = {}
        for variables, found in users.items():
            self._sets[variables] = list(self._split(variables, found))
            for part in self._sets[variables]:
                part.users = [(sample, own) for _, sample, own in found]
                self._place(part)

    def _place(self, part: _Set) -> None:
        for index, variable in enumerate(part.variables):
            if variable in self.places:
                raise InputError(
                    f"'{variable.name}' is in more than one place among the per-bin parameters. "
                    "Modifiers can share all their parameters, bin by bin, or none."
                )
            if variable:
                self.places[variable] = part.name, index

    def _named(self, wanted: str) -> str:
        self._taken.add(name := unused_name(wanted.replace("/", "_"), self._taken))
        return name

    def _split(
        self, variables: tuple[Variable, ...], users: list[tuple[str, Sample, PerBin]]
    ) -> Iterator[_Set]:
        """One set; or two, if only some of the free bins have a constraint."""
        channel, _, first = users[0]
        is_statistical = all(own.errors and name == channel for name, _, own in users)
        stem = re.fullmatch(r"gamma_(.+)_bin(_0)+", variables[0].name)
        name = f"staterror_{channel}" if is_statistical else stem[1] if stem else first.label
        is_free = [not (own.constraint or own.is_constant) for own in variables]
        if any(own.constraint for own in variables) or (is_statistical and not any(is_free)):
            held = [None if free else own for own, free in zip(variables, is_free, strict=True)]
            yield _Set(self._named(name), "staterror" if is_statistical else "shapesys", held)
            if any(is_free):
                rest = [own if free else None for own, free in zip(variables, is_free, strict=True)]
                yield _Set(self._named(f"{name}_free"), "shapefactor", rest)
        else:
            yield _Set(self._named(name), "shapefactor", list(variables))

    def modifiers(self, sample: Sample) -> Iterator[Spec]:
        for own in sample.per_bin:
            for part in self._sets[own.variables]:
                yield {"name": part.name, "type": part.type, "data": part.data(sample, own)}

    def settings(self) -> Iterator[Spec]:
        return (part.setting() for parts in self._sets.values() for part in parts)

    def epsilon_rules(self) -> Iterator[Rule]:
        for part in (part for parts in self._sets.values() for part in parts):
            stated = [own for own in part.variables if own and own.epsilon is not None]
            values = [(own and own.epsilon) or 0.0 for own in part.variables]
            if stated:
                value = values if len(set(values)) > 1 else values[0]
                yield Rule(part.name, value, f"parameter '{stated[0].name}'")
