"""Where the header is, and whether the measurements are the rows or the columns."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from itertools import islice, zip_longest
from typing import NamedTuple

from pyhf_gvm.documents import input_warnings, size_limits
from pyhf_gvm.errors import InputError
from pyhf_gvm.formats.tables.headers import ERRORS, PLUS_MINUS, side_of, title_of
from pyhf_gvm.formats.tables.quantities import is_numeric, terms_of
from pyhf_gvm.formats.tables.sheet import Remarks, Row, Sheet

ROWS_SEARCHED = 400
_CELLS_SEARCHED = 500  # of each row
_HAS_NUMBERS = re.compile(r"(?!\s*#(?!\d))\D*\d")
_CORNER = re.compile(r"|sources?( of .*)?|categor.*|component|quantity", re.IGNORECASE)


class Layout(NamedTuple):
    """The larger ``certainty`` wins. ``header`` is −1 for a transposed table that has none."""

    certainty: int
    header: int
    transposed: bool


def no_header() -> InputError:
    return InputError(
        "found no header with a column 'value' and an error. A table needs one such as: "
        "name,value,stat,syst,epsilon"
    )


def has_content(row: Row) -> bool:
    """Rules, such as the one under a Markdown header, have none; nor has a code fence."""
    if row(0).startswith("```"):
        return False
    return any(cell.strip("-=:+_─━═ ") for cell in row.cells) or "+-" in row.cells


def without_margin(rows: list[Row]) -> list[Row]:
    """A table need not start in the first column."""
    margin = min((next(i for i, cell in enumerate(r.cells) if cell) for r in rows), default=0)
    return [Row(row.place, row.cells[margin:]) for row in rows]


def _role(cell: str) -> str | None:
    title = title_of(re.split(rf"(?<=\w)\s*(?:{PLUS_MINUS})\s*(?=\w)", cell)[0])
    side = side_of(title.name)
    return title.role or (title_of(side[0]).role if side else None)


def _upright(row: Row, below: Row | None) -> int:
    """How surely the row is the header of a table of measurements."""
    if sum(map(bool, row.cells)) < 2 and not (below and len(below.cells) == 1):
        return 0
    roles = {_role(cell.lstrip("# ") if not i else cell) for i, cell in enumerate(row.cells)}
    has_errors = below is not None and any(len(terms_of(c, True)) > 1 for c in below.cells)
    if "value" in roles and not any(map(is_numeric, row.cells)):
        return (2 if row.is_comment else 7) if len(row.cells) > 1 else 6 * has_errors
    if row.is_comment or below is None or any(map(is_numeric, row.cells)):
        return 0
    if roles & set(ERRORS) and any(map(is_numeric, below.cells)):
        return 4
    return 3 * has_errors


def _transposed(rows: Sequence[Row]) -> Layout:
    """A row that starts with 'value' or 'stat' and goes on with numbers belongs to such a table."""

    def has_numbers(row: Row) -> bool:
        return any(map(is_numeric, row.cells[1:]))

    for first, row in enumerate(rows):
        role = _role(row(0)) if has_numbers(row) and not row.is_comment else None
        if role in ("value", "stat", "syst", "error"):
            for header in (i for i in reversed(range(first)) if not rows[i].is_comment):
                above = rows[header]
                is_corner = _CORNER.fullmatch(title_of(above(0)).name) or _role(above(0)) == "name"
                if any(above.cells[1:]) and (is_corner or not has_numbers(above)):
                    return Layout(5, header, True)
            return Layout(1, -1, True)
    return Layout(0, -1, True)


def layout_of(rows: Sequence[Row]) -> Layout:
    rows, found = [Row(r.place, r.cells[:_CELLS_SEARCHED]) for r in rows[:ROWS_SEARCHED]], []
    for index, row in enumerate(rows):
        below = next((r for r in rows[index + 1 :] if not r.is_comment), None)
        found.append(Layout(_upright(row, below), index, False))
    return max([*found, _transposed(rows)], key=lambda layout: layout.certainty)


def _without_comments(rows: list[Row], remarks: Remarks, has_names: bool = True) -> list[Row]:
    """A row with numbers after a # could also be a measurement, so the user is told either way.

    It is one if there is no other, or if it is called #1, #2, … and most rows are not 1, 2, ….
    """
    has_others = not all(row.is_comment for row in rows)
    are_numbered = 2 * sum(row(0).isdigit() for row in rows) >= len(rows)
    kept = []
    for row in rows:
        if not row.is_comment:
            kept.append(row)
        elif not any(map(is_numeric, row.cells[1:])):
            continue
        elif has_names and (not has_others or (row(0)[1:].isdigit() and not are_numbered)):
            kept.append(row)
            remarks.warn(
                "name-or-comment",
                f"'{row(0)}' in {row.place} is taken for the name of a measurement. To leave it "
                "out, start it with ##; to keep it without this warning, drop the #.",
            )
        else:
            remarks.warn(
                "unread",
                f"'{row(0)}' in {row.place} is taken for a comment, and its numbers are not used. "
                "If it is a measurement, drop the #.",
            )
    return kept


def _refuse_a_second_variable(header: list[str], rows: list[Row]) -> None:
    """HEPData's CSV has a block for each dependent variable, with its own header."""
    is_past_the_block = False
    for row in rows:
        is_past_the_block |= row(0).startswith("#:")
        if not row.is_comment and (is_past_the_block or row.cells == header):
            raise InputError(
                f"has several dependent variables: the second starts at {row.place}. Keep one."
            )


