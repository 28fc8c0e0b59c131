"""The objects in the decompressed bytes of one key of a ROOT file.

An object is written where it is first mentioned, often deep inside another. So each is stepped over
by its byte count, and its members are read when they are asked for. Numbers are big-endian.
"""

from __future__ import annotations

import re
import struct
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from pyhf_gvm.documents import size_limits
from pyhf_gvm.errors import InputError
from pyhf_gvm.formats.roofit.layouts import (
    BASE,
    CONTAINER,
    COUNTED,
    INLINE,
    POINTER,
    Layouts,
    Member,
)
from pyhf_gvm.numerics.arrays import Array

T = TypeVar("T")

_HAS_A_COUNT, _NEW_CLASS, _KNOWN_CLASS = 0x40000000, 0xFFFFFFFF, 0x80000000
_BY_COLUMNS, _IS_REFERENCED, _HAS_A_UUID, _LONG_TEXT = 0x4000, 0x10, 0x20, 255
_COUNT_BYTE = _HAS_A_COUNT >> 24  # the same bit, in the first byte
_LONGEST_CLASS_NAME = 1024
_WORD = struct.Struct(">I").unpack_from
_NUMBERS = {"double": "d", "Double_t": "d", "float": "f", "int": "i", "Int_t": "i"}
_COLLECTION = re.compile(r"(?:std::)?(vector|set|list|deque|map)<(.+?) ?>")


def damaged(what: str) -> InputError:
    return InputError(f"is damaged: {what}. Copy the file again, or write it anew.")


