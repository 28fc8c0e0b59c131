"""Validation against the JSON Schemas, with messages that name the place.

Real workspaces repeat a handful of shapes tens of thousands of times, and the schemas judge an
entry by its shape. So the validator sees a skeleton that keeps one entry of each shape.
"""

from __future__ import annotations

import json
from collections.abc import Hashable, Iterable, Iterator, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

import jsonschema

from pyhf_gvm.documents import size_limits
from pyhf_gvm.documents.bin_lists import LARGEST, ArrayList, as_json, is_packed
from pyhf_gvm.documents.values import check_epsilon
from pyhf_gvm.errors import InputError, suggestion

VERSION = "1.0.0"
EXTENDED_VERSION = "1.1.0"  # of workspaces with terms that pyhf lacks
LATEST_VERSION = "1.2.0"  # also with formulas for single bins, odd and even parts, and several POIs
VERSIONS = (VERSION, EXTENDED_VERSION, LATEST_VERSION)
_SCALARS = frozenset({str, int, float, bool, type(None)})
_NUMBERS = frozenset({int, float})
# The keys whose values a schema looks at, beyond their type.
_JUDGED = frozenset(
    {"type", "version", "epsilon", "variance"}
    | {"interpolation", "width", "morph", "constraint", "normsys_floor"}
)
_JUDGED_BY_SIGN = frozenset({"total", "bin", "unit"})
_SINCE_EXTENDED = frozenset(
    {"floor", "normsys_floor", "morph", "total", "interpolation", "width", "formula", "additive"}
    | {"bin", "unit", "constraint", "sigmas_below", "aliases", "soft_bounds", "groups"}
)
_TYPE_NAMES = {
    "array": "a list",
    "object": "a mapping",
    "string": "text",
    "null": "null",
    "integer": "a whole number",
}


def plain_copy(value: Any, depth: int = 0, key: Any = None) -> Any:
    """A deep copy in JSON's own types, in which no two entries are the same object."""
    if depth > size_limits.NESTING:
        raise size_limits.too_deep()
    if type(value) is dict or (type(value) is not list and isinstance(value, Mapping)):
        depth += 1
        return {k: v if type(v) in _SCALARS else plain_copy(v, depth, k) for k, v in value.items()}
    if type(value) is ArrayList and value.array is not None:
        return ArrayList(value.array)
    if isinstance(value, list | tuple):
        return [v if type(v) in _SCALARS else plain_copy(v, depth + 1) for v in value]
    return as_json(value, key)


def _usable(number: float, key: Any) -> bool:
    return abs(number) < LARGEST or (key == "bounds" and type(number) is float and number == number)


def _shape(value: Any, key: Any) -> Any:
    kind = type(value)
    if kind is dict:
        return tuple([(k, _shape(v, k)) for k, v in value.items()])
    if kind is ArrayList:
        return "numbers" if is_packed(value) else _shape(list(value), key)
    if kind is list:
        ordinary = key not in _JUDGED and _NUMBERS.issuperset(map(type, value))
        if ordinary and value and sum(map(abs, value), start=0) < LARGEST:
            return "numbers"
        return frozenset([_shape(v, key) for v in value])
    if key in _JUDGED or value == "lumi":
        return repr(value)
    if key in _JUDGED_BY_SIGN and kind in _NUMBERS and _usable(value, key):
        return kind, value > 0, value < 0, value % 1 == 0
    return _usable(value, key) or "unusable" if kind in _NUMBERS else kind


def _skeleton(value: Any, key: Any = None) -> Any:
    if type(value) is dict:
        return {k: _skeleton(v, k) for k, v in value.items()}
    if is_packed(value):
        return [0.0]
    if isinstance(value, list):
        distinct: dict[Hashable, Any] = {}
        for item in value:
            distinct.setdefault(_shape(item, key), item)
        return [_skeleton(item, key) for item in distinct.values()]
    if type(value) in _NUMBERS and not _usable(value, key):
        return _Unusable("NaN" if value != value else "a number that is infinite or beyond 1e100")
    return value


class _Unusable:
    """Takes the place of a number that no fit can use, so that the schema refuses it."""

    def __init__(self, description: str) -> None:
        self._description = description

    def __repr__(self) -> str:
        return self._description


def schema_directory(version: str = VERSION) -> Path:
    """Inside the package when installed from a wheel, and at the top of a checkout."""
    package = Path(__file__).resolve().parents[1]
    installed = package / "schemas"
    return (installed if installed.is_dir() else package.parents[1] / "schemas") / version


