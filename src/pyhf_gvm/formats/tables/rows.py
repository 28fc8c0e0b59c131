"""Each measurement's value and errors, in one unit."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from functools import lru_cache

from pyhf_gvm.documents import input_warnings
from pyhf_gvm.errors import InputError, listing
from pyhf_gvm.formats.tables import units
from pyhf_gvm.formats.tables.columns import Columns, ErrorColumn
from pyhf_gvm.formats.tables.headers import ERRORS, title_of
from pyhf_gvm.formats.tables.quantities import Term, is_nothing, terms_of
from pyhf_gvm.formats.tables.sheet import Remarks, Row, Sheet


@dataclass
class Entry:
    """One measurement as it is written. Its ``errors`` go by their role, or the source's name."""

    row: Row
    value: Term
    errors: dict[str, Term] = field(default_factory=dict)
    repeated: list[tuple[str, Term]] = field(default_factory=list)  # a second 'sys', in HEPData
    is_hepdata: bool = False


@lru_cache(maxsize=4096)
def key_of(name: str) -> str:
    role = title_of(name).role
    return role if role in ERRORS else name


def parsed(sheet: Sheet, row: Row, position: int, is_value: bool = False) -> tuple[Term, ...]:
    if terms := terms_of(row(position), is_value):
        return terms
    raise InputError(
        f"{sheet.place(row, position)}: '{row(position)}' is not a number. Write it like 0.41, "
        "±0.41 GeV, +0.4/-0.3 or 2%, with no separator of thousands."
    )


def _with_units(terms: tuple[Term, ...], of_the_title: str | None) -> list[Term]:
    """A unit at the end of a cell is that of the numbers before it. Percent is not."""
    last = None if units.share(terms[-1].unit) else terms[-1].unit
    return [term._replace(unit=term.unit or last or of_the_title) for term in terms]


def _in_the_value_cell(
    sheet: Sheet, row: Row, columns: Columns, errors: list[Term]
) -> Iterator[tuple[str, Term]]:
    labels = columns.labels if len(columns.labels) == len(errors) else []
    if len(errors) == 1:
        labels = labels or ["error"]
    elif len(errors) == 2 and not labels and not any(term.label for term in errors):
        labels = ["stat", "syst"]
        input_warnings.assumed(
            "Two errors without labels are taken as stat and syst, in that order."
        )
    for index, term in enumerate(errors):
        if not (term.label or labels):
            raise InputError(
                f"{sheet.place(row, columns.value)}: it is not clear what each error is. Label "
                "them, as in 172.7 ± 0.3 (stat) ± 0.4 (syst)."
            )
        yield key_of(term.label or labels[index]), term


def _in_a_column(
    sheet: Sheet, row: Row, columns: Columns, column: ErrorColumn
) -> Iterator[tuple[str, Term]]:
    filled = [position for position in column.positions if not is_nothing(row(position))]
    cells = [_with_units(parsed(sheet, row, i), columns.unit(row, i)) for i in filled]
    own, place = key_of(column.title.name), sheet.place(row, column.positions[0])
    terms = [term for cell in cells for term in cell]
    if sheet.is_hepdata or (column.title.unit or "").startswith(units.RELATIVE):
        # There a percent sign means a share of the value, even of one that is in percent.
        in_percent = f"{units.RELATIVE} %"
        terms = [term._replace(unit=in_percent) if term.unit == "%" else term for term in terms]
    if len(column.positions) == 2 and filled:
        numbers = tuple(number for term in terms for number in term.numbers)
        if len(filled) != 2 or len(numbers) != 2 or terms[0].unit != terms[1].unit:
            raise InputError(f"{place}: give one number for each side of the error, in one unit.")
        terms = [terms[0]._replace(numbers=numbers)]
    for term in terms:
        key = key_of(term.label) if term.label else own
        if own != "error" and (key != own or len(terms) > 1):
            raise InputError(f"{place}: '{row(filled[0])}' is not one error of that kind. Move it.")
        yield key, term


