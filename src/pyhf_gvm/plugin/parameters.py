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

import pyhf

from pyhf_gvm.documents.structure import Spec, samples


class _AllParameters:
    """A pyhf builder that asks pyhf's own ones, and shows them only the modifiers that exist."""

    is_shared = True

    def __init__(self, spec: Spec, config: Any) -> None:
        builders = {kind: pair[0](config) for kind, pair in pyhf.modifiers.histfactory_set.items()}
        # pyhf orders parameters as it meets them: by channel, then by sample, then by name.
        met, staterrors = set(), []
        for channel, sample in sorted(samples(spec), key=lambda pair: (pair[0], pair[1]["name"])):
            new = [m for m in sample["modifiers"] if (m["type"], m["name"]) not in met]
            for modifier in sorted(new, key=lambda modifier: modifier["name"]):
                kind, name = modifier["type"], modifier["name"]
                entry = f"{kind}/{name}", channel, sample["name"], modifier, sample
                if kind == "staterror":  # its width depends on all its samples
                    staterrors.append(entry)
                else:
                    builders[kind].append(*entry)
                    met.add((kind, name))
        for entry in sorted(staterrors, key=lambda entry: entry[0]):
            builders["staterror"].append(*entry)
        builders["staterror"].finalize()
        self.required_parsets: dict[str, list[Any]] = {}
        for builder in builders.values():
            for name, requirements in builder.required_parsets.items():
                self.required_parsets.setdefault(name, []).extend(requirements)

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


@contextmanager
def outside_any_trace() -> Iterator[None]:
    """Tables that are first needed while jax compiles a function must outlive that."""
    with ExitStack() as stack:
        if pyhf.tensorlib.name == "jax":
            import jax

            stack.enter_context(jax.ensure_compile_time_eval())
        yield
