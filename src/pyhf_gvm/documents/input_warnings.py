"""The warnings from reading a model: logged at once, and kept for every result on that model."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from pyhf_gvm.errors import name_of, printable

log = logging.getLogger(__name__)

CODES = ("read-differently", "suspect-input", "assumed")

Found = dict[tuple[str, str], None]  # codes with their messages, each once and in order

_collectors: ContextVar[tuple[Found, ...]] = ContextVar("collectors", default=())
_file: ContextVar[str] = ContextVar("file", default="")
_is_silenced: ContextVar[bool] = ContextVar("is_silenced", default=False)


@contextmanager
def collecting(found: Found | None = None) -> Iterator[Found]:
    """Gather the warnings inside. One that is gathered already is not logged again."""
    found = {} if found is None else found
    token = _collectors.set((*_collectors.get(), found))
    try:
        yield found
    finally:
        _collectors.reset(token)


@contextmanager
def about(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put a file's name in front of the warnings inside."""
    token = _file.set(f"{name_of(path)}: ")
    try:
        yield
    finally:
        _file.reset(token)


@contextmanager
def silenced() -> Iterator[None]:
    """Drop the warnings inside, for a trial whose result is not the model that is read."""
    token = _is_silenced.set(True)
    try:
        yield
    finally:
        _is_silenced.reset(token)


def _warn(code: str, message: str) -> None:
    if _is_silenced.get():
        return
    file = _file.get()
    warning = code, printable(file + message.removeprefix(file))
    if not any(warning in found for found in _collectors.get()):
        log.warning("%s: %s", *warning)
    for found in _collectors.get():
        found[warning] = None


def read_differently(message: str) -> None:
    """We do what the file says. The message tells what Combine or ROOT would do instead."""
    _warn("read-differently", message)


def suspect(message: str) -> None:
    """The file can be read, but probably does not say what its author meant."""
    _warn("suspect-input", message)


def assumed(message: str) -> None:
    """The file leaves something open, and the message tells what was chosen."""
    _warn("assumed", message)
