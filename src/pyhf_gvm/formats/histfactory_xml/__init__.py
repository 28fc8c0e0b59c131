"""HistFactory's XML with its ROOT histograms, as hist2workspace of ROOT 6.40 reads it.

1. ``elements`` parses each file, with no entities and no DTD.
2. ``xml_measurement`` reads the top-level file: the functions, and one measurement's settings.
3. ``xml_channels`` reads each channel's file and its histograms into a ``roofit.model``.
"""

from __future__ import annotations

from pathlib import Path

from pyhf_gvm.documents import input_warnings, size_limits
from pyhf_gvm.errors import InputError, blaming
from pyhf_gvm.formats import files
from pyhf_gvm.formats.choices import Choice, Converted
from pyhf_gvm.formats.histfactory_xml.elements import parsed
from pyhf_gvm.formats.histfactory_xml.xml_channels import ChannelFile
from pyhf_gvm.formats.histfactory_xml.xml_measurement import Measurement
from pyhf_gvm.formats.roofit.histograms import RootFiles, located
from pyhf_gvm.formats.roofit.translation import Translation


def from_xml(text: str, folder: Path, choice: Choice) -> Converted:
    top = parsed(text)
    if top.tag != "Combination":
        raise InputError(
            f"is a <{top.tag}>, not a model. Give HistFactory's top-level file, with <Combination>."
        )
    measurement, inputs = Measurement(top, choice), top.all("Input")
    if not 0 < len(inputs) <= size_limits.CHANNEL_FILES:
        raise top.fault(
            f"needs an <Input> for each of 1 to {size_limits.CHANNEL_FILES:,} channels."
        )
    paths, opened, sizes, channels = [], [], [], []
    with RootFiles() as histograms:
        for element in inputs:
            with blaming(element.place):
                paths.append(path := located(element.text.strip(), [folder]))
            with blaming(path), input_warnings.about(path):
                content = parsed(files.read_text(path, must_be_unicode=False))
                opened.append(own := ChannelFile(content, [path.parent, folder], histograms))
                sizes.append(own.size())
        histograms.expect(sizes)
        for path, own in zip(paths, opened, strict=True):
            with blaming(path), input_warnings.about(path):
                channels.append(own.channel(measurement, choice.data))
        opened_files = list(histograms.opened)
    measurement.apply_settings(max(len(own.samples[0].nominal) for own in channels))
    workspace = Translation(channels).workspace(measurement.name, measurement.pois, choice)
    workspace.paths = tuple(map(str, [*paths, *opened_files]))
    return workspace
