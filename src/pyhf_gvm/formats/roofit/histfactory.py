"""One channel of a HistFactory model, from its RooRealSumPdf.

Each term of that sum is a sample. Its products are multiplied out, and every factor is told by its
class. Names serve only as labels.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np

from pyhf_gvm.documents import input_warnings, size_limits
from pyhf_gvm.documents.structure import ADDITIVE
from pyhf_gvm.errors import InputError
from pyhf_gvm.formats.roofit import data
from pyhf_gvm.formats.roofit.functions import factors_of
from pyhf_gvm.formats.roofit.gammas import unused_name
from pyhf_gvm.formats.roofit.model import (
    SMALLEST_FACTOR,
    UNBOUNDED,
    PerBin,
    Sample,
    Variable,
    Variation,
    in_the_order_of_bins,
)
from pyhf_gvm.formats.roofit.objects import Stored, damaged
from pyhf_gvm.formats.roofit.parameters import Parameters
from pyhf_gvm.formats.roofit.variables import finite, range_of, value_of
from pyhf_gvm.formats.roofit.workspaces import not_read
from pyhf_gvm.numerics.arrays import Array

_NORMSYS, _HISTOSYS = "RooStats::HistFactory::FlexibleInterpVar", "PiecewiseInterpolation"
# By the interpolation codes, as ROOT 6.40 takes them.
_SHIFTS = {0: "linear", 2: "parabolic", 3: "parabolic", 4: "polynomial"}
_INTERPOLATIONS = {_HISTOSYS: _SHIFTS, _NORMSYS: _SHIFTS | {1: "exponential", 5: "polynomial"}}
_MOST_FACTORS = 100_000  # of one sample. Products that repeat each other could double without end
_SAME_VOLUME = 1e-6


def _factors(*products: Stored) -> list[Stored]:
    found, pending = list[Stored](), list(products[::-1])
    for _ in range(_MOST_FACTORS):
        if not pending:
            return found
        if (own := pending.pop()).kind == "RooProduct":
            pending += factors_of(own)[::-1]
        else:
            found.append(own)
    raise InputError(f"{products[0]} has over {_MOST_FACTORS:,} factors, or contains itself.")


def _histograms(factors: Sequence[Stored]) -> list[Stored]:
    """The nominal ones among a sample's factors."""
    found = (own.one("_nominal") if own.kind == _HISTOSYS else own for own in factors)
    return [own for own in found if own.kind == "RooHistFunc"]


def _interpolations(stored: Stored, *lists: Sequence[object] | Array) -> list[str]:
    """One for each entry of the lists."""
    count, known = len(lists[0]), _INTERPOLATIONS[stored.kind]
    codes = stored.numbers("_interpCode").tolist() if stored.has("_interpCode") else [0] * count
    if any(len(own) != count for own in (*lists, codes)):
        raise damaged(f"the lists of {stored} have different lengths")
    for code in set(codes) - known.keys():
        raise InputError(
            f"{stored} has the interpolation code {code:g}, which is not read. Use one of "
            f"{sorted(known)}."
        )
    return [known[code] for code in codes]


