"""From a pyhf model to a likelihood on arrays.

The sparse engine covers the seven stock modifiers with pyhf's default interpolations. Any other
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
from pyhf_gvm.likelihood.cells import Cells
from pyhf_gvm.likelihood.core import Likelihood, Response
from pyhf_gvm.likelihood.finite_differences import NumericResponse
from pyhf_gvm.likelihood.noise import PoissonNoise
from pyhf_gvm.likelihood.yields import SparseYields
from pyhf_gvm.numerics.arrays import Array, ranges
from pyhf_gvm.plugin.model import Model
from pyhf_gvm.plugin.sources import Sources
from pyhf_gvm.spec.epsilon import Assignment, Ledger
from pyhf_gvm.spec.structure import BIN_CONSTRAINED, check_model, samples

_DEFAULT_CODES = {"normsys": "code4", "histosys": "code4p"}


@dataclass(frozen=True)
class Engine:
    likelihood: Likelihood
    sources: Sources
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
    response: Response | None = None
    if _is_stock(model):
        response = SparseYields(_cells(model, constraints.index[constraints.singles :]))
    if response is not None and _agrees(response, model):
        _ENGINES[model] = Engine(Likelihood(response, PoissonNoise(), constraints), sources, True)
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
    return Engine(Likelihood(response, PoissonNoise(), constraints), sources, False)


def _plain_sources(model: pyhf.Model) -> Sources:
    settings = model.spec.get("parameters", [])
    overridden = any("epsilon" in entry for entry in settings) or "epsilon_groups" in model.spec
    if overridden or Ledger.of_modifiers(model.spec):
        raise InputError("pyhf.Model ignores epsilon. Build this model with pyhf_gvm.Model.")
    check_model(model.spec, None)
    return Sources.of(model.config, Assignment({}, {}, ()))


def _is_stock(model: pyhf.Model) -> bool:
    main = model.main_model
    for kind in {kind for _, kind in model.config.modifiers}:
        applier, stock = main.modifiers_appliers[kind], pyhf.modifiers.histfactory_set.get(kind)
        if stock is None or not isinstance(applier, stock[1]):
            return False
        if getattr(applier, "interpcode", None) != _DEFAULT_CODES.get(kind):
            return False
    return main.clip_sample_data is None and main.clip_bin_data is None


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


def _cells(model: pyhf.Model, coupled: Array) -> Cells:
    config = model.config
    start = {name: config.par_slice(name).start for name in config.par_order}
    nominal: list[float] = []
    bins: list[int] = []
    owner: list[int] = []
    shifts: list[tuple[int, int, int]] = []
    high: list[float] = []
    low: list[float] = []
    scales, factors, per_bin = [], [], []
    # A staterror on several channels has their bins one after another, in pyhf's order.
    offsets: dict[str, dict[str, int]] = {}
    ordered = sorted(samples(model.spec), key=lambda entry: config.channel_slices[entry[0]].start)
    for number, (channel, sample) in enumerate(ordered):
        first, size, where = len(nominal), len(sample["data"]), config.channel_slices[channel]
        nominal.extend(sample["data"])
        bins += range(where.start, where.stop)
        owner += [number] * size
        for modifier in sample["modifiers"]:
            kind, data, parameter = modifier["type"], modifier["data"], start[modifier["name"]]
            if kind == "histosys":
                shifts.append((first, size, parameter))
                high.extend(data["hi_data"])
                low.extend(data["lo_data"])
            elif kind == "normsys":
                scales.append((number, parameter, data["hi"], data["lo"]))
            elif kind in ("normfactor", "lumi"):
                factors.append((number, parameter))
            else:
                if kind == "staterror":
                    seen = offsets.setdefault(modifier["name"], {})
                    used = sum(config.channel_nbins[name] for name in seen)
                    parameter += seen.setdefault(channel, used)
                per_bin += [(first + offset, parameter + offset) for offset in range(size)]

    values = np.array(nominal, float)
    firsts, sizes, parameters = np.array(shifts, int).reshape(-1, 3).T
    cell = ranges(firsts, sizes)
    scale = np.array(scales, float).reshape(-1, 4).T
    factor, gamma = (np.array(pairs, int).reshape(-1, 2).T for pairs in (factors, per_bin))
    up, down = np.array(high, float) - values[cell], values[cell] - np.array(low, float)
    return Cells(
        parameter_count=config.npars,
        nominal=values,
        bin=np.array(bins),
        sample=np.array(owner),
        shifts=(cell, np.repeat(parameters, sizes), up, down),
        scales=(scale[0].astype(int), scale[1].astype(int), scale[2], scale[3]),
        factors=(factor[0], factor[1]),
        per_bin=(gamma[0], gamma[1]),
        labels=tuple(f"{sample['name']} in {channel}" for channel, sample in ordered),
        coupled=coupled,
    )
