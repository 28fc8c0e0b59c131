"""pyhf's configuration and constraints, built from our table when a program asks for them.

pyhf would build a dense table of every modifier on every sample in every bin with them. So it is
given the model without modifiers, and one stand-in that asks for all their parameters.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import pyhf

from pyhf_gvm.documents.structure import Spec
from pyhf_gvm.plugin.parameter_table import ParameterSet, ParameterTable

_CLASSES = {"normal": "constrained_by_normal", "poisson": "constrained_by_poisson"}


class Copied(dict[str, Any]):
    """A specification that is ours already, which spares pyhf's slow deep copy of it."""

    def __deepcopy__(self, memo: Any) -> Spec:
        return dict(self)


def _setting(own: ParameterSet) -> Spec:
    found: Spec = {"inits": own.suggested_init, "bounds": own.suggested_bounds, "fixed": own.fixed}
    found |= {"auxdata": own.auxdata, "sigmas": own.sigmas, "factors": own.factors}
    return {key: value for key, value in found.items() if value is not None}


class _AllParameters:
    """A pyhf builder that asks for each parameter, and leaves all its values to the settings."""

    is_shared = True

    def __init__(self, table: ParameterTable, config: Any) -> None:
        self.required_parsets = {}
        for name in table.par_order:
            own = table.param_set(name)
            kind = {"paramset_type": _CLASSES.get(own.pdf_type or "", "unconstrained")}
            shape = {"n_parameters": own.n_parameters, "is_scalar": own.is_scalar}
            self.required_parsets[name] = [dict.fromkeys(_setting(own)) | kind | shape]

    def finalize(self) -> None:
        return None


class _NoEffect:
    name, op_code = "parameters", None

    def __init__(self, **_: Any) -> None:
        pass


@contextmanager
def outside_any_trace() -> Iterator[None]:
    """Tables that are first needed while jax compiles a function must outlive that."""
    with ExitStack() as stack:
        if pyhf.tensorlib.name == "jax":
            import jax

            stack.enter_context(jax.ensure_compile_time_eval())
        yield


def without_modifiers(spec: Spec, table: ParameterTable, options: Spec) -> pyhf.Model:
    """Everything of pyhf's model but its main part."""
    channels = [
        {**channel, "samples": [{**sample, "modifiers": []} for sample in channel["samples"]]}
        for channel in spec["channels"]
    ]
    settings = [{"name": name, **_setting(table.param_set(name))} for name in table.par_order]
    stand_in = {"parameters": (partial(_AllParameters, table), _NoEffect)}
    options = options | {"clip_sample_data": None, "clip_bin_data": None}
    with outside_any_trace():
        found = pyhf.Model(Copied(channels=channels, parameters=settings), stand_in, **options)
    found.config.modifiers[:] = table.modifiers
    return found
