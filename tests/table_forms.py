"""Random combinations, and the ways in which a physicist might write one down."""

import io
from decimal import Decimal

import numpy as np
import openpyxl
import yaml


def drawn(seed):
    """In our own format."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(2, 5))

    def numbers(low, high):
        return [round(number, 2) + 0.0001 for number in rng.uniform(low, high, count).tolist()]

    names = ["ATLAS", "CMS Run 2", "D0", "Zürich"][:count]
    columns = {"value": numbers(170, 175), "stat": numbers(0.2, 1), "syst": numbers(0.2, 1)}
    columns = {key: [round(n, 4) for n in own] for key, own in columns.items()}
    sources = []
    for name in ["JES", "b tagging"][: rng.integers(0, 3)]:
        rho = float(rng.choice([0, 0.5, 1]))
        matrix = np.where(np.eye(count), 1, rho).tolist()
        shifts = [round(n, 4) for n in numbers(0.1, 0.5)]
        epsilon = float(rng.choice([0, 0.3]))
        sources.append({"name": name, "shifts": shifts, "correlation": matrix, "epsilon": epsilon})
    rows = zip(names, *columns.values(), strict=True)
    measurements = [dict(zip(["name", *columns], row, strict=True)) for row in rows]
    return {"measurements": measurements, "sources": sources}


def cells(spec):
    """The plain table, as rows of texts."""
    sources = spec["sources"]
    rows = [["name", "value", "stat", "syst", *(source["name"] for source in sources)]]
    for index, entry in enumerate(spec["measurements"]):
        rows.append([*map(str, entry.values()), *(str(s["shifts"][index]) for s in sources)])
    if sources:
        words = [{0: "none", 1: "full", 0.5: "0.5"}[s["correlation"][0][1]] for s in sources]
        rows.append(["correlation", "", "", "", *words])
        rows.append(["epsilon", "", "", "", *(str(source["epsilon"]) for source in sources)])
    return rows


def joined(rows, delimiter=","):
    return "".join(delimiter.join(row) + "\n" for row in rows)


def changed(spec, header, row):
    """With the four first columns written otherwise."""
    first, *rest = cells(spec)
    gaps = [""] * (len(header) - 1)
    return [
        [*header, *first[4:]],
        *([*(row(*own[:4]) if own[1] else [own[0], *gaps]), *own[4:]] for own in rest),
    ]


def transposed(rows):
    return [list(column) for column in zip(*rows, strict=True)]


def aligned(rows):
    widths = [max(map(len, column)) + 2 for column in transposed(rows)]
    return "".join("".join(map(str.ljust, row, widths)).rstrip() + "\n" for row in rows)


def markdown(rows):
    header, *body = rows
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, [":--"] * len(header), *body])


def workbook(rows, top=0, left=0):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for line, row in enumerate(rows, 1 + top):
        for column, text in enumerate(row, 1 + left):
            is_number = text.replace(".", "", 1).isdigit()
            book.active.cell(line, column, float(text) if is_number else text or None)
    book.save(content)
    return content.getvalue()


def _errors(spec, index):
    entry = spec["measurements"][index]
    own = {source["name"]: source["shifts"][index] for source in spec["sources"]}
    return {"stat": entry["stat"], "sys": entry["syst"], **own}


def hepdata_yaml(spec):
    values = [
        {
            "value": entry["value"],
            "errors": [
                {"symerror": size, "label": label} for label, size in _errors(spec, i).items()
            ],
        }
        for i, entry in enumerate(spec["measurements"])
    ]
    names = [{"value": entry["name"]} for entry in spec["measurements"]]
    document = {
        "dependent_variables": [{"header": {"name": "M(TOP)", "units": "GeV"}, "values": values}],
        "independent_variables": [{"header": {"name": "Channel"}, "values": names}],
    }
    return yaml.safe_dump(document, allow_unicode=True)


def hepdata_csv(spec):
    rows = [
        ["Channel", "M(TOP) [GeV]", *(f"{k} {sign}" for k in _errors(spec, 0) for sign in "+-")]
    ]
    for index, entry in enumerate(spec["measurements"]):
        sides = [str(sign * size) for size in _errors(spec, index).values() for sign in (1, -1)]
        rows.append([entry["name"], str(entry["value"]), *sides])
    return "#: name: Table one\n#: keyword observables: M\n" + joined(rows)


def _percent(error, value):
    return f"{100 * float(error) / float(value):.14f}"


def _off(number, step):
    return Decimal(number) + Decimal(step)


PLAIN = ["name", "value", "stat", "syst"]
STYLES = {
    "plain": (PLAIN, lambda *row: row),
    "signs": (
        ["Experiment", "Value", "Stat.", "systematic"],
        lambda n, v, a, b: [n, v, f"±{a}", f"+/- {b}"],
    ),
    "one cell": (["name", "value"], lambda n, v, a, b: [n, f"{v} ± {a} (stat) +- {b} (syst)"]),
    "one cell, turned": (
        ["name", "Result"],
        lambda n, v, a, b: [n, f"{v} ± {b} (sys.) ± {a} (stat.) GeV"],
    ),
    "percent": (
        ["name", "value", "stat [%]", "syst"],
        lambda n, v, a, b: [n, v, _percent(a, v), _percent(b, v) + "%"],
    ),
    "units": (["name", "value (GeV)", "stat", "syst"], lambda n, v, a, b: [n, v, f"{a} GeV", b]),
    "asymmetric": (PLAIN, lambda n, v, a, b: [n, v, a, f"+{_off(b, '0.1')}/-{_off(b, '-0.1')}"]),
    "two columns": (
        ["name", "value", "stat", "syst_up", "syst_down"],
        lambda n, v, a, b: [n, v, a, str(_off(b, "0.05")), f"−{_off(b, '-0.05')}"],
    ),
}
CONTAINERS = {
    "csv": joined,
    "tsv": lambda rows: joined(rows, "\t"),
    "aligned": aligned,
    "markdown": markdown,
    "xlsx": workbook,
    "transposed csv": lambda rows: joined(transposed(rows)),
    "transposed markdown": lambda rows: markdown(transposed(rows)),
    "transposed xlsx": lambda rows: workbook(transposed(rows), top=2, left=1),
}


def as_given(spec):
    """For HEPData, whose tables cannot state them: the correlations, and the rules for ε."""
    correlations = {source["name"]: source["correlation"][0][1] for source in spec["sources"]}
    return correlations, {source["name"]: source["epsilon"] for source in spec["sources"]}