class _Cursor:
    """A place in the bytes, and the end that it may not pass."""

    __slots__ = ("at", "end", "key")

    def __init__(self, key: Key, at: int, end: int) -> None:
        self.key, self.at, self.end = key, at, end

    def skip(self, count: int) -> int:
        """Return where the skipped bytes start."""
        start = self.at
        if not 0 <= count <= self.end - start:
            raise damaged(f"a length at byte {start:,} leads past the end of its object")
        self.at = start + count
        return start

    def number(self, form: str, size: int) -> Any:
        return struct.unpack_from(form, self.key.data, self.skip(size))[0]

    def size(self) -> int:
        """Of a container, each of whose entries takes a byte or more."""
        if not 0 <= (found := int(self.number(">i", 4))) <= self.end - self.at:
            raise damaged(f"a list at byte {self.at:,} is longer than its object")
        return found

    def numbers(self, form: str, count: int) -> Array:
        kind = np.dtype(f">{form}")
        return np.frombuffer(self.key.data, kind, count, self.skip(count * kind.itemsize))

    def text(self) -> str:
        length = self.number("B", 1)
        start = self.skip(self.size() if length == _LONG_TEXT else length)
        return self.key.data[start : self.at].decode(errors="replace")

    def counted(self) -> _Cursor:
        """Step over a byte count and what it counts, and return a cursor within that."""
        if not (count := _WORD(self.key.data, self.skip(4))[0]) & _HAS_A_COUNT:
            raise damaged(f"there is no byte count at byte {self.at - 4:,}")
        return _Cursor(self.key, self.skip(count - _HAS_A_COUNT), self.at)

    def version(self) -> int:
        """For a class without a version, its checksum."""
        found = self.key.data[(at := self.skip(2))] << 8 | self.key.data[at + 1]
        return int(found or (self.number(">I", 4) if self.end - self.at >= 4 else 0))

    def past_a_tobject(self) -> _Cursor:
        self.skip(6)
        self.skip(2 * bool(self.number(">I", 4) & _IS_REFERENCED))
        return self

    def pointer(self) -> Stored | None:
        word = _WORD(self.key.data, self.skip(4))[0]
        if word & _HAS_A_COUNT:
            return self.key.object_at(self.skip(word - _HAS_A_COUNT) - 4)
        if word <= 1:
            return self.key.top if word else None
        if (place := self.key.place_of(word)) >= self.at:
            raise damaged(f"a pointer at byte {self.at - 4:,} leads to no earlier object")
        return self.key.object_at(place)

    def several(self, read: Callable[[], T], count: int) -> list[T]:
        self.key.count(count)
        return [read() for _ in range(count)]

    def inline(self, kind: str) -> Any:
        """Lists and texts as Python's, and any other class as a ``Stored``."""
        if kind == "TString":
            return self.text()
        if kind == "TObject":
            return self.past_a_tobject() and None
        if kind == "TRef":  # its last bytes name a process, by a text or by a number
            has_a_text = _Cursor(self.key, self.at + 6, self.end).number(">I", 4) & _HAS_A_UUID
            return self.past_a_tobject().text() if has_a_text else self.past_a_tobject().skip(2)
        if kind == "RooLinkedList":  # it has a version without a count
            version = self.number(">H", 2)
            items = self.several(self.pointer, self.past_a_tobject().size())
            return (items, 1 < version < 4 and self.text())[0]
        if kind in ("TList", "TObjArray"):
            return self.counted().root_list(kind)
        if self.at < self.end and not self.key.data[self.at] & _COUNT_BYTE:
            layout = self.key.layouts.of(kind, self.number(">H", 2))
            if layout is None or layout.members:
                raise damaged(f"there is no byte count at byte {self.at - 2:,}")
            return None
        return Stored(kind, self.counted())

    def root_list(self, kind: str) -> list[Stored | None]:
        self.skip(2)
        self.past_a_tobject().text()
        count = self.size()
        if kind == "TObjArray":
            self.skip(4)  # its lower bound
            return self.several(self.pointer, count)
        return self.several(lambda: (self.pointer(), self.text())[0], count)  # each has an option

    def _entries(self, kind: str, count: int) -> Any:
        if kind in _NUMBERS:
            return self.numbers(_NUMBERS[kind], count)
        if kind.endswith("*"):
            return self.several(self.pointer, count)
        return self.several(self.text if kind == "string" else partial(self.inline, kind), count)

    def _column(self, kind: str, count: int) -> Any:
        self.skip(6 * bool(count and kind == "string"))  # such a column has a header
        return self._entries(kind, count)

    def container(self, kind: str) -> Any:
        """One of C++'s, after its byte count. Its entries may be stored by columns."""
        is_by_columns = self.number(">H", 2) & _BY_COLUMNS
        if kind == "string":
            return self.text()
        if not (found := _COLLECTION.fullmatch(kind)):
            raise InputError(f"has a {kind[:80]} where none is known. Is it the right file?")
        if is_by_columns:
            self.version()
        count = self.size()
        if found[1] == "map":
            keys, _, values = found[2].partition(",")
            if is_by_columns:
                return _mapping(self._column(keys, count), self._column(values, count))
            pairs = self.several(lambda: [self._entries(k, 1)[0] for k in (keys, values)], count)
            return _mapping(*(zip(*pairs, strict=True) if pairs else ((), ())))
        if is_by_columns and found[2] == "RooCatType":  # their indices are all that matters
            self.several(self.past_a_tobject, count)
            return self.numbers("i", count)
        if is_by_columns:
            raise InputError(f"has a {kind[:80]} that is stored by columns, which is not read.")
        return self._entries(found[2], count)

    def member(self, member: Member, earlier: dict[str, Any]) -> Any:
        """``earlier`` has the members of the same object that are lengths of arrays."""
        how, kind = member.how, member.type
        if how in (BASE, INLINE):
            return self.inline(kind)
        if how == POINTER:
            return self.pointer()
        if how == CONTAINER:
            return self.counted().container(kind)
        try:
            if how != COUNTED:
                return self.number(f">{how}", struct.calcsize(f">{how}"))
            return self.numbers(kind, int(earlier[member.length])) if self.number("B", 1) else None
        except (struct.error, KeyError, TypeError, ValueError, OverflowError):
            raise damaged(f"the streamer info of '{member.name}' gives no known type") from None

    def _pass_over(self, members: list[Member]) -> dict[str, Any]:
        """Most have a size or a byte count. The others must be read, and are returned."""
        data, at, last, read = self.key.data, self.at, self.end - 4, dict[str, Any]()
        for own in members:
            if own.size:
                at += own.size
            elif own.may_have_a_count and at <= last and data[at] & _COUNT_BYTE:
                at += 4 + (_WORD(data, at)[0] ^ _HAS_A_COUNT)
            else:
                self.at = at
                read[own.name] = self.member(own, read)
                at = self.at
        self.at = at
        return read

    def find(self, kind: str, name: str) -> Any:
        """That member of the object that starts here, or of one of its bases; or None."""
        for _ in range(size_limits.NESTING):
            if (layout := self.key.layouts.of(kind, version := self.version())) is None:
                raise damaged(f"it has no streamer info for version {version} of {kind}")
            if not (way := self.key.layouts.way_to(name, layout)):
                return None
            before, member = way
            earlier = self._pass_over(before)
            if member.how != BASE:
                return self.member(member, earlier)
            end = self.skip(4) + 4 + (_WORD(self.key.data, self.at - 4)[0] ^ _HAS_A_COUNT)
            if end > self.end:
                raise damaged(f"there is no byte count at byte {self.at - 4:,}")
            kind, self.end = member.type, end
        raise size_limits.too_deep()


def _mapping(keys: Any, values: Any) -> dict[Any, Any]:
    return dict(zip(keys.tolist() if isinstance(keys, np.ndarray) else keys, values, strict=True))


