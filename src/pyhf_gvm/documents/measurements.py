"""The specification of a combination, checked and turned into arrays."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyhf_gvm.documents import schema, size_limits
from pyhf_gvm.documents.patterns import select
from pyhf_gvm.documents.rules import Rule, no_match, warn_of_overridden
from pyhf_gvm.documents.structure import Spec, refuse_duplicates
from pyhf_gvm.documents.values import check_correlation, check_matrix
from pyhf_gvm.errors import InputError, suggestion
from pyhf_gvm.numerics.arrays import Array

# Published matrices have misprints. One is averaged away, with a warning, if it changes the
# total correlation of two measurements by less than this; a larger one is an error.
_HARMLESS = 1e-3


@dataclass(frozen=True)
class Source:
    """``epsilon`` has an entry for each measurement; they differ only if ``independent``.

    ``correlation`` is over the measurements that the source shifts, ``shifted``.
    """

    name: str
    shifted: Array
    shifts: Array
    correlation: Array
    epsilon: Array
    independent: bool
    asymmetry: float  # of the matrix as it was given


@dataclass(frozen=True)
class Measurements:
    names: tuple[str, ...]
    values: Array
    x: Array | None
    covariance: Array  # statistical
    sources: tuple[Source, ...]


def _names(spec: Spec) -> list[str]:
    return [entry.get("name", f"y{i + 1}") for i, entry in enumerate(spec["measurements"])]


def numbered(names: Iterable[str]) -> dict[str, str]:
    """A measurement also answers to the name that it would have without one."""
    return {f"y{number}": name for number, name in enumerate(names, 1)}


def checked(spec: Any) -> Measurements:
    """Validate a specification in our own format."""
    if isinstance(spec, dict) and isinstance(spec.get("measurements"), list):
        size_limits.check_measurements(len(spec["measurements"]))
    schema.validate(spec, "combination", "combination")
    entries, names = spec["measurements"], _names(spec)
    refuse_duplicates(names, "measurement")
    own = []
    for name, entry in zip(names, entries, strict=True):
        if min(entry.get("stat", 0), entry.get("syst", 0)) < 0:
            raise InputError(f"measurement '{name}': an error is negative. Give its size.")
        if entry.get("epsilon") and "syst" not in entry:
            raise InputError(
                f"measurement '{name}': epsilon applies to 'syst', which is missing. Add it."
            )
        if "syst" in entry:
            own.append(
                {"name": name, "shifts": {name: entry["syst"]}, "epsilon": entry.get("epsilon", 0)}
            )
    covariance, listed = _covariance(spec, names), [*own, *spec.get("sources", [])]
    shifts = [_shifts(entry, names) for entry in listed]
    with_epsilon = [s for e, s in zip(listed, shifts, strict=True) if np.any(e.get("epsilon", 0))]
    size_limits.check_shifts(int(np.count_nonzero(with_epsilon)))
    errors = np.sqrt(np.diag(covariance) + sum(values**2 for values in shifts))
    sources = tuple(_source(*pair, errors) for pair in zip(listed, shifts, strict=True))
    refuse_duplicates((source.name for source in sources), "source")
    lacking = [name for name, entry in zip(names, entries, strict=True) if "x" not in entry]
    if lacking and (len(lacking) < len(names) or spec.get("degree")):
        raise InputError(f"measurement '{lacking[0]}' has no 'x'. Give one for each measurement.")
    if not 0 <= spec.get("degree", 0) < len(names):
        raise InputError(
            f"'degree' must be from 0 to {len(names) - 1}, one less than the measurements."
        )
    return Measurements(
        tuple(names),
        np.array([entry["value"] for entry in entries], float),
        None if lacking else np.array([entry["x"] for entry in entries], float),
        covariance,
        sources,
    )


def _covariance(spec: Spec, names: list[str]) -> Array:
    stat = np.array([entry.get("stat", 0.0) for entry in spec["measurements"]], float)
    if "covariance" not in spec:
        return np.diag(stat**2)
    matrix = check_matrix(spec["covariance"], len(names), "the statistical covariance")
    if (np.diag(matrix) < 0).any():
        raise InputError(
            "the statistical covariance has a negative variance. Correct its diagonal."
        )
    for name, error, variance in zip(names, stat, np.diag(matrix), strict=True):
        if error and not np.isclose(error**2, variance, rtol=0.05, atol=0.0):
            raise InputError(
                f"measurement '{name}': its statistical error is {error:g}, but the covariance "
                f"gives {np.sqrt(variance):g}. Give one or the other."
            )
    return matrix


def _shifts(entry: Spec, names: list[str]) -> Array:
    place, count, shifts = f"source '{entry['name']}'", len(names), entry["shifts"]
    if isinstance(shifts, dict):
        for name in shifts.keys() - set(names):
            raise InputError(
                f"{place}: there is no measurement '{name}'. {suggestion(str(name), names)}"
            )
        shifts = [shifts.get(name, 0.0) for name in names]
    if len(shifts) != count:
        raise InputError(
            f"{place}: has {len(shifts)} shifts for {count} measurements. Give one each."
        )
    return np.array(shifts, float)


def _source(entry: Spec, shifts: Array, errors: Array) -> Source:
    """``errors`` are the total errors of the measurements."""
    place, count, asymmetry = f"source '{entry['name']}'", len(shifts), 0.0
    shifted, independent = np.flatnonzero(shifts), entry.get("variance") == "independent"
    kind, unit = entry.get("correlation", "none" if independent else "full"), np.eye(len(shifted))
    if isinstance(kind, str):
        correlation = unit if kind == "none" else np.broadcast_to(1.0, unit.shape)
    else:
        with np.errstate(all="ignore"):
            slack = np.nan_to_num(
                _HARMLESS / np.abs(np.outer(shifts / errors, shifts / errors)), posinf=0.0
            )
        correlation = check_correlation(kind, count, place, slack)[np.ix_(shifted, shifted)]
        asymmetry = float(np.abs(np.subtract(kind, np.transpose(kind))).max())
    if independent and (correlation != unit).any():
        raise InputError(
            f"{place}: independent variances need uncorrelated shifts. Remove the correlation, "
            "or let the measurements share one variance."
        )
    epsilon = entry.get("epsilon", 0.0)
    if isinstance(epsilon, list) and not (independent and len(epsilon) == count):
        wanted = f", or one for each of the {count} measurements" if independent else ""
        raise InputError(f"{place}: epsilon is a list of {len(epsilon)}. Give one number{wanted}.")
    values = np.full(count, epsilon, float)
    return Source(
        entry["name"], shifted, shifts[shifted], correlation, values, independent, asymmetry
    )


def apply_rules(spec: Spec, rules: Iterable[Rule]) -> dict[str, str]:
    """Write ε rules into a specification, in place; return the last rule that set each source.

    A measurement's ``syst`` goes by the name of the measurement.
    """
    names = _names(spec)
    entries = {n: e for n, e in zip(names, spec["measurements"], strict=True) if "syst" in e}
    entries |= {entry["name"]: entry for entry in spec.get("sources", [])}
    parts = {
        f"{source}[{name}]": (entry, index)
        for source, entry in entries.items()
        if entry.get("variance") == "independent"
        for index, name in enumerate(names)
    }
    origins, rules = {}, list(rules)
    for rule in rules:
        if rule.pattern in parts and rule.pattern not in entries:
            entry, index = parts[rule.pattern]
            entry["epsilon"] = np.full(len(names), entry.get("epsilon", 0.0), float).tolist()
            entry["epsilon"][index] = rule.value
            origins[entry["name"]] = rule.place
            continue
        matched = select(rule.pattern, entries, numbered(names))
        if not matched:
            raise no_match(rule, entries)
        for name in matched:
            entries[name]["epsilon"] = schema.plain_copy(rule.value)
            origins[name] = rule.place
    warn_of_overridden(rules, origins)
    return origins
