"""The YAML of the GVM-Combinations toolkit (E. Canonero), translated into our own format."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from pyhf_gvm.documents import schema
from pyhf_gvm.documents.structure import Spec
from pyhf_gvm.errors import InputError, blaming
from pyhf_gvm.formats import files


def read_matrix(path: Path) -> list[list[float]]:
    """Rows of numbers separated by spaces; ``#`` starts a comment."""
    rows = []
    with blaming(path):
        for number, line in enumerate(files.read_text(path, must_be_unicode=False).split("\n"), 1):
            cells = re.sub("#.*", "", line).replace("−", "-").split()
            try:
                rows.append([float(cell) for cell in cells])
            except ValueError:
                raise InputError(
                    f"line {number} is not a row of numbers. Separate them by spaces, and write "
                    "decimals with a point."
                ) from None
    return [row for row in rows if row]


def from_toolkit(document: Any, directory: Path) -> Spec:
    """Matrix files are looked for in ``matrix_dir`` or ``corr_dir``, relative to ``directory``."""
    schema.validate(document, "file", "gvm-combinations")
    header, data, systematics = (
        document.get("global", {}),
        document["data"],
        document.get("syst") or [],
    )
    for key, found in (("n_meas", data["measurements"]), ("n_syst", systematics)):
        if header.get(key, len(found)) != len(found):
            raise InputError(
                f"'{key}' is {header[key]}, but {len(found)} are listed. Correct one of them."
            )
    root = directory / Path(header.get("matrix_dir", header.get("corr_dir", ""))).expanduser()
    spec: Spec = {"measurements": [], "sources": []}
    for entry in data["measurements"]:
        stat = {"stat": entry["stat_error"]} if "stat_error" in entry else {}
        spec["measurements"].append(
            {"name": str(entry["label"]), "value": entry["central"], **stat}
        )
    if "stat_cov_path" in data:
        spec["covariance"] = read_matrix(root / data["stat_cov_path"])
    for entry in systematics:
        uncertainty, correlation = entry.get("error-on-error", {}), entry["shift"]["correlation"]
        if correlation in ("diagonal", "ones"):
            correlation = "none" if correlation == "diagonal" else "full"
        else:
            correlation = read_matrix(root / correlation)
        epsilon = uncertainty.get("value", 0.0)
        spec["sources"].append(
            {
                "name": str(entry["name"]),
                "shifts": entry["shift"]["value"],
                "correlation": correlation,
                "epsilon": epsilon[0]
                if isinstance(epsilon, list) and len(epsilon) == 1
                else epsilon,
                "variance": "independent" if uncertainty.get("type") == "independent" else "shared",
            }
        )
    return spec
