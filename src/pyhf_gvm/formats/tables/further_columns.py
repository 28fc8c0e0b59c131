"""Whether a column under an unknown title holds errors, or says how a measurement was made.

Plain numbers are errors, and so is anything written with ±. A luminosity or a collider's energy is
never one. Other numbers with words, such as ``25 GeV`` beside a value without a unit, could be
either: they are errors if the user gives their correlation, and otherwise are reported as unread.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from decimal import Decimal

from pyhf_gvm.documents.patterns import select
from pyhf_gvm.documents.values import WORDS
from pyhf_gvm.formats.tables import units
from pyhf_gvm.formats.tables.headers import ERRORS, Title
from pyhf_gvm.formats.tables.quantities import Term, is_nothing, is_numeric, terms_of
from pyhf_gvm.formats.tables.sheet import Row, Sheet

_LIKE_A_NUMBER = re.compile(r"[~≈<−-]?\s*\d*[.,]\d|[±+]\s*\d")
_LIKE_AN_ERROR = re.compile(r"±|\+/?-|[-+−]?0[.,]\d+(?![\d.,/])")
_MEANT_AS_AN_ERROR = re.compile(r"(?:±|\+/?-)\s*\d|[~≈]\s*\d*[.,]\d+$")
_LOWEST_COLLIDER = Decimal("0.9")  # in TeV
_COMPARABLE = 10  # times the largest of the other errors


def holds_numbers(rows: list[Row], position: int) -> bool:
    """A cell that starts like a number is meant as one, even if it cannot be read."""
    cells = (row(position) for row in rows)
    return any(is_numeric(c) or c.lower() in WORDS or _LIKE_A_NUMBER.match(c) for c in cells)


def _size(term: Term) -> Decimal:
    return abs(term.numbers[0])


@dataclass(frozen=True)
class FurtherColumns:
    """``settings`` are the rows of correlations and ε, and ``correlated`` the user's patterns."""

    sheet: Sheet
    rows: list[Row]
    settings: list[Row]
    correlated: list[str]
    titles: list[Title]
    unit: str | None  # of the values, if their title or their cells give one

    def holds_errors(self, position: int) -> bool:
        title = self.titles[position]
        cells = [row(position) for row in self.rows if not is_nothing(row(position))]
        if not holds_numbers(self.rows, position):
            return False
        if self.sheet.is_hepdata:
            return True
        if title.role == "remark" and not any(map(_LIKE_AN_ERROR.match, cells)):
            return False  # 'energy' or 'period' may also be the name of a source
        terms = [t._replace(unit=t.unit or title.unit) for cell in cells for t in terms_of(cell)]
        if any(map(units.is_a_luminosity, [*cells, title.unit or ""])) or self._is_an_energy(terms):
            return False
        if any(not is_nothing(row(position)) for row in self.settings):
            return True
        if title.name in self.correlated:
            return True
        if any(map(self._is_plainly_an_error, cells)):
            return self._could_be_errors(terms) if title.unit and self.unit else True
        if self.unit or self.sheet.across == "row":
            is_single = all(len(terms_of(cell)) == 1 for cell in cells)
            return self._could_be_errors(terms) if is_single else self.sheet.across == "row"
        is_matched = any(select(pattern, [title.name]) for pattern in self.correlated)
        return is_matched and len(terms) == len(cells) and self._is_comparable(terms)

    @staticmethod
    def _is_plainly_an_error(cell: str) -> bool:
        if cell.lower() in WORDS or _MEANT_AS_AN_ERROR.match(cell):
            return True
        first = next(iter(terms_of(cell)), None)
        if first is None or first.sign == "<":
            return False
        is_bare = len(terms_of(cell)) == 1 and not first.unit and not first.label
        return is_bare or first.is_an_error or units.share(first.unit) is not None

    def _is_an_energy(self, terms: list[Term]) -> bool:
        in_tev = [_size(t) for t in terms if t.unit and units.factor(t.unit, "TeV") == 1]
        has_other_values = not self.unit or units.factor(self.unit, "TeV") != 1
        return has_other_values and max(in_tev, default=0) >= _LOWEST_COLLIDER

    def _could_be_errors(self, terms: list[Term]) -> bool:
        """Whether any is in the unit of the values, or is a share of them."""
        return not (terms and self.unit) or any(
            not term.unit
            or units.share(term.unit) is not None
            or units.factor(term.unit, self.unit or "") is not None
            or units.is_a_plain_factor(term.unit)
            for term in terms
        )

    def _is_comparable(self, terms: list[Term]) -> bool:
        known = [i for i, title in enumerate(self.titles) if title.role in ERRORS]
        sizes = [_size(term) for row in self.rows for i in known for term in terms_of(row(i))]
        return not sizes or max(map(_size, terms)) <= _COMPARABLE * max(sizes)