class ChannelReader:
    def __init__(self, name: str, pdf: Stored, parameters: Parameters) -> None:
        self.name, self._parameters = name, parameters
        functions, coefficients = pdf.several("_funcList"), pdf.several("_coefList")
        if len(functions) != len(coefficients) or not pdf.number("_extended"):
            raise not_read(pdf, "not extended, so that it predicts no number of events")
        self._terms = list(zip(functions, coefficients, strict=True))
        if not (first := next((h for own in functions for h in _histograms(_factors(own))), None)):
            raise not_read(pdf, "a sum without any histogram")
        self.axes = data.template_in(first).axes
        self._volumes, self.bins_read = data.volumes(self.axes), 0

    def _other_bins(self, stored: Stored) -> InputError:
        return InputError(
            f"{stored} does not have the {data.described(self.axes)} of its channel "
            f"'{self.name}'. Give all the same bins."
        )

    def _nominal(self, function: Stored) -> Array:
        if not data.are_alike(data.template_in(function).axes, self.axes):
            raise self._other_bins(function)
        return self._varied(function)

    def _varied(self, function: Stored) -> Array:
        """These are many, and the volumes of their bins stand for their axes."""
        histogram = data.histogram_in(function)
        contents, volumes = histogram.numbers("_wgt"), histogram.numbers("_binv")
        if not contents.shape == volumes.shape == self._volumes.shape:
            raise self._other_bins(function)
        is_equal = volumes.tobytes() == self._volumes.tobytes()
        if not (is_equal or np.abs(volumes - self._volumes).max() <= _SAME_VOLUME * volumes.max()):
            raise self._other_bins(function)
        self.bins_read += len(contents)
        size_limits.check_all_histograms(self.bins_read)
        return finite(contents, function)

    def _histosys(self, stored: Stored, scale: Array) -> Iterator[Variation]:
        lists = [stored.several(name) for name in ("_paramSet", "_highSet", "_lowSet")]
        for alpha, *ends, kind in zip(*lists, _interpolations(stored, *lists), strict=True):
            high, low = ((scale * self._varied(own)).tolist() for own in ends)
            yield Variation(self._parameters.variable(alpha), high, low, kind)

    def _normsys(self, stored: Stored) -> Iterator[Variation]:
        """Relative to its nominal value."""
        if not 0.0 < stored.number("_nominal") < np.inf:
            raise InputError(f"{stored} needs a positive nominal value. Correct it.")
        ends = [
            finite(stored.numbers(k), stored) / stored.number("_nominal") for k in ("_high", "_low")
        ]
        alphas = stored.several("_paramList")
        kinds = _interpolations(stored, alphas, *ends)
        if (
            "polynomial" in kinds
            and stored.has("_interpBoundary")
            and stored.number("_interpBoundary") != 1.0
        ):
            raise not_read(stored, "interpolated up to another boundary than 1")
        for alpha, kind, high, low in zip(
            alphas, kinds, *(own.tolist() for own in ends), strict=True
        ):
            if kind not in ADDITIVE:
                if kind == "exponential" and min(high, low) <= 0.0:
                    raise InputError(f"{stored} needs factors above zero for '{alpha.name}'.")
                high, low = (end if end > 0.0 else SMALLEST_FACTOR for end in (high, low))
            yield Variation(self._parameters.variable(alpha), high, low, kind)

    def _per_bin(self, stored: Stored) -> PerBin:
        names, gammas = (
            [own.name for own in stored.several("_dataVars")],
            stored.several("_paramSet"),
        )
        if names != [axis.name for axis in self.axes] or len(gammas) != len(self._volumes):
            raise self._other_bins(stored)
        shape = [len(axis.edges) - 1 for axis in self.axes]
        variables = in_the_order_of_bins(list(map(self._parameters.variable, gammas)), shape)
        return PerBin(stored.name, tuple(variables))

    def _is_a_number(self, coefficient: Stored) -> bool:
        """Up to ROOT 6.24 it is one over the bin width, as a constant without a range."""
        is_constant = coefficient.kind == "RooRealVar" and self._parameters.constant(coefficient)
        return bool(is_constant) and range_of(coefficient) == (-UNBOUNDED, UNBOUNDED)

    def _add_normsys(self, sample: Sample, stored: Stored) -> None:
        """Those that add to their factor must come first, as the others multiply it."""
        variations = list(self._normsys(stored))
        adds, added = (
            any(v.interpolation in ADDITIVE for v in own) for own in (variations, sample.normsys)
        )
        if adds and added:
            raise not_read(stored, "the second linear interpolation of its sample")
        sample.normsys = [*variations, *sample.normsys] if adds else [*sample.normsys, *variations]

    def _sample(self, function: Stored, coefficient: Stored, taken: set[str]) -> Sample:
        is_a_number = self._is_a_number(coefficient)
        factors = _factors(function, *[coefficient] * (not is_a_number))
        label = next(iter(_histograms(factors)), function).name
        pattern = rf"(L_x_)?(.+?)(_{re.escape(self.name)}(_.*)?)?"
        taken.add(
            name := unused_name((re.fullmatch(pattern, label) or [""] * 3)[2] or "sample", taken)
        )
        sample, morph = Sample(name, []), None
        # The sum is a density, so a bin's events are that times its volume.
        power, scale = 1, np.full(len(self._volumes), value_of(coefficient) if is_a_number else 1.0)
        for own in factors:
            if own.kind == "RooHistFunc":
                scale = scale * self._nominal(own)
            elif own.kind == "RooBinWidthFunction":
                self._varied(own.one("_histFunc"))
                power += -1 if own.number("_divideByBinWidth") else 1
            elif own.kind == "RooConstVar":
                scale = scale * value_of(own)
            elif own.kind == _NORMSYS:
                self._add_normsys(sample, own)
                scale = scale * own.number("_nominal")
            elif own.kind == "ParamHistFunc":
                sample.per_bin.append(self._per_bin(own))
            elif own.kind == _HISTOSYS and morph is None:
                morph = own
            elif own.kind == "RooRealVar":
                sample.factors.append(self._parameters.variable(own))
            else:
                sample.factors.append(self._parameters.formula(own))
        self._fill(sample, finite(scale * self._volumes**power, function), morph)
        if (
            is_a_number
            and power == 1
            and np.ptp(self._volumes) > _SAME_VOLUME * self._volumes.max()
        ):
            input_warnings.suspect(
                f"The channel '{self.name}' has unequal bins but one bin width, as HistFactory "
                "wrote it up to ROOT 6.24. So its histograms are weighted by their bins' widths, "
                "as in RooFit. Give them equal bins."
            )
        return sample

    def _fill(self, sample: Sample, scale: Array, morph: Stored | None) -> None:
        """``scale`` has all constant factors, beside the histograms of any ``morph``."""
        sample.nominal = (scale * (self._nominal(morph.one("_nominal")) if morph else 1.0)).tolist()
        if morph:
            sample.histosys = list(self._histosys(morph, scale))
            sample.has_a_floor = bool(morph.number("_positiveDefinite"))
            if sample.has_a_floor and scale.min() < 0.0:
                raise not_read(morph, "stopped at zero, and then multiplied by a negative number")

    def samples(self) -> list[Sample]:
        taken = set[str]()
        return [self._sample(*term, taken) for term in self._terms]


def _relative_error(gamma: Variable) -> float:
    if not gamma.constraint:
        return 0.0
    return gamma.constraint.size ** (-0.5 if gamma.constraint.kind == "poisson" else 1.0)


def share_the_mc_errors(samples: Sequence[Sample]) -> None:
    """A workspace keeps only the total error of a staterror, which is here shared by the yields.

    That changes no likelihood. HistFactory's name for its γ tells it from a shapesys.
    """
    users: dict[tuple[Variable, ...], list[tuple[Sample, int]]] = {}
    for sample in samples:
        for place, own in enumerate(sample.per_bin):
            if own.variables[0].name.startswith("gamma_stat_"):
                users.setdefault(own.variables, []).append((sample, place))
    for gammas, found in users.items():
        yields = np.array([sample.nominal for sample, _ in found])
        sizes, total = np.abs(yields), yields.sum(axis=0) * list(map(_relative_error, gammas))
        shares = np.divide(sizes, sizes.sum(axis=0), np.zeros_like(sizes), where=sizes > 0.0)
        for (sample, place), errors in zip(found, np.abs(total) * np.sqrt(shares), strict=True):
            sample.per_bin[place] = sample.per_bin[place]._replace(errors=errors.tolist())
