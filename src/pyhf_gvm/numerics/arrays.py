"""Array types, and records whose fields all run along one leading batch axis."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Record = TypeVar("Record", bound=tuple[Any, ...])

# Numbers in the working set of one block of rows: more than this falls out of the cache.
_BLOCK_NUMBERS = 400_000


def take(record: Record, rows: Any) -> Record:
    """The given rows of every field of a named tuple, nested ones included."""
    return type(record)(*(take(f, rows) if isinstance(f, tuple) else f[rows] for f in record))


def join(records: Sequence[Record]) -> Record:
    """Named tuples of one type, stacked along the batch axis."""
    if len(records) == 1:
        return records[0]
    columns = zip(*records, strict=True)
    fields = (join(c) if isinstance(c[0], tuple) else np.concatenate(c) for c in columns)
    return type(records[0])(*fields)


def put(record: Record, rows: Any, values: Record) -> None:
    """Overwrite the given rows of every field."""
    for field, value in zip(record, values, strict=True):
        field[rows] = value


def blocks(count: int, numbers_per_row: int) -> Iterator[slice]:
    """Split ``count`` rows into blocks that are worked on together."""
    size = max(1, _BLOCK_NUMBERS // max(1, numbers_per_row))
    return (slice(start, start + size) for start in range(0, count, size))


def ranges(starts: Array, lengths: Array) -> Array:
    """The ranges of integers with those starts and lengths, one after another."""
    return np.arange(lengths.sum()) + np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)


def as_slice(indices: Array) -> Array | slice:
    """The indices as a slice if they follow one another, since that copies nothing."""
    if len(indices) and (np.diff(indices) == 1).all():
        return slice(int(indices[0]), int(indices[-1]) + 1)
    return indices
