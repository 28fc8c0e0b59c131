"""From a ``card_model`` and its histograms to the workspace JSON."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from pyhf_gvm.documents import formulas, schema, size_limits
from pyhf_gvm.documents.extensions import version_for
from pyhf_gvm.documents.structure import INTERPOLATED, Spec, parameters_of, set_pois
from pyhf_gvm.errors import InputError, blaming
from pyhf_gvm.formats.choices import Choice, Converted, chosen_pois
from pyhf_gvm.formats.datacard import mc_statistics, morphing
from pyhf_gvm.formats.datacard.card_epsilon import apply_comments
from pyhf_gvm.formats.datacard.card_model import SHAPES, Card, Channel, Effect, Nuisance, Process
from pyhf_gvm.formats.datacard.card_parameters import Parameters
from pyhf_gvm.formats.datacard.stored_shapes import (
    HISTOGRAM,
    PARAMETRIC,
    PDF,
    StoredShape,
    parametric_bins,
)
from pyhf_gvm.formats.datacard.templates import Templates
from pyhf_gvm.formats.roofit.data import volumes
from pyhf_gvm.formats.roofit.gammas import unused_name
from pyhf_gvm.formats.roofit.histograms import Histogram
from pyhf_gvm.formats.roofit.workspaces import ONLY_BINNED, what_it_is
from pyhf_gvm.numerics.arrays import Array

DEFAULT_MASS = 120.0
_ASYMMETRIC_LOG_NORMAL = {"interpolation": "log_polynomial", "width": 0.5}


@dataclass
class _Coefficient:
    """The factors on one process."""

    log_normals: dict[str, tuple[float, float]] = field(default_factory=dict)  # down and up
    others: list[tuple[str, str]] = field(default_factory=list)  # a name and its formula

    def add_log_normal(self, name: str, down: float, up: float) -> None:
        before = self.log_normals.get(name, (1.0, 1.0))
        self.log_normals[name] = before[0] * down, before[1] * up


def _check_bins(place: str, contents: Array, bins: int) -> Array:
    if len(contents) != bins:
        raise InputError(
            f"{place}: has {len(contents)} bins, and the first process of its channel has {bins}. "
            "Give all the same bins."
        )
    if np.abs(contents).max() > 1e38:
        raise InputError(f"{place}: a bin is too large for single precision. Correct it.")
    return contents


def _drop_shapes_from_counts(own: Nuisance) -> None:
    if own.kind not in SHAPES or own.kind.endswith("?"):
        return
    if count := next((one for one in own.effects if one.rate and not one.shapes), None):
        own.effects[count].line.suspect(
            f"a {own.kind} has no effect on a process without histograms, as in Combine. Add a "
            "'shapes' line, or write it as an lnN.",
            count,
        )
    own.effects = {process: entry for process, entry in own.effects.items() if process.shapes}


def _stored_shapes(card: Card, templates: Templates, data_set: str) -> dict[Process, StoredShape]:
    """Those that are in a RooWorkspace. One message refuses all classes that cannot be read."""
    found, refusals, idle_norms = {}, dict[str, str](), []
    for channel in card.channels.values():
        lines = [(own, own.name, own.shapes) for own in channel.processes if own.rate]
        data = channel.observation and channel.shapes_of(data_set)
        for process, name, line in [*lines, (None, data_set, data)]:
            if not (line and (shape := templates.shape(line, channel, name))):
                continue
            if shape.kind not in (HISTOGRAM, PDF, PARAMETRIC):
                refusals.setdefault(shape.kind, f"{line.place}: {what_it_is(shape.stored)}")
            elif channel.mc_statistics:
                raise line.fault(
                    f"autoMCStats needs TH1, but this is {shape.stored}. Drop it here."
                )
            elif process:
                found[process] = shape
                if shape.norm and shape.kind == HISTOGRAM:
                    idle_norms.append((line, shape.norm.name))
    for line, name in idle_norms[:1]:
        others = f" Nor have {len(idle_norms) - 1} others." * (len(idle_norms) > 1)
        line.suspect(f"'{name}' has no effect on a RooDataHist, as in Combine.{others}")
    if refusals:
        raise InputError(" ".join([*refusals.values(), ONLY_BINNED]))
    for line in card.discrete:
        raise line.fault("'discrete' chooses among the shapes of a RooMultiPdf, which is not read.")
    return found


class _Writer:
    def __init__(self, card: Card, templates: Templates, mass: float, data_set: str) -> None:
        self._templates = templates
        self._nominal: dict[Process, Histogram] = {}
        # The lines of 'shape?', by their places.
        self._as_log_normals: dict[str, tuple[Effect, Process]] = {}
        self._with_shapes, self._warned = set[str](), set[str]()
        self._effects: dict[Process, list[tuple[Nuisance, Effect]]] = defaultdict(list)
        for nuisance in card.nuisances:
            _drop_shapes_from_counts(nuisance)
            for process, effect in nuisance.effects.items():
                self._effects[process].append((nuisance, effect))
        self._stored = _stored_shapes(card, templates, data_set)
        for channel in card.channels.values():
            channel.processes = [own for own in channel.processes if self._counts(channel, own)]
            if not channel.processes:
                raise channel.rates.fault(f"'{channel.name}' has no events. Remove the channel.")
        kept = set(card.processes)
        for nuisance in card.nuisances:
            nuisance.effects = {own: e for own, e in nuisance.effects.items() if own in kept}
        self.parameters, self.per_bin = Parameters(card, mass, templates.stored), list[Spec]()
        for name, channel in card.channels.items():
            for own in channel.processes:
                if (
                    (shape := self._stored.get(own))
                    and shape.norm
                    and shape.kind != HISTOGRAM
                    and own.shapes
                ):
                    label = f"shape{'Sig' if own.is_signal else 'Bkg'}_{own.name}_{name}__norm"
                    self.parameters.name_the_norm(shape.norm, label, own.shapes)
        self._interpolated = {
            own.name for own in card.nuisances if own.effects and own.kind[:2] not in ("gm", "tr")
        }
        self._longest = max(
            (len(h.contents) for own, h in self._nominal.items() if own not in self._stored),
            default=1,
        )
        templates.expect(
            (2 * sum(own.kind in SHAPES for own, _ in self._effects[process]), len(found.contents))
            for process, found in self._nominal.items()
        )

    def _is_a_pdf(self, process: Process) -> bool:
        return process in self._stored and self._stored[process].kind != HISTOGRAM

    def _counts(self, channel: Channel, process: Process) -> bool:
        """Whether it has any events. This reads its histogram, and holds its rate to that."""
        if not (process.rate or any(own.kind == "gmN" for own, _ in self._effects[process])):
            return False
        if process.shapes:
            place = channel.rates.at(process)
            own = self._templates.read(place, process.shapes, channel, process.name)
            self._nominal[process], integral = own, float(own.contents.sum())
            if self._is_a_pdf(process):
                if process.rate < 0.0 or not integral > 0.0:
                    raise channel.rates.fault(
                        f"{self._stored[process].stored} gives only the shape, so it and the rate "
                        "must be positive. Give the yield, or 1 if a _norm has it.",
                        process,
                    )
            elif process.rate == -1.0:
                process.rate = integral
                if not integral:
                    return False
            elif not integral > 0.0 or abs(integral - process.rate) > 0.01 * max(1.0, process.rate):
                raise channel.rates.fault(
                    f"the rate is {process.rate:g}, but the histogram's integral is {integral:g}. "
                    "Correct it, or write -1 to take the integral.",
                    process,
                )
        if process.rate < 0.0:
            why = "its histogram's integral is" if process.shapes else "with no histogram, it is"
            raise channel.rates.fault(
                f"a rate cannot be negative, and {why} {process.rate:g}. Correct it.", process
            )
        return True

    def _is_shape(self, channel: Channel, process: Process, kind: str, effect: Effect) -> bool:
        if kind not in SHAPES or not process.shapes:
            return False
        exists = partial(self._templates.exists, process.shapes, channel, process.name)
        if kind.endswith("?") and not exists(f"{effect.stem}Up"):
            is_meant_as_a_shape = effect[1:3] == (1.0, None) or exists(f"{effect.stem}Down")
            if is_meant_as_a_shape:
                self._warn_of_a_missing_shape(effect, process)
            else:
                self._as_log_normals.setdefault(effect.line.place, (effect, process))
            return False
        self._with_shapes.add(effect.line.place)
        if effect.down is not None:
            raise effect.line.fault("the scale of a shape is one number. Correct it.", process)
        return True

    def _warn_of_a_missing_shape(self, effect: Effect, process: Process) -> None:
        """Once for a line."""
        if effect.line.place not in self._warned:
            self._warned.add(effect.line.place)
            effect.line.suspect(
                f"there is no histogram for '{effect.stem}Up', so this is read as an lnN of "
                f"{effect.value:g}, as in Combine. Check the histogram's name, or write lnN.",
                process,
            )

    def warn_of_rows_without_a_shape(self) -> None:
        """A 'shape?' may be an lnN for some processes, but is hardly meant to be one for all."""
        for place, entry in self._as_log_normals.items():
            if place not in self._with_shapes:
                self._warn_of_a_missing_shape(*entry)

    def _shift(
        self, channel: Channel, process: Process, own: Nuisance, effect: Effect
    ) -> morphing.Shift:
        assert process.shapes
        place, bins = effect.line.at(process), len(self._nominal[process].contents)
        varied = (
            self._templates.read(place, process.shapes, channel, process.name, effect.stem + side)
            for side in ("Down", "Up")
        )
        for side in ("Down", "Up") if process in self._stored else ():
            found = self._templates.shape(process.shapes, channel, process.name, effect.stem + side)
            wanted = PDF if self._stored[process].kind == PDF else HISTOGRAM
            if found and found.kind != wanted:
                raise InputError(f"{place}: {found.stored} must be a {wanted}. Make it one.")
        down, up = (_check_bins(place, histogram.contents, bins) for histogram in varied)
        return morphing.Shift(own.name, own.kind.startswith("shapeN"), effect, down, up)

    def _factors_and_shifts(
        self, channel: Channel, process: Process
    ) -> tuple[_Coefficient, list[morphing.Shift]]:
        found, shifts = _Coefficient(), []
        names = [*filter(None, [process.strength]), *process.rate_parameters]
        found.others += [(name, self.parameters.formula(name)) for name in names]
        for own, effect in self._effects[process]:
            if self._is_shape(channel, process, own.kind, effect):
                shifts.append(self._shift(channel, process, own, effect))
            elif own.kind in ("gmN", "gmM"):
                found.others.append((own.name, formulas.quoted(own.name)))
            elif own.kind == "trG":
                found.others.append((own.name, f"1+{effect.value!r}*{formulas.quoted(own.name)}"))
            elif own.kind == "lnU" or effect[1:3] != (1.0, None):
                found.add_log_normal(own.name, effect.down or 1.0 / effect.value, effect.value)
        return found, shifts

    def _parametric(
        self,
        process: Process,
        shifts: list[morphing.Shift],
        factor: float,
        coefficient: _Coefficient,
    ) -> Spec:
        """The sample of a RooParametricHist. Its shifts depend on its bins, so are formulas."""
        start, shape, parts = self._nominal[process].contents, self._stored[process], []
        for shift in shifts:
            if shift.is_logarithmic or shift.effect.value != 1.0:
                raise shift.effect.line.fault(
                    "a RooParametricHist takes only a plain 'shape' of 1.", process
                )
            parts.append((shift.name, shift.up - start, shift.down - start))
        bins, total = parametric_bins(shape, parts, self.parameters.functions.text)
        if total:
            self._add_norm(shape, coefficient)
            coefficient.others.append(("unit_area", f"1/({total})"))
        label = unused_name("bins", self.parameters.settings.keys() | dict(coefficient.others))
        modifier = {"name": label, "type": "normfactor", "data": None, "formula": bins}
        return {"name": process.name, "data": [factor] * len(bins), "modifiers": [modifier]}

    def _add_norm(self, shape: StoredShape, coefficient: _Coefficient) -> None:
        if shape.norm:
            coefficient.others.append((shape.norm.name, self.parameters.functions.text(shape.norm)))

    def _shaped(
        self,
        channel: Channel,
        process: Process,
        shifts: list[morphing.Shift],
        factor: float,
        coefficient: _Coefficient,
    ) -> Spec:
        """The sample of a process that has a shape. This adds to the ``coefficient``."""
        contents, statistics = self._nominal[process].contents, channel.mc_statistics
        shape = self._stored.get(process)
        keeps_its_norm = (statistics and statistics.keeps_norms) or (shape and shape.kind == PDF)
        for shift in [] if keeps_its_norm else shifts:
            if ends := morphing.norm_factors(shift, contents, process):
                coefficient.add_log_normal(shift.name, *ends)
        if shape:
            with blaming(channel.rates.at(process)):
                if shape.kind == PARAMETRIC:
                    return self._parametric(process, shifts, factor, coefficient)
                if shape.kind == PDF:
                    self._add_norm(shape, coefficient)
                if not shifts and contents.min() < 0.0:
                    raise InputError(
                        f"{shape.stored} has a negative bin, which Combine counts in the rate but "
                        "not in the shape. Set it to zero."
                    )
            widths = volumes(shape.template().axes)
            return morphing.of_a_density(process, contents, shifts, factor, widths)
        is_short = len(contents) < self._longest
        return morphing.morphed(process, contents, shifts, factor, statistics, is_short)

    def _constant_factor(self, process: Process, keeps_events: bool, has_factors: bool) -> float:
        """What multiplies the shape of unit area, or with autoMCStats the histogram itself."""
        sidebands = [pair for pair in self._effects[process] if pair[0].kind == "gmN"]
        if not sidebands:
            return (
                1.0 if keeps_events else process.rate if has_factors else float(f"{process.rate:g}")
            )
        (own, effect), rate = sidebands[-1], process.rate
        if len(sidebands) > 1:
            raise effect.line.fault("this process has a gmN already. Keep one.", process)
        if abs(effect.value * own.count - rate) > max(0.05 * max(rate, 1.0), effect.value):
            raise effect.line.fault(
                f"{own.count} × {effect.value:g} is not the rate, {rate:g}. Correct one of them.",
                process,
            )
        return 1.0 / max(own.count, 1) if keeps_events else effect.value

    def _modifiers(self, coefficient: _Coefficient) -> Iterator[Spec]:
        """A normfactor's parameter is on a sample once, and in no other kind of modifier."""
        labels: set[str] = set()
        for name, text in coefficient.others:
            own, is_single = text.strip("`"), text.strip("`") in self.parameters.settings
            if is_single and own not in labels and own not in self._interpolated:
                labels.add(own)
                yield {"name": own, "type": "normfactor", "data": None}
            else:
                labels.add(label := unused_name(name, labels | self.parameters.settings.keys()))
                yield {"name": label, "type": "normfactor", "data": None, "formula": text}
        for name, (down, up) in coefficient.log_normals.items():
            data = {"hi": up, "lo": down}
            yield {"name": name, "type": "normsys", "data": data, **_ASYMMETRIC_LOG_NORMAL}

    def _simulated(self, channel: Channel, process: Process, bins: int) -> mc_statistics.Simulated:
        coefficient, shifts = self._factors_and_shifts(channel, process)
        nominal, statistics = self._nominal.get(process), channel.mc_statistics
        has_factors = bool(coefficient.log_normals or coefficient.others or self._is_a_pdf(process))
        factor = self._constant_factor(process, bool(nominal and statistics), has_factors)
        _check_bins(channel.rates.at(process), nominal.contents if nominal else np.ones(1), bins)
        sample: Spec = {"name": process.name, "data": [factor], "modifiers": []}
        if nominal:
            sample = self._shaped(channel, process, shifts, factor, coefficient)
        sample["modifiers"][:0] = self._modifiers(coefficient)
        start = math.prod(self.parameters.at_the_start(text) for _, text in coefficient.others)
        errors = factor * nominal.errors if nominal else np.zeros(1)
        return mc_statistics.Simulated(sample, process.is_signal, errors, start)

    def channel(self, name: str, channel: Channel) -> Spec:
        first = self._nominal.get(channel.processes[0])
        bins = len(first.contents) if first else 1
        simulated = [self._simulated(channel, process, bins) for process in channel.processes]
        found: Spec = {"name": name, "samples": [own.sample for own in simulated]}
        if channel.mc_statistics and any(own.shapes for own in channel.processes):
            for setting in mc_statistics.add_parameters(name, simulated, channel.mc_statistics):
                self.per_bin.append(setting)
                size_limits.check_parameters(len(self.per_bin))
            found["floor"] = morphing.FLOOR
        return found

    def observed(self, channel: Channel, bins: int, data_set: str | None) -> list[float]:
        assert channel.observation
        (line, count), name = channel.observation, data_set or "data_obs"
        place, shapes = f"{line.place}, channel '{channel.name}'", channel.shapes_of(name)
        if not shapes:
            if bins > 1 or count < 0.0 or name != "data_obs":
                raise InputError(f"{place}: no 'shapes' line has the histogram '{name}'. Add one.")
            return [count]
        contents = _check_bins(
            place, self._templates.read(place, shapes, channel, name).contents, bins
        )
        is_checked = count != -1.0 and name == "data_obs"
        if is_checked and abs(contents.sum() - count) > (0.005 * count or 0.01):
            raise InputError(
                # With no numbers, which may be blinded.
                f"{place}: the observation is not the integral of '{name}'. Correct it, or write "
                "-1 to take the integral."
            )
        if not (shape := self._templates.shape(shapes, channel, name)):
            return list(morphing.single(contents).tolist())
        if shape.kind != HISTOGRAM:
            raise InputError(f"{place}: {shape.stored} is no data set. Name a RooDataHist.")
        return list(contents.tolist())


