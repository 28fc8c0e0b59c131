"""The correlation of a source between measurements, as one word or number."""

from __future__ import annotations

import difflib
import shlex
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyhf_gvm.documents.patterns import select
from pyhf_gvm.documents.structure import Spec
from pyhf_gvm.errors import InputError, listing, suggestion

_WORDS = dict.fromkeys(("full", "correlated", "yes"), 1.0)
_WORDS |= dict.fromkeys(("none", "uncorrelated", "no"), 0.0)


def parse_correlation(value: Any, place: str) -> float:
    """``full``, ``none``, a number or a percentage.

    >>> [parse_correlation(text, "a row") for text in ("full", "0.5", "-25%")]
    [1.0, 0.5, -0.25]
    """
    text = str(value).strip().lower()
    try:
        number = _WORDS[text] if text in _WORDS else float(text.removesuffix("%").replace("_", "?"))
    except ValueError:
        number = np.nan
    number /= 100.0 if text.endswith("%") else 1.0
    if not abs(number) <= 1.0:
        raise InputError(
            f"{place}: '{value}' is not a correlation. Give full, none, or a number from -1 to 1."
        )
    return number


def as_specified(correlation: float, count: int) -> Any:
    """In our own format, for that many measurements."""
    words = {1.0: "full", 0.0: "none"}
    return words.get(correlation) or np.where(np.eye(count), 1.0, correlation).tolist()


def matching(
    given: Mapping[str, Any], sources: Sequence[str], exact: Mapping[str, str]
) -> dict[str, float]:
    """By source. A pattern reaches the ``sources``; ``exact`` names reach others too."""
    found: dict[str, float] = {}
    for pattern, value in given.items():
        names = [exact[pattern]] if pattern in exact else select(pattern, sources)
        if not names:
            hint = suggestion(pattern, dict.fromkeys([*sources, *exact]))
            raise InputError(f"--correlation '{pattern}' matches no source. {hint}")
        found |= dict.fromkeys(names, parse_correlation(value, f"--correlation '{pattern}'"))
    return found


def apply_to(spec: Spec, given: Mapping[str, Any]) -> None:
    """Write correlations into the sources of a valid combination, in place."""
    sources = {source["name"]: source for source in spec.get("sources", [])}
    for name, value in matching(given, list(sources), {}).items():
        sources[name]["correlation"] = as_specified(value, len(spec["measurements"]))


def undecided(names: Sequence[str]) -> InputError:
    example = shlex.quote(f"{names[0] if len(names) == 1 else '*'}=full")
    near = difflib.get_close_matches(names[0].lower(), ("stat", "syst", "epsilon"), 1, 0.75)
    return InputError(
        f"the correlation of {listing(names)} between the measurements is not given, and cannot "
        f"be guessed. Give full, none or a number: as in --correlation {example}, or in a row "
        "called 'correlation'. (What is no error at all is left out if its title starts with #.)"
        + "".join(f" Or did you mean '{word}'?" for word in near)
    )
