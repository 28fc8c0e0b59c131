"""Read a pyhf model of stock modifiers into cells."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import replace
from functools import reduce
from operator import mul
from typing import Any

import numpy as np
import pyhf

from pyhf_gvm.documents import formulas
from pyhf_gvm.documents.interpolations import chained, even_part, normsys_factor
from pyhf_gvm.documents.structure import Spec, is_formula, samples
from pyhf_gvm.likelihood.cells import Cells, Clipping
from pyhf_gvm.likelihood.derived import Derived
from pyhf_gvm.likelihood.interpolation import JUST_ABOVE_ONE, Interpolation
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.terms import Term
from pyhf_gvm.plugin.model import Model, spec_of
from pyhf_gvm.plugin.parameters import default_kinds, first_parameters, samples_in_order


def _interpolation(kinds: dict[str, str]) -> Interpolation:
    edges = [float(kinds[key] == "polynomial") for key in ("normsys", "histosys")]
    found = Interpolation(edges[0], edges[1])
    if kinds["histosys"] != "code2":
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


def _most_used(spec: Spec, defaults: dict[str, str]) -> dict[str, str]:
    """The interpolations for the engine's own code."""
    counts = Counter(
        modifier.get("interpolation", defaults["normsys"])
        for _, sample in samples(spec)
        for modifier in sample["modifiers"]
        if modifier["type"] == "normsys"
    )
    return defaults | {"normsys": max(("polynomial", "exponential"), key=counts.__getitem__)}


class _Tables:
    """Filled sample by sample. Until the end, derived parameters count down from −1."""

    def __init__(self, model: pyhf.Model) -> None:
        self._has_new_terms = isinstance(model, Model) and model.has_new_terms
        self._defaults = self.kinds = default_kinds(model.config)
        if self._has_new_terms:
            self.kinds = _most_used(spec_of(model), self._defaults)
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

    def _kind(self, modifier: Spec) -> str:
        return modifier.get("interpolation", self._defaults[modifier["type"]])

    def add_shifts(self, first_cell: int, sample: Spec, first: list[int]) -> None:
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
        which, bins = where = np.nonzero((up != 0.0) | (down != 0.0))
        parameters = np.array([index for _, index in acting], int)
        parts = 0.5 * np.stack([(up + down)[where], (up - down)[where]])
        for number, (modifier, _) in enumerate(acting):
            if (kind := self._kind(modifier)) != self.kinds["histosys"]:
                name, own = modifier["name"], which == number
                even = self._derived((kind, name), even_part(kind, Term.parameter(name)))
                as_odd = parts[::-1, own] * [[1.0], [0.0]]
                self.shifts.append((first_cell + bins[own], np.full(own.sum(), even), as_odd))
                parts[1, own] = 0.0
                self.bending[kind].add(name)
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
            self.bending[self._kind(modifier)].add(modifier["name"])
        return chain + others

    def add_factors(self, number: int, first_cell: int, sample: Spec, first: list[int]) -> None:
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
            else:
                self.per_bin += [(first_cell + i, index + i) for i in range(len(sample["data"]))]


def cells_of(model: pyhf.Model, coupled: Array) -> Cells:
    config, tables = model.config, _Tables(model)
    nominal: list[float] = []
    bins: list[int] = []
    owner: list[int] = []
    ordered, slices = samples_in_order(spec_of(model), config), config.channel_slices
    for number, first in enumerate(first_parameters(ordered, config)):
        channel, sample = ordered[number]
        tables.add_shifts(len(nominal), sample, first)
        tables.add_factors(number, len(nominal), sample, first)
        nominal.extend(sample["data"])
        bins += range(slices[channel].start, slices[channel].stop)
        owner += [number] * len(sample["data"])

    start, count = {n: config.par_slice(n).start for n in config.par_order}, len(tables.terms)
    cells, parameters, parts = (
        np.concatenate(field, axis=-1) for field in zip(*tables.shifts, strict=True)
    )
    scale = np.array(tables.scales, float).reshape(-1, 4).T
    factor, gamma = (
        np.array(pairs, int).reshape(-1, 2).T for pairs in (tables.factors, tables.per_bin)
    )
    floors = np.array([sample.get("floor", -np.inf) for _, sample in ordered], float)
    has_kinks = bool(tables.bending.keys() & {"linear", "exponential"})
    return Cells(
        parameter_count=count + config.npars,
        nominal=np.array(nominal, float),
        bin=np.array(bins),
        sample=np.array(owner),
        shifts=(cells, count + parameters, parts),
        scales=(scale[0].astype(int), count + scale[1].astype(int), scale[2], scale[3]),
        factors=(factor[0], count + factor[1]),
        per_bin=(gamma[0], count + gamma[1]),
        labels=tuple(f"{sample['name']} in {channel}" for channel, sample in ordered),
        coupled=count + coupled,
        absent=len(config.samples) - np.bincount(bins),
        interpolation=replace(_interpolation(tables.kinds), others_have_kinks=has_kinks),
        clipping=clipping_of(model),
        floors=floors[owner] if np.isfinite(floors).any() else floors[:0],
        derived=Derived.of(tables.terms[::-1], start),
        bending=tuple(count + start[name] for own in tables.bending.values() for name in own),
    )
