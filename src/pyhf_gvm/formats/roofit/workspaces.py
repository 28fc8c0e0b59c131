"""The contents of one RooWorkspace, by their names."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

from pyhf_gvm.errors import InputError
from pyhf_gvm.formats.roofit.objects import Stored

ONLY_BINNED = "Give a binned model of histograms and formulas in its place."
_KINDS = {
    "RooMultiPdf": "a choice among shapes",
    "RooAbsData": "unbinned data",
    "RooAbsPdf": "an analytic shape, or another kind of pdf",
}


def what_it_is(stored: Stored, words: str = "") -> str:
    """A sentence about an object that is not read."""
    known = (own for kind, own in _KINDS.items() if stored.is_a(kind))
    return f"{stored} is {words or next(known, 'a kind of function')}, which is not read."


def not_read(stored: Stored, words: str = "") -> InputError:
    """The refusal of an object that the likelihood depends on."""
    return InputError(f"{what_it_is(stored, words)} {ONLY_BINNED}")


def _by_name(objects: list[Stored]) -> dict[str, Stored]:
    """As in ROOT, the first of a name is the one that is found."""
    return {own.name: own for own in reversed(objects)}


class RooWorkspace:
    def __init__(self, stored: Stored) -> None:
        self._stored = stored

    @cached_property
    def nodes(self) -> list[Stored]:
        """All variables, functions and distributions."""
        return self._stored.several("_allOwnedNodes")

    @cached_property
    def by_name(self) -> dict[str, Stored]:
        return _by_name(self.nodes)

    def distribution(self, name: str) -> Stored | None:
        """Without reading the name of every function."""
        return next((own for own in self.nodes if own.is_a("RooAbsPdf") and own.name == name), None)

    @cached_property
    def data(self) -> dict[str, Stored]:
        return dict(reversed(_by_name(self._stored.several("_dataList")).items()))

    @cached_property
    def snapshots(self) -> dict[str, Stored]:
        return {own.text("_name"): own for own in self._stored.several("_snapshots")}

    def named_set(self, name: str) -> list[Stored]:
        """Empty if there is none of that name."""
        found = self._stored.mapping("_namedSets", str, Stored).get(name)
        return found.several("_list") if found else []

    def configurations(self) -> Iterator[Stored]:
        """Each ModelConfig. Most are kept in a wrapper."""
        for own in self._stored.several("_genObjects"):
            inside = own.several("_list") if own.kind == "RooTObjWrap" else [own]
            yield from (one for one in inside if one.is_a("RooStats::ModelConfig"))
