"""The tables of a report, with numbers rounded for reading. ``shown`` gives a name's label."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyhf_gvm.documents.structure import Spec
from pyhf_gvm.reporting.changes import Quantity, change, is_by_toys, quoted_change
from pyhf_gvm.reporting.findings import Findings, GridFindings
from pyhf_gvm.results import BreakdownResult, RankingResult, StressResult, YieldsResult
from pyhf_gvm.results.quoting import breaking_epsilon, rounded, with_error, with_interval
from pyhf_gvm.results.tables import Table

Shown = Callable[[str], str]


class Row(NamedTuple):
    part: str
    words: str
    number: Callable[[Any], str]  # from the part's result
    quantity: Quantity | None = None  # if its change by ε is shown


MOST_ROWS = 8
_BY_TOYS = "A ± after a limit, a significance, a probability or a change is its Monte Carlo error."


def _number(value: float | None, form: str = "#.3g") -> str:
    return (
        "none"
        if value is None or not np.isfinite(value)
        else f"{value:{form}}".replace("-", "−").rstrip(".")
    )


def _estimate(result: Any, quantity: Quantity, bound: str) -> str:
    value, error = quantity.of(result)
    if least := quantity.lower_bound(result):
        return f"> {_number(least)}"
    if error and np.isfinite(value):
        return with_error(value, error) if error > 1e-4 else f"{value:.2g} ± {error:.1g}"
    is_bound = is_by_toys(result.method) and error is None and value is not None
    return f"{bound} " * bool(is_bound and bound) + _number(
        value, ".2f" if "signif" in quantity.field else "#.3g"
    )


def _row(part: str, words: str, field: str, band: int | None = None, bound: str = "") -> Row:
    quantity = Quantity(field, band)
    return Row(part, words, lambda result: _estimate(result, quantity, bound), quantity)


def _band(result: Any) -> str:
    ends = [
        (Quantity("limit_exp", band).lower_bound(result), result.limit_exp[band]) for band in (1, 3)
    ]
    return " to ".join(f"over {_number(least)}" if least else _number(end) for least, end in ends)


def _limit_rows(findings: Findings, name: str, observed: str) -> list[Row]:
    rows = [
        _row("limit", f"Limit on {name} at 95% CL, {observed}", "limit_obs"),
        _row("limit", f"Limit on {name} at 95% CL, median expected", "limit_exp", 2),
        Row("limit", "Its ±1σ band", _band),
        _row("CLs", f"CLs of {name} = 1, {observed}", "cls_obs", bound="<"),
        _row("CLs", f"CLs of {name} = 1, median expected", "cls_exp", 2, "<"),
    ]
    return [row for row in rows if not (findings.is_blind and row.words.endswith(observed))]


def beside(findings: Findings, rows: Sequence[Row], note: str = "") -> Table:
    has_epsilon = bool(findings.problem.epsilon)

    def cells(row: Row) -> list[str]:
        results = [part.result for part in findings.parts[row.part][: 1 + has_epsilon]]
        methods = ["toys" if is_by_toys(own.method) else "analytic" for own in results if own]
        numbers = [row.number(own) if own else "failed" for own in results]
        if has_epsilon:
            numbers.append(quoted_change(row.quantity and change(row.quantity, *results)))
        return [row.words, *numbers, " / ".join(dict.fromkeys(methods))]

    header = ["With ε", "With ε = 0", "Change"] if has_epsilon else ["Value"]
    body = [cells(row) for row in rows]
    toys = _BY_TOYS if any("toys" in row[-1] for row in body) else ""
    return Table(["Result", *header, "Method"], body, note=f"{note} {toys}".strip())


def results(findings: Findings, name: str) -> Table:
    observed = "on the expected data" if findings.expected_data else "observed"
    rows = _limit_rows(findings, name, observed) if "limit" in findings.parts else []
    if "significance" in findings.parts:
        fields = {observed: "significance", f"expected for {name} = 1": "expected_significance"}
        rows += [
            _row("significance", f"Significance [σ], {words}", field, bound=">")
            for words, field in list(fields.items())[findings.is_blind :]
        ]
    if "interval" in findings.parts:
        words = f"Best fit of {name}, with its 68.3% interval"
        rows.append(Row("interval", words, lambda r: with_interval(r.best_fit, r.intervals)))
    return beside(findings, rows)


def rows_of_a_test(part: str) -> list[Row]:
    return [
        Row(part, "Statistic / degrees of freedom", lambda r: f"{r.statistic:.1f} / {r.ndof}"),
        _row(part, "p-value", "p_value", bound="<")._replace(quantity=None),
        _row(part, "Tension [σ], two-sided", "significance", bound=">"),
    ]


def goodness_of_fit(findings: Findings) -> Table:
    note = "Only the channels that are not blinded count." * bool(findings.expected_data)
    return beside(findings, rows_of_a_test("goodness of fit"), note)


def sources_by_origin(entries: Sequence[Spec], shown: Shown) -> dict[tuple[str, str], list[str]]:
    """The names for each ε and origin, the largest ε first."""
    found: dict[tuple[str, str], list[str]] = {}
    for entry in sorted(entries, key=lambda entry: -np.max(entry["epsilon"])):
        epsilon = ", ".join(f"{value:g}" for value in np.ravel(entry["epsilon"]))
        group = f" (group {entry['group']})" if entry.get("group") else ""
        name = shown(entry["name"]) + group + " (fixed)" * bool(entry.get("fixed"))
        found.setdefault((epsilon, entry["origin"] or "none given"), []).append(name)
    return found


def is_long(names: list[str]) -> bool:
    """For one cell."""
    return len(", ".join(names)) > 300


def sources(by_origin: dict[tuple[str, str], list[str]]) -> Table:
    rows = [
        [
            *key,
            ", ".join(own) if not is_long(own) else f"{len(own)}, which are listed at the end",
        ]
        for key, own in by_origin.items()
    ]
    return Table(["ε", "Origin", "Sources"], rows)


def asymmetries(lists: Spec, shown: Shown) -> dict[str, Table]:
    """The worst entries of each list, by its key."""
    columns = {
        "one_sided": {"name": "One-sided systematic", "up": "Up", "down": "Down"},
        "driving_negative": {"name": "Drives a sample negative", "up": "Up", "down": "Down"},
        "even_sums": {"sample": "Sample", "even_sum": "Even parts", "times_nominal": "÷ nominal"},
    }
    tables = {}
    for key, entries in lists.items():
        (first, title), *numbers = columns[key].items()
        most = len(entries) if key == "even_sums" else MOST_ROWS
        rows = [
            [
                shown(entry[first]),
                f"{shown(entry['sample'])} in " * (first != "sample")
                + f"{shown(entry['channel'])}, bin {entry['bin']}",
                *(_number(entry[name], ".3g") for name in ("nominal", *dict(numbers))),
            ]
            for entry in entries[:most]
        ]
        note = f"These are the worst of {len(entries)}; the command 'inspect' lists all."
        header = [title, "Where", "Nominal", *dict(numbers).values()]
        tables[key] = Table(header, rows, note=note * (len(entries) > most))
    return tables


def stress(result: StressResult, shown: Shown) -> Table:
    steps = [0, len(result.all.epsilon) // 2, -1]

    def cell(curve: Any, step: int) -> str:
        if np.isnan(curve.values[step]) and not curve.warnings[step]:
            return "–"
        toys = curve.methods and is_by_toys(curve.methods[step])
        mark = " t" if toys else " *" if "outside-expansion" in curve.warnings[step] else ""
        return _number(curve.values[step], "#.3g") + mark

    named = [
        ("All together", result.all),
        *((shown(c.name), c) for c in result.sources[:MOST_ROWS]),
    ]
    breaks = result.threshold is not None
    rows = [
        [name, *(cell(c, step) for step in steps), *[breaking_epsilon(c)] * breaks]
        for name, c in named
    ]
    header = ["Source", *(f"ε = {result.all.epsilon[step]:g}" for step in steps)]
    marks = {" t": "t: from toys.", " *": "*: a pull is too large for the analytic correction."}
    used = [
        note for mark, note in marks.items() if any(c.endswith(mark) for r in rows for c in r[1:])
    ]
    words = {"interval": "half the length of the interval", "compatibility": "the tension in σ"}
    what = words.get(result.quantity, f"the {result.quantity}")
    return Table(
        header + ["Breaking ε"] * breaks, rows, note=" ".join([f"Each entry is {what}.", *used])
    )


def ranking(result: RankingResult, shown: Shown) -> Table:
    rows = [
        [
            shown(source.name),
            f"{source.epsilon:g}",
            f"{source.pull:.2f}",
            f"{source.fitted_sigma:.2f}",
            _number(source.uncertainty, "#.2g"),
        ]
        for source in result.sources[:MOST_ROWS]
    ]
    note = (
        "The largest sources. A fitted σ above 1 means that the fit has enlarged the source's "
        "error to explain its pull."
    )
    return Table(["Source", "ε", "Size of pull", "Fitted σ / σ", "Uncertainty"], rows, note=note)


def breakdown(result: BreakdownResult) -> Table:
    scale = 0.3 * result.total
    rows = [[g.name, *rounded([g.uncertainty, g.impact], scale)] for g in result.groups]
    return Table(
        ["Group", "Uncertainty", "Impact"], [*rows, ["Total", *rounded([result.total], scale), ""]]
    )


def yields(result: YieldsResult, shown: Shown) -> Table:
    rows = [
        [
            shown(channel.name) + " (predicted)" * channel.predicted,
            f"{sum(channel.data):.1f} (expected)"
            if channel.expected
            else f"{sum(channel.data):.10g}",
            *(
                with_error(p.total.sum, p.total.sum_uncertainty)
                for p in (channel.prefit, channel.postfit)
            ),
        ]
        for channel in result.channels
    ]
    return Table(["Channel", "Data", "Before the fit", "After the fit"], rows)


def points(ours: GridFindings, gaussian: GridFindings | None, shown: Shown) -> Table:
    def cell(found: GridFindings, name: str) -> str:
        if name not in found.cls:
            return "failed"
        (value, error), by_toys = found.cls[name]
        return with_error(value, error) if error else "< " * by_toys + f"{value:.2g}"

    columns = [found for found in (ours, gaussian) if found]
    rows = [
        [
            *(f"{value:g}" if isinstance(value, float) else str(value) for value in point.values),
            *(cell(found, point.name) for found in columns),
            "yes" if point.name in ours.excluded else "no" if point.result else "",
        ]
        for point in sorted(
            ours.grid.points, key=lambda p: [(isinstance(v, str), v) for v in p.values]
        )
    ]
    cls = "Expected CLs" if ours.which else "CLs"
    header = [*map(shown, ours.grid.labels), cls, *["With ε = 0"] * bool(gaussian), "Excluded"]
    return Table(
        header, rows, note="Values with a Monte Carlo error are from toys, the others analytic."
    )
