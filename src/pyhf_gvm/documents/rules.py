"""ε from outside: rules of the form NAME=VALUE, and how they are written into a workspace."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

from pyhf_gvm.documents import input_warnings
from pyhf_gvm.documents.aliases import aliases_in, full_name
from pyhf_gvm.documents.epsilon import Ledger, Statement, spread
from pyhf_gvm.documents.patterns import select
from pyhf_gvm.documents.schema import plain_copy
from pyhf_gvm.documents.structure import (
    BIN_CONSTRAINED,
    INTERPOLATED,
    STOCK,
    Parameter,
    Spec,
    parameters_of,
)
from pyhf_gvm.documents.values import Epsilon, parse_epsilon
from pyhf_gvm.errors import InputError, listing, suggestion
from pyhf_gvm.pickles import called

_TYPES = INTERPOLATED | BIN_CONSTRAINED | {"lumi"}


class Rule(NamedTuple):
    pattern: str
    value: Epsilon
    place: str

    def __reduce__(self) -> tuple[Any, ...]:
        return called, ("Rule", *self)


Rules = Mapping[str, Any] | Iterable[str | Rule] | str


def parse_rules(rules: Rules, origin: str = "") -> list[Rule]:
    """Rules from a mapping of names to values, or from texts such as ``"JES*=0.3"``."""
    items = (
        rules.items()
        if isinstance(rules, Mapping)
        else [rules]
        if isinstance(rules, str)
        else rules
    )
    parsed = []
    for item in items:
        if isinstance(item, Rule):
            parsed.append(item)
            continue
        # Names may hold '=', values cannot.
        name, value = item.rpartition("=")[::2] if isinstance(item, str) else item
        if not name:
            raise InputError(f"{origin}the rule '{value}' must read NAME=VALUE, as in 'JES*=0.3'.")
        place, value = f"{origin}rule '{name}'", plain_copy(value)
        many = isinstance(value, list)
        value = [parse_epsilon(v, place) for v in value] if many else parse_epsilon(value, place)
        parsed.append(Rule(str(name), value, place))
    return parsed


def no_match(rule: Rule, names: Iterable[str], hint: str = "") -> InputError:
    return InputError(
        f"{rule.place}: matches no systematic. {hint or suggestion(rule.pattern, names)}"
    )


def _is_systematic(parameter: Parameter) -> bool:
    """What a pattern reaches. MC errors and sideband counts must be asked for."""
    return parameter.constrained and not (parameter.per_bin or parameter.constraint == "poisson")


def _matches(pattern: str, parameters: dict[str, Parameter]) -> list[str]:
    if pattern in parameters:
        return [pattern]
    kind, _, rest = pattern.partition("/")
    if kind in _TYPES and rest:
        return select(
            rest, [name for name, p in parameters.items() if kind in p.types and p.constrained]
        )
    found = select(pattern, [n for n, p in parameters.items() if _is_systematic(p)])
    if found or pattern.startswith(("*", "?", "[")):
        return found
    return select(pattern, [n for n, p in parameters.items() if p.constrained and p.in_one_bin])


def _one_bin(pattern: str, parameters: dict[str, Parameter]) -> tuple[str, int] | None:
    """The parameter and bin that a name such as ``staterror_SR[2]`` stands for."""
    match = re.fullmatch(r"(.+)\[(\d{1,9})\]", pattern)
    if match and pattern not in parameters and match[1] in parameters:
        name, index = match[1], int(match[2])
        if parameters[name].per_bin and index < parameters[name].size:
            return name, index
    return None


def _for_each_member(
    rule: Rule, parameters: dict[str, Parameter], sets: dict[str, list[str]]
) -> list[Rule]:
    """For the systematics of a set that the rule names; or else the rule itself."""
    named = [] if rule.pattern in parameters else sets.get(rule.pattern, [])
    members = [name for name in named if name in parameters and _is_systematic(parameters[name])]
    return [rule._replace(pattern=name) for name in members] or [rule]


def _by_their_own_names(
    rule: Rule, parameters: dict[str, Parameter], groups: list[Spec]
) -> list[Rule]:
    """The rule itself; or if it reaches only aliases, a rule for each of their parameters."""
    pattern = rule.pattern
    is_direct = (
        _matches(pattern, parameters)
        or _one_bin(pattern, parameters)
        or select(pattern, [group["name"] for group in groups])
    )
    if is_direct and (pattern in parameters or not pattern.startswith("alpha_")):
        return [rule]
    aliases = aliases_in(parameters)
    bins: dict[str, list[int | None]] = {}
    for alias in select(pattern, aliases):
        name, index = aliases[alias]
        # As with names, a pattern must ask for per-bin parameters to reach them.
        is_meant = alias == pattern or (
            parameters[name].constrained and (index is None or pattern.startswith("gamma"))
        )
        if is_meant:
            bins.setdefault(name, []).append(index)
    if is_direct and (missed := bins.keys() - set(_matches(pattern, parameters))):
        input_warnings.suspect(
            f"{rule.place} matches names as they stand, and so not the aliases of "
            f"{listing(sorted(missed))}."
        )
    if is_direct or not bins:
        return [rule]
    whole = [name for name, own in bins.items() if len(own) == parameters[name].size]
    targets = [full_name(name, i) for name, own in bins.items() if name not in whole for i in own]
    for group in (group for group in groups if set(group["parameters"]) <= bins.keys()):
        whole = [*(name for name in whole if name not in group["parameters"]), group["name"]]
    return [rule._replace(pattern=target) for target in [*whole, *targets]]


def apply_rules(
    workspace: Spec, rules: Iterable[Rule], only: Collection[str] | None = None
) -> dict[str, str]:
    """Write rules into a workspace, in place; return the last rule that set each name.

    With ``only``, just those parameters are touched, and a rule may match none.
    """
    parameters = parameters_of(workspace)
    configs = [measurement["config"] for measurement in workspace["measurements"]]
    groups = [group for config in configs for group in config.get("epsilon_groups", [])]
    sets = {name: own for config in configs for name, own in config.get("groups", {}).items()}
    given = list(rules)
    rules = [own for rule in given for own in _for_each_member(rule, parameters, sets)]
    rules = [own for rule in rules for own in _by_their_own_names(rule, parameters, groups)]
    if only is not None:
        parameters = {name: parameters[name] for name in only}
    origins = {}
    for rule in rules:
        single = _one_bin(rule.pattern, parameters)
        if single:
            names = [single[0]]
        elif rule.pattern not in parameters and any(g["name"] == rule.pattern for g in groups):
            names = []
        else:
            names = _matches(rule.pattern, parameters)
        reached = [g for g in groups if only is None and _reaches(rule, g, names, parameters)]
        if not names and not reached and only is None:
            if _could_be_custom(rule, parameters):
                _write_setting(configs, rule)
                continue
            raise _unmatched(rule, parameters, groups)
        for group in reached:
            if single or isinstance(rule.value, list):
                raise InputError(f"{rule.place}: group '{group['name']}' has one epsilon for all.")
            group["epsilon"] = rule.value
            origins[group["name"]] = rule.place
            names = [*names, *(name for name in group["parameters"] if name in parameters)]
        for name in names:
            if not single:
                spread(name, Statement(rule.value, rule.place), parameters)
            _write(workspace, configs, name, parameters, rule, single[1] if single else None)
            origins[name] = rule.place
    if only is None:
        warn_of_overridden(given, origins)
    return origins


def warn_of_overridden(rules: Sequence[Rule], origins: Mapping[str, str]) -> None:
    """Warn of a rule that a later pattern of the same file or command line undoes altogether."""
    in_force = set(origins.values())
    patterns = [(i, r) for i, r in enumerate(rules) if "*" in r.pattern and r.place in in_force]
    for index, rule in enumerate(rules):
        if rule.place in in_force or "[" in rule.pattern:
            continue
        for later in (own for position, own in patterns if position > index):
            is_undone = later.value != rule.value and fnmatchcase(rule.pattern, later.pattern)
            if is_undone and later.pattern != rule.pattern and _source(later) == _source(rule):
                input_warnings.suspect(
                    f"{rule.place} has no effect, since the later '{later.pattern}' overrides it. "
                    "Put the general rule first."
                )


def _source(rule: Rule) -> str:
    return re.split(r": line \d+|rule '", rule.place)[0]


def _could_be_custom(rule: Rule, parameters: dict[str, Parameter]) -> bool:
    """Only the model knows the parameters of users' own modifiers, and it checks the name."""
    has_custom = any(not parameter.types <= STOCK for parameter in parameters.values())
    return has_custom and "*" not in rule.pattern and "?" not in rule.pattern


