"""The main part of a model with terms that pyhf lacks, on pyhf's tensors, for ``Model.logpdf``."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyhf

from pyhf_gvm.documents import formulas, interpolations
from pyhf_gvm.documents.structure import Spec, is_per_bin_formula
from pyhf_gvm.numerics.terms import Term
from pyhf_gvm.plugin.positions import default_kinds, first_parameters, samples_in_order
from pyhf_gvm.plugin.student_t import array_module


class _Sample:
    """Its arrays have the modifiers on their first axis."""

    def __init__(self, sample: Spec, first: list[int], config: Any) -> None:
        self._config, self._sample = config, sample
        self._nominal, defaults = np.array(sample["data"], float), default_kinds(config)
        chain, _ = interpolations.chained(sample, defaults["normsys"])
        self._terms = [
            interpolations.normsys_factor(chain, defaults["normsys"], sample.get("normsys_floor"))
        ]
        self._per_bin_terms: list[list[Term]] = []
        self._factors: list[slice] = []
        self._per_bin: list[slice] = []
        self.in_one_bin: list[tuple[Spec, int]] = []
        grouped: dict[tuple[str, str, float], list[tuple[int, Spec]]] = {}
        in_chain = set(map(id, chain))
        for modifier, index in zip(sample["modifiers"], first, strict=True):
            kind = modifier["type"]
            if is_per_bin_formula(modifier):
                self._per_bin_terms.append(list(map(formulas.parse, modifier["formula"])))
            elif "formula" in modifier:
                self._terms.append(formulas.parse(modifier["formula"]))
            elif kind in ("normfactor", "lumi"):
                self._factors.append(slice(index, index + 1))
            elif "bin" in modifier:
                self.in_one_bin.append((modifier, index))
            elif kind not in defaults:
                self._per_bin.append(slice(index, index + len(self._nominal)))
            elif id(modifier) not in in_chain:
                key = kind, *interpolations.kind_of(modifier, defaults[kind])
                grouped.setdefault(key, []).append((index, modifier))
        # With the two ends of each normsys, and the odd and the even part of each histosys.
        self._interpolated = {
            key: (np.array(indices), *self._numbers(key[0], modifiers))
            for key, entries in grouped.items()
            for indices, modifiers in [zip(*entries, strict=True)]
        }

    def _numbers(self, kind: str, modifiers: Sequence[Spec]) -> tuple[Any, ...]:
        if kind == "histosys":
            return interpolations.histosys_parts(self._sample, modifiers)
        return tuple(
            np.array([own["data"][end] for own in modifiers], float) for end in ("hi", "lo")
        )

    def _value(self, term: Term, xp: Any, pars: Any) -> Any:
        return term.evaluate(xp, lambda name: pars[..., self._config.par_slice(name)])

    def factor(self, xp: Any, pars: Any) -> Any:
        """Of the whole sample."""
        found = xp.ones_like(pars[..., :1])
        for (kind, interpolation, width), (index, hi, lo) in self._interpolated.items():
            if kind == "normsys":
                each = interpolations.factors(interpolation, width, hi, lo, xp, pars[..., index])
                found = found * xp.prod(each, axis=-1, keepdims=True)
        for where in self._factors:
            found = found * pars[..., where]
        for term in self._terms:
            found = found * self._value(term, xp, pars)
        return found

    def _shape(self, xp: Any, pars: Any) -> Any:
        nominal, sample = self._nominal, self._sample
        shift, is_logarithmic = xp.zeros_like(pars[..., :1]), sample.get("morph") == "logarithmic"
        for (kind, interpolation, width), (index, odd, even) in self._interpolated.items():
            if kind == "histosys":
                alpha = pars[..., index]
                curve = interpolations.even_part(interpolation, Term.parameter("α"), width)
                shift = shift + alpha @ odd + curve.evaluate(xp, {"α": alpha}.get) @ even
        found = nominal * xp.exp(shift) if is_logarithmic else nominal + shift
        found = xp.maximum(found, sample["floor"]) if "floor" in sample else found
        return (
            found * sample["total"] / found.sum(axis=-1, keepdims=True)
            if "total" in sample
            else found
        )

    def yields(self, xp: Any, pars: Any, factor: Any, squares: dict[int, Any]) -> Any:
        """``squares`` has Σ(factor × error)² for each parameter that adds errors in quadrature."""
        found, added, bins = factor * self._shape(xp, pars), 0.0, np.arange(len(self._nominal))
        for where in self._per_bin:
            found = found * pars[..., where]
        for terms in self._per_bin_terms:
            ones = xp.ones_like(factor)
            found = found * xp.concatenate(
                [ones * self._value(t, xp, pars) for t in terms], axis=-1
            )
        for modifier, index in self.in_one_bin:
            value, is_here = pars[..., index : index + 1], bins == modifier["bin"]
            error = factor * modifier["data"][0]
            if not modifier.get("additive"):
                found = found * xp.where(is_here, value / modifier.get("unit", 1.0), 1.0)
                continue
            if index in squares:
                error = error**2 / xp.sqrt(xp.where(squares[index] > 0.0, squares[index], 1.0))
            added = added + is_here * value * error
        return found + added


class ExtendedMainModel:
    """With the methods of pyhf's main model that pyhf and cabinetry call."""

    def __init__(
        self, spec: Spec, config: Any, batch_size: int | None, clipping: tuple[Any, Any]
    ) -> None:
        self.config, self.batch_size = config, batch_size
        self.clip_sample_data, self.clip_bin_data = clipping
        ordered = samples_in_order(spec, config)
        self.nominal_rates = np.zeros((1, len(config.samples), batch_size or 1, config.nmaindata))
        for channel, sample in ordered:
            row, bins = config.samples.index(sample["name"]), config.channel_slices[channel]
            self.nominal_rates[0, row, :, bins] = sample["data"]
        self._floors = np.full(config.nmaindata, -np.inf)
        for channel in spec["channels"]:
            self._floors[config.channel_slices[channel["name"]]] = channel.get("floor", -np.inf)
        self._samples = {
            (channel, sample["name"]): _Sample(sample, first, config)
            for (channel, sample), first in zip(
                ordered, first_parameters(ordered, config), strict=True
            )
        }

    def expected_data(self, pars: Any, return_by_sample: bool = False) -> Any:
        xp, config, pars = array_module(), self.config, pyhf.tensorlib.astensor(pars)

        factors = {key: sample.factor(xp, pars) for key, sample in self._samples.items()}
        squares: dict[int, Any] = defaultdict(float)
        for key, sample in self._samples.items():
            for modifier, index in sample.in_one_bin:
                if modifier.get("additive") and modifier["type"] == "staterror":
                    squares[index] += (factors[key] * modifier["data"][0]) ** 2

        def of_sample(name: str) -> Any:
            parts = [
                self._samples[channel, name].yields(xp, pars, factors[channel, name], squares)
                if (channel, name) in self._samples
                else xp.zeros((*pars.shape[:-1], config.channel_nbins[channel]))
                for channel in config.channels
            ]
            return xp.concatenate(parts, axis=-1)

        by_sample = xp.stack(list(map(of_sample, config.samples)), axis=-2)
        if self.clip_sample_data is not None:
            by_sample = xp.maximum(by_sample, self.clip_sample_data)
        if return_by_sample:
            return by_sample
        total = xp.maximum(by_sample.sum(axis=-2), self._floors)
        return total if self.clip_bin_data is None else xp.maximum(total, self.clip_bin_data)

    def has_pdf(self) -> bool:
        return True

    def make_pdf(self, pars: Any) -> Any:
        return pyhf.probability.Independent(pyhf.probability.Poisson(self.expected_data(pars)))

    def logpdf(self, maindata: Any, pars: Any) -> Any:
        return self.make_pdf(pars).log_prob(maindata)
