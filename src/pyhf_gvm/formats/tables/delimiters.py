"""From text to cells: separated by a character, as a Markdown table, or aligned by spaces."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

from pyhf_gvm.documents import size_limits
from pyhf_gvm.errors import InputError
from pyhf_gvm.formats.tables.layout import (
    ROWS_SEARCHED,
    check_length,
    has_content,
    layout_of,
    no_header,
    sheet_of,
    without_margin,
)
from pyhf_gvm.formats.tables.sheet import Remarks, Row, Sheet
from pyhf_gvm.formats.tables.units import is_known

# In the order in which they are preferred. Two spaces mean aligned columns.
_DELIMITERS = (";", "\t", "|", ",", "  ", " ")
_MARKDOWN = "| "  # stands for | where one at the start of a line opens no cell
_RULE = re.compile(r"(?=.*--)[-\s|:+]*")
_ALIGNED_CELL = re.compile(r"\S+(?: \S+)*")
_JOINING = ("±", "+-", "+/-", "×")

Lines = list[tuple[int, str]]


def _words(line: str) -> list[str]:
    """Split at any space, except around ± and before a unit or a label."""
    cells: list[str] = []
    for word in line.split():
        belongs = word[0] in "([" or is_known(word) or word in _JOINING
        if cells and (belongs or cells[-1].endswith(_JOINING) or cells == ["#"]):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells


def _separated(text: str, delimiter: str, first_line: int) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=False)
    try:
        return [
            Row(f"line {first_line + reader.line_num - 1}", [c.strip() for c in row])
            for row in reader
        ]
    except csv.Error as error:
        place = f"line {first_line + reader.line_num - 1}"
        remedy = "Check its quotes"
        if '"' not in text:
            remedy = f"A table has at most {size_limits.MEASUREMENTS:,} measurements"
        raise InputError(f"{place}: {error}. {remedy}.") from None


def _row(number: int, line: str, delimiter: str) -> Row:
    place, text = f"line {number}", line.strip()
    if delimiter == "  ":
        return Row(place, _ALIGNED_CELL.findall(line.expandtabs()))
    if delimiter == " ":
        return Row(place, _words(line))
    if delimiter == _MARKDOWN and text.startswith("|"):
        cells = re.split(r"(?<!\\)\|", text[1:].removesuffix("|"))
        plain = (re.sub(r"^(\*\*|__|`)(.*)\1$", r"\2", cell.strip()) for cell in cells)
        return Row(place, [re.sub(r"\\([|_*<>\[\]])", r"\1", cell) for cell in plain])
    return next(iter(_separated(line, delimiter[0], number)), Row(place, []))


def _rows(lines: Lines, delimiter: str) -> list[Row]:
    return list(filter(has_content, (_row(number, line, delimiter) for number, line in lines)))


def _under_the_header(row: Row, line: str, header: str) -> Row:
    """An aligned row with gaps: each cell belongs to the title that it stands under."""
    titles = [match.span() for match in _ALIGNED_CELL.finditer(header.expandtabs())]
    if header[:1].isspace() and line[: titles[0][0] - 1].strip():  # the corner has no title
        titles.insert(0, (0, titles[0][0] - 2))
    cells = [""] * len(titles)
    for match in _ALIGNED_CELL.finditer(line.expandtabs()):
        above = [i for i, (a, b) in enumerate(titles) if match.start() < b and a < match.end()]
        if len(above) != 1 or cells[above[0]]:
            raise InputError(
                f"{row.place}: it is not clear to which column '{match[0]}' belongs. Put two or "
                "more spaces between the columns, and a - in each empty cell."
            )
        cells[above[0]] = match[0]
    return Row(row.place, cells)


def _aligned(lines: Lines, remarks: Remarks) -> Sheet:
    """Spaces do not show an empty cell, so every row must be complete, or lie under the header."""
    readings = [(rows, layout_of(rows)) for rows in (_rows(lines, "  "), _rows(lines, " "))]
    best = max(layout.certainty for _, layout in readings)
    readings = [(rows, layout) for rows, layout in readings if layout.certainty == best]
    for rows, layout in readings:
        header, *body = rows[max(layout.header, 0) :]
        widths = {len(row.cells) for row in body if not row.is_comment}
        if layout.transposed and widths - {1} == {len(header.cells) + 1}:
            header.cells.insert(0, "")
        if widths - {1 if layout.transposed else 0} <= {len(header.cells)}:
            return sheet_of(rows, layout, remarks)
    rows, layout = readings[0]
    text, start = {f"line {number}": line for number, line in lines}, max(layout.header, 0)
    titles = text[rows[start].place]
    for index, row in list(enumerate(rows))[start + 1 :]:
        if not row.is_comment and len(row.cells) != len(rows[start].cells):
            rows[index] = _under_the_header(row, text[row.place], titles)
    if layout.transposed and max(len(row.cells) for row in rows[start:]) > len(rows[start].cells):
        raise InputError(f"{rows[start].place}: the first column has no title. Call it 'source'.")
    return sheet_of(rows, layout, remarks)


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Those that are not blank, with their numbers, and only as far as they are asked for."""
    for number, match in enumerate(re.finditer(r"^.*$", text, re.MULTILINE), 1):
        if line := match[0].replace("\xa0", " ") if match[0].strip() else "":
            yield number, line


def _with_closed_quotes(line: str) -> str:
    """A quote that a comment leaves open must not swallow the lines below."""
    return line.replace('"', "") if line.lstrip().startswith("#") and line.count('"') % 2 else line


def from_text(text: str, remarks: Remarks) -> Sheet:
    """The delimiter is the one with which the header is recognised most surely."""
    first_lines = list(islice(_lines(text), ROWS_SEARCHED))
    with_bars = [line.strip() for _, line in first_lines if "|" in line and line[0] != "#"]
    is_markdown = all(line[0] == "|" for line in with_bars) or any(map(_RULE.fullmatch, with_bars))
    delimiters = [_MARKDOWN if mark == "|" and is_markdown else mark for mark in _DELIMITERS]
    heads = {delimiter: _rows(first_lines, delimiter) for delimiter in delimiters}
    layouts = {delimiter: layout_of(without_margin(rows)) for delimiter, rows in heads.items()}

    def merit(delimiter: str) -> tuple[bool, bool, int]:
        """Spaces count only if nothing else splits the header, as any title has them."""
        layout = layouts[delimiter]
        splits = layout.certainty > 0 and len(heads[delimiter][layout.header].cells) > 1
        return layout.certainty > 0, splits and bool(delimiter.strip(" ")), layout.certainty

    delimiter = max(delimiters, key=merit)
    layout, head = layouts[delimiter], heads[delimiter]
    if not layout.certainty:
        raise no_header()
    check_length(layout, (line for _, line in _lines(text)))
    lines = list(_lines(text))
    if not delimiter.strip(" "):
        return _aligned(lines, remarks)
    if delimiter == _MARKDOWN:
        return sheet_of(without_margin(_rows(lines, delimiter)), layout, remarks)
    # Below the header a quoted cell may go on over several lines.
    last = int(head[layout.header].place.split()[1]) if layout.header >= 0 else 0
    below = map(_with_closed_quotes, text.split("\n")[last:])
    body = filter(has_content, _separated("\n".join(below), delimiter, last + 1))
    rows = without_margin([*head[: layout.header + 1], *body])
    return sheet_of(rows, layout, remarks, delimiter == ";")