def check_length(layout: Layout, lines: Iterable[str]) -> None:
    """Refuse an overlong table before its cells are read. Titles and settings have some room."""
    if not layout.transposed:
        measurements = (line for line in lines if _HAS_NUMBERS.match(line))
        if any(islice(measurements, size_limits.MEASUREMENTS + 2 * ROWS_SEARCHED, None)):
            raise size_limits.too_many_measurements()


def _turned(header: list[str], rows: list[Row], remarks: Remarks) -> tuple[list[str], list[Row]]:
    """Headings and remarks that have no numbers go. A unit in the corner is that of all."""
    rows = [row for row in rows if any(row.cells[1:]) or re.search(r"\d", row(0))]
    unit = title_of(header[0]).unit
    titles = [f"{r(0)} [{unit}]" if unit and _takes_the_unit(r(0), unit) else r(0) for r in rows]
    columns = list(zip_longest(header, *(row.cells for row in rows), fillvalue=""))[1:]
    turned = [
        Row(f"column '{cells[0]}'" if cells[0] else f"column {number}", list(cells))
        for number, cells in enumerate(columns, 2)
    ]

    def is_used(row: Row) -> bool:
        is_a_setting = title_of(row(0)).role in ("correlation", "epsilon", "unit")
        return is_a_setting or bool(re.search(r"\d", "".join(row.cells[1:])))

    return ["name", *titles], list(filter(is_used, _without_comments(turned, remarks)))


def _takes_the_unit(text: str, unit: str) -> bool:
    """Percent is for the errors only."""
    title = title_of(text)
    others = ("epsilon", "x", "remark", "unit", *["value"] * (unit == "%"))
    return title.unit is None and title.role not in others


def sheet_of(
    rows: list[Row], layout: Layout, remarks: Remarks, prefers_commas: bool = False
) -> Sheet:
    for row in rows[: max(layout.header, 0)]:
        if not row.is_comment and re.search(r"\d", "".join(row.cells)):
            message = f"The table starts below {row.place}, which is taken for a title."
            if sum(map(is_numeric, row.cells)) > 1:
                remarks.warn("unread", f"{message} Its numbers are not used.")
            else:
                input_warnings.assumed(message)
    header = list(rows[layout.header].cells) if layout.header >= 0 else [""]
    body = rows[layout.header + 1 :]
    is_hepdata = any(row(0).startswith("#:") for row in rows[: max(layout.header, 0)])
    if is_hepdata:
        _refuse_a_second_variable(header, body)
    repeats = (header, [title.casefold() for title in header])
    body = [row for row in body if row.cells[: len(header)] not in repeats]
    first, *others = (_role(title.lstrip("# ")) for title in header[:_CELLS_SEARCHED])
    has_names = not layout.transposed and (first == "name" or (not first and "value" in others))
    body = _without_comments(body, remarks, has_names)
    if not body:
        raise InputError("the table has a header but no rows. Add the measurements.")
    for row in (row for row in body if any(row.cells[len(header) :]) and layout.header >= 0):
        raise InputError(
            f"{row.place} has more cells than the header. With decimal commas, separate the "
            "columns by semicolons; put quotes around a name that holds the separator."
        )
    if layout.transposed:
        if sum(map(bool, body[0].cells)) > size_limits.MEASUREMENTS + ROWS_SEARCHED:
            raise size_limits.too_many_measurements()
        return Sheet(*_turned(header, body, remarks), across="row", prefers_commas=prefers_commas)
    # A header may itself be written as a comment.
    bare = header[0].lstrip("# ")
    # In '# events,value,stat' only the first column is one.
    is_ignored = not _role(bare) and "value" in others
    if _role(bare) == "value" or (header[0].startswith("# ") and not is_ignored):
        header[0] = bare
    return Sheet(header, body, is_hepdata=is_hepdata, prefers_commas=prefers_commas)
