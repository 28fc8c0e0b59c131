"""Tell which of the input formats a file has."""

from __future__ import annotations

import io
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pyhf_gvm.documents import correlations as correlating
from pyhf_gvm.documents import input_warnings, measurements
from pyhf_gvm.documents.schema import plain_copy
from pyhf_gvm.errors import InputError, blaming
from pyhf_gvm.formats import files, root_histograms
from pyhf_gvm.formats.choices import Choice, Converted
from pyhf_gvm.formats.epsilon_comments import warn_of_attempts
from pyhf_gvm.formats.tables.sheet import Remarks, Sheet
from pyhf_gvm.formats.toolkit import from_toolkit

_DOCUMENT_START = re.compile(
    r"\A\s*[{\[]|^(measurements|distributions|channels|data|global|syst|dependent_variables)\s*:",
    re.MULTILINE,
)
_XML_START = re.compile(r"\s*<(\?xml|!--|!DOCTYPE|Combination\b|Channel\b)")
_CARD_LINE = re.compile(r"^[^\S\n]*(imax|jmax|process|rate)[^\S\n]+[^\s,;]", re.MULTILINE)
_HDF5_START = b"\x89HDF\r\n\x1a\n"
_JSON_START = re.compile(r"\s*[{\[]")


def is_workspace(document: Any) -> bool:
    return isinstance(document, dict) and ("channels" in document or "observations" in document)


def _is_hs3(document: Any) -> bool:
    if not isinstance(document, dict) or is_workspace(document):
        return False
    metadata = document.get("metadata")
    return "distributions" in document or (isinstance(metadata, dict) and "hs3_version" in metadata)


def _is_datacard(text: str) -> bool:
    """Whether it has imax and jmax, or two 'process' lines and a 'rate'."""
    if _JSON_START.match(text) or _XML_START.match(text):
        return False
    found = Counter(_CARD_LINE.findall(text) if "imax" in text or "process" in text else ())
    return bool((found["imax"] and found["jmax"]) or (found["process"] > 1 and found["rate"]))


def _text_of(raw: bytes) -> files.Text:
    if raw.startswith(root_histograms.MAGIC):
        raise InputError(
            f"is a ROOT file. {root_histograms.HOW_TO_EXPORT} For histograms, give the XML file "
            "or the datacard that names them."
        )
    return files.decode(raw)


def _refuse_a_mass(choice: Choice) -> None:
    if choice.mass is not None:
        raise InputError("is no datacard, so it has no $MASS. Drop --mass.")


def _from_other_syntax(text: str, path: files.StrPath, choice: Choice) -> Converted | None:
    """The models that are neither JSON nor YAML."""
    if _is_datacard(text):
        from pyhf_gvm.formats.datacard import CardFile, from_cards

        return from_cards([CardFile(os.fspath(path), text)], choice)
    _refuse_a_mass(choice)
    if _XML_START.match(text):
        from pyhf_gvm.formats.histfactory_xml import from_xml

        return from_xml(text, Path(path).parent, choice)
    return None


def _from_hdf5(source: files.StrPath | bytes, choice: Choice) -> Converted:
    from pyhf_gvm.formats.rabbit import from_rabbit

    _refuse_a_mass(choice)
    return from_rabbit(io.BytesIO(source) if isinstance(source, bytes) else source, choice)


def _bytes_or_hdf5(path: files.StrPath, choice: Choice) -> bytes | Converted:
    """An HDF5 file is read in parts where it lies, unless it is gzipped or comes from a pipe."""
    if files.starts_with(path, _HDF5_START):
        return _from_hdf5(path, choice)
    raw = files.read_bytes(path)
    return _from_hdf5(raw, choice) if raw.startswith(_HDF5_START) else raw


def read_cards(given: Sequence[tuple[str | None, str]], choice: Choice) -> Converted:
    """Datacards as one model. Each comes with any name for its channels."""
    from pyhf_gvm.formats.datacard import CardFile, from_cards

    cards = []
    for label, path in given:
        with blaming(path):
            if not _is_datacard(text := _text_of(files.read_bytes(path)).content):
                raise InputError(
                    "is no datacard, and only those can be combined or named. Give one file."
                )
        cards.append(CardFile(path, text, label))
    return from_cards(cards, choice)


def _from_document(document: Any, choice: Choice) -> Any:
    if _is_hs3(document):
        from pyhf_gvm.formats.hs3 import from_hs3

        return from_hs3(document, choice)
    if choice.data is not None:
        raise InputError("has only one set of data. Drop --data.")
    return document


def read_model(path: files.StrPath, choice: Choice) -> Any:
    """A workspace, from any format of binned models."""
    with blaming(path), input_warnings.about(path):
        if not isinstance(raw := _bytes_or_hdf5(path, choice), bytes):
            return raw
        text = _text_of(raw)
        found = _from_other_syntax(text.content, path, choice)
        return found or _from_document(files.parse_json(text.unicode()), choice)


def _content(path: files.StrPath, remarks: Remarks, choice: Choice) -> Any:
    """A document, or the cells of a table."""
    name, raw = os.fspath(path).lower().removesuffix(".gz"), _bytes_or_hdf5(path, choice)
    if not isinstance(raw, bytes):
        return raw
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old or an encrypted Excel file. Save it as plain .xlsx, or as CSV.")
    if raw.startswith(b"PK\x03\x04"):
        from pyhf_gvm.formats.tables.workbook import from_workbook

        _refuse_a_mass(choice)
        return from_workbook(raw, remarks)
    text = _text_of(raw)
    if model := _from_other_syntax(text.content, path, choice):
        return model
    if not _JSON_START.match(text.content):
        warn_of_attempts(text.content)
    named = name.endswith((".json", ".yaml", ".yml"))
    if name.endswith((".csv", ".tsv")) or not (named or _DOCUMENT_START.search(text.content)):
        from pyhf_gvm.formats.tables.delimiters import from_text

        sheet = from_text(text.content, remarks)
        if text.foreign_line:
            input_warnings.assumed(
                "is not Unicode, and was read as Windows-1252. If names look wrong, save it as "
                "UTF-8."
            )
        return sheet
    document = _from_document(files.parse_document(text.unicode(), path), choice)
    if isinstance(document, dict) and not is_workspace(document):
        document = plain_copy(document)
        if "dependent_variables" in document:
            from pyhf_gvm.formats.tables.hepdata import from_hepdata

            return from_hepdata(document)
        if document.keys() & {"global", "data", "syst"}:
            return from_toolkit(document, Path(path).parent)
    return document


def read_any(
    path: files.StrPath, correlations: Mapping[str, Any] | None = None, choice: Choice | None = None
) -> Any:
    """A workspace from any format, or any form of a combination in our own format."""
    with blaming(path), input_warnings.about(path):
        remarks = Remarks()
        content = _content(path, remarks, choice or Choice())
        if isinstance(content, Sheet):
            from pyhf_gvm.formats.tables.translation import translated

            return translated(content, correlations or {}, remarks)
        if correlations and is_workspace(content):
            raise InputError(
                "is a workspace, whose modifiers are its correlations. Drop --correlation."
            )
        if correlations:
            measurements.checked(content)
            correlating.apply_to(content, correlations)
        return content
