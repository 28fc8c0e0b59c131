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
from pyhf_gvm.documents.joining import OWN_NAMES, Part, joined
from pyhf_gvm.documents.schema import plain_copy
from pyhf_gvm.errors import InputError, blaming
from pyhf_gvm.formats import files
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
_HDF5_START, _ROOT_START, _ZIP_START = b"\x89HDF\r\n\x1a\n", b"root\0", b"PK\x03\x04"
_BINARY_MODELS = _HDF5_START, _ROOT_START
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


def _refuse_options_for_cards(choice: Choice) -> None:
    if choice.physics_model or choice.physics_options:
        raise InputError("is no datacard, so it has no physics model. Drop -P and --PO.")
    if choice.mass is not None:
        raise InputError("is no datacard, so it has no $MASS. Drop --mass.")


def _refuse_a_snapshot(choice: Choice) -> None:
    if choice.snapshot is not None:
        raise InputError("--snapshot is for the file of a HistFactory RooWorkspace. Drop it.")


def _from_other_syntax(text: str, path: files.StrPath, choice: Choice) -> Converted | None:
    """The models that are neither JSON nor YAML."""
    if _is_datacard(text):
        from pyhf_gvm.formats.datacard import CardFile, from_cards

        return from_cards([CardFile(os.fspath(path), text)], choice)
    _refuse_options_for_cards(choice)
    if _XML_START.match(text):
        from pyhf_gvm.formats.histfactory_xml import from_xml

        return from_xml(text, Path(path).parent, choice)
    return None


def _from_binary(start: bytes, source: Path | io.BytesIO, choice: Choice) -> Converted:
    _refuse_options_for_cards(choice)
    if start == _ROOT_START:
        from pyhf_gvm.formats.roofit.analyses import from_rooworkspace

        return from_rooworkspace(source, choice)
    from pyhf_gvm.formats.rabbit import from_rabbit

    _refuse_a_snapshot(choice)
    return from_rabbit(source, choice)


def _bytes_or_model(path: files.StrPath, choice: Choice) -> bytes | Converted:
    """A binary file is read in parts where it lies, unless it is gzipped or comes from a pipe."""
    for start in _BINARY_MODELS:
        if files.starts_with(path, start):
            return _from_binary(start, Path(path), choice)
    raw = files.read_bytes(path)
    for start in filter(raw.startswith, _BINARY_MODELS):
        return _from_binary(start, io.BytesIO(raw), choice)
    _refuse_a_snapshot(choice)
    return raw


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
        if not isinstance(raw := _bytes_or_model(path, choice), bytes):
            return raw
        text = files.decode(raw)
        found = _from_other_syntax(text.content, path, choice)
        return found or _from_document(files.parse_json(text.unicode()), choice)


def _content(path: files.StrPath, remarks: Remarks, choice: Choice) -> Any:
    """A document, or the cells of a table."""
    name, raw = os.fspath(path).lower().removesuffix(".gz"), _bytes_or_model(path, choice)
    if not isinstance(raw, bytes):
        return raw
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old or an encrypted Excel file. Save it as plain .xlsx, or as CSV.")
    if raw.startswith(_ZIP_START):
        from pyhf_gvm.formats.tables.workbook import from_workbook

        _refuse_options_for_cards(choice)
        return from_workbook(raw, remarks)
    text = files.decode(raw)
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


def _text_if_a_card(path: str) -> str | None:
    with blaming(path):
        if any(files.starts_with(path, start) for start in _BINARY_MODELS):
            return None
        raw = files.read_bytes(path)
        text = "" if raw.startswith((*_BINARY_MODELS, _ZIP_START)) else files.decode(raw).content
        if path == "-" and not _is_datacard(text):
            raise InputError("is no datacard, and only those combine from a pipe. Name the file.")
    return text if _is_datacard(text) else None


def _part(label: str, path: str, choice: Choice) -> Part:
    if not is_workspace(found := read_any(path, None, choice)):
        raise InputError(
            f"{path}: is no binned model, and only those are combined or named. For measurements, "
            "put all their rows into one file."
        )
    return Part(path, label, found)


def read_together(given: Sequence[tuple[str | None, str]], choice: Choice) -> Converted:
    """Models of any format as one. Each comes with any name for its channels."""
    from pyhf_gvm.formats.datacard import CardFile, from_cards

    texts = [_text_if_a_card(path) for _, path in given]
    if all(texts):
        _refuse_a_snapshot(choice)
        pairs = zip(given, texts, strict=True)
        return from_cards(
            [CardFile(path, text or "", name) for (name, path), text in pairs], choice
        )
    if choice.measurement or choice.data or choice.snapshot:
        raise InputError(
            "--measurement, --data and --snapshot choose within one file. Use them with "
            "'convert', and combine what that writes."
        )
    cards, parts = [], []
    for number, ((name, path), text) in enumerate(zip(given, texts, strict=True), 1):
        if text:
            cards.append(CardFile(path, text, name or f"ch{number}"))
        else:
            parts.append(
                _part(name or f"ch{number}", path, Choice(poi=choice.poi) if any(texts) else choice)
            )
    if cards:
        parts.append(Part(cards[0].path, OWN_NAMES, from_cards(cards, choice)))
    whole = Converted(joined(parts))
    whole.paths = tuple(path for own in parts for path in getattr(own.workspace, "paths", ()))
    return whole
