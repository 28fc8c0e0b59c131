"""What each column of a table is."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

from pyhf_gvm.documents import input_warnings
from pyhf_gvm.errors import InputError, listing
from pyhf_gvm.formats.tables.further_columns import FurtherColumns, holds_numbers
from pyhf_gvm.formats.tables.headers import ERRORS, PLUS_MINUS, Title, side_of, title_of
from pyhf_gvm.formats.tables.quantities import is_nothing, is_numeric, terms_of
from pyhf_gvm.formats.tables.sheet import Remarks, Row, Sheet
from pyhf_gvm.formats.tables.unit_cells import holds_units, unit_in, units_by_column
from pyhf_gvm.formats.tables.units import is_a_luminosity


@dataclass(frozen=True)
class ErrorColumn:
    """One column, or two for the upper and the lower error."""

    title: Title
    positions: tuple[int, ...]


@dataclass
class Columns:
    """Positions in the sheet. ``labels`` are those of a title such as ``value ± stat ± syst``."""

    titles: list[Title]
    names: list[int] = field(default_factory=list)
    value: int = -1
    labels: list[str] = field(default_factory=list)
    errors: list[ErrorColumn] = field(default_factory=list)
    single: dict[str, int] = field(default_factory=dict)  # epsilon and x
    units: dict[int, int] = field(default_factory=dict)  # where the unit of a column stands
    unread: list[str] = field(default_factory=list)

    def unit(self, row: Row, position: int) -> str | None:
        """Of the numbers in a cell that have none of their own."""
        in_the_row = unit_in(row(self.units[position])) if position in self.units else None
        of_the_title = self.titles[position].unit
        return in_the_row or of_the_title if position == self.value else of_the_title or in_the_row


def _has_errors(rows: list[Row], position: int) -> bool:
    terms = [terms_of(row(position), True) for row in rows]
    return any(len(own) > 1 and not own[0].is_an_error for own in terms)


def _paired(sheet: Sheet, titles: list[Title], positions: list[int]) -> list[ErrorColumn]:
    halves: dict[object, list[int]] = {}
    for position in positions:
        halves.setdefault(side_of(titles[position].name), []).append(position)
    found = []
    for position in positions:
        name, upper = side_of(titles[position].name) or ("", True)
        same, opposite = (halves.get((name, side), []) for side in (upper, not upper))
        if same and len(same) == len(opposite):
            other = opposite[same.index(position)]
            if titles[other].unit != titles[position].unit:
                raise InputError(f"the two halves of '{name}' differ in their units. Use one.")
            title = title_of(name)
            title = title._replace(unit=title.unit or titles[position].unit)
            titles[position] = titles[position]._replace(unit=title.unit)
            titles[other] = titles[other]._replace(unit=title.unit)
            found += [ErrorColumn(title, (position, other))] * upper
        elif title_of(name).role in ERRORS:
            raise InputError(
                f"the {sheet.across} '{sheet.header[position]}' is one side of an error. Add the "
                f"other, or call it '{name}'."
            )
        else:
            found.append(ErrorColumn(titles[position], (position,)))
    return found


def _stands_out(rows: list[Row], first: int, others: list[int]) -> bool:
    """Whether one column is far larger than the others, as values are than their errors."""

    def size(cell: str) -> float:
        return max((abs(float(term.numbers[0])) for term in terms_of(cell)), default=0.0)

    return all(size(row(first)) > 10.0 * size(row(i)) for row in rows for i in others)


def _value_column(sheet: Sheet, rows: list[Row], titles: list[Title], others: list[int]) -> int:
    """Without the title 'value', it is the one column of numbers before the errors."""

    def is_an_error(title: Title) -> bool:
        side = side_of(title.name)
        is_labelled = bool(side) and sheet.is_hepdata and title.name[-1] in "+-"
        return is_labelled or title_of(side[0] if side else title.name).role in ERRORS

    could_be = [
        i
        for i in others
        if (titles[i].role is None or titles[i].name.casefold() == "measurement")
        and holds_numbers(rows, i)
        and not any(map(is_a_luminosity, [titles[i].unit or "", *(row(i) for row in rows)]))
    ]
    errors = [i for i in others if is_an_error(titles[i])]
    first_error = min(errors, default=0)
    is_sigma = bool(errors) and titles[first_error].name.casefold() in ("sigma", "σ", "delta", "δ")
    comes_first = not any(i < first_error for i in could_be)
    if is_sigma and comes_first and (errors[1:] or _has_errors(rows, first_error)):
        return first_error  # a cross section, or a splitting
    found = [i for i in could_be if _has_errors(rows, i)] or [
        i for i in could_be if i < first_error
    ]
    # In a transposed table the sources often stand before 'stat'.
    if sheet.across == "row" and found and _stands_out(rows, found[0], found[1:]):
        return found[0]
    if len(found) != 1 and not (found and sheet.is_hepdata):
        choices = f" of {listing(sheet.header[i] for i in found)}" if found else ""
        raise InputError(
            f"it is not clear which {sheet.across}{choices} has the values. Call it 'value'. "
            "If the measurements run across the table, so must that."
        )
    return found[-1]


def _is_a_counter(title: str, cells: list[str]) -> bool:
    return not title and cells in ([str(i + first) for i in range(len(cells))] for first in (0, 1))


def _name_columns(
    sheet: Sheet, rows: list[Row], titles: list[Title], others: list[int]
) -> list[int]:
    """The column 'name'; or all with titles like it; or the first, if its texts all differ."""
    named = [i for i in others if titles[i].role == "name"]
    literal = [i for i in named if titles[i].name.casefold() == "name"]
    cells = [row(0) for row in rows]
    is_text = 0 in others and all(cells) and not any(map(is_numeric, cells))
    found = literal or named or [0] * (is_text and not titles[0].role)
    joined = [tuple(row(i) for i in found) for row in rows]
    return found if literal or len(set(joined)) == len(joined) else []


def _holds_words(rows: list[Row], title: Title, position: int) -> bool:
    """A column such as 'error' or 'total' that says how the errors were found."""
    cells = [row(position) for row in rows if not is_nothing(row(position))]
    is_own = title.name.casefold() in ("stat", "syst")
    return bool(cells) and not is_own and not holds_numbers(rows, position)


def _sort_errors(
    columns: Columns, further: FurtherColumns, others: list[int], remarks: Remarks
) -> None:
    """Each of the other columns goes to the errors, or is left unread."""
    sheet, rows, positions = further.sheet, further.rows, []
    for position in others:
        name, role, _ = title = columns.titles[position]
        is_known = role in (*ERRORS, "correlation")
        if is_known:
            is_used = not _holds_words(rows, title, position)
        else:
            is_used = role != "name" and further.holds_errors(position)
        if is_used and (role == "correlation" or not name):
            raise InputError(
                f"{sheet.across} {position + 1} ('{name}') does not name an error. Give it that "
                "name. A correlation is given for each source, not for each measurement."
            )
        if is_used:
            positions.append(position)
        elif is_known or any(re.search(r"\d", row(position)) for row in rows):
            columns.unread.append(name)
            remarks.warn(
                "unread",
                f"The {sheet.across} '{sheet.header[position]}' is taken for remarks, and is not "
                "read. If it holds errors, write them as plain numbers under the name of their "
                "source; if not, start its title with #.",
            )
    columns.errors = _paired(sheet, columns.titles, positions)


def columns_of(
    sheet: Sheet, rows: list[Row], settings: list[Row], correlated: list[str], remarks: Remarks
) -> Columns:
    """``rows`` are the measurements, and ``settings`` the rows that give correlations and ε.

    ``correlated`` are the names or patterns for which the user gives a correlation.
    """
    parts = [re.split(rf"(?<=[\w.)\]])\s*(?:{PLUS_MINUS})\s*(?=\w)", text) for text in sheet.header]
    titles = [
        title_of(own[0])._replace(unit=title_of(text).unit)
        for own, text in zip(parts, sheet.header, strict=True)
    ]
    if any(title.name.casefold() == "value" for title in titles):  # no other title can mean it
        is_another = [t.role == "value" and t.name.casefold() != "value" for t in titles]
        titles = [
            t._replace(role=None) if o else t for t, o in zip(titles, is_another, strict=True)
        ]
    found, others, of_units = Columns(titles), [], []
    for position, title in enumerate(titles):
        if sheet.header[position].startswith("#"):
            continue
        if _is_a_counter(title.name, [row(position) for row in rows]):
            input_warnings.assumed(
                f"Column {position + 1} has no title, and is taken to count the rows."
            )
        elif holds_units(rows, title, position):
            of_units.append(position)
        elif title.role in ("value", "epsilon", "x"):
            if found.single.setdefault(title.role, position) != position:
                raise InputError(f"the {sheet.across} '{title.role}' appears twice. Remove one.")
        else:
            others.append(position)

    found.value = found.single.pop("value", -1)
    if found.value < 0:
        found.value = _value_column(sheet, rows, titles, others)
        if not (sheet.is_hepdata or _has_errors(rows, found.value)):
            input_warnings.assumed(
                f"The {sheet.across} '{sheet.header[found.value]}' is taken as the values."
            )
    found.labels = [title_of(part).name for part in parts[found.value][1:]]
    others = [i for i in others if i != found.value]
    independent = [i for i in others if i < found.value and sheet.is_hepdata]
    found.names = independent or _name_columns(sheet, rows, titles, others)
    found.units = units_by_column(sheet, titles, of_units, [found.value, *others])
    in_cells = (term.unit for row in rows for term in terms_of(row(found.value), True))
    unit = titles[found.value].unit or next(filter(None, in_cells), None)
    further = FurtherColumns(sheet, rows, settings, correlated, titles, unit)
    _sort_errors(found, further, [i for i in others if i not in found.names], remarks)
    return found