def _once_for_each_shape(valid: set[Hashable], *arguments: Any) -> Iterator[Any]:
    """Follow a reference of a schema. Modifiers are slow to judge, and their shapes recur."""
    _, reference, entry, _ = arguments
    shape = _shape(entry, None) if reference == "#/$defs/modifier" else None
    if shape not in valid:
        errors = list(jsonschema.Draft202012Validator.VALIDATORS["$ref"](*arguments))
        if shape and not errors:
            valid.add(shape)
        yield from errors


@cache
def _validator(file: str, definition: str, version: str) -> Any:
    schema = json.loads((schema_directory(version) / f"{file}.json").read_text(encoding="utf-8"))
    keywords = {"$ref": partial(_once_for_each_shape, set())}
    kind = jsonschema.validators.extend(jsonschema.Draft202012Validator, keywords)
    return kind({**schema, "$ref": f"#/$defs/{definition}"})


def validate(spec: Any, definition: str, file: str = "workspace") -> None:
    """Check a :func:`plain_copy` against one definition of a schema file."""
    try:
        skeleton = _skeleton(spec)
    except OverflowError:
        raise InputError("holds an integer with hundreds of digits. Correct it.") from None
    # A model states no version, and the later schemas only add keys.
    stated = spec.get("version") if file == "workspace" and isinstance(spec, dict) else None
    version = LATEST_VERSION if definition == "model" else stated if stated in VERSIONS else VERSION
    errors = _validator(file, definition, version).iter_errors(skeleton)
    # A misspelt key is also a missing one, and the first message is the more useful.
    error = min(errors, key=lambda e: (len(e.path), e.validator == "required"), default=None)
    if error is not None:
        place = _place(skeleton, error.absolute_path) or f"the {definition}"
        if "epsilon" in error.absolute_path and error.validator != "additionalProperties":
            check_epsilon(error.instance, place.removesuffix(", 'epsilon'"))
        raise InputError(
            f"{place}: {_complaint(error, version if file == 'workspace' else LATEST_VERSION)}"
        ) from error


def _place(node: Any, path: Iterable[Any]) -> str:
    parts: list[str] = []
    for step in path:
        node = node[step]
        if not isinstance(step, int):
            parts.append(f"'{step}'")
        elif parts and isinstance(node, dict):
            kind, name = (
                parts.pop().strip("'").removesuffix("s"),
                node.get("name", node.get("label")),
            )
            parts.append(f"{kind} '{name}'" if isinstance(name, str) else f"an unnamed {kind}")
    return ", ".join(part for part in parts if part != "'config'")


def _complaint(error: Any, version: str) -> str:
    found, wanted = error.instance, error.validator_value
    shown = {"dict": "a mapping", "list": "a list", "NoneType": "null"}.get(
        type(found).__name__, repr(found)[:60]
    )
    if error.validator == "additionalProperties":
        known = error.schema["properties"]
        key = next(str(key) for key in found if key not in known)
        if key == "epsilon" and found.get("type") in ("normfactor", "shapefactor"):
            return f"a {found['type']} has no constraint, so it cannot have 'epsilon'. Remove it."
        since = (
            LATEST_VERSION
            if key in ("odd", "pois")
            else EXTENDED_VERSION * (key in _SINCE_EXTENDED)
        )
        if since > version:
            return f'\'{key}\' is not known here. It belongs to "version": "{since}".'
        return f"unknown key '{key}'. {suggestion(key, known)}"
    if error.validator == "required":
        return f"the key '{next(key for key in wanted if key not in found)}' is missing. Add it."
    if error.validator == "type":
        if isinstance(found, list) and list(error.path)[-1:] == ["formula"]:
            return f'a formula for each bin belongs to "version": "{LATEST_VERSION}".'
        kinds = [wanted] if isinstance(wanted, str) else wanted
        names = " or ".join(_TYPE_NAMES.get(kind, f"a {kind}") for kind in kinds)
        return f"found {shown}. It must be {names}."
    if error.validator == "enum":
        return f"found {shown}. {suggestion(str(found), map(str, wanted))}"
    if error.validator == "const":
        return f"found {shown}. It must be {wanted!r}."
    if error.validator == "minItems":
        return "the list is empty. Give at least one entry."
    return f"{error.message[:200]}. Correct it."
