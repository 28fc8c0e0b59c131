"""Lists of bins that are given as arrays or as histograms.

A workspace is JSON, and programs rely on that. But the variations of a precision measurement are
tens of millions of numbers, which as Python's floats would take gigabytes and minutes. So a long
variation stays an array, inside a list that fills itself when a program first edits it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pyhf_gvm.errors import InputError
from pyhf_gvm.numerics.arrays import Array

VARIATIONS = frozenset({"hi_data", "lo_data", "odd", "even"})  # the keys of a histosys' data
LARGEST = 1e100  # of any number in a document: its square and its cube are still finite
_LONG = 32  # bins. A shorter array is hardly smaller than its list


class ArrayList(list[float]):
    """A list whose numbers are in the read-only ``array``, until that is None."""

    __slots__ = ("array",)

    def __init__(self, array: Array) -> None:
        self.array: Array | None = array

    def _fill(self) -> None:
        if self.array is not None:
            list.extend(self, self.array.tolist())
            self.array = None

    def __len__(self) -> int:
        return list.__len__(self) if self.array is None else len(self.array)

    def __iter__(self) -> Iterator[float]:
        return list.__iter__(self) if self.array is None else iter(self.array.tolist())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        values = list(self) if self.array is None else self.array
        return np.array(values, dtype) if copy else np.asarray(values, dtype)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        # The name of this class must not get into users' pickles.
        return (list, (list(self),)) if self.array is None else (np.ndarray.tolist, (self.array,))

    def __radd__(self, other: list[float]) -> list[float]:
        return other + list(self)


def _reading(name: str) -> Callable[..., Any]:
    def method(self: ArrayList, *others: Any) -> Any:
        plain = (list(own) if isinstance(own, ArrayList) else own for own in (self, *others))
        return getattr(list, name)(*plain)

    return method


def _editing(name: str) -> Callable[..., Any]:
    def method(self: ArrayList, *others: Any, **keywords: Any) -> Any:
        self._fill()
        return getattr(list, name)(self, *others, **keywords)

    return method


_OPERATORS = "add contains eq ge gt le lt mul ne repr reversed rmul"
# A program that asks for one entry will ask for more, so that fills the list too.
_EDITS = "__delitem__ __getitem__ __iadd__ __imul__ __setitem__ append clear extend insert pop"
for _name in (*(f"__{own}__" for own in _OPERATORS.split()), "copy", "count", "index"):
    setattr(ArrayList, _name, _reading(_name))
for _name in (*_EDITS.split(), "remove", "reverse", "sort"):
    setattr(ArrayList, _name, _editing(_name))


def is_packed(value: Any) -> bool:
    """Whether it is still an array. Its numbers are then known to be valid."""
    return type(value) is ArrayList and value.array is not None


def packed(array: Array) -> list[float]:
    """A variation as a list. It keeps the array, which nobody may change afterwards."""
    is_long = array.ndim == 1 and array.dtype.kind == "f" and len(array) >= _LONG
    if not (is_long and float(np.abs(array).max()) < LARGEST):
        return list(array.tolist())
    own = np.asarray(array, float).view()
    own.flags.writeable = False
    return ArrayList(own)


def is_histogram(value: Any) -> bool:
    """By the protocol of UHI, as those of hist, boost-histogram and uproot are."""
    return hasattr(value, "axes") and callable(getattr(value, "values", None))


def as_json(value: Any, key: Any) -> Any:
    """A copy of an array, a histogram or a number of numpy's. Anything else stays as it is."""
    if is_histogram(value):
        if getattr(value, "kind", "COUNT") == "MEAN":
            raise InputError(f"'{key}' is a profile, which has no yields. Give a histogram.")
        value = np.array(value.values(), float).ravel()
    if key in VARIATIONS and type(value) is np.ndarray and value.ndim == 1:
        return packed(value.copy())
    return value.tolist() if hasattr(value, "tolist") else value
