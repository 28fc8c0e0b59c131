"""Bounds that nobody chose: pyhf's defaults, and those of Combine that a card does not state.

They are lifted, so that none cuts a fit, an interval or a significance short. A lower bound at zero
stays, as it says that a yield cannot be negative. The test of a hypothesis keeps the ranges of the
constrained parameters, as published results do (``Problem.within_default_bounds``).
"""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np
import pyhf

from pyhf_gvm.documents.structure import INTERPOLATED, STOCK
from pyhf_gvm.fitting.problem import DefaultBounds
from pyhf_gvm.likelihood import gvm
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.plugin.engine import engine_of
from pyhf_gvm.plugin.model import spec_of, table_of

_OF_A_FACTOR = 10.0  # pyhf's upper bound
_CHOSEN, _OF_COMBINE, _PULL, _FACTOR = range(4)

Lifted = tuple[Array, DefaultBounds]
# The last answer for each model. On a small one, it would be a twentieth of the time of a CLs.
_KNOWN: WeakKeyDictionary[pyhf.Model, tuple[tuple[bytes, bool], Lifted]] = WeakKeyDictionary()


def _origins(model: pyhf.Model) -> Array:
    """Of each parameter's bounds, by the specification. A user's own modifier chooses its own."""
    config, settings = table_of(model), spec_of(model).get("parameters", [])
    found = {name: _PULL for name, kind in config.modifiers if kind in INTERPOLATED}
    found |= {name: _CHOSEN for name, kind in config.modifiers if kind not in STOCK}
    for own in settings:
        if own.get("soft_bounds") or "bounds" in own:
            found[own["name"]] = _OF_COMBINE if own.get("soft_bounds") else _CHOSEN
    sizes = [own["slice"].stop - own["slice"].start for own in config.par_map.values()]
    return np.repeat([found.get(name, _FACTOR) for name in config.par_map], sizes)


def _has_its_own_constraint(model: pyhf.Model) -> Array:
    """With a range of 4σ, such a parameter is a datacard's ``param``."""
    names = [own["name"] for own in spec_of(model).get("parameters", []) if "constraint" in own]
    return np.isin(engine_of(model).names, names)


def _lifted(model: pyhf.Model, bounds: Array, all_kinds: bool) -> Lifted:
    (lower, upper), origin, engine = bounds, _origins(model), engine_of(model)
    is_gaussian, centre, width = (
        np.zeros(len(lower), bool),
        np.zeros_like(lower),
        np.ones_like(lower),
    )
    for index in np.flatnonzero(origin == _OF_COMBINE).tolist():
        own = table_of(model).par_map.get(engine.names[index], {}).get("paramset")
        if getattr(own, "pdf_type", None) == "normal":
            is_gaussian[index], centre[index], width[index] = True, own.auxdata[0], own.width()[0]
    if not all_kinds:
        is_gaussian &= ~(_has_its_own_constraint(model) & np.isclose(upper, centre + 4.0 * width))
    constraints, epsilon = engine.sources.constraints, np.zeros_like(lower)
    epsilon[constraints.index] = engine.sources.epsilon[constraints.source]

    # Bounds that were changed on the model after it was built are chosen ones.
    is_default = (upper == gvm.GAUSSIAN_BOUND) | np.isclose(upper, gvm.widened_bound(epsilon))
    is_a_pull = all_kinds & (origin == _PULL) & is_default & (lower == -upper)
    is_a_factor = (origin == _FACTOR) & (upper == _OF_A_FACTOR) & (np.abs(lower) < 1e-9)
    both_sides = is_a_pull | is_gaussian
    above = all_kinds & (is_a_factor | ((origin == _OF_COMBINE) & ~is_gaussian))

    ends = np.where(both_sides | above, bounds, np.nan)
    ends[:, is_a_pull] = [[-gvm.GAUSSIAN_BOUND], [gvm.GAUSSIAN_BOUND]]
    wide = centre + gvm.WIDEST_BOUND * np.array([-width, width])
    found = np.where(both_sides, wide, [lower, np.where(above, np.inf, upper)])
    return found, DefaultBounds(ends, origin == _OF_COMBINE)


def lifted(model: pyhf.Model, bounds: Array, all_kinds: bool) -> Lifted:
    """The model's (2, parameters) ``bounds`` without those that nobody chose; and those.

    Without ``all_kinds``, only Combine's ranges of pulls are lifted, as in older checkpoints.
    """
    key = bounds.tobytes(), all_kinds
    if model not in _KNOWN or _KNOWN[model][0] != key:
        _KNOWN[model] = key, _lifted(model, bounds, all_kinds)
    found, defaults = _KNOWN[model][1]
    return found.copy(), defaults