class Stored:
    """An object in the file. Each accessor checks that a member is what it is taken for."""

    __slots__ = ("_cursor", "_values", "kind")

    def __init__(self, kind: str, cursor: _Cursor) -> None:
        self.kind, self._cursor = kind, cursor
        self._values: dict[str, Any] = {}

    def is_a(self, kind: str) -> bool:
        """Whether that is its class, or a base of it."""
        return kind in self._cursor.key.layouts.family(self.kind)[0]

    def has(self, name: str) -> bool:
        return self._find(name) is not None

    def _find(self, name: str) -> Any:
        if name not in self._values:
            own = self._cursor
            self._values[name] = _Cursor(own.key, own.at, own.end).find(self.kind, name)
        return self._values[name]

    def _checked(self, name: str, kind: Any) -> Any:
        if not isinstance(found := self._find(name), kind):
            raise damaged(f"the member {name} of a {self.kind} is missing, or of another type")
        return found

    def number(self, name: str) -> float:
        return float(self._checked(name, (int, float)))

    def text(self, name: str) -> str:
        found = self._checked(name, (str, bytes))
        return (
            found if isinstance(found, str) else found.partition(b"\0")[0].decode(errors="replace")
        )

    def numbers(self, name: str) -> Array:
        return np.asarray(self._checked(name, np.ndarray), float)

    def one(self, name: str) -> Stored:
        """For a proxy, the object that it stands for."""
        found: Stored = self._checked(name, Stored)
        return found._checked("_arg", Stored) if found.is_a("RooArgProxy") else found

    def entries(self, name: str, kind: type[T]) -> list[T]:
        """Those of a list, or of one of RooFit's collections."""
        found = self._checked(name, (list, Stored))
        if isinstance(found, Stored):
            found = found._checked("_list" if found.has("_list") else "_storage", list)
        if not all(isinstance(entry, kind) for entry in found):
            raise damaged(f"an entry of {name} in a {self.kind} is missing, or of another type")
        return found

    def several(self, name: str) -> list[Stored]:
        return self.entries(name, Stored)

    def mapping(self, name: str, keys: type, kind: type[T]) -> dict[Any, T]:
        found: dict[Any, T] = self._checked(name, dict)
        if not all(isinstance(k, keys) and isinstance(v, kind) for k, v in found.items()):
            raise damaged(f"an entry of {name} in a {self.kind} is missing, or of another type")
        return found

    @property
    def name(self) -> str:
        found = self._values.get("fName")
        return found if isinstance(found, str) else self.text("fName")

    def __str__(self) -> str:
        return f"the {self.kind} '{self.name}'" if self.has("fName") else f"a {self.kind}"


class Key:
    """``data`` hold one object of that ``kind``. Pointers count from the start of its header."""

    def __init__(self, data: bytes, header_length: int, kind: str, layouts: Layouts) -> None:
        self.data, self.layouts, self._header_length = data, layouts, header_length
        self._objects: dict[int, Stored] = {}
        self._classes: dict[int, str] = {}
        self._entries = 0
        self.top = Stored(kind, _Cursor(self, 0, len(data)).counted())

    def release(self) -> None:
        """Its objects refer back to it, and would otherwise wait for the garbage collector."""
        self._objects.clear()
        del self.top

    def count(self, entries: int) -> None:
        """Before so many more entries of a list are read."""
        self._entries += entries
        size_limits.check_stored_entries(entries, self._entries)

    def place_of(self, word: int) -> int:
        if (place := word - self._header_length - 2) < 0:
            raise damaged("a pointer leads to before the start")
        return place

    def _class_at(self, cursor: _Cursor) -> str:
        """A name follows the first tag of each class, and later tags point to that."""
        tag = cursor.number(">I", 4)
        if tag == _NEW_CLASS:
            end = self.data.find(b"\0", cursor.at, cursor.at + _LONGEST_CLASS_NAME)
            return self.data[cursor.skip(end + 1 - cursor.at) : end].decode(errors="replace")
        if tag not in self._classes:
            place = self.place_of(tag - _KNOWN_CLASS)
            if self.data[place : place + 4] != _NEW_CLASS.to_bytes(4, "big"):
                raise damaged(f"the class of the object at byte {cursor.at - 8:,} is unknown")
            self._classes[tag] = self._class_at(_Cursor(self, place, len(self.data)))
        return self._classes[tag]

    def object_at(self, place: int) -> Stored:
        """Each is made once, so that it is the same for every pointer to it."""
        if place not in self._objects:
            cursor = _Cursor(self, place, len(self.data)).counted()
            kind = self._class_at(cursor)
            has_a_count = cursor.at < cursor.end and self.data[cursor.at] & _COUNT_BYTE
            self._objects[place] = Stored(kind, cursor.counted() if has_a_count else cursor)
        return self._objects[place]