def _keep_idle(workspace: Spec, parameters: Parameters) -> None:
    """A constrained parameter that acts on nothing is still one of Combine's."""
    used, modifiers = parameters_of(workspace), workspace["channels"][0]["samples"][0]["modifiers"]
    taken = {*parameters.settings, *(modifier["name"] for modifier in modifiers)}
    for name, setting in parameters.settings.items():
        if name not in used and "auxdata" in setting:
            label, text = unused_name(f"{name}_idle", taken), f"1+0*{formulas.quoted(name)}"
            modifiers.append({"name": label, "type": "normfactor", "data": None, "formula": text})


def _groups(card: Card, used: dict[str, object]) -> dict[str, list[str]]:
    """Without the members that have no effect."""
    declared = {own.name for own in card.nuisances} | card.renamed.keys() | used.keys()
    declared |= card.external.keys() | card.rate_parameters.keys()
    found = {}
    for group, members in card.groups.items():
        for name, line in (pair for pair in members if pair[0] not in declared):
            line.suspect(f"the group '{group}' names '{name}', which is not here.")
        names = dict.fromkeys(card.renamed.get(name, name) for name, _ in members)
        found[group] = [name for name in names if name in used]
    return {group: members for group, members in found.items() if members}


def _of_interest(card: Card, used: Collection[str], choice: Choice) -> list[str]:
    for name, value in card.pois.items():
        if value and name not in used:
            value.line.suspect(f"'{name}' scales no process that has events, so it is left out.")
    declared = [name for name in card.pois if name in used]
    return chosen_pois(declared, declared, choice) or declared


