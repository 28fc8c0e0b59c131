"""The histosys of a model, as a matrix with a row for each cell and a column for each histosys.

A histosys shifts a cell by  odd × O(α) + even × E(α),  with the two functions of its
``interpolation``. Most models have few cells for each, and keep a list of *entries*. In a precision
measurement thousands act on every bin of a sample. Those are a dense *block*, for BLAS.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyhf_gvm.numerics.arrays import Array, as_slice
from pyhf_gvm.numerics.dense import product

_CELLS_AT_ONCE = 256  # of a block, so that their slopes stay in the cache


class Block(NamedTuple):
    """All histosys of one sample. Only those listed in ``with_even`` have a column in ``even``."""

    first_cell: int
    first_histosys: int
    odd: Array  # (cells, histosys)
    even: Array
    with_even: Array

    @property
    def cells(self) -> slice:
        return slice(self.first_cell, self.first_cell + len(self.odd))

    @property
    def histosys(self) -> slice:
        return slice(self.first_histosys, self.first_histosys + self.odd.shape[1])

    def entries(self) -> tuple[Array, Array, Array]:
        even = np.zeros_like(self.odd)
        even[:, self.with_even] = self.even
        cell, histosys = where = np.nonzero((self.odd != 0.0) | (even != 0.0))
        parts = np.stack([self.odd[where], even[where]])
        return cell + self.first_cell, histosys + self.first_histosys, parts


@dataclass(frozen=True)
class Shifts:
    """The first three fields describe each histosys, and the next three each entry."""

    sample: Array
    parameter: Array
    derived: Array  # the derived quantity that stands for its E(α), or −1 for the model's own
    cell: Array
    histosys: Array
    parts: Array  # (2, entries): odd and even
    cell_count: int
    blocks: tuple[Block, ...] = ()

    @property
    def size(self) -> int:
        return len(self.cell) + sum(block.odd.size for block in self.blocks)

    def without_blocks(self) -> Shifts:
        if not self.blocks:
            return self
        columns = zip(
            (self.cell, self.histosys, self.parts), *map(Block.entries, self.blocks), strict=True
        )
        cell, histosys, parts = (np.concatenate(own, axis=-1) for own in columns)
        return replace(self, cell=cell, histosys=histosys, parts=parts, blocks=())

    def keeping(self, cells: Array, samples: Array) -> Shifts:
        """Only the marked cells, which make up the marked samples."""
        kept, entries = samples[self.sample], cells[self.cell]
        new_cell, new_histosys = np.cumsum(cells) - 1, np.cumsum(kept) - 1
        blocks = tuple(
            Block(int(new_cell[own.first_cell]), int(new_histosys[own.first_histosys]), *own[2:])
            for own in self.blocks
            if cells[own.first_cell]
        )
        return Shifts(
            (np.cumsum(samples) - 1)[self.sample[kept]],
            self.parameter[kept],
            self.derived[kept],
            new_cell[self.cell[entries]],
            new_histosys[self.histosys[entries]],
            np.ascontiguousarray(self.parts[:, entries]),
            int(cells.sum()),
            blocks,
        )

    @cached_property
    def spread(self) -> Array:
        """For each cell, its shifts in quadrature."""
        squares = np.einsum("ki,ki->i", self.parts, self.parts)
        found = np.bincount(self.cell, squares, self.cell_count).astype(float)
        for block in self.blocks:
            found[block.cells] = sum(np.einsum("ck,ck->c", own, own) for own in block[2:4])
        return np.sqrt(found)

    @cached_property
    def has_an_even_part(self) -> Array:
        """For each histosys."""
        found = np.zeros(len(self.sample), bool)
        found[self.histosys[self.parts[1] != 0.0]] = True
        for block in self.blocks:
            found[block.first_histosys + block.with_even] = True
        return found

    @cached_property
    def _matrices(self) -> tuple[Any, Any]:
        """Of the odd and of the even parts of the entries."""
        shape, found = (self.cell_count, len(self.sample)), []
        for part in self.parts:
            acting = part != 0.0
            where = self.cell[acting], self.histosys[acting]
            found.append(sparse.csr_array((part[acting], where), shape))
        return found[0], found[1]

    @cached_property
    def _transposed(self) -> tuple[Any, Any]:
        return self._matrices[0].T, self._matrices[1].T

    def summed(self, odd: Array, even: Array | None) -> Array:
        """The shift of each cell, from O(α) and E(α) of each histosys. The batch axis is last."""
        found = self._matrices[0] @ odd
        if even is not None:
            found += self._matrices[1] @ even
        for block in self.blocks:
            found[block.cells] = product(block.odd, odd[block.histosys])
            if even is not None and block.with_even.size:
                found[block.cells] += product(block.even, even[block.histosys][block.with_even])
        return found

    @cached_property
    def _in_single_precision(self) -> tuple[Block, ...]:
        return tuple(
            own._replace(odd=own.odd.astype(np.float32), even=own.even.astype(np.float32))
            for own in self.blocks
        )

    def weighted(self, weights: Array, part: int, roughly: bool = False) -> Array:
        """For each histosys, Σ weights × its odd (0) or its even (1) part."""
        found = self._transposed[part] @ weights
        for block in self._in_single_precision if roughly else self.blocks:
            own = weights[block.cells].astype(block.odd.dtype, copy=False)
            if not part:
                found[block.histosys] = product(block.odd.T, own)
            elif block.with_even.size:
                found[block.histosys][block.with_even] = product(block.even.T, own)
        return found

    def slopes_of_entries(self, odd: Array, even: Array | None) -> Array:
        """From the slopes of O and of E for each histosys."""
        found = self.parts[0, :, None] * odd[self.histosys]
        return found if even is None else found + self.parts[1, :, None] * even[self.histosys]

    def slopes_of_blocks(
        self, odd: Array, even: Array | None
    ) -> Iterator[tuple[slice, slice, Array]]:
        """The same for one point, a few cells at a time: those, their histosys, and the slopes."""
        for block in self.blocks:
            of_odd, with_even = odd[block.histosys], as_slice(block.with_even)
            is_linear = not block.with_even.size and (of_odd == 1.0).all()
            for first in range(0, len(block.odd), _CELLS_AT_ONCE):
                rows = slice(first, first + _CELLS_AT_ONCE)
                slopes = block.odd[rows] if is_linear else block.odd[rows] * of_odd
                if even is not None and block.with_even.size:
                    slopes[:, with_even] += block.even[rows] * even[block.histosys][with_even]
                start = block.first_cell + first
                yield slice(start, start + len(slopes)), block.histosys, slopes