def entry_of(sheet: Sheet, row: Row, columns: Columns) -> Entry:
    if is_nothing(row(columns.value)):
        raise InputError(f"{row.place} has no value. Fill it in, or remove it.")
    terms = parsed(sheet, row, columns.value, is_value=True)
    value, *errors = _with_units(terms, columns.unit(row, columns.value))
    if value.is_an_error or value.label:
        raise InputError(
            f"{sheet.place(row, columns.value)}: '{row(columns.value)}' does not start with a "
            "plain value. Correct it."
        )
    entry = Entry(row, value, is_hepdata=sheet.is_hepdata)
    found = list(_in_the_value_cell(sheet, row, columns, errors))
    found += [pair for own in columns.errors for pair in _in_a_column(sheet, row, columns, own)]
    for key, term in found:
        if key not in entry.errors:
            entry.errors[key] = term
        elif sheet.is_hepdata and key in ("stat", "syst", "error"):
            entry.repeated.append((key, term))
            input_warnings.assumed(f"Errors that share the label '{key}' are added in quadrature.")
        else:
            raise InputError(f"{row.place}: the error '{key}' appears twice. Rename or remove one.")
    return entry


def common_unit(entries: list[Entry]) -> str | None:
    """That of the first value. An error that is a share of its value has none."""
    of_values = [entry.value.unit for entry in entries]
    of_errors = [
        term.unit
        for entry in entries
        for term in entry.errors.values()
        if not units.share(term.unit, entry.value.unit) and not _is_scaled(term, entry.value)
    ]
    given = list(dict.fromkeys(filter(None, of_values + of_errors)))
    if not given:
        return None
    factors = [units.factor(unit, given[0]) for unit in given]
    if None in factors:
        raise InputError(f"the units {listing(given)} cannot be converted. Use one throughout.")
    if set(factors) != {1} and None in of_values + of_errors:
        raise InputError(
            f"the table mixes {listing(given)}, but some numbers have no unit. Give each column "
            "one."
        )
    if not any(of_values):
        input_warnings.assumed(
            f"The values have no unit, and are taken to be in {given[0]} like the errors."
        )
    if units.share(given[0]) and any(map(units.share, of_errors)):
        input_warnings.assumed(
            f"The values are in {given[0]}, so errors in that unit are taken as absolute."
        )
    return given[0]


def _is_scaled(error: Term, value: Term) -> bool:
    """As under the title 'stat [10^-3]', if the value has no such factor."""
    is_a_factor = bool(error.unit) and units.is_a_plain_factor(error.unit or "")
    return is_a_factor and not (value.unit and units.factor(error.unit or "", value.unit))


def _in_unit(term: Term, unit: str | None, value: Term) -> list[Decimal]:
    """``value`` is that of the measurement, and may be the ``term`` itself."""
    factor = units.factor(term.unit, unit) if term.unit and unit else None
    if term is not value and (share := units.share(term.unit, value.unit)):
        factor = share * abs(_in_unit(value, unit, value)[0])
    elif term is not value and _is_scaled(term, value):
        one = value._replace(numbers=(Decimal(1),))
        factor = _in_unit(one, unit, one)[0] * (units.factor(term.unit or "", "") or 1)
    return [number * (1 if factor is None else factor) for number in term.numbers]


