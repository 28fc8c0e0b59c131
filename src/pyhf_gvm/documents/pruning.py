"""pyhf's ``prune`` and ``rename``, for the workspaces of the later schemas, which pyhf refuses."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from pyhf_gvm.documents import formulas
from pyhf_gvm.documents.schema import plain_copy
from pyhf_gvm.documents.structure import (
    Spec,
    is_per_bin_formula,
    parameters_of,
    samples,
    set_pois,
    texts_of,
)
from pyhf_gvm.errors import InputError, suggestion


def _lists(workspace: Spec) -> dict[str, list[list[Spec]]]:
    """By pyhf's keyword, the lists whose entries it names."""
    channels, measurements = workspace["channels"], workspace["measurements"]
    return {
        "modifiers": [
            *(sample["modifiers"] for _, sample in samples(workspace)),
            *(measurement["config"]["parameters"] for measurement in measurements),
        ],
        "samples": [channel["samples"] for channel in channels],
        "channels": [channels, workspace["observations"]],
        "measurements": [measurements],
    }


def _check(wanted: Collection[str], lists: list[list[Spec]], key: str, kind: str) -> None:
    known = {entry[key] for entries in lists for entry in entries if key in entry}
    for name in set(wanted) - known:
        raise InputError(f"'{name}' is not one of the {kind}. {suggestion(name, known)}")


def pruned(workspace: Spec, gone: Mapping[str, Collection[str]]) -> Spec:
    result = plain_copy(workspace)
    lists = _lists(result)
    for kind, names in gone.items():
        key, own = ("name", lists[kind]) if kind in lists else ("type", lists["modifiers"])
        _check(names, own, key, kind)
        for entries in own:
            entries[:] = [entry for entry in entries if entry.get(key) not in names]
    for config in (own["config"] for own in result["measurements"] if "pois" in own["config"]):
        set_pois(config, filter(parameters_of(result).__contains__, config["pois"]))
    return result


def renamed(workspace: Spec, new_names: Mapping[str, Mapping[str, str]]) -> Spec:
    result, modifiers = plain_copy(workspace), new_names.get("modifiers", {})
    lists = _lists(result)
    for kind, names in new_names.items():
        _check(names, lists[kind], "name", kind)
        for entry in (entry for entries in lists[kind] for entry in entries):
            entry["name"] = names.get(entry["name"], entry["name"])
    for modifier in (own for entries in lists["modifiers"] for own in entries if "formula" in own):
        texts = [
            formulas.substituted(text, lambda name: formulas.quoted(modifiers.get(name, name)))
            for text in texts_of(modifier)
        ]
        modifier["formula"] = texts if is_per_bin_formula(modifier) else texts[0]
    for config in (measurement["config"] for measurement in result["measurements"]):
        config["poi"] = modifiers.get(config["poi"], config["poi"])
        for members in (config.get("pois", []), *config.get("groups", {}).values()):
            members[:] = [modifiers.get(name, name) for name in members]
    return result
