"""Units that stand in a row or a column of their own."""

from __future__ import annotations

import re
from dataclasses import replace

from pyhf_gvm.errors import InputError
from pyhf_gvm.formats.tables.headers import ERRORS, Title, title_of
from pyhf_gvm.formats.tables.quantities import is_nothing
from pyhf_gvm.formats.tables.sheet import Row, Sheet
from pyhf_gvm.formats.tables.units import is_known


def unit_in(cell: str) -> str | None:
    return None if is_nothing(cell) else cell.strip("[]()")


def with_the_row_of_units(sheet: Sheet) -> Sheet:
    """Its units go into the titles. It is called 'unit', or comes first and holds nothing else."""
    for index, row in enumerate(sheet.rows) if sheet.rows[1:] else ():
        units = [unit_in(cell) or "" for cell in row.cells]
        if title_of(row(0)).role == "unit" and not any(re.fullmatch(r"[\d.,]+", u) for u in units):
            units[0] = ""
        elif not index and any(units[1:]) and all(is_known(u) for u in units[1:] if u):
            units[0] = units[0] if is_known(units[0]) else ""
        else:
            continue
        units += [""] * len(sheet.header)
        header = [f"{t} [{u}]" if u else t for t, u in zip(sheet.header, units, strict=False)]
        return replace(sheet, header=header, rows=sheet.rows[:index] + sheet.rows[index + 1 :])
    return sheet


def holds_units(rows: list[Row], title: Title, position: int) -> bool:
    """By its title, or because it holds nothing but units that we know."""
    cells = list(filter(None, (unit_in(row(position)) for row in rows)))
    if any(re.fullmatch(r"[-+]?[\d.,]+", cell) for cell in cells):
        return False
    return title.role == "unit" or (not title.role and bool(cells) and all(map(is_known, cells)))


def units_by_column(
    sheet: Sheet, titles: list[Title], of_units: list[int], of_numbers: list[int]
) -> dict[int, int]:
    """For columns of numbers, the column that has their units.

    One such as 'stat unit' is for the column that it names, and 'error unit' for all errors.
    Any other is for those before it, and the last also for those after it.
    """
    found: dict[int, int] = {}
    general: list[int] = []
    for position in of_units:
        owner = title_of(re.sub(r"(?i)[\s_]*units?(?:[\s_]+of)?[\s_]*", "", titles[position].name))
        named = [
            i
            for i in of_numbers
            if titles[i].name == owner.name != ""
            or (owner.role and owner.role == titles[i].role)
            or (owner.role == "error" and i != of_numbers[0])
            or (owner.role == "value" and i == of_numbers[0])
        ]
        if not named and owner.role in ERRORS:
            raise InputError(
                f"the {sheet.across} '{sheet.header[position]}' is the unit of nothing. Remove it."
            )
        found |= dict.fromkeys(named, position)
        general += [position] * (not named)
    for i in of_numbers if general else ():
        found.setdefault(i, next((position for position in general if position > i), general[-1]))
    return found
