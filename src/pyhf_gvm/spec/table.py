"""A table of measurements as spreadsheets save it, translated into our own format."""

from __future__ import annotations

import csv
import difflib
import io
import math
import re

from pyhf_gvm.errors import InputError, listing
from pyhf_gvm.spec.structure import Spec, refuse_duplicates
from pyhf_gvm.spec.values import WORDS, parse_epsilon

COLUMNS = ("name", "value", "stat", "syst", "epsilon", "x")
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
# Could be a decimal number, or a whole one with a separator of thousands.
_AMBIGUOUS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_SUMMARY = re.compile(r"(grand |sub|weighted )?(totals?|sum|average|mean):?", re.IGNORECASE)
_LINES_BEFORE_HEADER = 100

Row = tuple[int, list[str]]


def _rows(text: str, delimiter: str, first_line: int) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=False)
    try:
        rows = [(first_line + reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(
            f"line {first_line + reader.line_num}: {error}. Check its quotes."
        ) from None
    return [row for row in rows if any(row[1])]


def _split(text: str) -> tuple[str, list[str], list[Row]]:
    """The delimiter, the header and the rows. The header is the first line that has 'value'."""
    lines = text.split("\n")
    for number, line in enumerate(lines[:_LINES_BEFORE_HEADER]):
        for delimiter in ",;\t|":
            for _, cells in _rows(line, delimiter, number):
                header = [cell.casefold().replace("ε", "epsilon") for cell in cells]
                if "value" in header and sum(map(bool, header)) > 1:
                    return (
                        delimiter,
                        header,
                        _rows("\n".join(lines[number + 1 :]), delimiter, number + 1),
                    )
    raise InputError(
        "found no header with a column 'value' and an error. A table needs one such as: "
        "name,value,stat,syst,epsilon"
    )


def _bare(cell: str) -> str:
    return cell.replace("−", "-").removesuffix("%").strip()


def _decimal_mark(cells: list[tuple[int, str]], delimiter: str) -> str:
    """'.' or ',', from the numbers that leave no doubt."""
    marked = [
        (line, cell) for line, cell in cells if _NUMBER.fullmatch(cell) and re.search("[.,]", cell)
    ]
    certain = [cell for _, cell in marked if not _AMBIGUOUS.fullmatch(cell)]
    mark = "," if certain and "," in certain[0] else "."
    for line, cell in marked:
        if mark not in cell and certain:
            raise InputError(
                f"line {line}: '{cell}' and '{certain[0]}' use different decimal marks. Use one "
                "throughout, and no separator of thousands."
            )
        if not certain and ("," in cell or delimiter == ";"):
            raise InputError(
                f"line {line}: '{cell}' could have a decimal mark or a separator of thousands. "
                f"Write '{cell}0' for the first, or '{re.sub('[.,]', '', cell)}' for the second."
            )
    return mark


def _check_columns(header: list[str], rows: list[Row]) -> None:
    """Only columns of remarks may be ignored: a dropped error would go unnoticed."""
    refuse_duplicates((name for name in header if name in COLUMNS), "column")
    for line, cells in rows:
        if any(cells[len(header) :]):
            raise InputError(
                f"line {line} has more cells than the header. With decimal commas, separate the "
                "columns by semicolons; put quotes around a name that holds the separator."
            )
    for position, name in enumerate(header):
        if name in COLUMNS or name.startswith("#"):
            continue
        cells = [_bare(row[position]) for _, row in rows if position < len(row)]
        near = difflib.get_close_matches(name, COLUMNS, n=1, cutoff=0.75)
        counter = not name and cells in ([str(i + k) for i in range(len(rows))] for k in (0, 1))
        if near or (not counter and any(_NUMBER.fullmatch(c) or c.lower() in WORDS for c in cells)):
            hint = (
                f"Did you mean '{near[0]}'?" if near else f"The columns are {listing(COLUMNS, 6)}."
            )
            raise InputError(
                f"unknown column '{name}'. {hint} To ignore it, start its name with #."
            )


def from_table(text: str) -> Spec:
    """Each row's ``syst`` is a source of its own, with the row's ``epsilon``."""
    delimiter, header, rows = _split(text)
    rows = [row for row in rows if row[1][: len(header)] != header]
    remarks = [
        row
        for row in rows
        if row[1][0].startswith("#") and not any(_NUMBER.fullmatch(c) for c in row[1])
    ]
    rows = [row for row in rows if row not in remarks]
    if not rows:
        raise InputError("the table has a header but no rows. Add the measurements.")
    _check_columns(header, rows)
    records = [
        (
            line,
            {
                name: cell
                for name, cell in zip(header, cells, strict=False)
                if name in COLUMNS and cell
            },
        )
        for line, cells in rows
    ]
    numeric = [
        (line, _bare(cell))
        for line, record in records
        for name, cell in record.items()
        if name != "name"
    ]
    mark = _decimal_mark(numeric, delimiter)
    measurements = [_measurement(line, record, mark) for line, record in records]
    _refuse_summary([line for line, _ in records], measurements)
    return {"measurements": measurements}


def _refuse_summary(lines: list[int], measurements: list[Spec]) -> None:
    """A row that sums up the others would be averaged in with them."""
    *others, last = measurements
    columns = [name for name in ("value", "stat", "syst") if last.get(name)]
    is_sum = len(others) > 2 and len(columns) > 1
    if is_sum and all(math.isclose(last[c], sum(m.get(c, 0) for m in others)) for c in columns):
        raise InputError(
            f"line {lines[-1]} is the sum of the rows above it. Remove it, or move it up if it "
            "is a measurement."
        )
    for line, entry in zip(lines, measurements, strict=True):
        if others and _SUMMARY.fullmatch(entry.get("name", "")):
            raise InputError(
                f"line {line}: '{entry['name']}' seems to sum up other rows. Remove it, or rename "
                "it if it is a measurement."
            )


def _measurement(line: int, record: dict[str, str], mark: str) -> Spec:
    if "value" not in record:
        raise InputError(f"line {line} has no value. Fill it in, or remove the line.")
    entry: Spec = {}
    for name, cell in record.items():
        place, text = f"line {line}, column '{name}'", cell.replace("−", "-").replace(mark, ".")
        if name == "name":
            entry[name] = cell
        elif name == "epsilon":
            entry[name] = parse_epsilon(text, place)
        elif _NUMBER.fullmatch(text):
            entry[name] = float(text)
        else:
            raise InputError(
                f"{place}: '{cell}' is not a number. Give it without units or separators of "
                "thousands."
            )
    return entry
