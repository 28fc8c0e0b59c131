"""XML elements that know their line. Nothing outside the file is loaded, not even its DTD."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field
from typing import Any
from xml.parsers import expat

from pyhf_gvm.documents import input_warnings, size_limits
from pyhf_gvm.errors import InputError, listing, suggestion
from pyhf_gvm.formats.epsilon_comments import warn_of_attempts

_NEEDED: Any = object()
# With a DTD that it has not read, the parser would drop these from attributes without a word.
_ENTITY = re.compile(r"&(?!(?:lt|gt|amp|quot|apos|#\w+);)([\w.-]+);")
_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", re.ASCII)


@dataclass
class Element:
    tag: str
    attributes: dict[str, str]
    line: int
    text: str = ""
    children: list[Element] = field(default_factory=list)

    @property
    def place(self) -> str:
        name = self.attributes.get("Name")
        return f"line {self.line}, {self.tag}" + (f" '{name}'" if name else "")

    def fault(self, what: str) -> InputError:
        return InputError(f"{self.place}: {what}")

    def suspect(self, what: str) -> None:
        input_warnings.suspect(f"{self.place}: {what}")

    def names(self) -> list[str]:
        """Those in its text. ROOT separates them by spaces alone."""
        names = self.text.split()
        if lost := [name for name in names if name not in self.text.split(" ")]:
            input_warnings.read_differently(
                f"{self.place}: ROOT does not end a name at a line break or a tab, and so ignores "
                f"{listing(lost)} here. We do not. Put a space on either side of each name."
            )
        return names

    def has_only(self, attributes: str, children: str = "") -> None:
        """Both are names with spaces between them."""
        for key in self.attributes:
            if key not in attributes.split():
                hint = suggestion(key, attributes.split())
                raise self.fault(f"the attribute '{key}' is unknown. {hint}")
        for child in self.children:
            if child.tag not in children.split():
                hint = suggestion(child.tag, children.split())
                raise child.fault(f"is unknown inside a {self.tag}. {hint}")

    def all(self, tag: str) -> list[Element]:
        return [child for child in self.children if child.tag == tag]

    def get(self, key: str, default: Any = _NEEDED) -> str:
        if default is _NEEDED and not self.attributes.get(key):
            raise self.fault(f"the attribute '{key}' is missing. Add it.")
        return self.attributes.get(key, default)

    def number(self, key: str, default: Any = _NEEDED) -> float:
        if key not in self.attributes and default is not _NEEDED:
            return default
        if (value := number_in(self.get(key))) is None:
            raise self.fault(f'{key}="{self.get(key)[:40]}" is no finite number. Correct it.')
        return value

    def word(self, key: str, meanings: dict[str, Any], default: Any = _NEEDED) -> Any:
        given = self.get(key, default if default is _NEEDED else "")
        if given and given not in meanings:
            raise self.fault(f'{key}="{given[:40]}" is unknown. {suggestion(given, meanings)}')
        return meanings[given] if given else default

    def flag(self, key: str, default: Any = _NEEDED) -> bool:
        return self.word(key, {"True": True, "False": False, "true": True, "false": False}, default)


def number_in(text: str) -> float | None:
    value = float(text) if len(text) < 400 and _NUMBER.fullmatch(text) else math.nan
    return value if abs(value) < 1e100 else None


class _Tree:
    def __init__(self) -> None:
        self.parser, self.open = expat.ParserCreate("utf-8"), [Element("", {}, 0)]
        self.parser.buffer_text = True
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = lambda _: self.open.pop()
        self.parser.CharacterDataHandler = self._add_text
        self.parser.EntityDeclHandler = lambda name, *_: self._refuse_entity(name)
        self.parser.SkippedEntityHandler = lambda name, _: self._refuse_entity(name)

    def _refuse_entity(self, name: str) -> None:
        raise InputError(
            f"line {self.parser.CurrentLineNumber}: the entity '{name}' is not read, as no entity "
            "is. Write its text in its place."
        )

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        if len(self.open) > size_limits.NESTING:
            raise size_limits.too_deep()
        self.open[-1].children.append(
            own := Element(tag, attributes, self.parser.CurrentLineNumber)
        )
        self.open.append(own)

    def _add_text(self, text: str) -> None:
        if self.open[-1].text or text.strip():
            self.open[-1].text += text


def _outside_comments(text: str) -> str:
    first, *others = text.split("<!--")
    return " ".join([first, *(own.partition("-->")[2] for own in others)])


def parsed(text: str) -> Element:
    if len(text) > size_limits.XML_BYTES:
        raise InputError(f"larger than the limit of {size_limits.XML_BYTES >> 20} MiB for XML.")
    warn_of_attempts(text)
    tree = _Tree()
    try:
        tree.parser.Parse(text.encode("utf-8", "replace"), True)
    except expat.ExpatError as error:
        raise InputError(
            f"not valid XML at line {error.lineno}, column {error.offset + 1} "
            f"({expat.ErrorString(error.code)}). Correct it there."
        ) from None
    if entity := _ENTITY.search(_outside_comments(text)):
        raise InputError(f"the entity '{entity[1]}' is not read. Write its text in its place.")
    return tree.open[0].children[0]
