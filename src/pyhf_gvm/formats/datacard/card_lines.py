"""From a card's text to its lines of words, and to the values in their columns."""

from __future__ import annotations

import re
from collections.abc import Sequence

from pyhf_gvm.documents import size_limits
from pyhf_gvm.documents.rules import Rule
from pyhf_gvm.errors import name_of
from pyhf_gvm.formats.datacard.card_model import NUMBER, CardFile, Effect, Line, Process
from pyhf_gvm.formats.epsilon_comments import rules_in_card

_RULING = re.compile(r"\s*(--.*|[-=_*~+\s]*)")
_ENTRY = re.compile(rf"-+|{NUMBER.pattern}(/{NUMBER.pattern})?", re.ASCII)


def split(file: CardFile) -> tuple[list[Line], list[Rule]]:
    """The lines that say something, and the rules of the comments ``# gvm-epsilon: NAME=VALUE``."""
    size_limits.check_datacard(file.text)
    texts, lines = file.text.split("\n"), []
    for position, text in enumerate(texts, 1):
        if not _RULING.fullmatch(content := text.partition("#")[0]):
            lines.append(Line(file.path, position, content.split()))
    return lines, rules_in_card(texts, name_of(file.path))


def _could_be_a_value(remark: list[str], is_a_factor: bool) -> bool:
    """Whether the text after the last column starts as a column would: unlike '13 TeV' or '2 %'."""
    first, second = [*remark, "", ""][:2]
    if re.match(r"/[\d.]", first + second):
        return True
    if second.startswith(("%", "percent")) or first.startswith("--"):
        return False
    is_a_whole_number = first.isdecimal() and first not in ("0", "1")
    return bool(_ENTRY.fullmatch(first)) and not (is_a_factor and is_a_whole_number)


def columns(line: Line, first: int, count: int, of: str = "processes") -> list[str]:
    """The values from the word ``first`` on. Text may follow them, but no further values."""
    words = line.words[first:]
    if len(words) < count or (len(words) > count and all(map(_ENTRY.fullmatch, words[count:]))):
        which = f"{len(words) + 1} is missing" if len(words) < count else f"{count + 1} is too many"
        raise line.fault(
            f"'{line.words[0]}' has {len(words)} columns for {count} {of}, so column {which}. "
            "Give one for each."
        )
    if _could_be_a_value(words[count:], first > 1 and line.words[1] != "gmN"):
        line.suspect(
            f"'{line.words[0]}' has a column for each of the {count} {of}, so "
            f"'{' '.join(words[count:])[:40]}' is taken for a remark, as in Combine. If it is a "
            "value, correct the columns, and write down/up with no spaces. If not, put # before it."
        )
    return words[:count]


def effect(line: Line, word: str, kind: str, stem: str, process: Process | None) -> Effect | None:
    """None for '-' and 0, and for an lnN of 1."""
    if not word.strip("-"):
        return None
    if "/" in word:
        down, up = (line.number(part, process) for part in word.split("/", 1))
        if kind not in ("lnN", "lnU") and not kind.endswith("?"):
            raise line.fault(f"a {kind} cannot be asymmetric. Give one number.", process)
        if min(down, up) <= 0.0:
            raise line.fault(f"both factors of {word} must be positive. Correct it.", process)
        return Effect(line, up, down, stem)
    value = line.number(word, process)
    if value < 0.0 and kind != "trG":
        raise line.fault(f"a {kind} cannot be negative, as {word} is. Correct it.", process)
    return (
        None if value == 0.0 or (value, kind) == (1.0, "lnN") else Effect(line, value, None, stem)
    )


def bounds_in(line: Line, words: Sequence[str]) -> tuple[float, float] | None:
    """Of words that start with [low,high]. Any others are a remark, unless they are numbers."""
    text = "".join(words)
    if not (text.startswith(("[", "(")) or (words and _ENTRY.fullmatch(words[0].split(",")[0]))):
        return None
    if not (ends := re.match(r"\[([^,\]]+),([^,\]]+)\]", text)):
        raise line.fault(f"'{text[:40]}' is no range. Write it as [low,high].")
    low, high = map(line.number, ends.groups())
    if low > high:
        raise line.fault(f"the range {ends[0]} is empty. Give the lower end first.")
    return low, high
