"""From a pyhf model to a likelihood on arrays.

The sparse engine covers the seven stock modifiers with all interpolations and clipping. Any other
model is evaluated by pyhf itself. Order, bounds and widths always come from ``model.config``.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pyhf

from pyhf_gvm.errors import InputError
from pyhf_gvm.likelihood.binned import BinnedYields
from pyhf_gvm.likelihood.core import Likelihood, Response
from pyhf_gvm.likelihood.finite_differences import NumericResponse
from pyhf_gvm.likelihood.noise import PoissonNoise
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.plugin.model import Model
from pyhf_gvm.plugin.model_cells import cells_of
from pyhf_gvm.plugin.sources import Sources
from pyhf_gvm.spec.epsilon import Assignment, Ledger
from pyhf_gvm.spec.structure import BIN_CONSTRAINED, check_model


@dataclass(frozen=True)
class Engine:
    likelihood: Likelihood
    sources: Sources
    names: tuple[str, ...]
    sparse: bool


_ENGINES: WeakKeyDictionary[Any, Engine] = WeakKeyDictionary()


def engine_of(model: pyhf.Model) -> Engine:
    """Built on first use. Models are immutable, apart from settings that are read at each call."""
    if model in _ENGINES:
        return _ENGINES[model]
    if any(getattr(type(model), m) is not getattr(pyhf.Model, m) for m in ("logpdf", "make_pdf")):
        raise InputError(
            "This model overrides logpdf or make_pdf, and the fit cannot follow that. "
            "Express the change as a modifier, through modifier_set."
        )
    sources = model.sources if isinstance(model, Model) else _plain_sources(model)
    constraints = sources.constraints
    names, known = tuple(model.config.par_names), isinstance(model, Model) and model.is_stock
    response: Response
    if known or _has_stock_appliers(model):
        response = BinnedYields(cells_of(model, constraints.index[constraints.singles :]))
        if known or _agrees(response, model):
            likelihood = Likelihood(response, PoissonNoise(), constraints)
            _ENGINES[model] = Engine(likelihood, sources, names, True)
            return _ENGINES[model]
    if pyhf.tensorlib.precision != "64b":
        raise InputError("This model is evaluated by pyhf, whose backend must then be 64-bit.")
    scale = np.ones(model.config.npars)
    scale[constraints.index] = np.minimum(constraints.width, 1.0)
    interpolated = np.zeros(model.config.npars, bool)
    for name, kind in model.config.modifiers:
        interpolated[model.config.par_slice(name)] = kind not in BIN_CONSTRAINED
    # Not cached: it refers to the model, which could then never be freed.
    response = NumericResponse(partial(_yields, model), scale, interpolated)
    return Engine(Likelihood(response, PoissonNoise(), constraints), sources, names, False)


def _plain_sources(model: pyhf.Model) -> Sources:
    settings = model.spec.get("parameters", [])
    overridden = any("epsilon" in entry for entry in settings) or "epsilon_groups" in model.spec
    if overridden or Ledger.of_modifiers(model.spec):
        raise InputError("pyhf.Model ignores epsilon. Build this model with pyhf_gvm.Model.")
    check_model(model.spec, None)
    return Sources.of(model.config, Assignment({}, {}, ()))


def _has_stock_appliers(model: pyhf.Model) -> bool:
    main = model.main_model
    for kind in {kind for _, kind in model.config.modifiers}:
        applier, stock = main.modifiers_appliers[kind], pyhf.modifiers.histfactory_set.get(kind)
        if stock is None or not isinstance(applier, stock[1]):
            return False
    return True


def _yields(model: pyhf.Model, x: Array) -> Array:
    pars = np.tile(x, (model.batch_size, 1)) if model.batch_size else x
    return np.atleast_2d(np.asarray(model.main_model.expected_data(pars), float))[0]


def _agrees(response: Response, model: pyhf.Model) -> bool:
    """A guard against builders of the user's own, or a specification edited after the build."""
    x = 1.0 + 0.3 * np.cos(np.arange(model.config.npars))
    with np.errstate(all="ignore"):
        ours, theirs = response.expected(x[None])[0], _yields(model, x)
    tolerance = 1e-8 if pyhf.tensorlib.precision == "64b" else 1e-3
    return bool(np.allclose(ours, theirs, rtol=tolerance, atol=0.0, equal_nan=True))