def numbers_of(entry: Entry, unit: str | None, remarks: Remarks) -> tuple[float, dict[str, float]]:
    """The value, and each error as one number. That of a source has the sign of its upper side."""
    value, slack = entry.value, {}
    errors: dict[str, float] = {}
    for key, term in [*entry.errors.items(), *entry.repeated]:
        up, *down = _in_unit(term, unit, value)
        size = (abs(up) + abs(down[0])) / 2 if down else abs(up)
        if down and abs(up) != abs(down[0]):
            remarks.warn(
                "symmetrised",
                f"The asymmetric errors of '{key}' were made symmetric: each is the mean of its "
                "two sizes, and the value is not moved.",
            )
        if term.sign == "<":
            remarks.warn("upper-bound", f"Errors of '{key}' given as '<' are taken at that bound.")
        is_negative = up < 0 or (not up and bool(down) and down[0] > 0)
        signed = float(-size if is_negative and not (down and key in ERRORS) else size)
        errors[key] = math.hypot(errors[key], signed) if key in errors else signed
        last_digit = Decimal(1).scaleb(int(term.numbers[0].as_tuple().exponent))
        slack[key] = float(_in_unit(term._replace(numbers=(last_digit,)), unit, value)[0])
    _settle_totals(entry, errors, slack, remarks)
    return float(_in_unit(value, unit, value)[0]), errors


def _settle_totals(
    entry: Entry, errors: dict[str, float], slack: dict[str, float], remarks: Remarks
) -> None:
    """A total beside its parts only checks them. By itself it is the measurement's own error."""
    for key in (key for key in ("total syst", "total", "error") if key in errors):
        total, leaves_out = (
            errors.pop(key),
            ("stat", "total", "error") if key == "total syst" else (),
        )
        parts = [size for name, size in errors.items() if name not in leaves_out]
        # In HEPData an error without a label is one more part, unless it is plainly the total.
        is_unlabelled = entry.is_hepdata and key == "error"
        rounding = (1.5 if parts[1:] and not is_unlabelled else 0.5) * max(slack.values())
        summed = math.hypot(*parts)
        agrees = abs(summed - total) <= rounding + 0.02 * abs(total)
        if not parts or total < 0.0:
            errors["syst"] = total
        elif key == "total" and errors.keys() in ({"stat"}, {"syst"}) and total >= summed:
            given, rest = ("stat", "syst") if "stat" in errors else ("syst", "stat")
            errors[rest] = math.sqrt(total**2 - summed**2)
            input_warnings.assumed(f"'{rest}' is taken as what '{given}' leaves of 'total'.")
        elif is_unlabelled and not (agrees and parts[1:]):
            kind = "syst" if "stat" in errors else "stat"
            errors[kind] = math.hypot(errors.get(kind, 0.0), total)
            input_warnings.assumed(f"An error without a label is taken as part of '{kind}'.")
        elif agrees:
            remarks.warn(
                "unread", f"'{key}' agrees with the sum of its parts, and only they are used."
            )
        else:
            raise InputError(
                f"{entry.row.place}: '{key}' is {total:g}, but the other errors add up to "
                f"{summed:.3g} in quadrature. If it is their total, one is missing or wrong. If it "
                "is an error of its own, call it stat, syst or after its source."
            )


_SUMMARY = r"totals?|sum|average|mean"
_COMBINED = r"combined|combination|comb\.?"
_QUALIFIER = r"(?:grand|sub|weighted|world|overall) ?"


def refuse_summaries(
    rows: list[Row], names: list[str], errors: list[dict[str, float]], remarks: Remarks
) -> None:
    """A row that sums up the others would be averaged in with them.

    One called 'combined' that is less precise than another must be the combination of other data.
    """
    sizes = [math.hypot(*own.values()) for own in errors]
    for row, name, size in zip(rows, names, sizes, strict=True) if rows[1:] else ():
        words = f"{_SUMMARY}|{_COMBINED}" if size <= 1.05 * min(sizes) else _SUMMARY
        for text in (name, row(0)):
            pattern = rf"(?:{_QUALIFIER})?(?:{words})(?: (?:result|value|fit))?:?"
            if re.fullmatch(pattern, text.strip("* "), re.IGNORECASE):
                raise InputError(
                    f"{row.place}: '{text}' seems to sum up the others. Remove it, start it "
                    "with #, or rename it if it is a measurement."
                )
        if re.search(rf"\b(?:{_SUMMARY}|{_COMBINED})\b", name, re.IGNORECASE):
            message = f"'{name}' is averaged in. If it sums up the others, start it with #."
            remarks.warn("counted-twice", message)
