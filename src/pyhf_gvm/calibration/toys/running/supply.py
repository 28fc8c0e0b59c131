"""The supply of toys for one run: its seed, its workers, its checkpoint and its budgets."""

from __future__ import annotations

import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pyhf_gvm.calibration.toys import tuning
from pyhf_gvm.calibration.toys.running import checkpoints
from pyhf_gvm.calibration.toys.running.chunks import ToySet, run_chunk
from pyhf_gvm.errors import FitError
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.formats.files import StrPath
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.progress import progress
from pyhf_gvm.parallel.checkpoint import Checkpoint, Fingerprint
from pyhf_gvm.parallel.workers import Parallelism, Workers


class Variation(NamedTuple):
    """One of the models that share a checkpoint: the fingerprint of them all, and its label."""

    fingerprint: Fingerprint
    label: str


@dataclass(frozen=True)
class ToySettings:
    """A ``precision``, in σ of a tail probability, takes the place of ``ntoys``."""

    ntoys: int = tuning.DEFAULT_TOYS
    seed: int | None = None
    checkpoint: StrPath | None = None
    parallelism: Parallelism = field(default_factory=Parallelism)
    precision: float | None = None
    variation: Variation | None = None
    contour: float | None = None  # for a point of a grid, the CLs on the contours


class Toys:
    """Every toy of a run comes from here, and is counted here."""

    def __init__(self, problem: Problem, settings: ToySettings) -> None:
        self.settings, self.drawn, self.failures, self.most_for_a_tail = settings, 0, 0, 0
        self.unsettled: dict[str, None] = {}  # the results that lack their precision, in words
        self.seed = secrets.randbelow(2**32) if settings.seed is None else settings.seed
        self.checkpoint, self.algorithm = None, checkpoints.CURRENT
        if (path := settings.checkpoint) is not None:
            variation = settings.variation
            model = variation.fingerprint if variation else checkpoints.fingerprint(problem)
            self.checkpoint = Checkpoint(path, model, self.algorithm.name, settings.seed, self.seed)
            self.seed = self.checkpoint.seed
            self.algorithm = checkpoints.algorithm_of(self.checkpoint)
        self.has_spot_checks = settings.precision is not None and self.algorithm.has_spot_checks
        self.contour = settings.contour if self.algorithm.has_budgets else None
        self.workers = Workers(problem, settings.parallelism)
        self._likelihood, self._places = problem.likelihood, dict[int, tuple[str, int, ToySet]]()

    @property
    def cheapness(self) -> float:
        """How many times cheaper than a dear one the model is to fit. Its budgets grow by that."""
        slowness = tuning.SLOWER_WITH_MULTIPLIERS if self._likelihood.has_multipliers else 1
        return max(tuning.DEAR_WORK / (slowness * self._likelihood.response.work), 1.0)

    def place(self, toys: ToySet) -> tuple[str, int]:
        """The name of a set in the checkpoint, and the size of its chunks."""
        if not self.checkpoint:
            return "", toys.chunk_size
        if id(toys) not in self._places:
            label = self.settings.variation.label if self.settings.variation else ""
            self._places[id(toys)] = *checkpoints.place_in(self.checkpoint, toys, label), toys
        return self._places[id(toys)][:2]

    def rows(
        self, chunks: Sequence[tuple[ToySet, int, int]], unit: str, done: int = 0, more: int = 0
    ) -> list[Array]:
        """The rows of each chunk, which is a set with a number and a size.

        The progress bar also counts what is ``done`` already, and what may come ``more``.
        """
        stored = self.checkpoint
        rows: list[Any] = [stored and stored.get(self.place(c[0])[0], *c[1:]) for c in chunks]
        missing = [
            toys.chunk(self.seed, number, size, place)
            for place, (toys, number, size) in enumerate(chunks)
            if rows[place] is None
        ]
        if missing:
            total = done + sum(size for _, _, size in chunks)
            with progress(total + more, unit, total - sum(chunk.size for chunk in missing)) as bar:
                for chunk, fitted in self.workers.map(run_chunk, missing):
                    rows[chunk.place], (toys, number, _) = fitted, chunks[chunk.place]
                    if stored:
                        stored.put(self.place(toys)[0], number, fitted)
                    bar.update(chunk.size)
        return rows


def require_a_fit(values: Array) -> Array:
    """Mark the toys whose fits succeeded, of which there must be one."""
    if np.isnan(values).all():
        raise FitError("The fit of every toy failed. Limit parameters that run away with --bounds.")
    return ~np.isnan(values)


class GrowingSet:
    """The rows of one set of toys, to which chunks are added as they are needed."""

    def __init__(self, supply: Toys, toys: ToySet, unit: str = "toy") -> None:
        self._supply, self._toys, self._unit = supply, toys, unit
        self.chunk_size, self.count = supply.place(toys)[1], 0
        self._chunks: list[Array] = []

    def extend(self, count: int, expected: int = 0) -> Array:
        """All rows, of which there are then ``count`` or more. The work may take ``expected``."""
        size, starts = self.chunk_size, range(self.count, count, self.chunk_size)
        numbered = enumerate(starts, len(self._chunks))
        chunks = [(self._toys, number, min(size, count - start)) for number, start in numbered]
        self._chunks += self._supply.rows(chunks, self._unit, self.count, max(expected - count, 0))
        self.count = max(count, self.count)
        return np.concatenate(self._chunks)

    def fitted(self, count: int) -> Array:
        """The same without the toys whose fits failed, which are counted for the run."""
        before, rows = self.count, self.extend(count)
        self._supply.drawn += self.count - before
        self._supply.failures += int(np.isnan(rows[before:, 0]).sum())
        return rows[require_a_fit(rows[:, 0])]
