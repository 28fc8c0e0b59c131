"""From a HEPData table in YAML to cells. Its independent variables name the measurements."""

from __future__ import annotations

from typing import Any

from pyhf_gvm.documents import size_limits
from pyhf_gvm.documents.structure import Spec
from pyhf_gvm.errors import InputError, listing
from pyhf_gvm.formats.tables.headers import ERRORS, title_of
from pyhf_gvm.formats.tables.sheet import Row, Sheet


def _name(entry: Spec) -> str:
    return str(entry["value"]) if "value" in entry else f"{entry['low']} to {entry['high']}"


def _error(entry: Spec) -> str:
    if ("symerror" in entry) == ("asymerror" in entry):
        raise KeyError("either symerror or asymerror")
    if "symerror" in entry:
        return str(entry["symerror"])
    # An empty side is no shift.
    sides = (str(entry["asymerror"][side]).strip() or "0" for side in ("plus", "minus"))
    return "/".join(side if side[0] in "+-" else f"+{side}" for side in sides)


def _errors(entry: Spec) -> dict[tuple[str, int], str]:
    """By their label, and by how often that came before. A source that comes again is another."""
    found: dict[tuple[str, int], str] = {}
    for error in entry.get("errors") or []:
        label = str(error.get("label") or "error")
        found[label, sum(label == other for other, _ in found)] = _error(error)
    return found


def _title(label: str, repeat: int) -> str:
    return f"{label} {repeat + 1}" if repeat and title_of(label).role not in ERRORS else label


def _sheet(document: Spec) -> Sheet:
    variables = document["dependent_variables"]
    if len(variables) != 1:
        names = listing(str(variable["header"]["name"]) for variable in variables)
        raise InputError(f"has {len(variables)} dependent variables ({names}). Keep one.")
    entries, unit = variables[0]["values"], variables[0]["header"].get("units")
    size_limits.check_measurements(sum(entry["value"] != "-" for entry in entries))
    found = [_errors(entry) for entry in entries]
    labels = dict.fromkeys(label for errors in found for label in errors)
    columns = [variable["values"] for variable in document.get("independent_variables") or []]
    if not entries or any(len(column) != len(entries) for column in columns):
        raise InputError(
            "its variables are empty, or differ in their number of values. Correct it."
        )
    rows = [
        Row(
            f"value {index + 1}",
            [
                " ".join(_name(column[index]) for column in columns),
                str(entry["value"]),
                *(errors.get(label, "") for label in labels),
            ],
        )
        for index, (entry, errors) in enumerate(zip(entries, found, strict=True))
    ]
    header = ["name", f"value [{unit}]" if unit else "value", *(_title(*own) for own in labels)]
    return Sheet(header, rows, across="error", is_hepdata=True)


def from_hepdata(document: Any) -> Sheet:
    try:
        return _sheet(document)
    except (LookupError, TypeError, AttributeError) as error:
        lacking = (
            f"{error} is missing" if isinstance(error, KeyError) else "a part has the wrong form"
        )
        raise InputError(f"not a valid HEPData table: {lacking}. Download it again.") from None
