"""The tables of a report on a measurement. ``shown`` gives a name's label."""

from __future__ import annotations

import numpy as np

from pyhf_gvm.reporting.changes import is_by_toys
from pyhf_gvm.reporting.findings import Findings
from pyhf_gvm.reporting.report_tables import MOST_ROWS, Shown, beside, rows_of_a_test
from pyhf_gvm.results import MeasuredQuantity, MeasurementResult
from pyhf_gvm.results.quoting import rounded, with_interval
from pyhf_gvm.results.tables import Table

_MOST_COLUMNS = 8  # of quantities, which fit across the page
_FINER = 0.3  # of an uncertainty: its parts and its shifts mostly get a digit more


def _quoted(own: MeasuredQuantity) -> str:
    return with_interval(own.best_fit, own.intervals)


def quantities(ours: MeasurementResult, plain: MeasurementResult | None, shown: Shown) -> Table:
    has_predictions = any(own.prediction is not None for own in ours.quantities.values())
    rows = []
    for name, own in ours.quantities.items():
        row = [shown(name), _quoted(own), *([_quoted(plain.quantities[name])] if plain else [])]
        predicted = [""] if own.prediction is None else rounded([own.prediction], own.uncertainty)
        rows.append(
            [*row, *predicted * has_predictions, "toys" if is_by_toys(own.method) else "analytic"]
        )
    header = ["With ε", "With ε = 0"] if plain else ["Value"]
    formulas = [
        f" {shown(n)} = {own.formula}." for n, own in ours.quantities.items() if own.formula
    ]
    note = "Best fits, with their 68.3% intervals." + "".join(formulas)
    return Table(
        ["Quantity", *header, *["Prediction"] * has_predictions, "Method"], rows, note=note
    )


def groups(result: MeasurementResult, shown: Shown) -> Table:
    split = {name: own for name, own in result.quantities.items() if own.groups}
    names = list(next(iter(split.values())).groups or ()) if split else []
    rows = [
        [
            shown(name),
            *rounded([*(own.groups or {}).values(), own.uncertainty], _FINER * own.uncertainty),
        ]
        for name, own in split.items()
    ]
    return Table(["Quantity", *map(shown, names), "Total"], rows)


def covariance(result: MeasurementResult, shown: Shown) -> Table | None:
    names, matrix = result.covariance.parameters, result.covariance.matrix
    if not 1 < len(names) <= _MOST_COLUMNS:
        return None
    rows = [
        [shown(name), *(f"{v:.3g}".replace("-", "−") if np.isfinite(v) else "none" for v in row)]
        for name, row in zip(names, matrix, strict=True)
    ]
    return Table(["Covariance", *map(shown, names)], rows)


def impacts(result: MeasurementResult, shown: Shown) -> Table:
    """The sources that move any quantity most, in units of its uncertainty."""
    every = list(result.quantities.items())

    def size(source: str) -> float:
        shifts = [
            np.divide((own.global_impacts or {})[source], own.uncertainty) for _, own in every
        ]
        return float(np.nan_to_num(np.abs(shifts)).max())

    def cell(own: MeasuredQuantity, source: str) -> str:
        shifts = rounded((own.global_impacts or {})[source], _FINER * own.uncertainty)
        return " / ".join(shifts).replace("nan", "none")

    sources = sorted(every[0][1].global_impacts or (), key=size, reverse=True)
    first = every[: _MOST_COLUMNS - 2]  # each has two numbers
    rows = [[shown(s), *(cell(own, s) for _, own in first)] for s in sources[:MOST_ROWS]]
    note = "The shifts of the best fit when a source's auxiliary value moves by −1σ / +1σ."
    if len(sources) > len(rows) or len(every) > len(first):
        note += " The command 'measure --impacts global' gives all sources and quantities."
    return Table(["Source", *(shown(name) for name, _ in first)], rows, note=note)


def tables(findings: Findings, shown: Shown) -> dict[str, Table | None]:
    """By their names on the page. One whose part has failed is missing."""
    found: dict[str, Table | None] = {
        part: beside(findings, rows_of_a_test(part))
        for part in ("compatibility", "comparison of the channels")
        if findings.result(part)
    }
    if result := findings.result("measurement"):
        found["quantities"] = quantities(result, findings.result("measurement", True), shown)
        found |= {make.__name__: make(result, shown) for make in (groups, covariance, impacts)}
    return found
