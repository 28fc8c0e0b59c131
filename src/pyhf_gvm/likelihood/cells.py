"""A binned model flattened into cells: one for each bin of each sample.

The yield of a cell is (nominal + histosys ``shifts``) × (factors of its sample in its channel) ×
(per-bin factors). A factor is a parameter, or is ``derived`` from some. ``shapes`` has what else
can happen to the first bracket, such as a floor.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from pyhf_gvm.likelihood.derived import NOTHING_DERIVED, Derived
from pyhf_gvm.likelihood.interpolation import Interpolation
from pyhf_gvm.likelihood.matrices import Layout
from pyhf_gvm.likelihood.shifts import Shifts
from pyhf_gvm.numerics.arrays import Array, ranges

# With fewer local parameters than this, eliminating them costs more than it saves.
_FEWEST_LOCAL = 24
# A matrix has the side of the bins or of the shared parameters, whichever are fewer. The kernel
# factorises it anew in each fit, and its search solves with it for each systematic. So a model is
# large from this side, or from this product of the systematics and the side's square. Just below it
# toys are still faster on the kernel; just above, an interval with ε is ten times slower there.
_LARGE_SIDE, _LARGE_SEARCH = 700, 310**3


class Clipping(NamedTuple):
    """pyhf's ``clip_sample_data`` and ``clip_bin_data``: the least yield of a cell and of a bin."""

    cell: float = -np.inf
    bin: float = -np.inf


NO_CLIPPING = Clipping()
TEMPLATE, ADDED, IN_QUADRATURE = range(3)  # the roles of cells; the last two are MC errors


class Shaping(NamedTuple):
    """For each cell. A sample's error cells come after its others."""

    floor: Array
    logarithmic: Array  # whether its shifts are those of its logarithm
    total: Array  # what its sample is scaled to, or 0
    weight: Array  # a constant factor
    role: Array


