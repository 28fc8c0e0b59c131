"""YAML, loaded safely and without the surprises of version 1.1.

``1e-3`` is a number, ``010`` is ten, and ``no``, ``on``, ``1:30`` and dates are text.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any, ClassVar

import yaml

from pyhf_gvm.documents import size_limits
from pyhf_gvm.errors import InputError

_TAG = "tag:yaml.org,2002:"


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.tag != _TAG + "merge":
                if key.value in seen:
                    line = key.start_mark.line + 1
                    raise InputError(f"line {line}: the key '{key.value}' appears twice. Keep one.")
                seen.add(key.value)
                key.tag = _TAG + "str"
        return super().construct_mapping(node, deep)


for _kind, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?[0-9]{1,30}",
    "float": r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[-+]?\.(inf|Inf|nan|NaN)",
    "merge": "<<",
}.items():
    _Loader.add_implicit_resolver(_TAG + _kind, re.compile(f"(?:{_pattern})$"), None)
_Loader.add_constructor(_TAG + "int", lambda _, node: int(node.value))


@dataclass
class _OpenNode:
    anchor: str | None
    before: int  # the count of values where it starts
    holds_measurements: bool
    children: int = 0


def _check_size(text: str, loader: Any) -> None:
    """Count the values that the document expands to, without expanding it."""
    sizes: dict[str | None, int] = {}
    open_nodes: list[_OpenNode] = []
    total, last_text = 0, None
    for event in yaml.parse(text, loader):
        if isinstance(event, yaml.AliasEvent):
            if any(node.anchor == event.anchor for node in open_nodes):
                raise InputError(f"the alias '*{event.anchor}' contains itself. Write it out.")
            total += sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.CollectionStartEvent):
            # Our own list, or HEPData's, which also has entries without a value.
            is_a_list = (last_text, len(open_nodes)) in (("measurements", 1), ("values", 3))
            open_nodes.append(_OpenNode(event.anchor, total, is_a_list))
        elif isinstance(event, yaml.CollectionEndEvent):
            node = open_nodes.pop()
            sizes[node.anchor] = total - node.before
            if open_nodes and open_nodes[-1].holds_measurements:
                open_nodes[-1].children += 1
                if open_nodes[-1].children > 2 * size_limits.MEASUREMENTS:
                    raise size_limits.too_many_measurements()
        total, last_text = total + 1, getattr(event, "value", None)
        if len(open_nodes) > size_limits.NESTING or total > size_limits.YAML_VALUES:
            raise InputError(
                f"exceeds the limit of {size_limits.NESTING} levels of nesting or of "
                f"{size_limits.YAML_VALUES:,} values with aliases expanded. Is it the right file?"
            )


def parse_yaml(text: str) -> Any:
    if len(text) > size_limits.YAML_BYTES:
        raise InputError(f"larger than the limit of {size_limits.YAML_BYTES >> 20} MiB. Use JSON.")
    try:
        try:
            _check_size(text, getattr(yaml, "CSafeLoader", _Loader))  # libyaml is far faster
        except (yaml.YAMLError, UnicodeError):
            _check_size(text, _Loader)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        pattern = "alias" in f"{error.context} {error.problem}"
        remedy = "Put quotes around a pattern that starts with *" if pattern else "Correct it there"
        raise InputError(f"not valid YAML at line {line} ({error.problem}). {remedy}.") from None
    except InputError:
        raise
    except (yaml.YAMLError, ValueError, KeyError, AttributeError, TypeError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"not valid YAML ({reason}). Is it the right file?") from None
