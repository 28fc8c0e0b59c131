"""Results as text for a person at a terminal. Warnings are on standard error already."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import zip_longest
from typing import Any

from pyhf_gvm.errors import printable

Document = dict[str, Any]

_LONGEST_LIST = 6


def _text(value: Any) -> str:
    if isinstance(value, list):
        return "[" + ", ".join(map(_text, value)) + "]"
    if isinstance(value, dict):
        parts = [f"{_text(key)}={_text(item)}" for key, item in value.items()]
        more = f" and {len(parts) - _LONGEST_LIST} more" if len(parts) > _LONGEST_LIST else ""
        return ", ".join(parts[:_LONGEST_LIST]) + more or "none"
    if isinstance(value, float):
        return f"{value:.6g}"
    return "-" if value is None else printable(str(value))


def _grid(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    header = [printable(name) for name in header]
    cells = [[_text(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(header, *cells, strict=True)]
    lines = [header, ["-" * width for width in widths], *cells] if any(header) else cells
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _records(records: list[Document]) -> str:
    return _grid(list(records[0]), [list(record.values()) for record in records]) if records else ""


def _columns(document: Document, *keys: str) -> str:
    return _grid(keys, zip(*map(document.pop, keys), strict=True))


def _fit(document: Document) -> str:
    errors = document.pop("uncertainties")
    rows: list[Any] = []
    for name, values in document.pop("mle_parameters").items():
        names = [f"{name}[{index}]" for index in range(len(values))] if values[1:] else [name]
        rows += zip(names, values, errors[name], strict=True)
    return _grid(["parameter", "value", "uncertainty"], rows)


def _coverage(document: Document) -> str:
    del document["distribution"]
    levels, errors, means = (
        document.pop(key) for key in ("cl", "coverage_error", "mean_statistic")
    )
    rows = [
        [
            method,
            *(f"{s:.3f} +- {e:.3f}" for s, e in zip(shares, errors[method], strict=True)),
            means[method],
        ]
        for method, shares in document.pop("coverage").items()
    ]
    return _grid(["method", *(f"at {cl:g}" for cl in levels), "mean statistic"], rows)


def _stress(document: Document) -> str:
    together, prefix = document.pop("all"), "x" if document["scaled"] else "eps="
    rows = [
        [
            curve["name"],
            *(
                _text(v) + "*" * ("outside-expansion" in c) + "t" * (m == "toybased")
                for v, c, m in zip_longest(
                    curve["values"], curve["warnings"], curve.get("methods", ())
                )
            ),
            curve["breaking_epsilon"] and f"{curve['breaking_epsilon']:.3f}",
        ]
        for curve in [together | {"name": "(all together)"}, *document.pop("sources")]
    ]
    header = ["source", *(f"{prefix}{step:g}" for step in together["epsilon"]), "lost at"]
    toys = "\nt from toys" * (document["method"] == "auto")
    return _grid(header, rows) + "\n* outside the range of the expansion in epsilon" + toys


def _region(document: Document) -> str:
    for key in ("x", "y", "statistic"):
        del document[key]
    rows = []
    for cl, rings in zip(document.pop("cl"), document.pop("contours"), strict=True):
        axes = [[point[axis] for ring in rings for point in ring] for axis in (0, 1)]
        rows.append([cl, *([min(axis), max(axis)] if axis else None for axis in axes)])
    return _grid(["cl", *(f"range of {name}" for name in document["parameters"])], rows)


def _points(document: Document) -> str:
    results = [point.get("result", {}) for point in document["points"]]
    first: Document = next((result for result in results if result), {})
    simple = ("CLs_exp", "limit_exp", "intervals")
    keys = [key for key, value in first.items() if isinstance(value, float) or key in simple]
    rows = [
        [point["name"], point["values"], *map(result.get, keys), point.get("error", "")]
        for point, result in zip(document.pop("points"), results, strict=True)
    ]
    return _grid(["name", "values", *keys, "error"], rows)


# By a key that only that kind of result has. Each takes what it shows out of the document.
_SPECIAL: dict[str, Callable[[Document], str]] = {
    "mle_parameters": _fit,
    "corrected_statistic": lambda d: _columns(d, "values", "statistic", "corrected_statistic"),
    "coverage": _coverage,
    "all": _stress,
    "contours": _region,
    "points": _points,
}


def table(document: Document) -> str:
    document = {k: v for k, v in document.items() if k not in ("warnings", "curve")}
    parts = [render(document) for key, render in _SPECIAL.items() if key in document]
    for key, value in list(document.items()):
        if isinstance(value, dict) and "method" in value:
            parts.append(f"{key}\n{table(document.pop(key))}")
        elif isinstance(value, list) and all(isinstance(item, dict) for item in value):
            parts.append(_records(document.pop(key)))
    common = sorted(document.items(), key=lambda item: item[0] in ("method", "epsilon"))
    return "\n\n".join(part for part in [_grid(["", ""], common), *parts] if part)
