"""From the cells of a table to a combination in our own format."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyhf_gvm.documents import size_limits
from pyhf_gvm.documents.correlations import as_specified, matching, parse_correlation
from pyhf_gvm.documents.patterns import select
from pyhf_gvm.documents.structure import Spec
from pyhf_gvm.documents.values import parse_epsilon
from pyhf_gvm.errors import InputError
from pyhf_gvm.formats.tables import rows as reading
from pyhf_gvm.formats.tables.columns import Columns, columns_of
from pyhf_gvm.formats.tables.headers import ERRORS, title_of
from pyhf_gvm.formats.tables.quantities import check_decimal_marks, is_nothing, is_numeric
from pyhf_gvm.formats.tables.sheet import Remarks, Row, Sheet, Translated
from pyhf_gvm.formats.tables.unit_cells import with_the_row_of_units

Settings = dict[str, Any]  # by error


def _setting_in(sheet: Sheet, row: Row) -> str | None:
    """'correlation' or 'epsilon', if the row gives those. A measurement so named has a value."""
    roles = [title_of(text).role for text in sheet.header]
    label = (row(roles.index("name")) if "name" in roles else "") or next(
        filter(None, row.cells), ""
    )
    role = title_of(label).role
    has_a_value = any(is_numeric(row(i)) for i, own in enumerate(roles) if own == "value")
    return role if role in ("correlation", "epsilon") and not has_a_value else None


def _plain(cell: str) -> str:
    return cell.replace("−", "-").replace(",", ".")


def _settings(sheet: Sheet, rows: list[Row], columns: Columns, parse: Any) -> Settings:
    """What the row of correlations, or of ε, says of each error."""
    owner = {i: reading.key_of(c.title.name) for c in columns.errors for i in c.positions}
    found: Settings = {}
    for row in rows:
        for position in (i for i, cell in enumerate(row.cells) if not is_nothing(cell)):
            place = sheet.place(row, position)
            if position in owner:
                value, key = parse(_plain(row(position)), place), owner[position]
                if found.setdefault(key if key != "error" else "syst", value) != value:
                    raise InputError(f"{place}: contradicts another cell. Give one value.")
            elif is_numeric(row(position)) and not sheet.header[position].startswith("#"):
                raise InputError(f"{place}: '{row(position)}' belongs to no error. Remove it.")
    if "total syst" in found:
        found.setdefault("syst", found.pop("total syst"))
    if found.pop("total", 0):
        raise InputError(
            "a total error takes no correlation or epsilon. Call it 'syst', or clear it."
        )
    return found


def _with_a_value(rows: list[Row], columns: Columns, remarks: Remarks) -> list[Row]:
    """Without those that have a dash for their value, and no errors either."""
    positions = [columns.value, *(i for column in columns.errors for i in column.positions)]
    missing = [r for r in rows if r(columns.value) and all(is_nothing(r(i)) for i in positions)]
    if not missing or len(missing) == len(rows):
        return rows
    others = f", like {len(missing) - 1} more" * (len(missing) > 1)
    remarks.warn("unread", f"No measurement is given in {missing[0].place}{others}.")
    return [row for row in rows if row not in missing]


def _measurement(sheet: Sheet, row: Row, columns: Columns, name: str, value: float) -> Spec:
    entry: Spec = {"name": name, "value": value} if name else {"value": value}
    for key, position in columns.single.items():
        place, cell = sheet.place(row, position), row(position)
        if key == "epsilon" and not is_nothing(cell):
            in_percent = columns.titles[position].unit == "%" and is_numeric(cell)
            entry[key] = parse_epsilon(
                _plain(cell.rstrip("%") + "%" if in_percent else cell), place
            )
        elif not is_nothing(cell):
            first, *more = reading.parsed(sheet, row, position, is_value=True)
            if more or first.is_an_error or first.unit:
                raise InputError(f"{place}: '{cell}' must be one plain number. Correct it.")
            entry[key] = float(first.numbers[0])
    return entry


def _refuse_a_sum(rows: list[Row], values: list[float], errors: list[Settings]) -> None:
    """A last row that adds up the others."""
    *others, last = ({"value": value} | own for value, own in zip(values, errors, strict=True))
    keys = [key for key in last if last[key]]
    if (
        len(others) > 2
        and len(keys) > 1
        and all(math.isclose(last[k], sum(o.get(k, 0) for o in others)) for k in keys)
    ):
        raise InputError(
            f"{rows[-1].place} is the sum of those before it. Remove it, or move it up if it is a "
            "measurement."
        )


def _note_a_total(errors: list[Settings], remarks: Remarks) -> None:
    further = [[size for key, size in own.items() if key not in ERRORS] for own in errors]
    pairs = zip(errors, further, strict=True)
    if all(
        len(parts) > 1 and math.isclose(own.get("syst", 0), math.hypot(*parts), rel_tol=0.05)
        for own, parts in pairs
    ):
        remarks.warn(
            "counted-twice",
            "'syst' is as large as the other sources together, and is used as well as they are. If "
            "it is their total, call it 'total syst'.",
        )


def _own_errors(
    spec: Spec, errors: list[Settings], correlations: Settings, epsilon: Settings
) -> None:
    """Write 'stat' and 'syst' into the measurements, and take them out of the ``errors``.

    A correlated 'syst' stays there, as one source for all.
    """
    entries = spec["measurements"]
    if epsilon.get("stat"):
        raise InputError("a statistical error takes no epsilon. Clear that cell, or rename it.")
    for entry, own in zip(entries, errors, strict=True):
        stated = epsilon.get("syst") if "syst" in own else None
        if stated is not None and entry.setdefault("epsilon", stated) != stated:
            raise InputError("'syst' has one epsilon in a row and another in a column. Keep one.")
        keys = ("stat",) if correlations.get("syst") else ("stat", "syst")
        entry |= {key: own.pop(key) for key in keys if key in own}
    if correlations.get("stat"):
        stat = np.array([entry.get("stat", 0.0) for entry in entries])
        matrix = np.where(np.eye(len(stat)), 1.0, correlations["stat"])
        spec["covariance"] = (matrix * np.outer(stat, stat)).tolist()
    if correlations.get("syst"):
        shared = {entry.pop("epsilon") for entry in entries if "epsilon" in entry}
        if len(shared) > 1:
            raise InputError(
                "a correlated 'syst' is one source, with one epsilon. Make them equal."
            )
        epsilon["syst"] = shared.pop() if shared else 0.0


def _exact_names(columns: Columns, keys: list[str]) -> dict[str, str]:
    """An error also answers to its column's title. A total that stands alone is now 'syst'."""
    titles = {c.title.name: reading.key_of(c.title.name) for c in columns.errors}
    totals = {t: "syst" for t, key in titles.items() if key in ERRORS and set(keys) <= set(ERRORS)}
    return totals | {t: key for t, key in titles.items() if key in keys} | {k: k for k in keys}


