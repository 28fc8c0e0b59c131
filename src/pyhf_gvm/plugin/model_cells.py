"""Read a pyhf model of stock modifiers into cells."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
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
    normsys_factor,
)
from pyhf_gvm.documents.structure import ADDITIVE, Spec, has_parts, is_formula, samples
from pyhf_gvm.likelihood.cells import ADDED, IN_QUADRATURE, TEMPLATE, Cells, Clipping, Shaping
from pyhf_gvm.likelihood.derived import Derived
from pyhf_gvm.likelihood.interpolation import JUST_ABOVE_ONE, Interpolation
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.terms import Term
from pyhf_gvm.plugin.model import Model, spec_of, table_of
from pyhf_gvm.plugin.positions import default_kinds, first_parameters, samples_in_order
from pyhf_gvm.plugin.shift_tables import ShiftTables, acting_histosys

# Shifts in each cell from which BLAS gains more on them than numpy loses to the kernel on the rest.
_DENSE = 50


def _interpolation(kinds: dict[str, tuple[str, float]]) -> Interpolation:
    (normsys, width), (histosys, edge) = kinds["normsys"], kinds["histosys"]
    c2, c4, c6 = Interpolation.even_powers
    found = Interpolation(
        scale_edge=width * (normsys != "exponential"),
        shift_edge=edge * (histosys == "polynomial"),
        even_powers=(c2 / edge, c4 / edge**3, c6 / edge**5),
        in_exponent=normsys == "log_polynomial",
    )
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


def _most_used(spec: Spec, defaults: dict[str, str]) -> dict[str, tuple[str, float]]:
    """The interpolations for the engine's own code.

    Templates have no say in that of the histosys, since it is part of their checkpoints' digest.
    """
    counts = {key: Counter[tuple[str, float]]() for key in defaults}
    for modifier in (own for _, sample in samples(spec) for own in sample["modifiers"]):
        key = modifier["type"]
        is_counted = key == "normsys" or (has_parts(modifier) and "even" in modifier["data"])
        if is_counted and modifier.get("interpolation") not in ADDITIVE:
            counts[key][kind_of(modifier, defaults[key])] += 1
    return {
        k: max(own, key=own.__getitem__, default=(defaults[k], 1.0)) for k, own in counts.items()
    }


class _Tables:
    """Filled sample by sample. Until the end, derived quantities count down from −1."""

    def __init__(self, model: pyhf.Model) -> None:
        self._has_new_terms = isinstance(model, Model) and model.has_new_terms
        self._defaults = default_kinds(table_of(model))
        self.kinds = {key: (kind, 1.0) for key, kind in self._defaults.items()}
        if self._has_new_terms:
            self.kinds = _most_used(spec_of(model), self._defaults)
        self.nominal: list[float] = []
        self.bins: list[int] = []
        self.owner: list[int] = []
        self.roles: list[int] = []
        self.weights: dict[int, float] = defaultdict(lambda: 1.0)
        self.shifts = ShiftTables()
        self.scales: list[tuple[int, int, float, float]] = []
        self.factors: list[tuple[int, int]] = []
        self.per_bin: list[tuple[int, int]] = []
        self.formulas: list[tuple[int, int]] = []
        self.per_bin_formulas: list[tuple[int, int]] = []
        self.terms: list[Term] = []
        self.bending: dict[str, set[str]] = defaultdict(set)  # by interpolation
        self._known: dict[Any, int] = {}

    def _derived(self, key: Any, term: Callable[[], Term]) -> int:
        if key not in self._known:
            self.terms.append(term())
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
        self._add_shifts(number, first_cell, sample, first)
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

    def _even_part(self, histosys: Spec) -> int:
        """The derived quantity that stands for it, or 0 if the engine's own code does."""
        kind, name = self._kind(histosys), histosys["name"]
        if kind == self.kinds["histosys"] or (
            has_parts(histosys) and "even" not in histosys["data"]
        ):
            return 0
        self.bending[kind[0]].add(name)
        return self._derived(
            (kind, name), lambda: even_part(kind[0], Term.parameter(name), kind[1])
        )

    def _add_shifts(self, number: int, first_cell: int, sample: Spec, first: list[int]) -> None:
        if acting := acting_histosys(sample):
            modifiers = [sample["modifiers"][place] for place in acting]
            described = [
                (number, first[place], self._even_part(own))
                for place, own in zip(acting, modifiers, strict=True)
            ]
            self.shifts.add(first_cell, sample, modifiers, described)

    def _formula(self, texts: Sequence[str]) -> int:
        """The derived quantity that is their product."""
        return self._derived(("formulas", *texts), lambda: reduce(mul, map(formulas.parse, texts)))

    def _add_formulas(self, number: int, first_cell: int, sample: Spec) -> None:
        given = [own["formula"] for own in sample["modifiers"] if is_formula(own)]
        if texts := [own for own in given if isinstance(own, str)]:
            self.formulas.append((number, self._formula(texts)))
        by_bin = zip(*(own for own in given if not isinstance(own, str)), strict=True)
        self.per_bin_formulas += enumerate(map(self._formula, by_bin), first_cell)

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
            self.formulas.append((number, self._derived(number, lambda: term)))
        for modifier in chain + others:
            self.bending[self._kind(modifier)[0]].add(modifier["name"])
        return chain + others

    def _add_factors(self, number: int, first_cell: int, sample: Spec, first: list[int]) -> None:
        done = set(map(id, self._unusual_normsys(number, sample) if self._has_new_terms else ()))
        self._add_formulas(number, first_cell, sample)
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
    config, tables = table_of(model), _Tables(model)
    ordered, slices = samples_in_order(spec_of(model), config), config.channel_slices
    for number, first in enumerate(first_parameters(ordered, config)):
        tables.add(number, ordered[number][1], slices[ordered[number][0]], first)

    start, count = {n: config.par_slice(n).start for n in config.par_order}, len(tables.terms)
    scale = np.array(tables.scales, float).reshape(-1, 4).T
    factor, gamma, formula, per_bin_formula = (
        np.array(pairs, int).reshape(-1, 2).T
        for pairs in (tables.factors, tables.per_bin, tables.formulas, tables.per_bin_formulas)
    )
    bins, floors = np.array(tables.bins), np.full(config.nmaindata, -np.inf)
    for channel in spec_of(model)["channels"]:
        floors[slices[channel["name"]]] = channel.get("floor", -np.inf)
    has_kinks = bool(tables.bending.keys() & {"linear", "exponential"})
    cells = Cells(
        parameter_count=config.npars,
        nominal=np.array(tables.nominal, float),
        bin=bins,
        sample=np.array(tables.owner),
        shifts=tables.shifts.finished(len(bins), count),
        scales=(scale[0].astype(int), scale[1].astype(int), scale[2], scale[3]),
        factors=(factor[0], factor[1]),
        per_bin=(gamma[0], gamma[1]),
        formulas=(formula[0], count + formula[1]),
        per_bin_formulas=(per_bin_formula[0], count + per_bin_formula[1]),
        labels=tuple(f"{sample['name']} in {channel}" for channel, sample in ordered),
        coupled=coupled,
        absent=len(config.samples) - np.bincount(bins[np.equal(tables.roles, TEMPLATE)]),
        interpolation=replace(_interpolation(tables.kinds), others_have_kinks=has_kinks),
        clipping=clipping_of(model),
        shaping=tables.shaping([sample for _, sample in ordered]),
        bin_floors=floors if np.isfinite(floors).any() else None,
        derived=Derived.of(tables.terms[::-1], start),
        bending=tuple(start[name] for own in tables.bending.values() for name in own),
    )
    in_entries = len(cells.shifts.cell)
    in_blocks = cells.shifts.size - in_entries
    if cells.is_large and in_blocks > max(in_entries, _DENSE * len(bins)):
        return cells
    return replace(cells, shifts=cells.shifts.without_blocks())
