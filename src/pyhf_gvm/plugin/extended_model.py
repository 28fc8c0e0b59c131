"""The main part of a model with terms that pyhf lacks, on pyhf's tensors, for ``Model.logpdf``."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyhf

from pyhf_gvm.documents import formulas, interpolations
from pyhf_gvm.documents.structure import Spec
from pyhf_gvm.numerics.terms import Term
from pyhf_gvm.plugin.parameters import default_kinds, first_parameters, samples_in_order
from pyhf_gvm.plugin.student_t import array_module


class _Sample:
    """Its arrays have the modifiers on their first axis."""

    def __init__(self, sample: Spec, first: list[int], config: Any) -> None:
        self._config, self._floor = config, sample.get("floor")
        self._nominal, defaults = np.array(sample["data"], float), default_kinds(config)
        chain, _ = interpolations.chained(sample, defaults["normsys"])
        self._terms = [
            interpolations.normsys_factor(chain, defaults["normsys"], sample.get("normsys_floor"))
        ]
        self._factors, in_chain = [], set(map(id, chain))
        grouped: dict[tuple[str, str], list[tuple[int, Spec]]] = {}
        for modifier, index in zip(sample["modifiers"], first, strict=True):
            kind = modifier["type"]
            if "formula" in modifier:
                self._terms.append(formulas.parse(modifier["formula"]))
            elif kind not in defaults:
                is_scalar = kind in ("normfactor", "lumi")
                self._factors.append(slice(index, index + (1 if is_scalar else len(self._nominal))))
            elif id(modifier) not in in_chain:
                key = kind, modifier.get("interpolation", defaults[kind])
                grouped.setdefault(key, []).append((index, modifier["data"]))
        self._interpolated = {
            key: (
                np.array([index for index, _ in entries]),
                *(np.array([data[end] for _, data in entries], float) for end in ends),
            )
            for key, entries in grouped.items()
            for ends in [("hi", "lo") if key[0] == "normsys" else ("hi_data", "lo_data")]
        }

    def yields(self, xp: Any, pars: Any) -> Any:
        shape, factor = self._nominal + 0.0 * pars[..., :1], 1.0
        for (kind, interpolation), (index, hi, lo) in self._interpolated.items():
            alpha = pars[..., index]
            if kind == "histosys":
                even = interpolations.even_part(interpolation, Term.parameter("α"))
                even = even.evaluate(xp, {"α": alpha}.get)
                shape = shape + 0.5 * (alpha @ (hi - lo) + even @ (hi + lo - 2.0 * self._nominal))
            else:
                each = interpolations.factors(interpolation, hi, lo, xp, alpha)
                factor = factor * xp.prod(each, axis=-1, keepdims=True)
        for where in self._factors:
            factor = factor * pars[..., where]
        for term in self._terms:
            factor = factor * term.evaluate(
                xp, lambda name: pars[..., self._config.par_slice(name)]
            )
        return factor * (shape if self._floor is None else xp.maximum(shape, self._floor))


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
        self._samples = {
            (channel, sample["name"]): _Sample(sample, first, config)
            for (channel, sample), first in zip(
                ordered, first_parameters(ordered, config), strict=True
            )
        }

    def expected_data(self, pars: Any, return_by_sample: bool = False) -> Any:
        xp, config, pars = array_module(), self.config, pyhf.tensorlib.astensor(pars)

        def of_sample(name: str) -> Any:
            parts = [
                self._samples[channel, name].yields(xp, pars)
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
        total = by_sample.sum(axis=-2)
        return total if self.clip_bin_data is None else xp.maximum(total, self.clip_bin_data)

    def has_pdf(self) -> bool:
        return True

    def make_pdf(self, pars: Any) -> Any:
        return pyhf.probability.Independent(pyhf.probability.Poisson(self.expected_data(pars)))

    def logpdf(self, maindata: Any, pars: Any) -> Any:
        return self.make_pdf(pars).log_prob(maindata)
