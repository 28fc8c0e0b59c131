"""Which of several models in one file is meant, and what a reader of another format returns."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

from pyhf_gvm.documents.patterns import select, split_at_commas
from pyhf_gvm.documents.structure import Spec
from pyhf_gvm.formats.files import StrPath

_OBSERVED = ("obsdata", "observed", "combdata", "data_obs", "data")


@dataclass(frozen=True)
class Choice:
    """The options of those names. ``measurement`` is also an analysis of HS3, or a ModelConfig."""

    measurement: str | None = None
    data: str | None = None
    poi: tuple[str, ...] = ()
    mass: float | None = None
    physics_model: str | None = None
    physics_options: tuple[str, ...] = ()
    snapshot: str | None = None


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


def observed_among(data_sets: Collection[str]) -> list[str]:
    """Those with one of the usual names for observed data; or else all but the Asimov sets."""
    real = [name for name in data_sets if "asimov" not in name.lower()]
    return [name for name in real if name.lower() in _OBSERVED] or real


def chosen_pois(declared: Sequence[str], known: Collection[str], choice: Choice) -> list[str]:
    """Those that the file declares, unless others are named. A pattern chooses among them.

    What matches nothing is left out, as it may be a single bin, or come with a patch.
    """
    wanted = split_at_commas(choice.poi, known)
    found = ([own] if own in known else select(own, declared) for own in wanted)
    return list(dict.fromkeys([name for own in found for name in own] if wanted else declared))
