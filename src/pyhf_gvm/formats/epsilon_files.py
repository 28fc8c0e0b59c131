"""ε files: rules, kept apart from any model."""

from __future__ import annotations

from pyhf_gvm.documents.rules import Rule, parse_rules
from pyhf_gvm.errors import InputError
from pyhf_gvm.formats import files


def read_rules(path: files.StrPath) -> list[Rule]:
    """The rules of a JSON or YAML mapping of names to values."""
    document = files.read_document(path)
    if not isinstance(document, dict) or not document:
        raise InputError(f'{path}: an epsilon file maps names to values, as in "JES*": 0.3.')
    return parse_rules(document, f"{path}: ")
