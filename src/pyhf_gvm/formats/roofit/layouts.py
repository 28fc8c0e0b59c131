"""The members of each class in the order of their bytes: by the streamer info, or by hand."""

from __future__ import annotations

import struct
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

BASE, INLINE, POINTER, CONTAINER, COUNTED = "base", "inline", "pointer", "container", "counted"
_FIRST_ARRAY, _FIRST_COUNTED, _FIRST_OBJECT = 20, 40, 60  # among the codes of TVirtualStreamerInfo
_POINTERS = (64, 69)  # the others, 63 and 68, are never null and are written inline
_CONTAINERS = (300, 365, 500)
_WITHOUT_A_COUNT = ("TString", "TObject", "TRef", "RooLinkedList")
# ROOT's codes of the basic types, with theirs in ``struct``. Double32_t is a float in a file.
_BASIC = dict(
    zip((1, 2, 3, 4, 5, 6, 8, 9, 11, 12, 13, 14, 15, 16, 17, 18), "bhiqfidfBHIQIqQ?", strict=True)
)
_SIZES = {form: struct.calcsize(f">{form}") for form in _BASIC.values()}


@dataclass(slots=True)
class Member:
    """``how`` it is stored is one of the words above, or a format of ``struct``."""

    name: str
    how: str
    type: str = ""  # its class; for a counted array, the format of an entry
    length: str = ""  # the member that has the length of a counted array
    may_have_a_count: bool = field(init=False)
    size: int = 0  # of a number that may be passed over unread

    def __post_init__(self) -> None:
        is_an_object = self.how in (BASE, INLINE, POINTER, CONTAINER)
        self.may_have_a_count = is_an_object and self.type not in _WITHOUT_A_COUNT


Way = tuple[list[Member], Member]  # those before a member, and it or the base that has it


class Layout:
    def __init__(self, members: Iterable[Member]) -> None:
        self.members = list(members)
        self.places = {own.name: i for i, own in enumerate(self.members) if own.how != BASE}
        self.bases = [(i, own.type) for i, own in enumerate(self.members) if own.how == BASE]
        self.ways: dict[str, Way | None] = {}
        lengths = {own.length for own in self.members}
        for own in (own for own in self.members if own.name not in lengths):
            own.size = _SIZES.get(own.how, 0)


def _base(name: str) -> Member:
    return Member(name, BASE, name)


# These write their own bytes, and their streamer info is misleading or absent. What follows the
# last member here is skipped by the object's count.
_BY_HAND = {
    "TNamed": [_base("TObject"), Member("fName", INLINE, "TString")],
    "RooRealVar": [_base("RooAbsRealLValue"), Member("errors", "3d"), Member("_binning", POINTER)],
    "RooCategory": [_base("RooAbsCategoryLValue")],
    "RooRefCountList": [Member("_storage", INLINE, "RooLinkedList")],  # as its successor calls it
    "RooAbsBinning": [],
    "RooPrintable": [],
    "RooAbsProxy": [],
    "RooDirItem": [],
    "RooAbsLValue": [],
}


def _member(element: Any) -> Member:
    name, code, kind = element.name, element.member("fType"), element.member("fTypeName")
    if element.classname == "TStreamerBase":
        return _base(name)
    if code in _CONTAINERS:
        return Member(name, CONTAINER, kind)
    if code >= _FIRST_OBJECT:
        return Member(name, POINTER if code in _POINTERS else INLINE, kind.rstrip("*"))
    form = _BASIC.get(code % _FIRST_ARRAY, "unknown")
    if code >= _FIRST_COUNTED:
        return Member(name, COUNTED, form, element.member("fCountName"))
    length = element.member("fArrayLength")
    return Member(name, f"{length}{'s' if form == 'b' else form}" if length > 0 else form)


class Layouts:
    """Of all classes in one file. ``streamers`` are uproot's, by class and version."""

    def __init__(self, streamers: Mapping[str, Mapping[int, Any]]) -> None:
        self._known: dict[str, dict[int, Layout]] = {}
        for name, versions in streamers.items():
            own = self._known[name] = {}
            for version, info in versions.items():
                # A class without a version of its own is known by its checksum.
                own[version] = own[info.member("fCheckSum")] = Layout(map(_member, info.elements))
        self._by_hand = {name: Layout(members) for name, members in _BY_HAND.items()}
        self._known |= {name: {0: own} for name, own in self._by_hand.items()}
        self._families: dict[str, tuple[set[str], set[str]]] = {}

    def of(self, kind: str, version: int) -> Layout | None:
        return self._by_hand.get(kind) or self._known.get(kind, {}).get(version)

    def way_to(self, name: str, layout: Layout) -> Way | None:
        """A class's own members come before those of its bases."""
        if name not in layout.ways:
            bases = (place for place, base in layout.bases if name in self.family(base)[1])
            place, members = layout.places.get(name, next(bases, None)), layout.members
            layout.ways[name] = None if place is None else (members[:place], members[place])
        return layout.ways[name]

    def family(self, kind: str) -> tuple[set[str], set[str]]:
        """The class with all its bases, and the names of all their members, in any version."""
        if kind not in self._families:
            classes, members, pending = {kind}, set[str](), [kind]
            while pending:
                for layout in self._known.get(pending.pop(), {}).values():
                    members.update(layout.places)
                    pending += (new := {name for _, name in layout.bases} - classes)
                    classes |= new
            self._families[kind] = classes, members
        return self._families[kind]