def workspace_of(card: Card, choice: Choice) -> Converted:
    mass = DEFAULT_MASS if choice.mass is None else choice.mass
    found = Converted(channels=[], observations=[])
    with Templates(mass, len(card.epsilon) > 1) as templates, np.errstate(all="ignore"):
        writer = _Writer(card, templates, mass, choice.data or "data_obs")
        for name, channel in card.channels.items():
            found["channels"].append(own := writer.channel(name, channel))
            if channel.observation:
                counts = writer.observed(channel, len(own["samples"][0]["data"]), choice.data)
                found["observations"].append({"name": name, "data": counts})
        found.paths = templates.paths
    writer.warn_of_rows_without_a_shape()
    writer.parameters.warn_of_idle_lines()
    _keep_idle(found, writer.parameters)
    used = parameters_of(found)
    interpolated = {name for name, own in used.items() if own.types & INTERPOLATED}
    settings = [*writer.parameters.stated(used, interpolated), *writer.per_bin]
    config: Spec = {"poi": "", "parameters": settings}
    set_pois(config, _of_interest(card, used, choice))
    if groups := _groups(card, dict(used)):
        config["groups"] = groups
    found["measurements"] = [{"name": "datacard", "config": config}]
    found["version"] = max(version_for(found), schema.EXTENDED_VERSION)
    apply_comments(found, card)
    return found
