"""Tell which of the input formats a file has."""

from __future__ import annotations

import logging
import os
import re
from pathlib import Path
from typing import Any

from pyhf_gvm.spec import files
from pyhf_gvm.spec.schema import plain_copy
from pyhf_gvm.spec.table import from_table
from pyhf_gvm.spec.toolkit import from_toolkit

_DOCUMENT_START = re.compile(
    r"\A\s*[{\[]|^(measurements|channels|data|global|syst)\s*:", re.MULTILINE
)


def is_workspace(document: Any) -> bool:
    return isinstance(document, dict) and ("channels" in document or "observations" in document)


def read_any(path: files.StrPath) -> Any:
    """A workspace as it is, or any form of a combination in our own format."""
    name = os.fspath(path).lower().removesuffix(".gz")
    with files.blaming(path):
        raw = files.read_bytes(path)
        # Only names can differ between code pages, so a table in any of them reads the same.
        text = files.decode(raw, legacy="cp1252")
        named = name.endswith((".json", ".yaml", ".yml"))
        if name.endswith((".csv", ".tsv")) or not (named or _DOCUMENT_START.search(text)):
            table = from_table(text)
            if not files.is_unicode(raw):
                logging.getLogger("pyhf_gvm").warning(
                    "%s is not Unicode, and was read as Windows-1252. If names look wrong, "
                    "save it as UTF-8.",
                    path,
                )
            return table
        document = files.parse_document(files.decode(raw), path)
        if isinstance(document, dict) and not is_workspace(document):
            document = plain_copy(document)
            if document.keys() & {"global", "data", "syst"}:
                return from_toolkit(document, Path(path).parent)
        return document
