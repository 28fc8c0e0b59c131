"""Which ε each parameter of a model has, from the statements in its specification."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyhf_gvm.documents.structure import Parameter, Spec, place_of, refuse_duplicates, samples
from pyhf_gvm.documents.values import Epsilon, check_correlation, check_epsilon
from pyhf_gvm.errors import InputError, suggestion


class Statement(NamedTuple):
    value: Epsilon
    place: str


class Ledger(dict[str, Statement]):
    """The ε stated for each name, which must be the same wherever it is stated."""

    def state(self, name: str, value: Any, place: str) -> None:
        many = isinstance(value, list)
        value = [check_epsilon(v, place) for v in value] if many else check_epsilon(value, place)
        first = self.setdefault(name, Statement(value, place))
        if first.value != value and not _same_everywhere(first.value, value):
            raise InputError(
                f"'{name}' has epsilon {first.value} at {first.place}, but {value} at {place}. "
                "They are one parameter: state one value."
            )

    def read(self, modifier: Spec, channel: str, sample: str) -> None:
        """Record the modifier's ε, if it has one."""
        if "epsilon" in modifier:
            name = modifier["name"]
            self.state(name, modifier["epsilon"], place_of(channel, sample, name))

    @classmethod
    def of_modifiers(cls, spec: Spec) -> Ledger:
        ledger = cls()
        for channel, sample in samples(spec):
            for modifier in sample["modifiers"]:
                ledger.read(modifier, channel, sample["name"])
        return ledger


def _same_everywhere(first: Epsilon, second: Epsilon) -> bool:
    """A number, and a list that repeats it."""
    return type(first) is not type(second) and bool(np.all(np.equal(first, second)))


@dataclass(frozen=True)
class EpsilonGroup:
    name: str
    parameters: tuple[str, ...]
    epsilon: float
    correlation: Any  # over all bins of all its parameters, or None


@dataclass(frozen=True)
class Assignment:
    """ε for each bin of each parameter that has one, where it was stated, and the groups."""

    values: dict[str, list[float]]
    origins: dict[str, str]
    groups: tuple[EpsilonGroup, ...]


def spread(name: str, statement: Statement, parameters: dict[str, Parameter]) -> list[float]:
    """One ε for each component of a parameter."""
    value, place = statement
    if name not in parameters:
        raise InputError(f"{place}: there is no modifier '{name}'. {suggestion(name, parameters)}")
    parameter = parameters[name]
    if not parameter.constrained:
        raise InputError(
            f"{place}: '{name}' has no constraint, so it cannot have epsilon. Remove it."
        )
    if not isinstance(value, list):
        return [value] * parameter.size
    if not parameter.per_bin or len(value) != parameter.size:
        wanted = f", or one for each of its {parameter.size} bins" if parameter.per_bin else ""
        raise InputError(f"{place}: epsilon is a list of {len(value)}. Give one number{wanted}.")
    return value


def assign(on_modifiers: Ledger, config: Spec, parameters: dict[str, Parameter]) -> Assignment:
    """Combine the modifiers' ε with the overrides and groups of a measurement's ``config``."""
    overrides = Ledger()
    for entry in config.get("parameters", []):
        if "epsilon" in entry:
            place = f"parameter '{entry['name']}' of the measurement"
            overrides.state(entry["name"], entry["epsilon"], place)
    groups = tuple(_group(entry, parameters) for entry in config.get("epsilon_groups", []))
    refuse_duplicates((group.name for group in groups), "epsilon_group")
    refuse_duplicates((n for g in groups for n in g.parameters), "parameter", "epsilon_groups")
    for group in groups:
        for name in group.parameters:
            overrides.state(name, group.epsilon, f"epsilon_group '{group.name}'")
    statements = [*on_modifiers.items(), *overrides.items()]
    return Assignment(
        {name: spread(name, statement, parameters) for name, statement in statements},
        {name: statement.place for name, statement in statements},
        groups,
    )


def _group(entry: Spec, parameters: dict[str, Parameter]) -> EpsilonGroup:
    name, members = entry["name"], tuple(entry["parameters"])
    place = f"epsilon_group '{name}'"
    statement = Statement(check_epsilon(entry["epsilon"], place), place)
    size = sum(len(spread(member, statement, parameters)) for member in members)
    if name in parameters and name not in members:
        raise InputError(f"{place}: a modifier outside the group has that name. Rename the group.")
    correlation = entry.get("correlation")
    if correlation is not None:
        if any(parameters[own].is_poisson or parameters[own].is_two_sided for own in members):
            raise InputError(
                f"{place}: a two-sided constraint, or a Poisson one as of a shapesys, cannot be "
                "correlated. "
                "Remove it from the group, or remove 'correlation'."
            )
        correlation = check_correlation(correlation, size, place)
        lowest = np.linalg.eigvalsh(correlation)[0]
        if lowest < 1e-8:
            raise InputError(
                f"{place}: the correlation matrix is not positive definite (an eigenvalue is "
                f"{lowest:.2g}). Weaken it, or give fully correlated modifiers one name."
            )
    return EpsilonGroup(name, members, entry["epsilon"], correlation)
