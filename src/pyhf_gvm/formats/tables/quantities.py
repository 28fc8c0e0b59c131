"""The numbers in one cell, such as ``172.69 ± 0.25 (stat) +0.4/−0.3 (syst) GeV``."""

from __future__ import annotations

import re
from collections.abc import Iterable
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

from pyhf_gvm.errors import InputError
from pyhf_gvm.formats.tables.headers import ERRORS, PLUS_MINUS, title_of
from pyhf_gvm.formats.tables.units import TEN_TO_THE, TIMES, exponent_of, is_known, share

_LONGEST = 400  # characters in a cell of numbers
_NUMBER = r"(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][-+]?[0-9]{1,3})?"
_WORD = r"[^\W\d_]+(?:\^-?[1-3]|[⁻¹²³]+|-1(?![\d.,])|(?<=/c)2)?"
_UNIT = rf"[%‰]|{_WORD}(?:/{_WORD})*"
_PAIR = re.compile(
    rf"(?P<first>[-+]\s*{_NUMBER})\s*(?P<inner>{_UNIT})?\s*[/,]?\s*(?P<second>[-+]\s*{_NUMBER})"
)
_SINGLE = re.compile(rf"(?P<sign>{PLUS_MINUS}|∓|<|[-+])?\s*(?P<first>{_NUMBER})")
_IN_BRACKETS = re.compile(r"\s*\(([0-9]+(?:[.,][0-9]+)?)\)")
_CONCISE = re.compile(rf"[-+]?[0-9]+(?:[.,]([0-9]+))?(?={_IN_BRACKETS.pattern})")
_POWER = re.compile(rf"\s*{TIMES}\s*{TEN_TO_THE}")
_COMMON_POWER = re.compile(rf"(?<=\))(?:{_POWER.pattern}|\s*[eE][-+]?[0-9]{{1,3}})")
_AFTER = re.compile(rf"\s*(?:\((?P<label>[^()]+)\)|_?(?P<word>{_UNIT})\.?)")
_NOTHING = re.compile(r"[-–—]*|n/?\.?a\.?|negl(?:\.|igible)?|\.\.\.|…", re.IGNORECASE)
# Could be a decimal number, or a whole one with a separator of thousands.
_AMBIGUOUS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")


class Term(NamedTuple):
    """One number; or the two of an asymmetric error, each with its sign."""

    numbers: tuple[Decimal, ...]
    sign: str  # as written before a single number
    unit: str | None
    label: str | None

    @property
    def is_an_error(self) -> bool:
        return len(self.numbers) > 1 or self.sign not in ("", "+", "-")


def is_nothing(cell: str) -> bool:
    return bool(_NOTHING.fullmatch(cell.replace("−", "-")))


def _without_a_common_power(text: str) -> tuple[str, int]:
    """That of ``(3.1 ± 0.4) × 10^-9``. A power of ten that each number has stays, as ``e-9``."""
    if (match := _COMMON_POWER.search(text)) and (text[0] == "(" or _CONCISE.match(text)):
        power = match[0].strip()
        exponent = int(power[1:]) if power[0] in "eE" else exponent_of(power)
        return text[: match.start()] + text[match.end() :], exponent
    written_out = _POWER.sub(lambda power: f"e{exponent_of(power[0])}", text)
    # In 3.1 ± 0.4 × 10^-9 it is not clear whose it is, so that is no number.
    return written_out if all("e" in n for n in re.findall(_NUMBER, written_out)) else text, 0


def _written_out(text: str) -> str:
    """In 172.69(48) the error counts last digits; in 878.3(1.9) it has its own decimal mark."""
    match = _CONCISE.match(text)
    if not match:
        return text

    def error(digits: re.Match[str]) -> str:
        return f" ± {digits[1]}" + f"e-{len(match[1] or '')}" * digits[1].isdigit()

    return _IN_BRACKETS.sub(error, text)


def _plain(cell: str) -> tuple[str, int]:
    """Without the marks of LaTeX and Markdown, and the power of ten of all its numbers."""
    text = re.sub(r"[−–]", "-", cell).replace("\\pm", "±").replace("\\%", "%")
    text, power = _without_a_common_power(re.sub(r"\$|\\left|\\right|\\[,;]", " ", text).strip())
    text = re.sub(r"[\^_](?=\{?\s*[-+][0-9]*[.,0-9]+\}|\{)|[{}]|\*\*", " ", text).strip()
    if match := re.fullmatch(r"\(((?:[^()]|\([^()]*\))*)\)(\s*\D\S*)?", text):
        text = f"{match[1]} {match[2] or ''}" if power or re.search("[±+]", match[1]) else text
    return _written_out(text).strip(), power


def _number(text: str) -> Decimal:
    return Decimal("".join(text.replace(",", ".").split()))


def _term(text: str, start: int, may_be_a_pair: bool) -> tuple[Term, int] | None:
    """The term that starts there, and where it ends."""
    pair = _PAIR.match(text, start) if may_be_a_pair else None
    match = pair or _SINGLE.match(text, start)
    if not match:
        return None
    sign = "" if pair else match["sign"] or ""
    numbers = [_number(match[part]) for part in (("first", "second") if pair else ("first",))]
    found = {"unit": pair and pair["inner"], "label": None}
    end = match.end()
    while after := _AFTER.match(text, end):
        word = (after["label"] or after["word"]).strip()
        is_label = not is_known(word) if after["label"] else title_of(word).role in ERRORS
        kind = "label" if is_label else "unit"
        if found[kind] not in (None, word):
            return None
        found[kind], end = word, after.end()
    signed = [-number for number in numbers] if sign in ("-", "∓") else numbers
    return Term(tuple(signed), sign, found["unit"], found["label"]), end


@lru_cache(maxsize=4096)
def terms_of(cell: str, starts_with_a_value: bool = False) -> tuple[Term, ...]:
    """Empty if the cell is anything but numbers with their signs, units and labels."""
    (text, power), end = _plain(cell[: _LONGEST + 1]), 0
    found: list[Term] = []
    while text[end:] and len(cell) <= _LONGEST:
        start = len(text) - len(text[end:].lstrip())
        term = _term(text, start, bool(found) or not starts_with_a_value)
        if term is None or (found and not term[0].is_an_error):
            return ()
        own = 0 if found and share(term[0].unit) else power
        found.append(term[0]._replace(numbers=tuple(n.scaleb(own) for n in term[0].numbers)))
        end = term[1]
    return tuple(found)


def is_numeric(cell: str) -> bool:
    return bool(terms_of(cell) or terms_of(cell, True))


def check_decimal_marks(cells: Iterable[tuple[str, str]], prefers_commas: bool) -> None:
    """Refuse numbers whose mark might separate thousands. ``cells`` come with their places."""
    marked = [
        (place, number)
        for place, cell in cells
        for number in re.findall(_NUMBER, cell)
        if re.search("[.,][0-9]", number)
    ]
    certain = [number for _, number in marked if not _AMBIGUOUS.fullmatch(number)]
    mark = "," if certain and "," in certain[0] else "."
    for place, number in marked:
        if mark not in number and certain:
            raise InputError(
                f"{place}: '{number}' and '{certain[0]}' use different decimal marks. Use one "
                "throughout, and no separator of thousands."
            )
        if not certain and ("," in number or prefers_commas):
            raise InputError(
                f"{place}: '{number}' could have a decimal mark or a separator of thousands. "
                f"Write '{number}0' for the first, or '{re.sub('[.,]', '', number)}' for the "
                "second."
            )
