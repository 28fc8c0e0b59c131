"""Read a pyhf model of stock modifiers into cells."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from operator import mul
from typing import Any

import numpy as np
import pyhf

from pyhf_gvm.documents import formulas
from pyhf_gvm.documents.interpolations import (
    chained,
    even_part,
    kind_of,
    log_ratios,
    normsys_factor,
)
from pyhf_gvm.documents.structure import ADDITIVE, Spec, is_formula, samples
from pyhf_gvm.likelihood.cells import ADDED, IN_QUADRATURE, TEMPLATE, Cells, Clipping, Shaping
from pyhf_gvm.likelihood.derived import Derived
from pyhf_gvm.likelihood.interpolation import JUST_ABOVE_ONE, Interpolation
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.terms import Term
from pyhf_gvm.plugin.model import Model, spec_of
from pyhf_gvm.plugin.parameters import default_kinds, first_parameters, samples_in_order


def _interpolation(kinds: dict[str, tuple[str, float]]) -> Interpolation:
    (normsys, width), histosys = kinds["normsys"], kinds["histosys"][0]
    edges = width * (normsys != "exponential"), float(histosys == "polynomial")
    found = Interpolation(*edges, in_exponent=normsys == "log_polynomial")
    if histosys != "code2":
        return found
    # pyhf's code2 jumps at α = ±1, by amounts that depend on its version. So they are measured,
    # on one variation that is purely odd and one that is purely even.
    variations = [[[[-1.0], [0.0], [1.0]], [[1.0], [0.0], [1.0]]]]
    alpha = pyhf.tensorlib.astensor([[-2.0, -4.0, 2.0, 4.0]])
    shifts = pyhf.interpolators.code2(variations, subscribe=False)(alpha)
    near, far = np.asarray(shifts, float).reshape(4, 2).T
    tails = zip((2.0 * near - far).tolist(), ((far - near) / [-2, 2, -2, 2]).tolist(), strict=True)
    return replace(found, shift_edge=JUST_ABOVE_ONE, even_powers=(1, 0, 0), tails=tuple(tails))


def clipping_of(model: pyhf.Model) -> Clipping:
    if isinstance(model, Model):
        least = model.clipping
    else:
        least = model.main_model.clip_sample_data, model.main_model.clip_bin_data
    return Clipping(*(-np.inf if value is None else float(value) for value in least))


def _most_used(spec: Spec, default: str) -> tuple[str, float]:
    """The interpolation of the normsys for the engine's own code."""
    counts = Counter(
        kind_of(modifier, default)
        for _, sample in samples(spec)
        for modifier in sample["modifiers"]
        if modifier["type"] == "normsys" and modifier.get("interpolation") not in ADDITIVE
    )
    return max(counts, key=counts.__getitem__, default=(default, 1.0))


