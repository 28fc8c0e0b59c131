"""The JSON of a result, arranged into tables. ``table_formats`` writes them out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

Document = dict[str, Any]


class Table(NamedTuple):
    """Without a ``header`` it lists names and values. Its cells are JSON values."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    title: str = ""
    note: str = ""


def _records(records: list[Document], title: str = "") -> Table:
    keys = list(dict.fromkeys(key for record in records for key in record))
    return Table(keys, [list(map(record.get, keys)) for record in records], title)


def _scan(document: Document) -> list[Table]:
    keys = ["values", "statistic", "corrected_statistic"]
    keys += ["corrected_statistic_error"] * ("corrected_statistic_error" in document)
    return [Table(keys, list(zip(*map(document.pop, keys), strict=True)))]


def _matrix(entry: Document, title: str) -> Table:
    names = entry["parameters"]
    rows = [[name, *row] for name, row in zip(names, entry["matrix"], strict=True)]
    return Table(["parameter", *names], rows, title)


def _fit(document: Document) -> list[Table]:
    errors, pulls = document.pop("uncertainties"), document.pop("pulls")
    rows: list[Any] = []
    for name, values in document.pop("mle_parameters").items():
        names = [f"{name}[{index}]" for index in range(len(values))] if values[1:] else [name]
        own = [(pulls.get(n) or pulls.get(f"{n}[0]") or [None])[0] for n in names]
        rows += zip(names, values, errors[name], own, strict=True)
    found = [Table(["parameter", "value", "uncertainty", "pull"], rows)]
    if correlations := document.pop("correlations", None):
        found.append(_matrix(correlations, "correlations"))
    return found


def _measured(quantities: Document, title: str) -> Table:
    records = [{"name": name} | own for name, own in quantities.items()]
    hidden = "groups", "global_impacts", "formula", "warnings"
    return _records([{k: v for k, v in own.items() if k not in hidden} for own in records], title)


def _measurement(document: Document) -> list[Table]:
    quantities = document.pop("quantities")
    found = [_measured(quantities, "quantities")]
    impacts = [own.get("global_impacts", {}) for own in quantities.values()]
    rows = [[source, *(own[source] for own in impacts)] for source in impacts[0]]
    found += [_by_group(quantities), Table(["source", *quantities], rows, "global impacts")]
    matrices = [_matrix(document.pop(key), key) for key in ("correlation", "covariance")]
    return found + matrices * (len(quantities) > 1)


def _by_group(quantities: Document) -> Table:
    parts = {name: own["groups"] for name, own in quantities.items() if "groups" in own}
    groups = list(dict.fromkeys(group for own in parts.values() for group in own))
    rows = [[name, *map(own.get, groups)] for name, own in parts.items()]
    return Table(["name", *groups], rows, "uncertainty by group")


def _coverage(document: Document) -> list[Table]:
    del document["distribution"]
    levels, errors, means = map(document.pop, ("cl", "coverage_error", "mean_statistic"))
    rows = [
        [
            method,
            *(f"{s:.3f} +- {e:.3f}" for s, e in zip(shares, errors[method], strict=True)),
            means[method],
        ]
        for method, shares in document.pop("coverage").items()
    ]
    return [Table(["method", *(f"at {cl:g}" for cl in levels), "mean_statistic"], rows)]


def _marked(curve: Document) -> list[Any]:
    """Its values. On a curve that mixes methods, one from toys has an error or is a bound."""
    is_mixed, cells = "methods" in curve, []
    errors = curve.get("values_error") or ()
    for value, codes, error in zip_longest(curve["values"], curve["warnings"], errors):
        is_by_toys = is_mixed and (error is not None or "toy-bound" in codes)
        marks = "*" * ("outside-expansion" in codes) + "t" * is_by_toys
        cells.append(f"{value:.6g}{marks}" if marks and value is not None else value)
    return cells


def _stress(document: Document) -> list[Table]:
    together, prefix = document.pop("all"), "x" if document["scaled"] else "epsilon="
    curves = [together | {"name": "(all together)"}, *document.pop("sources")]
    rows = [
        [c["name"], *_marked(c), c["breaking_epsilon"] and round(c["breaking_epsilon"], 3)]
        for c in curves
    ]
    header = ["source", *(f"{prefix}{s:g}" for s in together["epsilon"]), "breaking_epsilon"]
    toys = "; t from toys" * any("methods" in curve for curve in curves)
    return [Table(header, rows, note=f"* outside the range of the expansion in epsilon{toys}")]


