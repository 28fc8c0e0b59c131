"""The file of one channel, with the histograms that it names."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from pyhf_gvm.documents import input_warnings
from pyhf_gvm.documents.bin_lists import packed
from pyhf_gvm.errors import blaming, listing
from pyhf_gvm.formats.histfactory_xml.elements import Element
from pyhf_gvm.formats.histfactory_xml.xml_measurement import Measurement
from pyhf_gvm.formats.roofit.histograms import Histogram, RootFiles, located
from pyhf_gvm.formats.roofit.model import (
    GAMMA_RANGE,
    SMALLEST_FACTOR,
    Channel,
    PerBin,
    Sample,
    Variable,
    Variation,
    relative_errors,
)

_HISTOGRAM = "HistoName HistoPath InputFile"
_ENDS = " ".join(
    f"Histo{part}{end}" for part in ("File", "Path", "Name") for end in ("High", "Low")
)
_CONSTRAINTS = {
    "Gaussian": "gaussian",
    "Gauss": "gaussian",
    "Poisson": "poisson",
    "Pois": "poisson",
}
_SHAPEFACTOR_RANGE = (0.0, 1000.0)
_THRESHOLD = 0.05  # the relative MC error below which a γ is constant


class ChannelFile:
    def __init__(self, element: Element, folders: list[Path], histograms: RootFiles) -> None:
        if element.tag != "Channel":
            raise element.fault("is not a <Channel>. Name a channel's file in <Input>.")
        element.has_only(f"Name {_HISTOGRAM}", "Data StatErrorConfig Sample")
        self._element, self._folders, self._histograms = element, folders, histograms
        self._name, self._paths = element.get("Name"), dict[str, Path]()
        self._shape: tuple[int, ...] | None = None
        self._sample_attributes: dict[str, str] = {}
        self._nominals: dict[int, Histogram] = {}

    def _histogram(self, element: Element, end: str = "") -> Histogram:
        """Flat. The file and the path default to the sample's, and then to the channel's."""
        defaults = self._element.attributes | self._sample_attributes
        file = element.get(
            f"HistoFile{end}", element.get("InputFile", defaults.get("InputFile", ""))
        )
        path = element.get(f"HistoPath{end}", defaults.get("HistoPath", ""))
        name = "/".join(filter(None, [path.strip("/"), element.get(f"HistoName{end}")]))
        if not file:
            raise element.fault("names no InputFile, and neither does its channel. Add one.")
        with blaming(element.place):
            self._paths[file] = self._paths.get(file) or located(file, self._folders)
            found = self._histograms.histogram(self._paths[file], name)
        self._shape = self._shape or found.contents.shape
        if found.contents.shape != self._shape:
            bins = (" × ".join(map(str, own)) for own in (found.contents.shape, self._shape))
            raise element.fault(
                "'{}' has {} bins, but the channel has {}. Give all the same.".format(name, *bins)
            )
        return Histogram(found.contents.ravel(), found.errors.ravel())

    def _gammas(self, stem: str, limits: tuple[float, float] = GAMMA_RANGE) -> tuple[Variable, ...]:
        names = (f"gamma_{stem}_bin_{'_'.join(map(str, i))}" for i in np.ndindex(self._shape or ()))
        return tuple(self._measurement.variable(name, 1.0, *limits) for name in names)

    def _add_NormFactor(self, element: Element, sample: Sample, _: Histogram) -> None:
        element.has_only("Name Val Low High Const")
        sample.factors.append(self._measurement.factor(element))

    def _add_OverallSys(self, element: Element, sample: Sample, _: Histogram) -> None:
        element.has_only("Name High Low")
        name, high, low = element.get("Name"), element.number("High"), element.number("Low")
        if self._measurement.drops_the_normsys(name):
            return
        if min(high, low) < 0.0:
            element.suspect("High and Low are factors, and a negative one is read as 0.")
        high, low = (end if end > 0.0 else SMALLEST_FACTOR for end in (high, low))
        sample.normsys.append(Variation(self._measurement.alpha(name), high, low))

    def _add_HistoSys(self, element: Element, sample: Sample, _: Histogram) -> None:
        element.has_only(f"Name InputFile {_ENDS}")
        high, low = (packed(self._histogram(element, end).contents) for end in ("High", "Low"))
        sample.histosys.append(Variation(self._measurement.alpha(element.get("Name")), high, low))

    def _add_ShapeSys(self, element: Element, sample: Sample, _: Histogram) -> None:
        element.has_only(f"Name ConstraintType HistoFile {_HISTOGRAM}")
        kind, name = element.word("ConstraintType", _CONSTRAINTS, "gaussian"), element.get("Name")
        gammas, sigmas = self._gammas(name), self._histogram(element).contents.tolist()
        with blaming(element.place):
            for gamma, sigma in zip(gammas, sigmas, strict=True):
                gamma.constrain_as_gamma(kind, sigma)
        sample.per_bin.append(PerBin(name, gammas))

    def _add_ShapeFactor(self, element: Element, sample: Sample, _: Histogram) -> None:
        """A histogram of its own holds the starting values."""
        element.has_only(f"Name Const {_HISTOGRAM}")
        gammas = self._gammas(element.get("Name"), _SHAPEFACTOR_RANGE)
        if element.get("HistoName", ""):
            for gamma, start in zip(gammas, self._histogram(element).contents, strict=True):
                gamma.value = float(start)
        for gamma in gammas:
            gamma.is_constant |= element.flag("Const", False)
        sample.per_bin.append(PerBin(element.get("Name"), gammas))

    def _add_StatError(self, element: Element, sample: Sample, nominal: Histogram) -> None:
        """A histogram of its own holds relative errors."""
        element.has_only(f"Activate {_HISTOGRAM}")
        if any(own.errors for own in sample.per_bin):
            raise element.fault("is the second of its sample. Remove one.")
        if not element.flag("Activate"):
            return
        errors = nominal.errors
        if element.get("HistoName", ""):
            # Here alone, ROOT takes an empty file or path for the sample's.
            element.attributes = {key: own for key, own in element.attributes.items() if own}
            errors = np.abs(self._histogram(element).contents * nominal.contents)
        if not (errors < 1e100).all():
            raise element.fault("the histogram has an error that is not finite. Correct it.")
        sample.per_bin.append(PerBin("stat", self._gammas(f"stat_{self._name}"), errors.tolist()))

    def _nominal(self, sample: Element) -> Histogram:
        sample.has_only(
            f"Name NormalizeByTheory {_HISTOGRAM}",
            "NormFactor OverallSys HistoSys ShapeSys ShapeFactor StatError",
        )
        self._sample_attributes = sample.attributes
        if id(sample) not in self._nominals:
            self._nominals[id(sample)] = self._histogram(sample)
        return self._nominals[id(sample)]

    def _sample(self, element: Element) -> Sample:
        nominal, lumi = self._nominal(element), self._measurement.lumi
        sample = Sample(element.get("Name"), nominal.contents.tolist())
        if element.flag("NormalizeByTheory", True):
            sample.factors.append(lumi)
        elif lumi.value != 1.0 or not self._measurement.fixes_the_luminosity:
            input_warnings.read_differently(
                f"{element.place}: without NormalizeByTheory it is not scaled by Lumi = "
                f"{lumi.value:g}, nor by its uncertainty, though ROOT does so."
            )
        seen = set()
        for modifier in element.children:
            getattr(self, f"_add_{modifier.tag}")(modifier, sample, nominal)
            if modifier.tag == "StatError":
                continue
            self._measurement.check_spelling(modifier)
            # A NormFactor is given twice to square it.
            if (key := (modifier.tag, modifier.get("Name"))) in seen and key[0] != "NormFactor":
                modifier.suspect("is on this sample already, so it acts twice. Remove one.")
            seen.add(key)
        self._sample_attributes = {}
        return sample

    def _constrain_the_staterror(self, samples: list[Sample]) -> None:
        config = [Element("StatErrorConfig", {}, 0), *self._element.all("StatErrorConfig")][-1]
        config.has_only("RelErrorThreshold ConstraintType")
        kind = config.word("ConstraintType", _CONSTRAINTS, "poisson")
        threshold = config.number("RelErrorThreshold", _THRESHOLD)
        users = [(s.nominal, own.errors) for s in samples for own in s.per_bin if own.errors]
        if users:
            gammas = self._gammas(f"stat_{self._name}")
            for gamma, sigma in zip(gammas, relative_errors(users).tolist(), strict=True):
                gamma.constrain_as_gamma(kind, sigma, threshold)

    def _observed(self, wanted: str | None) -> list[float] | None:
        """The observed data have no name, and ROOT calls them obsData."""
        sets = {own.get("Name", "") or "obsData": own for own in self._element.all("Data")}
        if len(sets) < len(self._element.all("Data")):
            raise self._element.fault("has two <Data> of one name. Give each further one a Name.")
        if not sets and wanted is None:
            return None
        if not (element := sets.get(wanted or "obsData")):
            remedy = f"Choose --data from {listing(sets, 20)}." if sets else "Add them."
            raise self._element.fault(f"has no data '{wanted or 'obsData'}'. {remedy}")
        element.has_only(f"Name {_HISTOGRAM}")
        return self._histogram(element).contents.tolist() if element.get("HistoName", "") else None

    def size(self) -> tuple[int, int]:
        """About how many histograms it has, and their bins."""
        samples = self._element.all("Sample")
        if not samples:
            return 0, 0
        bins = len(self._nominal(samples[0]).contents)
        return sum(1 + 2 * len(own.all("HistoSys")) for own in samples), bins

    def channel(self, measurement: Measurement, data: str | None) -> Channel:
        self._measurement = measurement
        samples = list(map(self._sample, self._element.all("Sample")))
        if not samples:
            raise self._element.fault("has no <Sample>. Add one.")
        self._constrain_the_staterror(samples)
        return Channel(self._name, samples, self._observed(data))
