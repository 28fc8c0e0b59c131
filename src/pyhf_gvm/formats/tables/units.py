"""Units: which words are one, the factor between two, and those that mean a share of the value."""

from __future__ import annotations

import re
from decimal import Decimal
from functools import lru_cache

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
# Parts of a whole, as powers of ten.
_PARTS_PER = dict.fromkeys(("%", "percent", "per cent", "pct"), -2)
_PARTS_PER |= dict.fromkeys(("‰", "permille", "per mille", "permil", "per mil"), -3)
_PARTS_PER |= {"pcm": -5, "ppm": -6, "ppb": -9, "ppt": -12}
_INVERSE_BARNS = re.compile(r"/\s*[munpfaµμ]b\b|\bi[npfa]b\b|[munpfaµμ]b\s*\$?\^?\{?[-−⁻][1¹]")
_SUPERSCRIPTS = str.maketrans("⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹−", "+-0123456789-")

TIMES = r"(?:[×x*·⋅]|\\times|\\cdot)"
TEN_TO_THE = r"10\s*(?:(?:\^|\*\*)\s*(?:\{%s\}|\(%s\)|%s)|[⁺⁻]?[⁰¹²³⁴-⁹]{1,3})" % (
    (r"[-−+]?[0-9]{1,3}",) * 3
)
# Before a unit, or alone, it says that an error is a share of the value, whatever that is in.
RELATIVE = "relative"


def exponent_of(power_of_ten: str) -> int:
    """
    >>> [exponent_of(text) for text in ("10^{-9}", "× 10⁻³", "1e6")]
    [-9, -3, 6]
    """
    rest = re.split("10|1[eE]", power_of_ten, maxsplit=1)[1].translate(_SUPERSCRIPTS)
    return int(re.sub(r"[^-0-9]", "", rest))


@lru_cache(maxsize=256)
def _parts(unit: str) -> tuple[int, str]:
    """The power of ten, and what it multiplies. As c = 1, GeV/c² is GeV."""
    power, unit = 0, unit.replace("$", "").strip()
    if match := re.match(rf"{TIMES}?\s*(?:{TEN_TO_THE}|1[eE][-+]?[0-9]{{1,3}})\s*", unit):
        power, unit = exponent_of(match[0]), unit[match.end() :]
    if unit.lower() in _PARTS_PER:
        return power + _PARTS_PER[unit.lower()], "%"
    match = _KNOWN.fullmatch(_OTHER_SPELLINGS.get(unit, unit))
    return (power + _POWERS[match[1]], match[2]) if match else (power, unit.replace(" ", ""))


def is_known(word: str) -> bool:
    """Single letters are left out: they are as often part of a name."""
    return (
        word.lower() in _PARTS_PER
        or is_a_power_of_ten(word)
        or (len(word) > 1 and bool(_KNOWN.fullmatch(_OTHER_SPELLINGS.get(word, word))))
    )


def is_a_power_of_ten(unit: str) -> bool:
    """A unit such as 10^-9. In a cell, 1e-9 is a number."""
    return bool(re.fullmatch(rf"{TIMES}?\s*{TEN_TO_THE}", unit.replace("$", "")))


def is_a_plain_factor(unit: str) -> bool:
    return not _parts(unit)[1]


def is_a_luminosity(text: str) -> bool:
    return bool(_INVERSE_BARNS.search(text))


def factor(unit: str, wanted: str) -> Decimal | None:
    """What turns a number in ``unit`` into one in ``wanted``; None if nothing does."""
    (power, base), (wanted_power, wanted_base) = _parts(unit), _parts(wanted)
    return Decimal(10) ** (power - wanted_power) if base == wanted_base else None


def share(unit: str | None, of_the_value: str | None = None) -> Decimal | None:
    """The share of the value that an error of 1 is; None if the error is absolute.

    An error in percent, or in ppm, is absolute if the value is in such a unit too.
    """
    power, base = _parts((unit or "").removeprefix(RELATIVE))
    is_relative = base == "%" != _parts(of_the_value or "")[1]
    if (unit or "").startswith(RELATIVE):
        is_relative = base in ("", "%")
    return Decimal(10) ** power if is_relative else None
