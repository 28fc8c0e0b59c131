"""Each measurement's value and errors, in one unit."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal

from pyhf_gvm.errors import InputError, listing
from pyhf_gvm.spec.sheets import units
from pyhf_gvm.spec.sheets.columns import Columns, ErrorColumn
from pyhf_gvm.spec.sheets.headers import ERRORS, title_of
from pyhf_gvm.spec.sheets.quantities import Term, is_nothing, terms_of
from pyhf_gvm.spec.sheets.sheet import Remarks, Row, Sheet


@dataclass
class Entry:
    """One measurement as it is written. Its ``errors`` go by their role, or the source's name."""

    row: Row
    value: Term
    errors: dict[str, Term] = field(default_factory=dict)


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
    last = terms[-1].unit if terms[-1].unit != "%" else None
    return [term._replace(unit=term.unit or last or of_the_title) for term in terms]


def _in_the_value_cell(
    sheet: Sheet, row: Row, columns: Columns, errors: list[Term], remarks: Remarks
) -> Iterator[tuple[str, Term]]:
    labels = columns.labels if len(columns.labels) == len(errors) else []
    if len(errors) == 1:
        labels = labels or ["error"]
    elif len(errors) == 2 and not labels and not any(term.label for term in errors):
        labels = ["stat", "syst"]
        remarks.tell("Two errors without labels are taken as stat and syst, in that order.")
    for index, term in enumerate(errors):
        if not (term.label or labels):
            raise InputError(
                f"{sheet.place(row, columns.value)}: it is not clear what each error is. Label "
                "them, as in 172.7 ± 0.3 (stat) ± 0.4 (syst)."
            )
        yield key_of(term.label or labels[index]), term


def _in_a_column(sheet: Sheet, row: Row, column: ErrorColumn) -> Iterator[tuple[str, Term]]:
    filled = [position for position in column.positions if not is_nothing(row(position))]
    cells = [_with_units(parsed(sheet, row, i), column.title.unit) for i in filled]
    own, place = key_of(column.title.name), sheet.place(row, column.positions[0])
    terms = [term for cell in cells for term in cell]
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


def entry_of(sheet: Sheet, row: Row, columns: Columns, remarks: Remarks) -> Entry:
    if is_nothing(row(columns.value)):
        raise InputError(f"{row.place} has no value. Fill it in, or remove it.")
    terms = parsed(sheet, row, columns.value, is_value=True)
    value, *errors = _with_units(terms, columns.titles[columns.value].unit)
    if value.is_an_error or value.label:
        raise InputError(
            f"{sheet.place(row, columns.value)}: '{row(columns.value)}' does not start with a "
            "plain value. Correct it."
        )
    entry, found = Entry(row, value), list(_in_the_value_cell(sheet, row, columns, errors, remarks))
    for key, term in found + [p for c in columns.errors for p in _in_a_column(sheet, row, c)]:
        if key in entry.errors:
            raise InputError(f"{row.place}: the error '{key}' appears twice. Rename or remove one.")
        entry.errors[key] = term
    return entry


def common_unit(entries: list[Entry], remarks: Remarks) -> str | None:
    """That of the first value. An error in percent has none, unless the values are in percent."""
    of_values = [entry.value.unit for entry in entries]
    errors = [term for entry in entries for term in entry.errors.values()]
    of_errors = [term.unit for term in errors if term.unit != "%"]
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
        remarks.tell(f"The values have no unit, and are taken to be in {given[0]} like the errors.")
    if given[0] == "%" and any(term.unit == "%" for term in errors):
        remarks.tell("The values are in percent, so errors in percent are taken as absolute.")
    return given[0]


def _in_unit(term: Term, unit: str | None, value: Decimal) -> list[Decimal]:
    if term.unit == "%" != unit:
        return [number * abs(value) / 100 for number in term.numbers]
    factor = units.factor(term.unit, unit) if term.unit and unit else None
    return [number * (factor or 1) for number in term.numbers]


def numbers_of(entry: Entry, unit: str | None, remarks: Remarks) -> tuple[float, dict[str, float]]:
    """The value, and each error as one number. That of a source has the sign of its upper side."""
    value, errors, slack = _in_unit(entry.value, unit, Decimal(0))[0], {}, {}
    for key, term in entry.errors.items():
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
        errors[key] = float(-size if is_negative and not (down and key in ERRORS) else size)
        last_digit = Decimal(1).scaleb(int(term.numbers[0].as_tuple().exponent))
        slack[key] = float(_in_unit(term._replace(numbers=(last_digit,)), unit, value)[0])
    _settle_totals(entry, errors, slack, remarks)
    return float(value), errors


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
        summed, tolerance = math.hypot(*parts), 1.5 * max(slack.values()) + 0.02 * abs(total)
        if not parts or total < 0.0:
            errors["syst"] = total
        elif key == "total" and errors.keys() == {"stat"} and total >= summed:
            errors["syst"] = math.sqrt(total**2 - summed**2)
            remarks.tell("The systematic errors are taken as what 'stat' leaves of 'total'.")
        elif abs(summed - total) <= tolerance:
            remarks.warn(
                "unread", f"'{key}' agrees with the sum of its parts, and only they are used."
            )
        else:
            raise InputError(
                f"{entry.row.place}: '{key}' is {total:g}, but the other errors add up to "
                f"{summed:.3g} in quadrature. If it is their total, one is missing or wrong. If it "
                "is an error of its own, call it stat, syst or after its source."
            )


_SUMMARY = r"totals?|sum|average|mean|combined|combination|comb\.?"
_QUALIFIER = r"(?:grand|sub|weighted|world|overall) ?"


def refuse_summaries(entries: list[Entry], names: list[str], remarks: Remarks) -> None:
    """A row that sums up the others would be averaged in with them."""
    for entry, name in zip(entries, names, strict=True) if entries[1:] else ():
        for text in (name, entry.row(0)):
            pattern = rf"(?:{_QUALIFIER})?(?:{_SUMMARY})(?: (?:result|value|fit))?:?"
            if re.fullmatch(pattern, text.strip("* "), re.IGNORECASE):
                raise InputError(
                    f"{entry.row.place}: '{text}' seems to sum up the others. Remove it, start it "
                    "with #, or rename it if it is a measurement."
                )
        if re.search(rf"\b(?:{_SUMMARY})\b", name, re.IGNORECASE):
            remarks.tell(f"'{name}' is averaged in. If it sums up the others, start it with #.")
