"""ε in a comment: the one form that a datacard reads, and the attempts that miss it."""

from __future__ import annotations

import re

from pyhf_gvm.documents import input_warnings
from pyhf_gvm.documents.rules import Rule, parse_rules

_EXACT = re.compile(r"\s*gvm[-_ ]?epsilon\b\s*:?([^#]*)(.*)", re.IGNORECASE)
_RULE = r"[^\s=]{1,200}\s{0,9}=\s{0,9}(?:[\d.]+|good|bad|ugly)\b"
_ATTEMPT = re.compile(
    rf"gvm[\W_]{{0,5}}(?:eps|ε|ϵ)|gvm[\W_]{{0,5}}(?:e\w{{0,12}}[\s:]{{1,9}})?{_RULE}"
    rf"|(?:\beps(?:ilons?)?|[εϵ]|errors?.on.errors?)\s{{0,9}}:\s{{0,9}}{_RULE}"
    rf"|#\s{{0,9}}(?:epsilons?|[εϵ])\s{{1,9}}{_RULE}",
    re.IGNORECASE,
)
_RUNS_ON = re.compile(rf"#[#\s]{{0,80}}{_RULE}")


def _is_an_attempt(line: str) -> bool:
    """Most lines are rows of numbers, and the first test spares them the search."""
    return ("=" in line or "gvm" in line.lower()) and bool(_ATTEMPT.search(line))


def rules_in_card(lines: list[str], path: str) -> list[Rule]:
    """Those of the comments ``# gvm-epsilon: NAME=VALUE``."""
    rules, follows_rules = [], False
    for number, text in enumerate(lines, 1):
        place, (content, _, comment) = f"{path}: line {number}", text.partition("#")
        if stated := _EXACT.fullmatch(comment):
            rules += parse_rules(re.sub(r"\s*=\s*", "=", stated[1]).split() or [""], f"{place}: ")
            text = content + stated[2]
        is_missed = _is_an_attempt(text) or bool(follows_rules and _RUNS_ON.search(text))
        if is_missed:
            input_warnings.suspect(
                f"{place}: this looks like epsilon, but is not read. Give each such line as "
                "'# gvm-epsilon: NAME=VALUE', with one # and nothing else before it in the comment."
            )
        follows_rules = bool(stated) or is_missed
    return rules


def warn_of_attempts(text: str) -> None:
    """For the formats whose comments cannot give ε."""
    for number, line in enumerate(text.split("\n"), 1):
        if ("#" in line or "<!--" in line or "gvm" in line.lower()) and _is_an_attempt(line):
            input_warnings.suspect(
                f"line {number}: this looks like epsilon, but only a datacard's comments can give "
                "that. Use --epsilon or --epsilon-file."
            )
