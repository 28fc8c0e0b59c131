"""The JSON of a measurement as a submission to HEPData: its quantities and their matrices."""

from __future__ import annotations

import io
import zipfile
from typing import Any

import yaml

from pyhf_gvm.errors import listing, printable
from pyhf_gvm.results.tables import Document

_MISSING = "-"  # HEPData's sign for it
_OLDEST_DATE = 1980, 1, 1, 0, 0, 0  # of a ZIP file, so that one result always gives the same bytes


def _cell(number: float | None) -> Document:
    return {"value": _MISSING if number is None else number}


def _column(name: str, cells: list[Document]) -> Document:
    return {"header": {"name": name}, "values": cells}


def _names(title: str, names: list[str]) -> Document:
    return _column(title, [{"value": printable(name)} for name in names])


def _with_errors(quantity: Document) -> Document:
    """HEPData adds them in quadrature, so the total is not among them."""
    parts = quantity.get("groups") or {"total": quantity["uncertainty"]}
    errors = [{"symerror": size, "label": printable(name)} for name, size in parts.items() if size]
    return _cell(quantity["best_fit"]) | ({"errors": errors} if errors else {})


def _quantities(document: Document) -> Document:
    names = document["covariance"]["parameters"]
    quantities = [document["quantities"][name] for name in names]
    columns, level = [_column("Best fit", list(map(_with_errors, quantities)))], document["cl"]
    for piece in range(most := max(len(own["intervals"]) for own in quantities)):
        for side, words in enumerate(("Lower", "Upper")):
            ends = [[*own["intervals"], *[[None, None]] * most][piece][side] for own in quantities]
            title = f"{words} end at {100 * level:.4g}% CL" + f", piece {piece + 1}" * (most > 1)
            columns.append(_column(title, list(map(_cell, ends))))
    if any("prediction" in own for own in quantities):
        columns.append(_column("Prediction", [_cell(own.get("prediction")) for own in quantities]))
    formulas = [
        f" {name} = {own['formula']}."
        for name, own in zip(names, quantities, strict=True)
        if "formula" in own
    ]
    return {
        "name": "Quantities",
        "description": printable(
            "The best fit of each quantity, with the ends of its profile-likelihood interval. The "
            "uncertainties add up in quadrature to half the length of the 68.27% interval."
            + "".join(formulas)
        ),
        "independent_variables": [_names("Quantity", names)],
        "dependent_variables": columns,
    }


def _matrix(document: Document, key: str, description: str) -> Document:
    names, matrix = document[key]["parameters"], document[key]["matrix"]
    if any("formula" in own for own in document["quantities"].values()):
        description += " Before inverting it, leave out quantities that follow from the others."
    return {
        "name": key.capitalize(),
        "description": description,
        "independent_variables": [
            _names("First quantity", [name for name in names for _ in names]),
            _names("Second quantity", names * len(names)),
        ],
        "dependent_variables": [
            _column(key.capitalize(), [_cell(value) for row in matrix for value in row])
        ],
    }


def _comment(document: Document) -> str:
    """With every warning, so that none is lost on the way to a reader."""
    by_value: dict[float, list[str]] = {}
    for name, epsilon in document["epsilon"].items():
        by_value.setdefault(epsilon, []).append(name)
    sentences = [f"Made with pyhf-gvm, by the method '{document['method']}'."]
    if by_value:
        values = "; ".join(f"{value:g} for {listing(own, 20)}" for value, own in by_value.items())
        sentences.append(
            "The errors on errors are those of the Gamma Variance Model (Cowan, Eur. Phys. J. C 79 "
            f"(2019) 133), with epsilon {values}."
        )
    sentences += [f"Warning: {own['message']}" for own in document["warnings"]]
    return printable(" ".join(sentences))


def _tables(document: Document) -> list[Document]:
    tables = [
        _quantities(document),
        _matrix(document, "covariance", "The correlations times the corrected uncertainties."),
        _matrix(document, "correlation", "From the curvature of the likelihood at the best fit."),
    ]
    return [table | {"keywords": []} for table in tables]


def _yaml(*documents: Any) -> str:
    return str(yaml.safe_dump_all(documents, sort_keys=False, explicit_start=True))


def submission(document: Document) -> str:
    """In HEPData's form of a single file."""
    return _yaml({"comment": _comment(document)}, *_tables(document)).removesuffix("\n")


def archive(document: Document) -> bytes:
    """A ZIP file with submission.yaml and a file for each table."""
    tables, texts, content = _tables(document), {}, io.BytesIO()
    for table in tables:
        table["data_file"] = f"{table['name'].lower()}.yaml"
        keys = "independent_variables", "dependent_variables"
        texts[table["data_file"]] = _yaml({key: table.pop(key) for key in keys})
    texts["submission.yaml"] = _yaml({"comment": _comment(document)}, *tables)
    with zipfile.ZipFile(content, "w") as file:
        for name, text in texts.items():
            file.writestr(zipfile.ZipInfo(name, _OLDEST_DATE), text, zipfile.ZIP_DEFLATED)
    return content.getvalue()
