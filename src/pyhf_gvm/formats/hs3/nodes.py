"""A mapping of an HS3 document, whose faults are reported with their place."""

from __future__ import annotations

import math
from typing import Any

from pyhf_gvm.documents.structure import refuse_duplicates
from pyhf_gvm.errors import InputError

_NEEDED: Any = object()
_KINDS: dict[type, str] = {str: "text", list: "a list", dict: "a mapping"}


def is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e100


class Node:
    __slots__ = ("_kind", "_parent", "content")

    def __init__(self, content: dict[str, Any], kind: str = "", parent: Node | None = None) -> None:
        self.content, self._kind, self._parent = content, kind, parent

    @property
    def place(self) -> str:
        name = self.content.get("name")
        own = f"{self._kind} '{name}'" if isinstance(name, str) else self._kind
        return ", ".join(
            filter(None, [self._parent.place if self._parent else "", self._kind and own])
        )

    def fault(self, what: str) -> InputError:
        return InputError(f"{self.place}: {what}" if self.place else what)

    def __contains__(self, key: str) -> bool:
        return self.content.get(key) is not None

    def _get(self, key: str, kind: type, default: Any) -> Any:
        value = self.content.get(key)
        if value is None and default is _NEEDED:
            raise self.fault(f"the key '{key}' is missing. Add it.")
        if value is not None and not isinstance(value, kind):
            raise self.fault(f"'{key}' must be {_KINDS[kind]}. Correct it.")
        return default if value is None else value

    def text(self, key: str, default: Any = _NEEDED) -> str:
        return self._get(key, str, default)

    @property
    def name(self) -> str:
        return self.text("name")

    def number(self, key: str, default: Any = _NEEDED) -> float:
        value = self._get(key, object, default)
        if key in self and not is_number(value):
            raise self.fault(f"'{key}' must be a finite number. Correct it.")
        return value if value is default else float(value)

    def bound(self, key: str, default: float) -> float:
        """A number that may be infinite."""
        value = self.content.get(key)
        if value in ("inf", "-inf", "+inf") or (type(value) is float and abs(value) >= 1e30):
            return math.copysign(1e30, float(value))
        return self.number(key, default)

    def flag(self, key: str) -> bool:
        if self.content.get(key) not in (None, True, False):
            raise self.fault(f"'{key}' must be true or false. Correct it.")
        return bool(self.content.get(key))

    def entries(self, key: str, default: Any = _NEEDED) -> list[Any]:
        return self._get(key, list, default)

    def numbers(self, key: str, count: int | None = None) -> list[float]:
        values = self.entries(key)
        if not (values and all(map(is_number, values))):
            raise self.fault(f"'{key}' must be a list of finite numbers. Correct it.")
        if count is not None and len(values) != count:
            raise self.fault(f"'{key}' has {len(values)} values. Give {count}.")
        return values

    def texts(self, key: str, default: Any = _NEEDED) -> list[str]:
        values = self.entries(key, default)
        if not all(isinstance(value, str) for value in values):
            raise self.fault(f"'{key}' must be a list of names. Correct it.")
        return values

    def child(self, key: str, default: Any = _NEEDED) -> Node:
        return Node(self._get(key, dict, default), f"'{key}'", self)

    def children(self, key: str, kind: str, default: Any = _NEEDED) -> list[Node]:
        values = self.entries(key, default)
        if not all(isinstance(value, dict) for value in values):
            raise self.fault(f"each entry of '{key}' must be a mapping. Correct it.")
        return [Node(value, kind, self) for value in values]

    def by_name(self, key: str, kind: str) -> dict[str, Node]:
        found = self.children(key, kind, [])
        refuse_duplicates((own.name for own in found), kind, self.place)
        return {own.name: own for own in found}

    def of_root(self, key: str) -> Node:
        """A section of what ROOT keeps for itself at the top of a document."""
        return self.child("misc", {}).child("ROOT_internal", {}).child(key, {})
