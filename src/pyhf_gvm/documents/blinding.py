"""Which channels are analysed with expected data in place of the observed ones, or left out."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from pyhf_gvm.documents.patterns import select, select_all
from pyhf_gvm.errors import InputError

EVERY_POI = ""  # the pattern of a value of ``asimov`` that was given without one


@dataclass(frozen=True)
class Blinding:
    """The options ``asimov``, ``blind`` and ``mask``. It is false if none is given."""

    asimov: tuple[tuple[str, float], ...] = ()  # patterns of parameters, with their values
    blind: tuple[str, ...] = ()
    mask: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, asimov: float | dict[str, float] | None, blind: tuple[str, ...], mask: tuple[str, ...]
    ) -> Blinding:
        values = asimov if isinstance(asimov, dict | None) else {EVERY_POI: asimov}
        return cls(tuple((values or {}).items()), blind, mask)

    def __bool__(self) -> bool:
        return self.replaces_data or bool(self.mask)

    @property
    def replaces_data(self) -> bool:
        return bool(self.asimov or self.blind)

    def masked(
        self, names: Collection[str], kind: str = "channel", aliases: dict[str, str] | None = None
    ) -> list[str]:
        found = select_all(self.mask, names, kind, aliases)
        if len(found) == len(names):
            raise InputError(f"--mask leaves no {kind} to fit. Narrow its pattern.")
        return found

    def replaced(self, channels: Collection[str]) -> list[str]:
        everything = channels if self.asimov else []
        found = select_all(self.blind, channels, "channel") if self.blind else everything
        masked = self.masked(channels)
        return [name for name in found if name not in masked]

    def hidden(self, channels: Collection[str]) -> list[str]:
        """The channels whose observed counts are never looked at."""
        return [*self.replaced(channels), *self.masked(channels)]

    def erased(self, document: Any) -> Any:
        """A workspace with zeros for the blinded counts, so that not even an error can quote one.

        It may be invalid in any way, which is left for the validation to report.
        """
        if not (self.replaces_data and isinstance(document, dict)):
            return document
        channels = {entry["name"]: entry for entry in _named(document.get("channels"))}
        observations = document.get("observations") or [{"name": name} for name in channels]
        names = [entry["name"] for entry in _named(observations)]
        blinded = {name for pattern in self.blind or ["*"] for name in select(pattern, names)}

        def erase(entry: Any) -> Any:
            if not _named([entry]) or entry["name"] not in blinded:
                return entry
            try:
                bins = len(channels[entry["name"]]["samples"][0]["data"])
            except (LookupError, TypeError):
                bins = 1
            return {"name": entry["name"], "data": [0] * bins}

        if isinstance(observations, list):
            observations = list(map(erase, observations))
        return {**document, "observations": observations}


def _named(entries: Any) -> list[Any]:
    listed = entries if isinstance(entries, list) else []
    return [e for e in listed if isinstance(e, dict) and isinstance(e.get("name"), str)]
