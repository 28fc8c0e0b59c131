"""A binned model in which groups of channels have their own copies of one parameter."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pyhf

from pyhf_gvm.documents import formulas
from pyhf_gvm.documents.structure import (
    Spec,
    is_formula,
    is_per_bin_formula,
    names_used_by,
    samples,
    texts_of,
)
from pyhf_gvm.fitting.masking import without_channels
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.plugin.binned_problem import as_built
from pyhf_gvm.plugin.expected_data import with_parameters_by_channel
from pyhf_gvm.plugin.model import Model, spec_of, table_of
from pyhf_gvm.plugin.model_cells import clipping_of


def channels_with(model: pyhf.Model, name: str) -> list[str]:
    """Those in which the parameter acts."""
    uses = (
        channel
        for channel, sample in samples(spec_of(model))
        if any(name in names_used_by(modifier) for modifier in sample["modifiers"])
    )
    return list(dict.fromkeys(uses))


def _modifier(modifier: Spec, old: str, new: str) -> Spec:
    if old not in names_used_by(modifier):
        return modifier
    if not is_formula(modifier):
        return modifier | {"name": new}
    texts = [
        formulas.substituted(text, lambda name: formulas.quoted(new if name == old else name))
        for text in texts_of(modifier)
    ]
    return modifier | {"formula": texts if is_per_bin_formula(modifier) else texts[0]}


def _split(spec: Spec, old: str, new_in: Mapping[str, str]) -> Spec:
    def sample_in(channel: str, sample: Spec) -> Spec:
        new = new_in.get(channel, next(iter(new_in.values())))  # a masked one may take any
        return sample | {"modifiers": [_modifier(own, old, new) for own in sample["modifiers"]]}

    channels = [
        channel | {"samples": [sample_in(channel["name"], own) for own in channel["samples"]]}
        for channel in spec["channels"]
    ]
    settings = [own for own in spec.get("parameters", []) if own["name"] != old]
    for own in (own for own in spec.get("parameters", []) if own["name"] == old):
        shared = {key: value for key, value in own.items() if key != "aliases"}
        settings += [shared | {"name": new} for new in dict.fromkeys(new_in.values())]
    return spec | {"channels": channels, "parameters": settings}


def _options_of(model: pyhf.Model) -> dict[str, Any]:
    if isinstance(model, Model):
        return {**model._options, "modifier_set": model._modifier_set}
    cell, whole_bin = (None if own == -float("inf") else own for own in clipping_of(model)[:2])
    settings = table_of(model).modifier_settings
    return {"clip_sample_data": cell, "clip_bin_data": whole_bin, "modifier_settings": settings}


def with_strengths(
    model: pyhf.Model, problem: Problem, strengths: Mapping[str, Sequence[str]]
) -> Problem:
    """With those names for the problem's POI in their channels. It has no data of its own."""
    new_in = {channel: name for name, channels in strengths.items() for channel in channels}
    spec = _split(spec_of(model), problem.names[problem.tested()], new_in)
    options: dict[str, Any] = {**_options_of(model), "poi_name": None}
    split = Model(spec, **options)
    found = as_built([0.0] * table_of(split).nmaindata + list(table_of(split).auxdata), split)[0]
    found = with_parameters_by_channel(found, split)
    return without_channels(found, problem.masked) if problem.masked else found
