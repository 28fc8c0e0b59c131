"""List the sources of a specification, with their ε and where it came from."""

from __future__ import annotations

from collections.abc import Sequence

from pyhf_gvm.spec import measurements
from pyhf_gvm.spec.epsilon import Ledger, assign
from pyhf_gvm.spec.rules import Rule, apply_rules
from pyhf_gvm.spec.schema import plain_copy
from pyhf_gvm.spec.structure import Spec, check_model, parameters_of


def _one_or_all(values: list[float]) -> float | list[float]:
    return values[0] if len(set(values)) == 1 else values


def of_workspace(workspace: Spec, measurement: Spec, rules: Sequence[Rule]) -> list[Spec]:
    spec = plain_copy(workspace)
    origins = apply_rules(spec, rules)
    config = spec["measurements"][workspace["measurements"].index(measurement)]["config"]
    parameters = check_model({"channels": spec["channels"], **config}, None)
    found = assign(Ledger.of_modifiers(spec), config, parameters)
    group_of = {name: group.name for group in found.groups for name in group.parameters}
    fixed = {entry["name"] for entry in config["parameters"] if entry.get("fixed")}
    return [
        {
            "name": name,
            "types": sorted(parameter.types),
            "epsilon": _one_or_all(found.values.get(name, [0.0])),
            "origin": origins.get(name, found.origins.get(name)),
            "group": group_of.get(name),
            "fixed": name in fixed,
        }
        for name, parameter in sorted(parameters.items())
        if parameter.constrained
    ]


def of_combination(spec: Spec, rules: Sequence[Rule]) -> list[Spec]:
    spec = plain_copy(spec)
    origins = measurements.apply_rules(spec, rules)
    return [
        {
            "name": source.name,
            "epsilon": _one_or_all(source.epsilon.tolist()),
            "origin": origins.get(source.name, "the file" if source.epsilon.any() else None),
            "variance": "independent" if source.independent else "shared",
            "measurements": len(source.shifted),
        }
        for source in measurements.checked(spec).sources
    ]


def last_rules(workspace: Spec, rules: Sequence[Rule]) -> dict[str, str]:
    """The last of the rules that reaches each parameter."""
    return apply_rules(plain_copy(workspace), rules, parameters_of(workspace))
