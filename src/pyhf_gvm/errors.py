"""The exceptions that users may catch, and help for writing their messages."""

from __future__ import annotations

import difflib
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


class GVMError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(GVMError, ValueError):
    """A file, a specification or an option is wrong. Commands exit with status 2."""


class FitError(GVMError, RuntimeError):
    """A computation on valid input failed. Commands exit with status 1."""


def name_of(place: str | os.PathLike[str]) -> str:
    """A file or a place, as a message calls it."""
    return "standard input" if place == "-" else os.fspath(place)


@contextmanager
def blaming(place: str | os.PathLike[str]) -> Iterator[None]:
    """Put a file's name, or a place in it, in front of any input error raised inside."""
    try:
        yield
    except InputError as error:
        name = name_of(place)
        if str(error).startswith(f"{name}: "):
            raise
        error.args = (f"{name}: {error}",)
        raise


def printable(text: str) -> str:
    """With control characters written out, as in ``\\x1b``: they break terminals and XML."""
    return _UNPRINTABLE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def listing(names: Iterable[str], most: int = 5) -> str:
    """Quote a few names, and count the rest."""
    names = list(names)
    shown = ", ".join(f"'{name}'" for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known names nearest to a wrong one."""
    folded = {candidate.casefold(): candidate for candidate in known}
    wanted = name.casefold().strip("*")
    near = difflib.get_close_matches(wanted, folded, n=3)
    near += [key for key in folded if wanted and wanted in key and key not in near]
    if near:
        return f"Did you mean {listing((folded[key] for key in near), 3)}?"
    return f"Choose from {listing(folded.values(), 8)}." if folded else "There are none."


def missing_extra(feature: str, extra: str) -> InputError:
    return InputError(
        f"{feature} needs the '{extra}' extra. Install it with: pip install 'pyhf-gvm[{extra}]'"
    )
