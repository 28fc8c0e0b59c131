"""From an Excel workbook to cells."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from decimal import Decimal
from typing import Any

from pyhf_gvm.errors import InputError, listing, missing_extra
from pyhf_gvm.spec import size_limits
from pyhf_gvm.spec.sheets.layout import has_content, layout_of, no_header, sheet_of, without_margin
from pyhf_gvm.spec.sheets.sheet import Remarks, Row, Sheet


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


def _rows(values: Any, as_typed: Any) -> list[Row]:
    rows, count = [], 0
    for sheet in (values, as_typed):
        sheet.reset_dimensions()  # those that the file states can be wrong
    for number, pair in enumerate(zip(values.iter_rows(), as_typed.iter_rows(), strict=True), 1):
        if (count := count + len(pair[0]) + 1) > size_limits.WORKBOOK_CELLS:
            raise InputError(
                f"has over {size_limits.WORKBOOK_CELLS:,} cells. Copy the table to a new workbook."
            )
        rows.append(Row(f"row {number}", list(map(_text, *pair))))
    return without_margin(list(filter(has_content, rows)))


def _all_sheets(raw: bytes) -> dict[str, list[Row]]:
    try:
        import openpyxl
    except ImportError:
        raise missing_extra("An Excel file", "xlsx") from None
    try:
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(raw)).infolist())
        if unpacked > size_limits.WORKBOOK_BYTES:
            raise InputError(
                f"unpacks to more than the limit of {size_limits.WORKBOOK_BYTES >> 20} MiB. Copy "
                "the table to a new workbook."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions
            books = [
                openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=computed)
                for computed in (True, False)
            ]
            return {
                sheet.title: _rows(sheet, books[1][sheet.title]) for sheet in books[0].worksheets
            }
    except InputError:
        raise
    except Exception as error:  # a damaged file can fail anywhere in the library
        raise InputError(
            f"is not a readable .xlsx workbook ({type(error).__name__}). Save it again as .xlsx, "
            "or as CSV."
        ) from None


def from_workbook(raw: bytes, remarks: Remarks) -> Sheet:
    """The first sheet that has a table."""
    sheets = _all_sheets(raw)
    for name, rows in sheets.items():
        if (layout := layout_of(rows)).certainty:
            others = [
                n
                for n in sheets
                if n != name and any(re.search(r"\d", "".join(r.cells)) for r in sheets[n])
            ]
            if others:
                remarks.warn("unread", f"Only the sheet '{name}' is read, not {listing(others)}.")
            return sheet_of(rows, layout, remarks)
    raise no_header()