def _region(document: Document) -> list[Table]:
    for key in ("x", "y", "statistic", "p_values", "toy_points"):
        document.pop(key, None)
    rows = []
    for cl, rings in zip(document.pop("cl"), document.pop("contours"), strict=True):
        axes = [[point[axis] for ring in rings for point in ring] for axis in (0, 1)]
        rows.append([cl, *([min(axis), max(axis)] if axis else None for axis in axes)])
    return [Table(["cl", *(f"range of {name}" for name in document["parameters"])], rows)]


def _grid(document: Document) -> list[Table]:
    results = [point.get("result", {}) for point in document["points"]]
    simple = ("CLs_exp", "limit_exp", "limit_exp_lower_bound", "intervals", "method")
    keys = list(
        {k: None for r in results for k, v in r.items() if isinstance(v, float) or k in simple}
    )
    if "contours" in document:  # the exclusion is the point of the table
        keys = [key for key in keys if key.startswith(("CLs_", "limit_", "method"))]
    rows = [
        [point["name"], *point["values"], *map(result.get, keys), point.get("error", "")]
        for point, result in zip(document.pop("points"), results, strict=True)
    ]
    found = [Table(["name", *document.pop("labels"), *keys, "error"], rows)]
    labels, contours = document.pop("contour_labels", []), document.pop("contours", {})
    rows = [
        [name, number, *point]
        for name, lines in contours.items()
        for number, line in enumerate(lines)
        for point in line
    ]
    return [*found, Table(["contour", "line", *labels], rows, "contours")]


def _yields(document: Document) -> list[Table]:
    rows = []
    for channel in document.pop("channels"):
        before, after = (
            [*channel[k]["samples"], channel[k]["total"]] for k in ("prefit", "postfit")
        )
        label = "(expected data)" if channel["expected"] else "(data)"
        label = "(data, not fitted)" if channel["predicted"] and not channel["expected"] else label
        for index, count in enumerate(channel["data"]):
            for pair in zip(before, after, strict=True):
                numbers = [
                    entry[key][index] for entry in pair for key in ("yields", "uncertainties")
                ]
                name = "(total)" if pair[0] is before[-1] else pair[0]["name"]
                rows.append([channel["name"], index, name, *numbers])
            rows.append([channel["name"], index, label, count, None, count, None])
    numbers = ["prefit", "prefit_uncertainty", "postfit", "postfit_uncertainty"]
    return [Table(["channel", "bin", "sample", *numbers], rows)]


def _breakdown(document: Document) -> list[Table]:
    groups = [group | {"sources": len(group["sources"])} for group in document.pop("groups")]
    return [_records(groups)]


# By a key that only that kind of result has. Each takes what it shows out of the document.
_SPECIAL: dict[str, Callable[[Document], list[Table]]] = {
    "mle_parameters": _fit,
    "corrected_statistic": _scan,
    "coverage": _coverage,
    "all": _stress,
    "points": _grid,
    "contours": _region,
    "channels": _yields,
    "groups": _breakdown,
    "quantities": _measurement,
    "strengths": lambda document: [_measured(document.pop("strengths"), "strengths")],
}


def tables(document: Document, title: str = "") -> list[Table]:
    """First the single values, then any lists, then the results that it holds."""
    document = {k: v for k, v in document.items() if k not in ("warnings", "curve")}
    parts = [table for key, make in _SPECIAL.items() if key in document for table in make(document)]
    for key, value in list(document.items()):
        if isinstance(value, dict) and isinstance(value.get("method"), str):
            parts += tables(document.pop(key), f"{title} {key}".strip())
        elif isinstance(value, list) and all(isinstance(item, dict) for item in value):
            parts.append(_records(document.pop(key), key))
    last = ("method", "epsilon", "reason")
    values = sorted(document.items(), key=lambda item: item[0] in last)
    return [table for table in [Table((), values, title), *parts] if table.rows]


def warnings(document: Document) -> list[Table]:
    return [_records(document["warnings"], "warnings")] if document.get("warnings") else []
