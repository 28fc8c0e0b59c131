"""List the sources of a specification, with their ε and where it came from."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyhf_gvm.documents import measurements
from pyhf_gvm.documents.correlations import undecided
from pyhf_gvm.documents.epsilon import Ledger, assign
from pyhf_gvm.documents.model_checks import check_model
from pyhf_gvm.documents.rules import Rule, apply_rules
from pyhf_gvm.documents.schema import plain_copy
from pyhf_gvm.documents.structure import Spec, parameters_of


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


def _correlation(source: measurements.Source) -> float | str:
    between = set(source.correlation[~np.eye(len(source.shifted), dtype=bool)].tolist()) or {0.0}
    value = between.pop()
    return "matrix" if between else {0.0: "none", 1.0: "full"}.get(value, value)


def as_read(document: Spec, rules: Sequence[Rule]) -> Spec:
    """The measurements and the sources of a combination."""
    spec, lacking = plain_copy(document), getattr(document, "undecided", ())
    measurements.checked(spec)
    origins = measurements.apply_rules(spec, rules)
    data = measurements.checked(spec)
    sources = [
        {
            "name": source.name,
            "epsilon": _one_or_all(source.epsilon.tolist()),
            "origin": origins.get(source.name, "the file" if source.epsilon.any() else None),
            "variance": "independent" if source.independent else "shared",
            "measurements": len(source.shifted),
            "correlation": None if source.name in lacking else _correlation(source),
            "shifts": {
                data.names[i]: x
                for i, x in zip(source.shifted, source.shifts.tolist(), strict=True)
            },
        }
        for source in data.sources
    ]
    rows = [
        {"name": name, "value": entry["value"], "stat": float(stat), "syst": entry.get("syst", 0.0)}
        for name, entry, stat in zip(
            data.names, spec["measurements"], np.sqrt(np.diag(data.covariance)), strict=True
        )
    ]
    warnings = [*getattr(document, "warnings", ())]
    warnings += [("no-correlation", str(undecided(lacking)))] if lacking else []
    return {
        "unit": getattr(document, "unit", None),
        "measurements": rows,
        "sources": sources,
        "warnings": [{"code": code, "message": message} for code, message in warnings],
    }


def last_rules(workspace: Spec, rules: Sequence[Rule]) -> dict[str, str]:
    """The last of the rules that reaches each parameter."""
    return apply_rules(plain_copy(workspace), rules, parameters_of(workspace))