@dataclass(frozen=True)
class Cells:
    """The model as plain arrays. A *sample* is one sample in one channel; its cells adjoin."""

    parameter_count: int
    nominal: Array
    bin: Array
    sample: Array
    shifts: Shifts
    scales: tuple[Array, Array, Array, Array]  # normsys: sample, parameter, hi, lo
    factors: tuple[Array, Array]  # normfactor and lumi: sample, parameter
    per_bin: tuple[Array, Array]  # staterror, shapesys and shapefactor: cell, parameter
    formulas: tuple[Array, Array]  # sample, derived quantity
    per_bin_formulas: tuple[Array, Array]  # cell, derived quantity
    labels: tuple[str, ...]  # of the samples, for messages
    coupled: Array  # parameters that a constraint ties to others
    absent: Array  # for each bin, how many samples of other channels its own lacks
    interpolation: Interpolation
    clipping: Clipping
    # Whether a cell whose factors are negative is clipped from above, so that it keeps their sign.
    signed: bool = False
    shaping: Shaping | None = None
    bin_floors: Array | None = None
    derived: Derived = NOTHING_DERIVED
    bending: tuple[int, ...] = ()  # the α that act through a derived quantity

    @property
    def bins(self) -> int:
        return len(self.absent)

    @property
    def constant(self) -> Array:
        """What each bin has besides its cells: pyhf also clips the samples that are absent."""
        return self.absent * max(self.clipping.cell, 0.0)

    @cached_property
    def acting_scales(self) -> tuple[Array, ...]:
        _, _, hi, lo = self.scales
        return tuple(column[(hi != 1.0) | (lo != 1.0)] for column in self.scales)

    @cached_property
    def least_in_bins(self) -> Array:
        own = np.full(self.bins, -np.inf) if self.bin_floors is None else self.bin_floors
        return np.maximum(own, self.clipping.bin)

    @cached_property
    def has_floors(self) -> bool:
        """Of the model's own, unlike its ``clipping``."""
        in_a_cell = self.shaping is not None and bool((self.shaping.floor > -np.inf).any())
        return in_a_cell or self.bin_floors is not None

    def without_floors(self) -> Cells:
        """And without clipping."""
        shaping = self.shaping and self.shaping._replace(floor=np.full(len(self.bin), -np.inf))
        return replace(self, clipping=NO_CLIPPING, signed=False, shaping=shaping, bin_floors=None)

    @cached_property
    def formulas_by_cell(self) -> tuple[Array, Array]:
        """Each cell with each of the derived quantities that are factors of it."""
        cell, owner = self.cells_of(self.formulas[0])
        own = zip((cell, self.formulas[1][owner]), self.per_bin_formulas, strict=True)
        cell, derived = map(np.concatenate, own)
        return cell, derived

    @cached_property
    def inputs_of_formulas(self) -> Array:
        """For each parameter, whether a derived factor depends on it."""
        found, (quantity, parameter) = np.zeros(self.parameter_count, bool), self.derived.links
        found[parameter[np.isin(quantity, self.formulas_by_cell[1])]] = True
        return found

    def cells_of(self, samples: Array) -> tuple[Array, Array]:
        """The cells of some samples, one after another, and for each its place in ``samples``."""
        lengths = np.bincount(self.sample)[samples]
        cells = ranges(np.searchsorted(self.sample, samples), lengths)
        return cells, np.repeat(np.arange(len(samples)), lengths)

    def keeping(self, bins: Array) -> Cells:
        """Only the marked bins, which make up whole channels. The parameters keep their numbers."""
        cells = bins[self.bin]
        samples = np.bincount(self.sample, cells) > 0

        def renumbered(table: tuple[Array, ...], kept: Array) -> Any:
            rows, numbers = kept[table[0]], np.cumsum(kept) - 1
            return numbers[table[0][rows]], *(column[rows] for column in table[1:])

        return replace(
            self,
            nominal=self.nominal[cells],
            bin=renumbered((self.bin,), bins)[0],
            sample=renumbered((self.sample,), samples)[0],
            shifts=self.shifts.keeping(cells, samples),
            scales=renumbered(self.scales, samples),
            factors=renumbered(self.factors, samples),
            per_bin=renumbered(self.per_bin, cells),
            formulas=renumbered(self.formulas, samples),
            per_bin_formulas=renumbered(self.per_bin_formulas, cells),
            labels=tuple(compress(self.labels, samples)),
            absent=self.absent[bins],
            shaping=self.shaping and Shaping(*(own[cells] for own in self.shaping)),
            bin_floors=None if self.bin_floors is None else self.bin_floors[bins],
        )

    def with_formulas(self, parameters: Array, formulas: Derived) -> Cells:
        """With a formula in the place of each parameter, which only factors may have."""
        terms, (sample, factor) = formulas.terms(), self.factors
        in_place = dict(zip(map(str, parameters), terms, strict=True))
        known = [term.substituted(in_place) for term in self.derived.terms()]
        which, formula = np.nonzero(factor[:, None] == parameters)
        samples = np.append(self.formulas[0], sample[which])
        quantities = np.append(self.formulas[1], len(known) + formula)
        order = np.argsort(samples, kind="stable")
        return replace(
            self,
            factors=(np.delete(sample, which), np.delete(factor, which)),
            formulas=(samples[order], quantities[order]),
            derived=Derived.of_numbered([*known, *terms]),
        )

    @cached_property
    def in_one_bin(self) -> Array:
        """For each parameter the only bin that it acts on; −1 if it is not such a per-bin one."""
        cell, parameter = self.per_bin
        found = np.full(self.parameter_count, -1)
        found[parameter] = self.bin[cell]
        found[parameter[found[parameter] != self.bin[cell]]] = -1
        found[self.coupled] = -1
        return found

    @cached_property
    def kinds(self) -> Array:
        """For each parameter: 0 if it scales whole samples, 1 if it only shifts, 2 if per bin."""
        kinds = np.ones(self.parameter_count, int)
        kinds[self.scales[1]] = kinds[self.factors[1]] = 0
        kinds[self.per_bin[1]] = 2
        return kinds

    @cached_property
    def interpolated(self) -> Array:
        """For each parameter, whether it acts through an interpolation."""
        found = self.kinds < 2
        found[self.factors[1]] = found[self.derived.inputs] = False
        found[[*self.bending]] = found[self.shifts.parameter] = found[self.scales[1]] = True
        return found

    @cached_property
    def layout(self) -> Layout:
        """The shared parameters go by their kind. At most one of each bin is local."""
        candidates = np.flatnonzero(self.in_one_bin >= 0)
        bins, first = np.unique(self.in_one_bin[candidates], return_index=True)
        if not _FEWEST_LOCAL <= len(bins) < self.parameter_count:
            bins, first = bins[:0], first[:0]
        is_shared, order = (
            np.ones(self.parameter_count, bool),
            np.argsort(self.kinds, kind="stable"),
        )
        is_shared[candidates[first]] = False
        return Layout(order[is_shared[order]], candidates[first], bins)

    @cached_property
    def work(self) -> int:
        """The Hessian, the Jacobian and the derivatives of the single modifiers, in numbers."""
        shared, lengths = len(self.layout.shared), np.bincount(self.sample)
        scaled = lengths[self.acting_scales[0]].sum() + lengths[self.factors[0]].sum()
        entries = self.shifts.size + int(scaled) + len(self.per_bin[0])
        entries += len(self.formulas_by_cell[0])
        return shared * (shared + self.bins + len(lengths)) + 2 * entries

    @cached_property
    def is_large(self) -> bool:
        """Whether all its fits are to share one factorisation."""
        side, systematics = min(self.bins, len(self.layout.shared)), (self.kinds < 2).sum()
        return bool(side >= _LARGE_SIDE or systematics * side**2 >= _LARGE_SEARCH)
