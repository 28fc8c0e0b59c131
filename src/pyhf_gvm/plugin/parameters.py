"""The parameters of a model of stock modifiers, without pyhf's tables of those modifiers.

pyhf builds a dense table of every modifier on every sample in every bin, which takes most of the
time and memory of a fit that never reads it. So pyhf is first given the model without modifiers,
and one stand-in that asks for all their parameters. The tables are built if they are ever used.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
import pyhf

from pyhf_gvm.documents.interpolations import OF_PYHF
from pyhf_gvm.documents.structure import Spec, is_formula, parameters_of, samples, settings_of

_ONE_BIN = {"data": {"hi_data": [0.0], "lo_data": [0.0]}}


def _constrained(usual: Spec, kind: str) -> Spec:
    """What pyhf asks of a parameter, with another constraint of the same relative width."""
    count = usual["n_parameters"]
    widths = np.array(usual.get("sigmas") or np.array(usual.get("factors", [1.0] * count)) ** -0.5)
    counts = usual.get("factors", tuple((widths**-2.0).tolist()))
    found = {key: usual[key] for key in usual.keys() - {"auxdata", "sigmas", "factors"}}
    if kind == "gaussian":
        own = {"auxdata": (1.0,) * count, "sigmas": tuple(widths.tolist())}
        return found | own | {"paramset_type": "constrained_by_normal"}
    if kind == "poisson":
        return found | {
            "auxdata": counts,
            "factors": counts,
            "paramset_type": "constrained_by_poisson",
        }
    return found | {"paramset_type": "unconstrained"}


class _AllParameters:
    """A pyhf builder that asks pyhf's own ones, and shows them only the modifiers that exist."""

    is_shared = True

    def __init__(self, spec: Spec, config: Any) -> None:
        builders = {kind: pair[0](config) for kind, pair in pyhf.modifiers.histfactory_set.items()}
        # pyhf orders parameters as it meets them: by channel, then by sample, then by name.
        met, staterrors = set(), []
        for channel, sample in sorted(samples(spec), key=lambda pair: (pair[0], pair[1]["name"])):
            new = [m for m in sample["modifiers"] if (m["type"], m["name"]) not in met]
            new = [own for own in new if not (is_formula(own) or "bin" in own)]
            for modifier in sorted(new, key=lambda modifier: modifier["name"]):
                kind, name = modifier["type"], modifier["name"]
                entry = f"{kind}/{name}", channel, sample["name"], modifier, sample
                if kind == "histosys":  # its parameter is the same whatever its bins
                    entry = *entry[:3], modifier | _ONE_BIN, {"data": [0.0]}
                if kind == "staterror":  # its width depends on all its samples
                    staterrors.append(entry)
                else:
                    builders[kind].append(*entry)
                    met.add((kind, name))
        for entry in sorted(staterrors, key=lambda entry: entry[0]):
            builders["staterror"].append(*entry)
        builders["staterror"].finalize()
        self.required_parsets: dict[str, list[Any]] = {}
        named, single = parameters_of(spec), pyhf.modifiers.normfactor.required_parset([], None)
        self.required_parsets |= {
            name: [single] for name, own in named.items() if not own.modifiers
        }
        for builder in builders.values():
            for name, requirements in builder.required_parsets.items():
                self.required_parsets.setdefault(name, []).extend(requirements)
        # The kernel wants the parameters of single bins last.
        self.required_parsets |= {name: [single] for name, own in named.items() if own.in_one_bin}
        for setting in settings_of(spec):
            if "constraint" in setting and (asked := self.required_parsets.get(setting["name"])):
                asked[:] = [_constrained(asked[0], setting["constraint"])]

    def finalize(self) -> None:
        return None


class _NoEffect:
    name, op_code = "parameters", None

    def __init__(self, **_: Any) -> None:
        pass


def parameters_only(spec: Spec) -> tuple[Spec, dict[str, Any]]:
    """A specification and a ``modifier_set`` from which pyhf builds the same parameters."""
    channels = [
        {**channel, "samples": [{**sample, "modifiers": []} for sample in channel["samples"]]}
        for channel in spec["channels"]
    ]
    return {**spec, "channels": channels}, {
        "parameters": (partial(_AllParameters, spec), _NoEffect)
    }


def default_kinds(config: Any) -> dict[str, str]:
    """The interpolation of the modifiers that state none. pyhf falls back to code1 and code0."""
    codes = {
        kind: config.modifier_settings.get(kind, {}).get("interpcode", fallback)
        for kind, fallback in (("normsys", "code1"), ("histosys", "code0"))
    }
    return {kind: OF_PYHF.get(code, code) for kind, code in codes.items()}


def samples_in_order(spec: Spec, config: Any) -> list[tuple[str, Spec]]:
    """Each sample with the name of its channel, in the order of their bins."""
    slices = config.channel_slices
    return sorted(samples(spec), key=lambda entry: slices[entry[0]].start)


def first_parameters(ordered: list[tuple[str, Spec]], config: Any) -> Iterator[list[int]]:
    """For each sample: the index of each modifier's first parameter. A formula has −1."""
    start = {name: config.par_slice(name).start for name in config.par_order}
    # A staterror on several channels has their bins one after another, in pyhf's order.
    offsets: dict[str, dict[str, int]] = {}
    for channel, sample in ordered:
        found = [-1 if is_formula(own) else start[own["name"]] for own in sample["modifiers"]]
        for place, modifier in enumerate(sample["modifiers"]):
            if modifier["type"] == "staterror" and "bin" not in modifier:
                seen = offsets.setdefault(modifier["name"], {})
                used = sum(config.channel_nbins[name] for name in seen)
                found[place] += seen.setdefault(channel, used)
        yield found


@contextmanager
def outside_any_trace() -> Iterator[None]:
    """Tables that are first needed while jax compiles a function must outlive that."""
    with ExitStack() as stack:
        if pyhf.tensorlib.name == "jax":
            import jax

            stack.enter_context(jax.ensure_compile_time_eval())
        yield
