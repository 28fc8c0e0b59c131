"""A HistFactory model from a file of RooWorkspaces: which likelihood, with which data."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from pyhf_gvm.documents import input_warnings, size_limits
from pyhf_gvm.errors import InputError, blaming, listing, suggestion
from pyhf_gvm.formats.choices import Choice, Converted, observed_among
from pyhf_gvm.formats.roofit.data import Data
from pyhf_gvm.formats.roofit.histfactory import ChannelReader, share_the_mc_errors
from pyhf_gvm.formats.roofit.histograms import RootFiles, Source
from pyhf_gvm.formats.roofit.model import Channel, Variation
from pyhf_gvm.formats.roofit.objects import Stored
from pyhf_gvm.formats.roofit.parameters import Parameters
from pyhf_gvm.formats.roofit.translation import Translation
from pyhf_gvm.formats.roofit.workspaces import RooWorkspace, not_read

# Classes that only text2workspace.py writes.
_OF_COMBINE = {"RooSimultaneousOpt", "ProcessNormalization", "SimpleGaussianConstraint"}
_FOR_A_CARD = "If it holds the shapes of a datacard, give that card."


class _Analysis(NamedTuple):
    """A ModelConfig; or, in a workspace without one, its only RooSimultaneous."""

    key: str  # the name of its workspace in the file
    workspace: RooWorkspace
    config: Stored | None
    pdf: str

    @property
    def name(self) -> str:
        return f"{self.key}/{self.config.name if self.config else self.pdf}"

    def members(self, member: str) -> list[Stored]:
        """Of one of the sets that the ModelConfig names."""
        if not (self.config and self.config.has(member)):
            return []
        return self.workspace.named_set(self.config.text(member))

    def names(self, member: str) -> list[str]:
        return [own.name for own in self.members(member)]


def _analyses_in(key: str, workspace: RooWorkspace) -> Iterator[_Analysis]:
    if configs := list(workspace.configurations()):
        yield from (_Analysis(key, workspace, own, own.text("fPdfName")) for own in configs)
    elif len(pdfs := [own for own in workspace.nodes if own.is_a("RooSimultaneous")]) == 1:
        yield _Analysis(key, workspace, None, pdfs[0].name)


def _the_one(files: RootFiles, source: Source, wanted: str | None) -> _Analysis:
    if not (keys := files.workspaces_in(source)):
        raise InputError(
            "is a ROOT file without a RooWorkspace. For histograms, give the XML file or the "
            "datacard that names them."
        )
    # Only the workspace that is named is unpacked.
    keys = [key for key in keys if f"{wanted}/".startswith(f"{key}/")] or keys
    every = [own for key in keys for own in _analyses_in(key, files.workspace(source, key))]
    if not every:
        raise InputError(f"the RooWorkspace {listing(keys)} has no ModelConfig. {_FOR_A_CARD}")
    found = [own for own in every if wanted in (None, own.name, *own.name.split("/"))]
    names = [own.name for own in found or every]
    if not found:
        raise InputError(
            f"there is no workspace or ModelConfig '{wanted}'. {suggestion(wanted or '', names)}"
        )
    for own in found:
        if _OF_COMBINE.intersection(node.kind for node in own.workspace.nodes):
            raise InputError(
                f"the RooWorkspace '{own.key}' is the output of text2workspace.py, with the class "
                f"{min(_OF_COMBINE.intersection(node.kind for node in own.workspace.nodes))}. Give "
                "the datacard that it was made from, with the same -P and --PO."
            )
    if len({(own.key, own.pdf, *own.names("fPOIName")) for own in found}) > 1:
        raise InputError(f"has several models. Choose --measurement from {listing(names, 20)}.")
    return found[0]


def _data(workspace: RooWorkspace, wanted: str | None) -> Stored:
    known = workspace.data
    found = observed_among(known) if wanted is None else [wanted] * (wanted in known)
    if len(found) == 1:
        return known[found[0]]
    lacking = "no observed data" if wanted is None else f"no data set '{wanted}'"
    remedy = f"Choose --data from {listing(known, 20)}." if known else "Import the data into it."
    raise InputError(f"has {'several data sets' if found else lacking}. {remedy}")


def _saved_values(workspace: RooWorkspace, snapshot: str | None, data: Stored) -> list[Stored]:
    """A data set may bring its own global observables, which RooFit then takes."""
    if snapshot is not None and snapshot not in workspace.snapshots:
        raise InputError(
            f"there is no snapshot '{snapshot}'. {suggestion(snapshot, workspace.snapshots)}"
        )
    saved = [] if snapshot is None else workspace.snapshots[snapshot].several("_list")
    saved += data.several("_globalObservables") if data.has("_globalObservables") else []
    return [own for own in saved if own.is_a("RooRealVar")]


def _terms(pdf: Stored) -> list[Stored]:
    """The factors of a product of distributions, each once."""
    seen, pending, found = {pdf}, [pdf], []
    for own in pending:
        if own.kind != "RooProdPdf":
            found.append(own)
            continue
        pending += (
            new := [term for term in dict.fromkeys(own.several("_pdfList")) if term not in seen]
        )
        seen.update(new)
    return found


def _split(pdf: Stored, kind: str) -> tuple[Stored | None, list[Stored]]:
    """The first factor of that class, and the others."""
    terms = _terms(pdf)
    main = next((own for own in terms if own.kind == kind), None)
    return main, [own for own in terms if own is not main]


def _channels(pdf: Stored) -> tuple[str | None, dict[str, Stored], list[Stored]]:
    """The name of any category, the RooRealSumPdf of each channel, and all other factors."""
    simultaneous, others = _split(pdf, "RooSimultaneous")
    category, parts = None, {"": pdf}
    if simultaneous:
        category = simultaneous.one("_indexCat").name
        parts = {own.name: own.one("_arg") for own in simultaneous.several("_pdfProxyList")}
    sums, others = {}, others * bool(simultaneous)
    for name, part in parts.items():
        main, rest = _split(part, "RooRealSumPdf")
        if main is None:
            shapes = [own for own in rest if own.kind not in ("RooGaussian", "RooPoisson")]
            raise not_read((shapes or rest or [part])[0])
        sums[name or main.name.partition("_model")[0] or "channel"] = main
        others += rest
    if not sums:
        raise not_read(pdf, "without any channel")
    return category, sums, list(dict.fromkeys(others))


def _observed(data: Data, reader: ChannelReader, category: str | None) -> list[float]:
    counts = data.counts(reader.axes, category, reader.name)
    if counts is None:
        input_warnings.assumed(
            f"The data have no entry in the channel '{reader.name}', so it has no events, as in "
            f"RooFit. If they were left out, give --blind {reader.name}."
        )
        counts = np.zeros([len(axis.edges) - 1 for axis in reader.axes])
    return list(counts.ravel().tolist())


def _model(analysis: _Analysis, choice: Choice) -> Converted:
    if not (pdf := analysis.workspace.distribution(analysis.pdf)):
        raise InputError(f"its ModelConfig names the pdf '{analysis.pdf}', which is not there.")
    category, sums, constraints = _channels(pdf)
    stored = _data(analysis.workspace, choice.data)
    saved = _saved_values(analysis.workspace, choice.snapshot, stored)
    parameters = Parameters(saved, set(analysis.names("fGlobalObsName")))
    data, channels, observables, bins = Data(stored), [], set[str](), 0
    for name, own in sums.items():
        reader = ChannelReader(name, own, parameters)
        channels.append(Channel(name, reader.samples(), _observed(data, reader, category)))
        observables.update(axis.name for axis in reader.axes)
        size_limits.check_all_histograms(bins := bins + reader.bins_read)
    for term in dict.fromkeys([*constraints, *analysis.members("fExtConstraintsName")]):
        if idle := parameters.idle_in(term):
            channels[0].samples[0].normsys.append(Variation(idle, 1.0, 1.0))
        parameters.constrain(term, observables)
    for name in observables & parameters.used.keys():
        raise InputError(
            f"a factor is a function of the observable '{name}'. That is an analytic shape, which "
            "is not read. Make it a histogram."
        )
    for channel in channels:
        share_the_mc_errors(channel.samples)
    translation = Translation(channels, keeps_any_constant=True)
    return translation.workspace(
        choice.measurement or analysis.key, analysis.names("fPOIName"), choice
    )


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """All the objects that are read stay in use, and to look them over would double the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_without_garbage_collection()
def from_rooworkspace(source: Source, choice: Choice) -> Converted:
    with RootFiles() as files, np.errstate(all="ignore"):
        analysis = _the_one(files, source, choice.measurement)
        with blaming(f"RooWorkspace '{analysis.key}'"):
            try:
                return _model(analysis, choice)
            except InputError as error:
                if analysis.config is None:
                    error.args = (f"{error} It has no ModelConfig. {_FOR_A_CARD}",)
                raise
