"""The channels and the parameters of a model of stock modifiers, read from its specification.

Our fits need nothing else of pyhf's configuration. So this table has its order, its defaults and
the names of its attributes, and ``pyhf_classes`` builds the real one from it if that is asked for.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from pyhf_gvm.documents.structure import Parameter, Spec, is_formula, samples
from pyhf_gvm.errors import InputError

# In the order in which pyhf numbers their parameters.
TYPES = ("histosys", "lumi", "normfactor", "normsys", "shapefactor", "shapesys", "staterror")
_FACTOR_BOUNDS, _PULL_BOUNDS, _GAMMA_BOUNDS = (0, 10), (-5.0, 5.0), (1e-10, 10.0)
_USUAL_SETTINGS = {"normsys": {"interpcode": "code4"}, "histosys": {"interpcode": "code4p"}}

Use = tuple[Spec, Spec]  # a modifier and its sample


@dataclass
class ParameterSet:
    """All parameters of one name. ``pdf_type`` is "normal", "poisson" or None."""

    suggested_init: list[float]
    suggested_bounds: list[Any]
    fixed: bool | list[bool] = False
    is_scalar: bool = True
    pdf_type: str | None = None
    auxdata: list[float] | None = None
    sigmas: list[float] | None = None
    factors: list[float] | None = None

    @property
    def n_parameters(self) -> int:
        return len(self.suggested_init)

    @property
    def constrained(self) -> bool:
        return self.pdf_type is not None

    @property
    def suggested_fixed(self) -> list[bool]:
        return [self.fixed] * self.n_parameters if isinstance(self.fixed, bool) else self.fixed

    def width(self) -> list[float]:
        if self.factors:
            return list(np.sqrt(1.0 / np.array(self.factors, float)).tolist())
        return self.sigmas or [1.0] * self.n_parameters


def _per_bin(is_usable: list[bool], **constraint: Any) -> ParameterSet:
    """A bin without an error keeps a parameter, which is fixed."""
    count, fixed = len(is_usable), [not own for own in is_usable]
    return ParameterSet([1.0] * count, [_GAMMA_BOUNDS] * count, fixed, False, **constraint)


def _of_a_shapesys(modifier: Spec, sample: Spec) -> ParameterSet:
    pairs = list(zip(sample["data"], modifier["data"], strict=True))
    is_usable = [min(pair) > 0 for pair in pairs]
    counts = [y**2 / error**2 if min(y, error) > 0 else 1.0 for y, error in pairs]
    return _per_bin(is_usable, pdf_type="poisson", auxdata=counts, factors=list(counts))


def _of_a_staterror(uses: list[Use]) -> ParameterSet:
    """Its width is the error of the sum of its samples. Its channels follow one another."""
    by_sample: dict[str, tuple[list[float], list[float]]] = {}
    for modifier, sample in uses:
        yields, errors = by_sample.setdefault(sample["name"], ([], []))
        yields += sample["data"]
        errors += modifier["data"]
    total = np.sum([np.array(yields, float) for yields, _ in by_sample.values()], axis=0)
    # Squared one by one, which rounds as in pyhf: a checkpoint knows its model by every digit.
    squares = [
        [(error / y) ** 2 if y > 0.0 else 0.0 for error, y in zip(errors, total, strict=True)]
        for _, errors in by_sample.values()
    ]
    sigmas = np.sqrt(np.sum(squares, axis=0))
    widths = np.where(sigmas == 0.0, 1.0, sigmas).tolist()
    ones = [1.0] * len(widths)
    return _per_bin((sigmas != 0.0).tolist(), pdf_type="normal", auxdata=ones, sigmas=widths)


def _default(kind: str, uses: list[Use]) -> ParameterSet:
    if kind in ("histosys", "normsys"):
        return ParameterSet([0.0], [_PULL_BOUNDS], pdf_type="normal", auxdata=[0.0])
    if kind == "lumi":  # the measurement must state all of these
        return ParameterSet([1.0], [_FACTOR_BOUNDS], pdf_type="normal", auxdata=[1.0], sigmas=[1.0])
    if kind == "shapefactor":
        bins = len(uses[0][1]["data"])
        return ParameterSet([1.0] * bins, [(0.0, 10.0)] * bins, is_scalar=False)
    if kind == "shapesys":
        return _of_a_shapesys(*uses[0])
    return _of_a_staterror(uses) if kind == "staterror" else ParameterSet([1.0], [_FACTOR_BOUNDS])


def _defaults(spec: Spec, named: Mapping[str, Parameter]) -> Iterator[tuple[str, ParameterSet]]:
    """pyhf orders those of one type as it meets them: by channel, by sample, and then by name."""
    uses: dict[str, dict[str, list[Use]]] = {kind: {} for kind in TYPES}
    for _, sample in sorted(samples(spec), key=lambda pair: (pair[0], pair[1]["name"])):
        modifiers = [
            own
            for own in sample["modifiers"]
            if own["type"] == "staterror" or own["name"] not in uses[own["type"]]
        ]
        for own in sorted(modifiers, key=lambda modifier: modifier["name"]):
            if not (is_formula(own) or "bin" in own):
                uses[own["type"]].setdefault(own["name"], []).append((own, sample))
    uses["staterror"] = dict(sorted(uses["staterror"].items()))
    yield from ((n, _default("normfactor", [])) for n, own in named.items() if not own.modifiers)
    yield from ((n, _default(kind, own)) for kind in TYPES for n, own in uses[kind].items())
    # The kernel wants the parameters of single bins last.
    yield from ((n, _default("normfactor", [])) for n, own in named.items() if own.in_one_bin)


def _constrained(usual: ParameterSet, kind: str) -> ParameterSet:
    """With another constraint of the same relative width."""
    count, bare = usual.n_parameters, replace(usual, auxdata=None, sigmas=None, factors=None)
    widths = np.array(usual.sigmas or np.array(usual.factors or [1.0] * count) ** -0.5)
    if kind == "gaussian":
        return replace(bare, pdf_type="normal", auxdata=[1.0] * count, sigmas=widths.tolist())
    if kind == "poisson":
        counts = usual.factors or (widths**-2.0).tolist()
        return replace(bare, pdf_type="poisson", auxdata=list(counts), factors=counts)
    return replace(bare, pdf_type=None)


def _as_set(usual: ParameterSet, setting: Spec) -> ParameterSet:
    found = _constrained(usual, setting["constraint"]) if "constraint" in setting else usual
    for key in setting.keys() & {"auxdata", "sigmas", "factors"}:
        if getattr(found, key) is None:
            raise InputError(
                f"parameter '{setting['name']}' of the measurement: it does not use '{key}'. "
                "Remove that."
            )
        setattr(found, key, setting[key])
    found.suggested_init = setting.get("inits", found.suggested_init)
    found.suggested_bounds = setting.get("bounds", found.suggested_bounds)
    found.fixed = setting.get("fixed", found.fixed)
    return found


def _slices(sizes: Mapping[str, int]) -> dict[str, slice]:
    ends = pairwise(accumulate(sizes.values(), initial=0))
    return {name: slice(*own) for name, own in zip(sizes, ends, strict=True)}


class ParameterTable:
    """``named`` are the parameters that the modifiers name; ``options`` are those of the model."""

    def __init__(self, spec: Spec, named: Mapping[str, Parameter], options: Spec) -> None:
        bins = {own["name"]: len(own["samples"][0]["data"]) for own in spec["channels"]}
        self.channels, self.channel_nbins = sorted(bins), dict(sorted(bins.items()))
        self.channel_slices, self.nmaindata = _slices(self.channel_nbins), sum(bins.values())
        self.samples = sorted({sample["name"] for _, sample in samples(spec)})
        self.modifiers = sorted((name, kind) for name, own in named.items() for kind in own.types)
        self.modifier_settings = options.get("modifier_settings", _USUAL_SETTINGS)

        sets: dict[str, ParameterSet] = {}
        for name, usual in _defaults(spec, named):
            sets.setdefault(name, usual)
        if not sets:
            raise InputError("the model has no parameter. Give a sample a modifier.")
        for setting in (own for own in spec.get("parameters", []) if own["name"] in sets):
            sets[setting["name"]] = _as_set(sets[setting["name"]], setting)
        slices = _slices({name: own.n_parameters for name, own in sets.items()})
        self.par_map: dict[str, dict[str, Any]] = {
            name: {"slice": slices[name], "paramset": own} for name, own in sets.items()
        }
        self.par_order, self.npars = list(sets), sum(own.n_parameters for own in sets.values())
        self.auxdata_order = [name for name, own in sets.items() if own.constrained]
        self.auxdata = [value for own in sets.values() for value in own.auxdata or ()]
        self.nauxdata = len(self.auxdata)

        self.poi_name = options.get("poi_name", "mu") or None
        if self.poi_name and (self.poi_name not in sets or sets[self.poi_name].n_parameters > 1):
            raise InputError(
                f"the parameter of interest '{self.poi_name}' must be a single parameter of the "
                "model. Choose another with --poi."
            )
        self.poi_index = slices[self.poi_name].start if self.poi_name else None

    def param_set(self, name: str) -> ParameterSet:
        return self.par_map[name]["paramset"]

    def par_slice(self, name: str) -> slice:
        return self.par_map[name]["slice"]

    @property
    def par_names(self) -> list[str]:
        return [
            name if own.is_scalar else f"{name}[{index}]"
            for name in self.par_order
            for own in [self.param_set(name)]
            for index in range(own.n_parameters)
        ]
