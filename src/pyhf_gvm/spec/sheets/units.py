"""Units: which words are one, and the factor between two that differ by a prefix."""

from __future__ import annotations

import re
from decimal import Decimal

_POWERS = {"T": 12, "G": 9, "M": 6, "k": 3, "": 0, "c": -2, "m": -3, "µ": -6, "μ": -6, "u": -6}
_POWERS |= {"n": -9, "p": -12, "f": -15, "a": -18}
_KNOWN = re.compile(rf"([{''.join(_POWERS)}]?)(eV|b|s|m|g|Hz|rad)(/c(?:\^?2|²)?)?")
_OTHER_SPELLINGS = {
    "gev": "GeV",
    "GEV": "GeV",
    "Gev": "GeV",
    "MEV": "MeV",
    "mev": "MeV",
    "PB": "pb",
}
_OTHER_SPELLINGS |= {"Mev": "MeV", "TEV": "TeV", "tev": "TeV", "KEV": "keV", "FB": "fb", "NB": "nb"}


def _parts(unit: str) -> tuple[int, str]:
    """The power of ten, and what it multiplies. As c = 1, GeV/c² is GeV."""
    match = _KNOWN.fullmatch(_OTHER_SPELLINGS.get(unit, unit))
    return (_POWERS[match[1]], match[2]) if match else (0, unit.replace(" ", ""))


def is_known(word: str) -> bool:
    """Single letters are left out: they are as often part of a name."""
    return word == "%" or (
        len(word) > 1 and bool(_KNOWN.fullmatch(_OTHER_SPELLINGS.get(word, word)))
    )


def factor(unit: str, wanted: str) -> Decimal | None:
    """What turns a number in ``unit`` into one in ``wanted``; None if nothing does."""
    (power, base), (wanted_power, wanted_base) = _parts(unit), _parts(wanted)
    return Decimal(10) ** (power - wanted_power) if base == wanted_base else None
