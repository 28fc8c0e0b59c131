"""From a pyhf model to a likelihood on arrays.

The sparse engine covers the seven stock modifiers with all interpolations and clipping. Any other
model is evaluated by pyhf itself. Order, bounds and widths always come from ``table_of(model)``.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pyhf

from pyhf_gvm.documents.aliases import aliases_in, full_name
from pyhf_gvm.documents.epsilon import Assignment, Ledger
from pyhf_gvm.documents.extensions import new_terms
from pyhf_gvm.documents.model_checks import check_model
from pyhf_gvm.documents.structure import BIN_CONSTRAINED, STOCK, Parameter, parameters_of
from pyhf_gvm.errors import InputError
from pyhf_gvm.likelihood.binned import BinnedYields
from pyhf_gvm.likelihood.core import Likelihood
from pyhf_gvm.likelihood.finite_differences import NumericResponse
from pyhf_gvm.likelihood.noise import PoissonNoise
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.plugin.model import Model, spec_of, table_of
from pyhf_gvm.plugin.model_cells import cells_of
from pyhf_gvm.plugin.positions import samples_in_order
from pyhf_gvm.plugin.sources import Sources


@dataclass(frozen=True)
class Engine:
    likelihood: Likelihood
    sources: Sources
    names: tuple[str, ...]
    sparse: bool
    aliases: dict[str, str]
    competing: tuple[int, ...]


_ENGINES: WeakKeyDictionary[Any, Engine] = WeakKeyDictionary()


def is_readable(model: Any) -> bool:
    """Whether its likelihood is what its modifiers and constraints say."""
    return isinstance(model, pyhf.Model) and all(
        getattr(type(model), name) is getattr(pyhf.Model, name) and name not in vars(model)
        for name in ("logpdf", "make_pdf")
    )


def engine_of(model: pyhf.Model) -> Engine:
    """Built on first use. Models are immutable, apart from settings that are read at each call."""
    if not is_readable(model):
        raise InputError(
            "This model overrides logpdf or make_pdf, and the fit cannot follow that. "
            "Express the change as a modifier, through modifier_set."
        )
    if model in _ENGINES:
        return _ENGINES[model]
    table = table_of(model)
    sources = model.sources if isinstance(model, Model) else _plain_sources(model)
    constraints, names = sources.constraints, tuple(table.par_names)
    parameters = model.named if isinstance(model, Model) else parameters_of(model.spec)
    aliases = {alias: full_name(*own) for alias, own in aliases_in(parameters).items()}
    competing = _competing_normalisations(parameters, table)
    response = _binned_response(model, constraints.index[constraints.singles :])
    if response is not None:
        likelihood = Likelihood(response, PoissonNoise(), constraints)
        _ENGINES[model] = Engine(likelihood, sources, names, True, aliases, competing)
        return _ENGINES[model]
    if pyhf.tensorlib.precision != "64b":
        raise InputError("This model is evaluated by pyhf, whose backend must then be 64-bit.")
    scale = np.ones(table.npars)
    scale[constraints.index] = np.minimum(constraints.width, 1.0)
    interpolated = np.ones(table.npars, bool)
    for name, kind in table.modifiers:
        if kind in BIN_CONSTRAINED and name in table.par_map:
            interpolated[table.par_slice(name)] = False
    # Not cached: it refers to the model, which could then never be freed.
    numeric = NumericResponse(partial(_yields, model), scale, interpolated)
    likelihood = Likelihood(numeric, PoissonNoise(), constraints)
    return Engine(likelihood, sources, names, False, aliases, competing)


def _competing_normalisations(parameters: dict[str, Parameter], config: Any) -> tuple[int, ...]:
    """The free normalisations, if MC errors are added that grow with them."""
    if not any(own.in_one_bin for own in parameters.values()):
        return ()
    free = [name for name, own in parameters.items() if not (own.constrained or own.bins)]
    return tuple(config.par_slice(n).start for n in free if "normfactor" in parameters[n].types)


def _binned_response(model: pyhf.Model, coupled: Array) -> BinnedYields | None:
    """None unless the model is what its specification says with pyhf's own modifiers."""
    if (
        isinstance(model, Model)
        and model.is_stock
        and (model.has_new_terms or "main_model" not in vars(model))
    ):
        return BinnedYields(cells_of(model, coupled))
    if not _has_stock_appliers(model):
        return None
    try:
        response = BinnedYields(cells_of(model, coupled))
        return response if _has_the_same_tables(model, response) else None
    except (LookupError, TypeError, ValueError):  # a builder with other data, or other parameters
        return None


def _plain_sources(model: pyhf.Model) -> Sources:
    settings = model.spec.get("parameters", [])
    overridden = any("epsilon" in entry for entry in settings) or "epsilon_groups" in model.spec
    if overridden or Ledger.of_modifiers(model.spec):
        raise InputError("pyhf.Model ignores epsilon. Build this model with pyhf_gvm.Model.")
    if model.main_model.modifiers_appliers.keys() <= STOCK:
        for term, place in new_terms(model.spec):
            raise InputError(f"pyhf.Model ignores {term} of '{place}'. Use pyhf_gvm.Model.")
    check_model(model.spec, None)
    return Sources.of(table_of(model), Assignment({}, {}, ()))


def _has_stock_appliers(model: pyhf.Model) -> bool:
    """pyhf's own classes, and no subclass: an applier can do anything, anywhere."""
    main, stock = model.main_model, pyhf.modifiers.histfactory_set
    if type(main).__module__ != "pyhf.pdf" or "expected_data" in vars(main):
        return False
    used = {kind for _, kind in table_of(model).modifiers}
    return used <= stock.keys() and all(
        kind in stock and type(applier) is stock[kind][1] and "apply" not in vars(applier)
        for kind, applier in main.modifiers_appliers.items()
    )


def _yields(model: pyhf.Model, x: Array) -> Array:
    pars = np.tile(x, (model.batch_size, 1)) if model.batch_size else x
    return np.atleast_2d(np.asarray(model.main_model.expected_data(pars), float))[0]


def yields_by_sample(main_model: Any, x: Array) -> Array:
    """(samples, bins) at one point, by pyhf."""
    batch = main_model.batch_size
    found = main_model.expected_data(np.tile(x, (batch, 1)) if batch else x, return_by_sample=True)
    return np.asarray(found[0] if batch else found, float)


def _has_the_same_tables(model: pyhf.Model, response: BinnedYields) -> bool:
    """Whether the builders gave the stock appliers the numbers of the specification.

    Those appliers have nothing but a mask and two variations for each modifier in each cell. So
    the tables are read back cell by cell, unclipped, with every parameter once on either side.
    """
    main, cells, config = copy(model.main_model), response.cells, table_of(model)
    main.clip_sample_data = main.clip_bin_data = None
    ordered = samples_in_order(spec_of(model), config)
    row = np.array([config.samples.index(sample["name"]) for _, sample in ordered])[cells.sample]
    tolerance = 1e-11 if pyhf.tensorlib.precision == "64b" else 1e-4
    for side, scatter in zip(
        (1.0, -1.0), np.random.default_rng(0).random((2, config.npars)), strict=True
    ):
        x = np.where(response.interpolated, side * (0.3 + 0.6 * scatter), 0.7 + 0.6 * scatter)
        theirs = yields_by_sample(main, x)
        ours = np.zeros_like(theirs)
        ours[row, cells.bin] = response.cell_yields(x[None])[0]
        if not (np.abs(ours - theirs) <= tolerance * np.abs(theirs).max(axis=0)).all():
            return False
    return True