def translated(sheet: Sheet, given: Mapping[str, Any], remarks: Remarks) -> Translated:
    """``given`` are correlations by name or pattern, which override those of the table."""
    sheet = with_the_row_of_units(sheet)
    kinds = [_setting_in(sheet, row) for row in sheet.rows]
    rows, of_correlations, of_epsilon = (
        [row for row, kind in zip(sheet.rows, kinds, strict=True) if kind == wanted]
        for wanted in (None, "correlation", "epsilon")
    )
    if not rows:
        raise InputError("the table has a header but no measurements. Add them.")
    columns = columns_of(sheet, rows, of_correlations + of_epsilon, list(given), remarks)
    rows = _with_a_value(rows, columns, remarks)
    size_limits.check_measurements(len(rows))
    used = [
        columns.value,
        *columns.single.values(),
        *(i for c in columns.errors for i in c.positions),
    ]
    cells = [(row.place, row(i)) for row in sheet.rows for i in used if is_numeric(row(i))]
    check_decimal_marks(cells, sheet.prefers_commas)

    entries = [reading.entry_of(sheet, row, columns) for row in rows]
    names = [" ".join(row(i) for i in columns.names if row(i)) for row in rows]
    unit = reading.common_unit(entries)
    values, errors = map(
        list, zip(*(reading.numbers_of(e, unit, remarks) for e in entries), strict=True)
    )
    reading.refuse_summaries(rows, names, errors, remarks)
    _refuse_a_sum(rows, values, errors)
    _note_a_total(errors, remarks)

    keys = list(dict.fromkeys(key for own in errors for key in own))
    sources = [key for key in keys if key not in ERRORS]
    correlations = _settings(sheet, of_correlations, columns, parse_correlation)
    exact = _exact_names(columns, keys)
    # The correlation of a column that is not read is no fault, and changes nothing.
    moot = [p for p in given if select(p, columns.unread) and not select(p, sources)]
    correlations |= matching({p: given[p] for p in given if p not in moot}, sources, exact)
    epsilon = _settings(sheet, of_epsilon, columns, parse_epsilon)
    measurements = [
        _measurement(sheet, row, columns, name, value)
        for row, name, value in zip(rows, names, values, strict=True)
    ]
    spec = Translated(measurements=measurements)
    _own_errors(spec, errors, correlations, epsilon)
    size_limits.check_shifts(sum(bool(own[k] and epsilon.get(k)) for own in errors for k in own))
    for key in dict.fromkeys(key for own in errors for key in own):
        source = {"name": key, "shifts": [own.get(key, 0.0) for own in errors]}
        source["correlation"] = as_specified(correlations.get(key, 0.0), len(rows))
        spec.setdefault("sources", []).append(source | {"epsilon": epsilon.get(key, 0.0)})
    spec.unit, spec.warnings = unit, tuple(remarks.warnings)
    spec.undecided = tuple(key for key in sources if key not in correlations)
    return spec
