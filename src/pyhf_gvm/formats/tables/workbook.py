"""From an Excel workbook to cells."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from decimal import Decimal
from itertools import islice, tee
from typing import Any

from pyhf_gvm.documents import size_limits
from pyhf_gvm.errors import InputError, listing, missing_extra
from pyhf_gvm.formats.tables.layout import (
    ROWS_SEARCHED,
    Layout,
    check_length,
    has_content,
    layout_of,
    no_header,
    sheet_of,
    without_margin,
)
from pyhf_gvm.formats.tables.sheet import Remarks, Row, Sheet


def _text(cell: Any, as_typed: Any) -> str:
    """As it is shown, but with all digits. A percent sign or a unit may be in its format."""
    value = cell.value
    if value is None and as_typed.value is not None and cell.data_type != "str":
        raise InputError(
            f"cell {as_typed.coordinate} has a formula but no stored result. Open the file in a "
            "spreadsheet and save it."
        )
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else str(value).strip()
    form = cell.number_format.split(";")[0]
    if "%" in re.sub(r'"[^"]*"|\\.', "", form):
        return f"{Decimal(repr(value)) * 100:f}%"
    unit = re.search(r'"([^"]*)"\s*$', form)
    return f"{value!r} {unit[1] if unit else ''}".strip()


def _rows(values: Any, as_typed: Any) -> Iterator[Row]:
    """Those that have content, as far as they are asked for."""
    count = 0
    for sheet in (values, as_typed):
        sheet.reset_dimensions()  # those that the file states can be wrong
    for number, pair in enumerate(zip(values.iter_rows(), as_typed.iter_rows(), strict=True), 1):
        _check_cells(count := count + len(pair[0]) + 1)
        if has_content(row := Row(f"row {number}", list(map(_text, *pair)))):
            yield row


def _check_cells(count: int) -> None:
    if count > size_limits.WORKBOOK_CELLS:
        raise InputError(
            f"has over {size_limits.WORKBOOK_CELLS:,} cells. Copy the table to a new workbook."
        )


def _check_size(archive: zipfile.ZipFile) -> None:
    """Before anything is parsed."""
    if sum(entry.file_size for entry in archive.infolist()) > size_limits.WORKBOOK_BYTES:
        raise InputError(
            f"unpacks to more than the limit of {size_limits.WORKBOOK_BYTES >> 20} MiB. Copy "
            "the table to a new workbook."
        )
    for name in (name for name in archive.namelist() if name.startswith("xl/worksheets/")):
        _check_cells(archive.read(name).count(b"<c "))


def _first_table(sheets: dict[str, Iterator[Row]], remarks: Remarks) -> tuple[list[Row], Layout]:
    """Of the other sheets, only enough is read to tell whether they have numbers."""
    for name, rows in sheets.items():
        sheets[name], ahead, further = tee(rows, 3)
        layout = layout_of(without_margin(list(islice(ahead, ROWS_SEARCHED))))
        if layout.certainty:
            check_length(layout, ("".join(row.cells) for row in further))
            others = [
                other
                for other, own in sheets.items()
                if other != name and any(re.search(r"\d", "".join(row.cells)) for row in own)
            ]
            if others:
                remarks.warn("unread", f"Only the sheet '{name}' is read, not {listing(others)}.")
            return without_margin(list(sheets[name])), layout
    raise no_header()


def from_workbook(raw: bytes, remarks: Remarks) -> Sheet:
    """The first sheet that has a table."""
    try:
        import openpyxl
    except ImportError:
        raise missing_extra("An Excel file", "xlsx") from None
    try:
        _check_size(zipfile.ZipFile(io.BytesIO(raw)))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions
            books = [
                openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=computed)
                for computed in (True, False)
            ]
            sheets = {own.title: _rows(own, books[1][own.title]) for own in books[0].worksheets}
            rows, layout = _first_table(sheets, remarks)
    except InputError:
        raise
    except Exception as error:  # a damaged file can fail anywhere in the library
        raise InputError(
            f"is not a readable .xlsx workbook ({type(error).__name__}). Save it again as .xlsx, "
            "or as CSV."
        ) from None
    return sheet_of(rows, layout, remarks)
