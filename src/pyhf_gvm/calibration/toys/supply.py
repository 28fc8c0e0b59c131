"""The supply of toys for one run: its seed, its workers and its checkpoint."""

from __future__ import annotations

import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.calibration.toys import resuming
from pyhf_gvm.calibration.toys.chunks import ToySet, run_chunk
from pyhf_gvm.calibration.toys.statistics import ToyStatistic
from pyhf_gvm.errors import FitError
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.formats.files import StrPath
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.progress import progress
from pyhf_gvm.parallel.checkpoint import Checkpoint, Fingerprint
from pyhf_gvm.parallel.workers import Parallelism, Workers

DEFAULT_TOYS = 2000


class Variation(NamedTuple):
    """One of the models that share a checkpoint: the fingerprint of them all, and its own label."""

    fingerprint: Fingerprint
    label: str


@dataclass(frozen=True)
class ToySettings:
    """With a ``precision``, in σ of a tail probability, that takes the place of ``ntoys``."""

    ntoys: int = DEFAULT_TOYS
    seed: int | None = None
    checkpoint: StrPath | None = None
    parallelism: Parallelism = field(default_factory=Parallelism)
    precision: float | None = None
    variation: Variation | None = None


class Toys:
    """The seed, the workers and the checkpoint of one run, and the count of its toys."""

    def __init__(self, problem: Problem, settings: ToySettings) -> None:
        self.settings, self.drawn, self.failures = settings, 0, 0
        self.most_for_a_tail, self.imprecise = 0, False
        self.seed = secrets.randbelow(2**32) if settings.seed is None else settings.seed
        self.checkpoint = None
        if settings.checkpoint is not None:
            variation = settings.variation
            model = variation.fingerprint if variation else resuming.fingerprint(problem)
            self.checkpoint = Checkpoint(settings.checkpoint, model, settings.seed, self.seed)
            self.seed = self.checkpoint.seed
        self.workers = Workers(problem, settings.parallelism)

        # With a precision, unless the checkpoint was begun by searching every toy.
        self.spends_the_search_sparingly = settings.precision is not None and not (
            self.checkpoint and resuming.has_only_searched_toys(self.checkpoint)
        )
        self._places: dict[tuple[str, bytes], tuple[str, int]] = {}

    def set_of(
        self, problem: Problem, generating: GeneratingValues, statistic: ToyStatistic, stream: str
    ) -> ToySet:
        """Sets of one ``stream`` share random numbers.

        ``problem`` may differ from that of the run in its bounds and its observed counts only.
        """
        variation = self.settings.variation
        return ToySet(
            problem, generating, statistic, stream, self.seed, variation.label if variation else ""
        )

    def place(self, toys: ToySet) -> tuple[str, int]:
        """The name of a set in the checkpoint, and the size of its chunks."""
        if not self.checkpoint:
            return "", toys.chunk_size
        key = f"{toys.question}{toys.thresholds}", toys.generating.x.tobytes()
        if key not in self._places:
            self._places[key] = resuming.place_in(self.checkpoint, toys)
        return self._places[key]

    @staticmethod
    def require_a_fit(fitted: Array) -> None:
        if not fitted.any():
            raise FitError(
                "The fit of every toy failed. Limit parameters that run away with --bounds."
            )

    def rows(
        self,
        chunks: Sequence[tuple[ToySet, int, int]],
        unit: str = "toy",
        done: int = 0,
        more: int = 0,
    ) -> list[Array]:
        """Of chunks, each a set with a number and a size: from the checkpoint, or else the workers.

        The progress bar also counts what is ``done`` already, and what may come ``more``.
        """
        checkpoint, names = self.checkpoint, [self.place(toys)[0] for toys, _, _ in chunks]
        found: list[Any] = [
            checkpoint and checkpoint.get(name, *chunk[1:])
            for name, chunk in zip(names, chunks, strict=True)
        ]
        missing = [
            toys.chunk(number, size)._replace(place=place)
            for place, (toys, number, size) in enumerate(chunks)
            if found[place] is None
        ]
        if missing:
            total = done + sum(size for _, _, size in chunks)
            with progress(total + more, unit, total - sum(chunk.size for chunk in missing)) as bar:
                for chunk, rows in self.workers.map(run_chunk, missing):
                    found[chunk.place] = rows
                    if checkpoint:
                        checkpoint.put(names[chunk.place], chunk.number, rows)
                    bar.update(chunk.size)
        return found
