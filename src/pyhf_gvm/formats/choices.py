"""Which of several models in one file is meant, and what a reader of another format returns."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from pyhf_gvm.documents import input_warnings
from pyhf_gvm.documents.structure import Spec
from pyhf_gvm.errors import listing
from pyhf_gvm.formats.files import StrPath


@dataclass(frozen=True)
class Choice:
    """The options of those names. ``measurement`` is also an analysis of HS3."""

    measurement: str | None = None
    data: str | None = None
    poi: str | None = None
    mass: float | None = None


def labelled(argument: StrPath) -> tuple[str | None, str]:
    """The name and the path in ``NAME=card.txt``, unless a file is called just so."""
    text = os.fspath(argument)
    name, _, path = text.partition("=")
    is_pair = name and path and os.sep not in name and not os.path.exists(text)
    return (name, path) if is_pair else (None, text)


class Converted(dict[str, Any]):
    """A workspace that was read from another format."""

    paths: tuple[str, ...] = ()  # of the other files that were read for it
    # For a format with a place for ε: the original document, with the ε of a workspace.
    annotated: Callable[[Spec], Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),)  # workers need no more


def only_poi(declared: Sequence[str], choice: Choice) -> str | None:
    if choice.poi is not None or len(set(declared)) == 1:
        return choice.poi or declared[0]
    if declared:
        input_warnings.assumed(
            f"The parameters of interest are {listing(declared, 20)}. Choose one with --poi."
        )
    return None