class _Tables:
    """Filled sample by sample. Until the end, derived parameters count down from −1."""

    def __init__(self, model: pyhf.Model) -> None:
        self._has_new_terms = isinstance(model, Model) and model.has_new_terms
        self._defaults = default_kinds(model.config)
        self.kinds = {key: (kind, 1.0) for key, kind in self._defaults.items()}
        if self._has_new_terms:
            self.kinds["normsys"] = _most_used(spec_of(model), self._defaults["normsys"])
        self.nominal: list[float] = []
        self.bins: list[int] = []
        self.owner: list[int] = []
        self.roles: list[int] = []
        self.weights: dict[int, float] = defaultdict(lambda: 1.0)
        self.shifts: list[tuple[Array, Array, Array]] = []
        self.scales: list[tuple[int, int, float, float]] = []
        self.factors: list[tuple[int, int]] = []
        self.per_bin: list[tuple[int, int]] = []
        self.terms: list[Term] = []
        self.bending: dict[str, set[str]] = defaultdict(set)  # by interpolation
        self._known: dict[Any, int] = {}

    def _derived(self, key: Any, term: Term) -> int:
        if key not in self._known:
            self.terms.append(term)
            self._known[key] = -len(self.terms)
        return self._known[key]

    def _kind(self, modifier: Spec) -> tuple[str, float]:
        return kind_of(modifier, self._defaults[modifier["type"]])

    def _add_cells(self, number: int, nominal: list[float], bins: Iterable[int], role: int) -> None:
        self.nominal += nominal
        self.bins += bins
        self.owner += [number] * len(nominal)
        self.roles += [role] * len(nominal)

    def add(self, number: int, sample: Spec, bins: slice, first: list[int]) -> None:
        first_cell = len(self.nominal)
        self._add_cells(number, sample["data"], range(bins.start, bins.stop), TEMPLATE)
        self._add_shifts(first_cell, sample, first)
        self._add_factors(number, first_cell, sample, first)

    def _add_one_bin(self, number: int, first_cell: int, modifier: Spec, index: int) -> None:
        cell = first_cell + modifier["bin"]
        if modifier.get("additive"):
            role = IN_QUADRATURE if modifier["type"] == "staterror" else ADDED
            self._add_cells(number, modifier["data"], [self.bins[cell]], role)
            cell = len(self.nominal) - 1
        elif "unit" in modifier:
            self.weights[cell] /= modifier["unit"]
        self.per_bin.append((cell, index))

    def shaping(self, ordered: list[Spec]) -> Shaping | None:
        roles, keys = np.array(self.roles), {"floor", "morph", "total"}
        if not (roles.any() or self.weights or any(keys & own.keys() for own in ordered)):
            return None

        def by_cell(key: str, default: Any) -> Array:
            stated = np.array([sample.get(key, default) for sample in ordered])[self.owner]
            return np.where(roles == TEMPLATE, stated, default)

        weights = np.ones(len(roles))
        weights[list(self.weights)] = list(self.weights.values())
        is_logarithmic = by_cell("morph", "") == "logarithmic"
        return Shaping(
            by_cell("floor", -np.inf), is_logarithmic, by_cell("total", 0.0), weights, roles
        )

    def _add_shifts(self, first_cell: int, sample: Spec, first: list[int]) -> None:
        """Where they have an effect. An unusual one is linear in α and in its derived even part."""
        nominal = sample["data"]
        acting = [
            (modifier, index)
            for modifier, index in zip(sample["modifiers"], first, strict=True)
            if modifier["type"] == "histosys"
            and not modifier["data"]["hi_data"] == nominal == modifier["data"]["lo_data"]
        ]
        high, low = (
            np.array([own["data"][key] for own, _ in acting], float).reshape(-1, len(nominal))
            for key in ("hi_data", "lo_data")
        )
        up, down = high - nominal, nominal - low
        if sample.get("morph") == "logarithmic":
            up, down = log_ratios(high, np.array(nominal)), -log_ratios(low, np.array(nominal))
        which, bins = where = np.nonzero((up != 0.0) | (down != 0.0))
        parameters = np.array([index for _, index in acting], int)
        parts = 0.5 * np.stack([(up + down)[where], (up - down)[where]])
        for number, (modifier, _) in enumerate(acting):
            if (kind := self._kind(modifier)) != self.kinds["histosys"]:
                name, own = modifier["name"], which == number
                even = self._derived(
                    (kind, name), even_part(kind[0], Term.parameter(name), kind[1])
                )
                as_odd = parts[::-1, own] * [[1.0], [0.0]]
                self.shifts.append((first_cell + bins[own], np.full(own.sum(), even), as_odd))
                parts[1, own] = 0.0
                self.bending[kind[0]].add(name)
        self.shifts.append((first_cell + bins, parameters[which], parts))

    def _unusual_normsys(self, number: int, sample: Spec) -> list[Spec]:
        """Those that the engine's own code cannot take, which become one derived factor."""
        default, usual, others = self._defaults["normsys"], set(), []
        chain, plain = chained(sample, default)
        for modifier in plain:
            if self._kind(modifier) != self.kinds["normsys"] or modifier["name"] in usual:
                others.append(modifier)
            usual.add(modifier["name"])
        if chain or others:
            term = normsys_factor(chain, default, sample.get("normsys_floor"))
            term *= normsys_factor(others, default, None)
            self.factors.append((number, self._derived(number, term)))
        for modifier in chain + others:
            self.bending[self._kind(modifier)[0]].add(modifier["name"])
        return chain + others

    def _add_factors(self, number: int, first_cell: int, sample: Spec, first: list[int]) -> None:
        done = set(map(id, self._unusual_normsys(number, sample) if self._has_new_terms else ()))
        texts = tuple(own["formula"] for own in sample["modifiers"] if is_formula(own))
        if texts:
            product = reduce(mul, map(formulas.parse, texts))
            self.factors.append((number, self._derived(("formulas", texts), product)))
        for modifier, index in zip(sample["modifiers"], first, strict=True):
            kind, data = modifier["type"], modifier["data"]
            if kind == "histosys" or index < 0 or id(modifier) in done:
                continue
            if kind == "normsys":
                self.scales.append((number, index, data["hi"], data["lo"]))
            elif kind in ("normfactor", "lumi"):
                self.factors.append((number, index))
            elif "bin" in modifier:
                self._add_one_bin(number, first_cell, modifier, index)
            else:
                self.per_bin += [(first_cell + i, index + i) for i in range(len(sample["data"]))]


def cells_of(model: pyhf.Model, coupled: Array) -> Cells:
    config, tables = model.config, _Tables(model)
    ordered, slices = samples_in_order(spec_of(model), config), config.channel_slices
    for number, first in enumerate(first_parameters(ordered, config)):
        tables.add(number, ordered[number][1], slices[ordered[number][0]], first)

    start, count = {n: config.par_slice(n).start for n in config.par_order}, len(tables.terms)
    cells, parameters, parts = (
        np.concatenate(field, axis=-1) for field in zip(*tables.shifts, strict=True)
    )
    scale = np.array(tables.scales, float).reshape(-1, 4).T
    factor, gamma = (
        np.array(pairs, int).reshape(-1, 2).T for pairs in (tables.factors, tables.per_bin)
    )
    bins, floors = np.array(tables.bins), np.full(config.nmaindata, -np.inf)
    for channel in spec_of(model)["channels"]:
        floors[slices[channel["name"]]] = channel.get("floor", -np.inf)
    has_kinks = bool(tables.bending.keys() & {"linear", "exponential"})
    return Cells(
        parameter_count=count + config.npars,
        nominal=np.array(tables.nominal, float),
        bin=bins,
        sample=np.array(tables.owner),
        shifts=(cells, count + parameters, parts),
        scales=(scale[0].astype(int), count + scale[1].astype(int), scale[2], scale[3]),
        factors=(factor[0], count + factor[1]),
        per_bin=(gamma[0], count + gamma[1]),
        labels=tuple(f"{sample['name']} in {channel}" for channel, sample in ordered),
        coupled=count + coupled,
        absent=len(config.samples) - np.bincount(bins[np.equal(tables.roles, TEMPLATE)]),
        interpolation=replace(_interpolation(tables.kinds), others_have_kinks=has_kinks),
        clipping=clipping_of(model),
        shaping=tables.shaping([sample for _, sample in ordered]),
        bin_floors=floors if np.isfinite(floors).any() else None,
        derived=Derived.of(tables.terms[::-1], start),
        bending=tuple(count + start[name] for own in tables.bending.values() for name in own),
    )