def _write_setting(configs: list[Spec], rule: Rule) -> None:
    for config in configs:
        entries = {entry["name"]: entry for entry in config["parameters"]}
        entries.setdefault(rule.pattern, {"name": rule.pattern})["epsilon"] = rule.value
        config["parameters"] = list(entries.values())


def _reaches(rule: Rule, group: Spec, names: list[str], parameters: dict[str, Parameter]) -> bool:
    """Whether a rule sets a group, which shares one ε and so cannot be set in part."""
    members = group["parameters"]
    per_bin = any(name in parameters and parameters[name].per_bin for name in members)
    matched = [name for name in members if name in names]
    by_pattern = rule.pattern not in parameters and fnmatchcase(group["name"], rule.pattern)
    if (
        rule.pattern == group["name"]
        or len(matched) == len(members)
        or (by_pattern and not per_bin)
    ):
        return True
    if matched:
        raise InputError(
            f"{rule.place}: matches {listing(matched)} but not the rest of the group "
            f"'{group['name']}', which shares one epsilon. Name the group instead."
        )
    return False


def _write(
    workspace: Spec,
    configs: list[Spec],
    name: str,
    parameters: dict[str, Parameter],
    rule: Rule,
    index: int | None,
) -> None:
    def updated(old: Epsilon) -> Epsilon:
        if index is None:
            return plain_copy(rule.value)
        values = list(spread(name, Statement(old, rule.place), parameters))
        values[index] = parse_epsilon(rule.value, rule.place)
        return values

    if "normfactor" in parameters[name].types:  # its constraint stands in the measurement
        stating = [
            e for c in configs for e in c["parameters"] if e.get("constraint", "none") != "none"
        ]
        for entry in (entry for entry in stating if entry["name"] == name):
            entry["epsilon"] = rule.value
        return
    stated = Ledger() if index is None else Ledger.of_modifiers(workspace)
    for modifier in parameters[name].modifiers:
        modifier["epsilon"] = updated(stated[name].value if name in stated else 0.0)
    for config in configs:
        for entry in config["parameters"]:
            if entry["name"] == name and "epsilon" in entry:
                entry["epsilon"] = updated(entry["epsilon"])


def _unmatched(rule: Rule, parameters: dict[str, Parameter], groups: list[Spec]) -> InputError:
    skipped = [name for name in select(rule.pattern, parameters) if parameters[name].per_bin]
    hint = ""
    if skipped:
        kind = min(parameters[skipped[0]].types)
        hint = f"A pattern reaches a {kind} only with its type: '{kind}/{rule.pattern}'."
    names = [name for name, parameter in parameters.items() if parameter.constrained]
    return no_match(rule, [*names, *(group["name"] for group in groups)], hint)
