"""The arrays of one HDF5 file. None may lie in another file, or be larger than the limits."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np

from pyhf_gvm.documents import size_limits
from pyhf_gvm.documents.bin_lists import LARGEST
from pyhf_gvm.errors import InputError, missing_extra
from pyhf_gvm.formats.files import StrPath
from pyhf_gvm.numerics.arrays import Array

_WRITE_IT_AGAIN = "Write it again with rabbit's TensorWriter."
_MOST_NAMES = 200_000  # in one list: ten times the limit on parameters


def fault(name: str, what: str) -> InputError:
    return InputError(f"'{name}' {what}. {_WRITE_IT_AGAIN}")


class File:
    def __init__(self, content: Any, h5py: Any) -> None:
        self._content, self._h5py = content, h5py
        self.names = set(content)

    def _entry(self, path: str) -> Any:
        found = self._content
        for name in path.split("/"):
            link = found.get(name, getlink=True) if isinstance(found, self._h5py.Group) else None
            if link is None:
                raise InputError(
                    f"is an HDF5 file without '{path}', and so no input of rabbit. Give the file "
                    "that rabbit's TensorWriter wrote, and not a fit result."
                )
            if not isinstance(link, self._h5py.HardLink):
                raise fault(path, "is a link, which is not followed")
            found = found[name]
        return found

    def attribute(self, path: str, name: str) -> Any:
        return self._entry(path).attrs.get(name)

    def is_empty(self, path: str) -> bool:
        entry = self._entry(path)
        return not (entry.size if isinstance(entry, self._h5py.Dataset) else len(entry))

    def dataset(self, path: str, kinds: str, most: int) -> Any:
        """Of one of numpy's ``kinds`` of type, and with at ``most`` that many entries."""
        found = self._entry(path)
        if not isinstance(found, self._h5py.Dataset) or not found.shape:
            raise fault(path, "is no array")
        if found.external or found.is_virtual:
            raise fault(path, "lies in other files, which are not read")
        if found.dtype.kind not in kinds:
            raise fault(path, f"has the type {found.dtype}")
        if max(found.size, math.prod(found.chunks or ())) > most:
            raise InputError(f"'{path}' has {found.size:,} entries; the limit is {most:,}.")
        return found

    def shape(self, path: str) -> tuple[int, ...]:
        """rabbit stores an array flat, and its shape beside it."""
        entry = self.dataset(path, "fiu", np.iinfo(int).max)
        shape = tuple(map(int, entry.attrs.get("original_shape", entry.shape)))
        if math.prod(shape) != entry.size or min(shape, default=0) < 0:
            raise fault(path, f"has {entry.size:,} entries for the shape {shape}")
        return shape

    def require_shape(self, path: str, *shapes: tuple[int, ...]) -> None:
        if (found := self.shape(path)) not in shapes:
            raise fault(path, f"has the shape {found}, but the model needs {shapes[0]}")

    def numbers(self, path: str, *shapes: tuple[int, ...], kinds: str = "fiu") -> Array:
        """A whole array, which must have one of the shapes if any is given."""
        if shapes:
            self.require_shape(path, *shapes)
        entry = self.dataset(path, kinds, 2 * size_limits.HISTOGRAM_BINS)
        found = entry[...].reshape(self.shape(path))
        return finite(path, found) if "f" in kinds else found.astype(int, copy=False)

    def texts(self, path: str) -> list[str]:
        entry = self.dataset(path, "OS", _MOST_NAMES)
        found = [str(own) for own in entry.asstr("utf-8")[...].ravel()] if entry.size else []
        if len(set(found)) < len(found):
            raise fault(path, "has a name twice")
        return found

    def lists(self, path: str) -> list[list[int]]:
        return [np.ravel(own).tolist() for own in self.dataset(path, "Oiu", _MOST_NAMES)[...]]


def finite(path: str, values: Array) -> Array:
    if values.size and not max(-float(values.min()), float(values.max())) < LARGEST:
        raise fault(path, "has a number that is not finite")
    return values.astype(float, copy=False)


@contextmanager
def opened(source: StrPath | BinaryIO) -> Iterator[File]:
    try:
        import h5py
        import hdf5plugin  # noqa: F401 (it gives h5py the compression of 'meta')
    except ImportError:
        raise missing_extra("Reading rabbit's HDF5 input", "rabbit") from None
    try:
        with h5py.File(source, "r", locking=False) as content:
            yield File(content, h5py)
    except InputError:
        raise
    except (OSError, LookupError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise InputError(
            f"is a damaged HDF5 file ({type(error).__name__}). Copy it again."
        ) from None
