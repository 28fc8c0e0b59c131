"""rabbit's ``norm`` and ``logk``, dense or sparse, cut up by channel and process."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from pyhf_gvm.documents import size_limits
from pyhf_gvm.formats.rabbit.datasets import File, fault, finite
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.progress import PATIENCE, progress

_NUMBERS_AT_ONCE = 2**22  # 32 MiB, which is eight of the chunks that rabbit compresses


class Variations(NamedTuple):
    """Of one process in one channel: the ``columns`` of logk that are stored, and (those, bins).

    With N systematics, the first N columns are their odd parts, and any further N the even ones.
    """

    columns: Array
    values: Array


Tensors = tuple[Array, dict[tuple[int, int], Variations]]  # the second by channel and process


def _check_size(norm: tuple[int, ...], bins: int, processes: int, path: str) -> None:
    if len(norm) != 2 or norm[0] < bins or norm[1] != processes:
        raise fault(path, f"has the shape {norm}, for {bins} bins and {processes} processes")
    size_limits.check_all_histograms(norm[0] * processes)


def _dense(
    file: File, channels: Sequence[slice], processes: int, parts: tuple[int, ...]
) -> Tensors:
    bins, width = channels[-1].stop, int(np.prod(parts))
    _check_size(shape := file.shape("hnorm"), bins, processes, "hnorm")
    size_limits.check_all_histograms(bins * processes * (1 + width))
    file.require_shape("hlogk", (*shape, *parts))
    logk = file.dataset("hlogk", "f", 8 * size_limits.HISTOGRAM_BINS)
    found = {
        (channel, process): Variations(np.arange(width), np.zeros((width, own.stop - own.start)))
        for (channel, own), process in product(enumerate(channels), range(processes))
    }
    row = processes * width
    step = max(_NUMBERS_AT_ONCE // max(row, 1), 1)
    with progress(bins, "bin", delay=PATIENCE) as bar:
        for channel, own in enumerate(channels if width else ()):
            for first in range(own.start, own.stop, step):
                end = min(first + step, own.stop)
                part = logk[first * row : end * row] if logk.ndim == 1 else logk[first:end]
                part = finite("hlogk", part).reshape(end - first, processes, width)
                # Memory that is never written to is never taken.
                for process in np.flatnonzero(part.any(axis=(0, 2))).tolist():
                    values = found[channel, process].values
                    values[:, first - own.start : end - own.start] = part[:, process].T
                bar.update(end - first)
    return file.numbers("hnorm")[:bins], found


def _entries(file: File, path: str, shape: tuple[int, int]) -> tuple[Array, Array, Array]:
    """The two indices and the values of a sparse matrix."""
    if len(count := file.shape(f"{path}/values")) != 1:
        raise fault(f"{path}/values", "is no list")
    size_limits.check_all_histograms(count[0])
    indices = file.numbers(f"{path}/indices", (*count, 2), kinds="iu")
    if (
        tuple(file.attribute(path, "dense_shape")) != shape
        or not ((indices >= 0) & (indices < shape)).all()
    ):
        raise fault(path, f"does not fit the shape {shape}")
    return indices[:, 0], indices[:, 1], file.numbers(f"{path}/values")


def _sparse(file: File, channels: Sequence[slice], processes: int, width: int) -> Tensors:
    shape = tuple(map(int, file.attribute("hnorm_sparse", "dense_shape")))
    _check_size(shape, channels[-1].stop, processes, "hnorm_sparse")
    bin_of, process_of, values = _entries(file, "hnorm_sparse", (shape[0], processes))
    norm = np.zeros(shape)
    np.add.at(norm, (bin_of, process_of), values)

    # A row of logk is an entry of norm. Masked bins get the number after the last channel.
    cell, column, values = _entries(file, "hlogk_sparse", (len(values), width))
    channel_of = np.searchsorted([own.stop for own in channels], bin_of, side="right")
    sample = (channel_of * processes + process_of)[cell]
    order = np.argsort(sample, kind="stable")
    starts = np.searchsorted(sample, np.arange(len(channels) * processes + 1), sorter=order)
    found, total = {}, 0
    for number, key in enumerate(product(range(len(channels)), range(processes))):
        entries, own = order[starts[number] : starts[number + 1]], channels[key[0]]
        columns, row = np.unique(column[entries], return_inverse=True)
        size_limits.check_all_histograms(total := total + len(columns) * (own.stop - own.start))
        found[key] = Variations(columns, np.zeros((len(columns), own.stop - own.start)))
        np.add.at(found[key].values, (row, bin_of[cell[entries]] - own.start), values[entries])
    return norm[: channels[-1].stop], found


def tensors_of(
    file: File, channels: Sequence[slice], processes: int, systematics: int, is_symmetric: bool
) -> Tensors:
    """The nominal yields as (bins, processes), and the variations. Both lack any masked bins."""
    parts = (systematics,) if is_symmetric else (2, systematics)
    if "hnorm_sparse" in file.names and "hnorm" not in file.names:
        return _sparse(file, channels, processes, int(np.prod(parts)))
    return _dense(file, channels, processes, parts)
