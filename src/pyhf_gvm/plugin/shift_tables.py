"""Gather the histosys of a specification into a ``Shifts``, sample by sample."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyhf_gvm.documents.bin_lists import is_packed
from pyhf_gvm.documents.interpolations import histosys_parts
from pyhf_gvm.documents.structure import Spec
from pyhf_gvm.likelihood.shifts import Block, Shifts
from pyhf_gvm.numerics.arrays import Array

_BLOCK_SIZE = 20_000  # bins × histosys, from which BLAS gains more than a call of it costs
_BLOCK_SHARE = 0.1  # of those not zero: an entry takes ten times the memory and the time
_AT_ONCE = 64  # histosys, which then fit into the cache while they are transposed
_ROUNDING = 4.0 * np.finfo(float).eps


def acting_histosys(sample: Spec) -> list[int]:
    """The places of those whose templates are not both the nominal one."""
    nominal, as_array = sample["data"], np.array(sample["data"], float)

    def is_nominal(template: list[float] | None) -> bool:
        if is_packed(template):
            return np.array_equal(np.asarray(template), as_array)
        return bool(template == nominal)

    return [
        place
        for place, own in enumerate(sample["modifiers"])
        if own["type"] == "histosys"
        and not (is_nominal(own["data"].get("hi_data")) and is_nominal(own["data"]["lo_data"]))
    ]


def _block(first_cell: int, first_histosys: int, sample: Spec, modifiers: Sequence[Spec]) -> Block:
    """An even part that is only the rounding of two symmetric templates is dropped."""
    size = 1.0 if sample.get("morph") == "logarithmic" else np.abs(sample["data"])
    columns, evens, with_even = np.empty((len(sample["data"]), len(modifiers))), [], []
    for first in range(0, len(modifiers), _AT_ONCE):
        odd, even = histosys_parts(sample, modifiers[first : first + _AT_ONCE])
        columns[:, first : first + _AT_ONCE] = odd.T
        rows = np.flatnonzero(even.any(axis=1))
        rows = rows[(np.abs(even[rows]) > _ROUNDING * (size + np.abs(odd[rows]))).any(axis=1)]
        evens.append(even[rows].T)
        with_even.append(first + rows)
    even = np.ascontiguousarray(np.concatenate(evens, axis=1))
    return Block(first_cell, first_histosys, columns, even, np.concatenate(with_even))


class ShiftTables:
    def __init__(self) -> None:
        self._histosys: list[tuple[int, int, int]] = []
        self._entries = [(np.zeros(0, int), np.zeros(0, int), np.zeros((2, 0)))]
        self._blocks: list[Block] = []

    def add(
        self,
        first_cell: int,
        sample: Spec,
        modifiers: Sequence[Spec],
        described: Sequence[tuple[int, int, int]],
    ) -> None:
        """Each is ``described`` by its sample, its parameter, and any derived even part or 0."""
        first = len(self._histosys)
        self._histosys += described
        if len(modifiers) * len(sample["data"]) < _BLOCK_SIZE:
            odd, even = histosys_parts(sample, modifiers)
            which, bins = where = np.nonzero((odd != 0.0) | (even != 0.0))
            parts: Array = np.stack([odd[where], even[where]])
            self._entries.append((first_cell + bins, first + which, parts))
            return
        block = _block(first_cell, first, sample, modifiers)
        if np.count_nonzero(block.odd) < _BLOCK_SHARE * block.odd.size:
            self._entries.append(block.entries())
        else:
            self._blocks.append(block)

    def finished(self, cell_count: int, derived_count: int) -> Shifts:
        sample, parameter, derived = np.array(self._histosys, int).reshape(-1, 3).T.copy()
        derived = np.where(derived < 0, derived_count + derived, -1)
        cell, histosys, parts = (
            np.concatenate(own, axis=-1) for own in zip(*self._entries, strict=True)
        )
        blocks = tuple(self._blocks)
        return Shifts(sample, parameter, derived, cell, histosys, parts, cell_count, blocks)
