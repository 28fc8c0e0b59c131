"""Choose names by shell-style patterns."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from fnmatch import fnmatchcase

from pyhf_gvm.errors import InputError, suggestion


def select(
    pattern: str, names: Collection[str], aliases: Mapping[str, str] | None = None
) -> list[str]:
    """The exact name if there is one, and otherwise the matches of a shell-style pattern.

    ``aliases`` are other words for the names. They count only if no name matches.
    """
    found = [pattern] if pattern in names else [n for n in names if fnmatchcase(n, pattern)]
    if found or not aliases:
        return found
    return [aliases[alias] for alias in select(pattern, aliases) if aliases[alias] in names]


def select_all(
    patterns: str | Iterable[str],
    names: Collection[str],
    kind: str = "source",
    aliases: Mapping[str, str] | None = None,
) -> list[str]:
    """The names that match any of the patterns, each of which must match one."""
    found: set[str] = set()
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        matched = select(pattern, names, aliases)
        if not matched:
            raise InputError(f"'{pattern}' matches no {kind}. {suggestion(pattern, names)}")
        found.update(matched)
    return [name for name in names if name in found]


def split_at_commas(patterns: Iterable[str], names: Collection[str]) -> list[str]:
    """'a,b' stands for two patterns, unless it matches a name as it is."""
    parts = ([own] if select(own, names) else own.split(",") for own in patterns)
    return [part.strip() if len(own) > 1 else part for own in parts for part in own if part]
