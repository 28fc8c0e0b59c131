"""Choose names by shell-style patterns."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from fnmatch import fnmatchcase

from pyhf_gvm.errors import InputError, suggestion


def select(pattern: str, names: Collection[str]) -> list[str]:
    """The exact name if there is one, and otherwise the matches of a shell-style pattern."""
    return [pattern] if pattern in names else [n for n in names if fnmatchcase(n, pattern)]


def select_all(
    patterns: str | Iterable[str], names: Collection[str], kind: str = "source"
) -> list[str]:
    """The names that match any of the patterns, each of which must match one."""
    found: set[str] = set()
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        matched = select(pattern, names)
        if not matched:
            raise InputError(f"'{pattern}' matches no {kind}. {suggestion(pattern, names)}")
        found.update(matched)
    return [name for name in names if name in found]
