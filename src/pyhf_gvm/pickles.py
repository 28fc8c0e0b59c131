"""Pickles that load wherever a class lives.

Python finds a pickled class by the path of its module, which breaks when the module moves. So our
objects are pickled by their bare name, and ``_HOMES`` alone knows where that is today. This module
is the one path in such a pickle, and must never move.

The pickles of releases 38e6393 and ac673da hold module paths. Where such a module is gone, a
stand-in is imported in its place, which looks the class up by name in the same way.
"""

from __future__ import annotations

import sys
from dataclasses import MISSING
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, SupportsIndex

# Every name that is not listed is that of a result, or of a part of one.
_HOMES = {
    "Combination": "combinations.combination",
    "Measurements": "documents.measurements",
    "Model": "plugin.model",
    "PatchSet": "plugin.patchset",
    "Report": "reporting.assembly",
    "Rule": "documents.rules",
    "Source": "documents.measurements",
    "Workspace": "plugin.workspace",
    "_rebuild": "plugin.model",
}
_IN_OLD_PICKLES = (
    "combinations.combination",
    "infer.results",
    "plugin.model",
    "plugin.patchset",
    "plugin.workspace",
    "reporting.assembly",
    "results.base",
    "results.of_combinations",
    "results.of_grids",
    "results.of_inference",
    "results.of_predictions",
    "results.of_studies",
    "spec.combination",
    "spec.measurements",
    "spec.rules",
)


def by_name(name: str) -> Any:
    if name.startswith("__"):  # Python asks any module for these
        raise AttributeError(name)
    return getattr(import_module(f"pyhf_gvm.{_HOMES.get(name, 'results')}"), name)


def blank(name: str) -> Any:
    """An object of that class, for pickle to fill."""
    cls = by_name(name)
    return cls.__new__(cls)


def called(name: str, *arguments: Any) -> Any:
    return by_name(name)(*arguments)


def has_a_home(cls: type) -> bool:
    """A subclass, such as a user's, has none, and is pickled in the usual way."""
    try:
        return by_name(cls.__name__) is cls
    except AttributeError:
        return False


class PickledByName:
    """A base of every class that users may store."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        usual = super().__reduce_ex__(2)
        return (blank, (type(self).__name__,), *usual[2:]) if has_a_home(type(self)) else usual

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A field that is newer than the pickle has its default."""
        for entry in getattr(self, "__dataclass_fields__", {}).values():
            if entry.default_factory is not MISSING:
                vars(self)[entry.name] = entry.default_factory()
        vars(self).update(state)


class _StandIns:
    """The last place where Python looks for a module."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        paths = [f"pyhf_gvm.{module}" for module in _IN_OLD_PICKLES]
        is_a_folder = any(path.startswith(f"{name}.") for path in paths)
        if name == "pyhf_gvm" or not (is_a_folder or name in paths):
            return None
        return ModuleSpec(name, self, is_package=is_a_folder)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = by_name


def stand_in_for_moved_modules() -> None:
    sys.meta_path.append(_StandIns())
