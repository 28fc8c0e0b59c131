"""Lift the ε fields out of a workspace and put them back, so that no edit can lose one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyhf_gvm.documents.epsilon import Ledger
from pyhf_gvm.documents.schema import plain_copy
from pyhf_gvm.documents.structure import Spec, parameters_of, samples
from pyhf_gvm.errors import InputError


def _entries(node: Any, *keys: str) -> list[Spec]:
    """The mappings in the lists under those keys, one below the other, as far as they exist."""
    found = [node] if isinstance(node, dict) else []
    for key in keys:
        values = [entry.get(key) for entry in found]
        flat = [v for value in values for v in (value if isinstance(value, list) else [value])]
        found = [entry for entry in flat if isinstance(entry, dict)]
    return found


def stripped(workspace: Spec) -> Spec:
    """A copy without ε, valid for pyhf. Settings that only stated an ε go with it.

    It may also be a model, or not valid at all.
    """
    workspace = plain_copy(workspace)
    for modifier in _entries(workspace, "channels", "samples", "modifiers"):
        modifier.pop("epsilon", None)
    for config in [*_entries(workspace), *_entries(workspace, "measurements", "config")]:
        config.pop("epsilon_groups", None)
        for entry in _entries(config, "parameters"):
            if entry.pop("epsilon", None) is not None and entry.keys() == {"name"}:
                config["parameters"].remove(entry)
    return workspace


def has_epsilon(workspace: Spec) -> bool:
    configs = [measurement["config"] for measurement in workspace["measurements"]]
    lists = [config["parameters"] for config in configs]
    lists += [sample["modifiers"] for _, sample in samples(workspace)]
    in_a_group = any("epsilon_groups" in config for config in configs)
    return in_a_group or any("epsilon" in entry for entries in lists for entry in entries)


def annotatable(workspace: Spec) -> Spec:
    """A copy into which ε may be written. It shares the numbers, which are most of the work."""

    def copied(sample: Spec) -> Spec:
        return {**sample, "modifiers": list(map(dict, sample["modifiers"]))}

    channels = [{**c, "samples": list(map(copied, c["samples"]))} for c in workspace["channels"]]
    return {
        **workspace,
        "channels": channels,
        "measurements": plain_copy(workspace["measurements"]),
    }


@dataclass
class Annotations:
    """Every ε of a workspace: on modifiers, and by measurement the overrides and groups."""

    modifiers: Ledger
    overrides: dict[str, Ledger]
    groups: dict[str, dict[str, Spec]]
    sizes: dict[str, int]

    @classmethod
    def of(cls, workspace: Spec) -> Annotations:
        sizes = {name: parameter.size for name, parameter in parameters_of(workspace).items()}
        found = cls(Ledger.of_modifiers(workspace), {}, {}, sizes)
        for measurement in workspace["measurements"]:
            name, config = measurement["name"], measurement["config"]
            found.groups[name] = {
                g["name"]: plain_copy(g) for g in config.get("epsilon_groups", [])
            }
            found.overrides[name] = ledger = Ledger()
            for entry in config["parameters"]:
                if "epsilon" in entry:
                    ledger.state(entry["name"], entry["epsilon"], f"measurement '{name}'")
        return found

    def renamed(self, modifiers: Mapping[str, str], measurements: Mapping[str, str]) -> Annotations:
        def move(ledger: Ledger) -> Ledger:
            moved = Ledger()
            for name, statement in ledger.items():
                moved.state(modifiers.get(name, name), *statement)
            return moved

        def move_group(group: Spec) -> Spec:
            return {**group, "parameters": [modifiers.get(n, n) for n in group["parameters"]]}

        return Annotations(
            move(self.modifiers),
            {measurements.get(name, name): move(found) for name, found in self.overrides.items()},
            {
                measurements.get(name, name): {key: move_group(g) for key, g in groups.items()}
                for name, groups in self.groups.items()
            },
            {modifiers.get(name, name): size for name, size in self.sizes.items()},
        )

    def absorb(self, other: Annotations, prevail: bool) -> None:
        """Add another's ε. Where the two differ, ours ``prevail`` or it is an error."""
        self.sizes = other.sizes | self.sizes
        pairs = [(self.overrides.setdefault(k, Ledger()), v) for k, v in other.overrides.items()]
        for ours, theirs in [(self.modifiers, other.modifiers), *pairs]:
            for name, statement in theirs.items():
                if not (prevail and name in ours):
                    ours.state(name, *statement)
        for measurement, groups in other.groups.items():
            for name, group in groups.items():
                kept = self.groups.setdefault(measurement, {}).setdefault(name, group)
                if kept != group and not prevail:
                    raise InputError(
                        f"epsilon_group '{name}' of measurement '{measurement}' differs between "
                        "the two workspaces. Make them equal, or rename one."
                    )

    def restore(self, workspace: Spec) -> None:
        """Write back each ε that is missing, and drop those of parameters that are gone."""
        parameters = parameters_of(workspace)
        for name, statement in self.modifiers.items():
            modifiers = parameters[name].modifiers if name in parameters else []
            if not any("epsilon" in modifier for modifier in modifiers):
                for modifier in modifiers:
                    modifier["epsilon"] = plain_copy(statement.value)
        gone = self.sizes.keys() - parameters.keys()
        for measurement in workspace["measurements"]:
            config = measurement["config"]
            entries = {entry["name"]: entry for entry in config["parameters"]}
            for name, statement in self.overrides.get(measurement["name"], {}).items():
                if name in gone:
                    entries.get(name, {}).pop("epsilon", None)
                    continue
                if name not in entries:
                    entries[name] = {"name": name}
                    config["parameters"].append(entries[name])
                entries[name].setdefault("epsilon", plain_copy(statement.value))
            present = {group["name"]: group for group in config.pop("epsilon_groups", [])}
            groups = self.groups.get(measurement["name"], {}) | present
            kept = [self._without(group, gone) for group in groups.values()]
            if any(group["parameters"] for group in kept):
                config["epsilon_groups"] = [group for group in kept if group["parameters"]]

    def _without(self, group: Spec, gone: set[str]) -> Spec:
        members = group["parameters"]
        result = {**group, "parameters": [name for name in members if name not in gone]}
        stays = [name not in gone for name in members for _ in range(self.sizes.get(name, 1))]
        if not all(stays) and np.shape(group.get("correlation", [])) == (len(stays), len(stays)):
            result["correlation"] = np.array(group["correlation"])[np.ix_(stays, stays)].tolist()
        return result
