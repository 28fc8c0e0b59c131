"""What rabbit keeps in a pickle: the channels, and the kind of systematics.

Loading a pickle calls whatever it names. Here every name stands for an inert record of its
arguments, so nothing is imported and nothing of the file's choosing is called.
"""

from __future__ import annotations

import io
import math
import pickle
import pickletools
from functools import lru_cache
from typing import Any, NamedTuple

from pyhf_gvm.documents import input_warnings
from pyhf_gvm.errors import InputError
from pyhf_gvm.formats.rabbit.datasets import File, fault

_MOST_BYTES = 64 * 2**20  # it holds the difference of the writer's checkout, which can be long
_MOST_OPERATIONS = 1_000_000
# Python hashes nested tuples by recursion, which a deeper nest than this could overflow.
_MOST_TUPLES = 20_000
# These reach outside the pickle, or reserve as much memory as it says. rabbit writes none of them.
_NEVER_WRITTEN = frozenset({"EXT1", "EXT2", "EXT4", "PUT", "LONG_BINPUT"})
KINDS = ("log_normal", "normal")


class _Record:
    """It takes the place of any class, function or object."""

    name = ""
    state: Any = None

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def _ignore(self, *_: Any) -> None:
        pass

    __setitem__ = append = extend = add = _ignore


class _InertUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return _record_of(name)

    def persistent_load(self, pid: Any) -> Any:
        return None


@lru_cache(maxsize=256)
def _record_of(name: str) -> type:
    return type("Record", (_Record,), {"name": name})


def _loaded(raw: bytes) -> Any:
    tuples = 0
    try:
        for count, (operation, _, _) in enumerate(pickletools.genops(raw)):
            tuples += "TUPLE" in operation.name
            if (
                operation.name in _NEVER_WRITTEN
                or count > _MOST_OPERATIONS
                or tuples > _MOST_TUPLES
            ):
                raise pickle.UnpicklingError
        return _InertUnpickler(io.BytesIO(raw)).load()
    except Exception:  # a damaged pickle raises nearly anything
        raise fault("meta", "is damaged, or is no pickle that rabbit writes") from None


def _length(array: _Record) -> int:
    """Of a numpy array, in either form that numpy pickles it in."""
    return int(array.arguments[2][0] if array.name == "_frombuffer" else array.state[1][0])


def _bins_of(axis: _Record) -> int:
    """Of an axis of boost-histogram, without its flow bins."""
    core = axis.state["_ax"]
    if core.name.startswith("regular"):
        return int(core.state[-4])
    if core.name.startswith("variable"):
        return _length(core.state[1]) - 1
    return _length(core.state[1]) if core.name.startswith("category_int") else int(core.state[1])


def _channels(described: Any, bins: int) -> dict[str, int]:
    """The masked ones come last in every array, and are no part of the likelihood."""
    try:
        found = {
            name: math.prod(map(_bins_of, own["axes"]))
            for name, own in described.items()
            if not own.get("masked")
        }
        is_usable = all(type(name) is str and size > 0 for name, size in found.items())
    except (LookupError, TypeError, AttributeError, ValueError):
        is_usable = False
    if is_usable and sum(found.values()) == bins:
        return found
    input_warnings.assumed(
        "The axes of its channels could not be read, so all bins are one channel, 'ch0'. The "
        "likelihood is the same."
    )
    return {"ch0": bins}


class Meta(NamedTuple):
    channels: dict[str, int]  # with their numbers of bins
    is_symmetric: bool
    is_logarithmic: bool


def meta_of(file: File, bins: int) -> Meta:
    """What is not stated has the default that rabbit gives it."""
    if "meta" not in file.names:
        return Meta({"ch0": bins}, False, True)
    found = _loaded(file.dataset("meta/pickle_data", "u", _MOST_BYTES)[...].tobytes())
    if type(found) is not dict:
        raise fault("meta", "is no mapping")
    if found.get("exponential_transform"):
        raise InputError(
            "has an 'exponential_transform', which rabbit no longer has. Write it with "
            "systematic_type='normal'."
        )
    kind = found.get("systematic_type", KINDS[0])
    if kind not in KINDS:
        named = f" '{kind[:40]}'" if type(kind) is str else ""
        raise InputError(f"has the unknown systematic_type{named}. Use 'log_normal' or 'normal'.")
    channels = _channels(found.get("channel_info"), bins)
    return Meta(channels, bool(found.get("symmetric_tensor")), kind == KINDS[0])
