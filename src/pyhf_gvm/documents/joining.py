"""Several workspaces as one, by the rules of combineCards.py: parameters of one name are one.

The parameters for the size of a simulated sample are never shared, whatever they are called.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from pyhf_gvm.documents import input_warnings, schema
from pyhf_gvm.documents.epsilon import Ledger, assign
from pyhf_gvm.documents.extensions import version_for
from pyhf_gvm.documents.pruning import renamed
from pyhf_gvm.documents.structure import (
    INTERPOLATED,
    Parameter,
    Spec,
    parameters_of,
    pois_of,
    set_pois,
)
from pyhf_gvm.errors import InputError, blaming, listing, name_of

OWN_NAMES = "."  # the label under which channels keep their names


class Part(NamedTuple):
    path: str
    label: str
    workspace: Spec

    @property
    def config(self) -> Spec:
        return dict(self.workspace["measurements"][0]["config"])


def channel_name(label: str, name: str, is_alone: bool) -> str:
    return name if label == OWN_NAMES else label if is_alone else f"{label}_{name}"


def _with_one_measurement(part: Part) -> Part:
    with blaming(part.path), input_warnings.about(part.path):
        schema.validate(part.workspace, "workspace")
        first, *others = part.workspace["measurements"]
        if others:
            input_warnings.assumed(f"Taking the first of its measurements, '{first['name']}'.")
    return part._replace(workspace=part.workspace | {"measurements": [first]})


def _with_own_names(part: Part, number: int, taken: Collection[str]) -> Part:
    """With its channels labelled, and its per-bin parameters apart from those ``taken``."""
    workspace, channels = part.workspace, [own["name"] for own in part.workspace["channels"]]
    suffix = f"ch{number}" if part.label == OWN_NAMES else part.label
    per_bin = [name for name, own in parameters_of(workspace).items() if own.per_bin]
    apart = {name: f"{name}_{suffix}" for name in per_bin if name in taken}
    labelled = {name: channel_name(part.label, name, len(channels) == 1) for name in channels}
    observations = [own for own in workspace["observations"] if own["name"] in channels]
    new_names = {"channels": labelled, "modifiers": apart}
    part = part._replace(workspace=renamed(workspace | {"observations": observations}, new_names))
    for group in part.config.get("epsilon_groups", []):
        group["parameters"] = [apart.get(name, name) for name in group["parameters"]]
    return part


def _written_out(parameter: Parameter, setting: Spec) -> Spec:
    """What decides whether two models mean the same parameter, with pyhf's defaults."""
    is_pull, is_fixed = bool(parameter.types & INTERPOLATED), setting.get("fixed", False)
    usual = {"auxdata": [0.0], "sigmas": [1.0]} if is_pull and parameter.constrained else {}
    keys = "auxdata", "sigmas", "sigmas_below", "factors"
    start = setting.get("inits", [0.0 if is_pull else 1.0] * parameter.size)
    return {
        "constraint": [(usual | setting).get(key) for key in keys],
        "fixed value": [is_fixed, start] if is_fixed else None,
    }


def _bounds(parameter: Parameter, setting: Spec) -> list[list[float]]:
    usual = [-5.0, 5.0] if parameter.types & INTERPOLATED else [0.0, 10.0]
    return list(setting.get("bounds", [usual] * parameter.size))


class _Settings:
    """Those of all parameters, as one model after the other is added."""

    def __init__(self) -> None:
        self.by_name: dict[str, Spec] = {}
        self._first: dict[str, tuple[str, Parameter]] = {}
        self._epsilon = Ledger()

    def add(self, part: Part) -> None:
        parameters, given = parameters_of(part.workspace), part.config["parameters"]
        with blaming(part.path):
            epsilon = assign(Ledger.of_modifiers(part.workspace), part.config, parameters).values
        for name, values in epsilon.items():
            self._epsilon.state(name, values if values[1:] else values[0], name_of(part.path))
        settings = {own["name"]: own for own in given}
        for name, parameter in parameters.items():
            setting = settings.get(name, {"name": name})
            if name in self._first:
                setting = self._shared(name, part.path, parameter, setting)
            self._first.setdefault(name, (part.path, parameter))
            self.by_name[name] = setting

    def _shared(self, name: str, path: str, parameter: Parameter, setting: Spec) -> Spec:
        (first_path, first), known = self._first[name], self.by_name[name]
        places = f"in {name_of(path)} than in {name_of(first_path)}"
        ours, theirs = _written_out(first, known), _written_out(parameter, setting)
        for what in (what for what in ours if ours[what] != theirs[what]):
            raise InputError(
                f"'{name}' has another {what} {places}. Make them agree, or rename one."
            )
        both, bounds = setting | known, (_bounds(first, known), _bounds(parameter, setting))
        if bounds[0] != bounds[1] and len(bounds[0]) == len(bounds[1]):
            both["bounds"] = [
                [min(a[0], b[0]), max(a[1], b[1])] for a, b in zip(*bounds, strict=True)
            ]
            if not parameter.constrained:
                input_warnings.assumed(f"'{name}' has another range {places}. It gets the widest.")
        return both


def _groups(parts: Sequence[Part]) -> Spec:
    groups: dict[str, list[str]] = {}
    with_epsilon: dict[str, Spec] = {}
    for part in parts:
        for name, members in part.config.get("groups", {}).items():
            groups[name] = list(dict.fromkeys([*groups.get(name, []), *members]))
        for group in part.config.get("epsilon_groups", []):
            if with_epsilon.setdefault(group["name"], group) != group:
                raise InputError(
                    f"{part.path}: another model has another epsilon_group '{group['name']}'. "
                    "Make them equal, or rename one."
                )
    found = {"groups": groups, "epsilon_groups": list(with_epsilon.values())}
    return {key: own for key, own in found.items() if own}


def joined(given: Sequence[Part]) -> Spec:
    parts = list(map(_with_one_measurement, given))
    uses = Counter(name for part in parts for name in parameters_of(part.workspace))
    shared = {name for name, count in uses.items() if count > 1}
    parts = [_with_own_names(part, number, shared) for number, part in enumerate(parts, 1)]
    channels, settings = dict[str, Spec](), _Settings()
    for part in parts:
        settings.add(part)
        for channel in part.workspace["channels"]:
            if channels.setdefault(channel["name"], channel) is not channel:
                raise InputError(
                    f"{part.path}: another model has a channel '{channel['name']}' too. Give "
                    f"this one its own name, as in NAME={part.path}."
                )
    stated = [own for own in settings.by_name.values() if len(own) > 1]
    config = {"poi": "", "parameters": stated, **_groups(parts)}
    set_pois(config, (name for part in parts for name in pois_of(part.config)))
    if all(set(pois_of(part.config)) < set(pois_of(config)) for part in parts):
        input_warnings.assumed(
            f"The models have different parameters of interest, {listing(pois_of(config), 12)}, "
            "so each keeps its own. If they are meant to be one, give them one name."
        )
    whole: Spec = {
        "channels": list(channels.values()),
        "observations": [own for part in parts for own in part.workspace["observations"]],
        "measurements": [{"name": "combination", "config": config}],
    }
    return whole | {"version": version_for(whole)}
