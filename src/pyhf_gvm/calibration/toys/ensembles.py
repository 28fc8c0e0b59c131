"""The toys of one run: its seed, its workers and its checkpoint."""

from __future__ import annotations

import secrets
from dataclasses import dataclass, field

import numpy as np

from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.calibration.toys import resuming
from pyhf_gvm.calibration.toys.chunks import ToySet, run_chunk
from pyhf_gvm.calibration.toys.statistics import ToyStatistic
from pyhf_gvm.errors import FitError
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.parallel.checkpoint import Checkpoint
from pyhf_gvm.parallel.workers import Parallelism, Workers, progress
from pyhf_gvm.spec.files import StrPath

DEFAULT_TOYS = 2000


@dataclass(frozen=True)
class ToySettings:
    ntoys: int = DEFAULT_TOYS
    seed: int | None = None
    checkpoint: StrPath | None = None
    parallelism: Parallelism = field(default_factory=Parallelism)


class Toys:
    """Draws and fits the toys of one run, and counts those that fail."""

    def __init__(self, problem: Problem, settings: ToySettings) -> None:
        self.ntoys, self.drawn, self.failures = settings.ntoys, 0, 0
        self.seed = secrets.randbelow(2**32) if settings.seed is None else settings.seed
        self._checkpoint = None
        if settings.checkpoint is not None:
            self._checkpoint = Checkpoint(
                settings.checkpoint, resuming.fingerprint(problem), settings.seed, self.seed
            )
            self.seed = self._checkpoint.seed
        self.workers = Workers(problem, settings.parallelism)

    def draw(
        self, problem: Problem, generating: GeneratingValues, statistic: ToyStatistic, stream: str
    ) -> Array:
        """The rows of the toys that were fitted. Sets of one ``stream`` share random numbers.

        ``problem`` may differ from that of the run in its bounds only.
        """
        rows = self._run(ToySet(problem, generating, statistic, stream, self.seed))
        fitted = ~np.isnan(rows[:, 0])
        self.drawn += len(rows)
        self.failures += int((~fitted).sum())
        if not fitted.any():
            raise FitError(
                "The fit of every toy failed. Limit parameters that run away with --bounds."
            )
        return rows if fitted.all() else rows[fitted]

    def _run(self, toys: ToySet) -> Array:
        checkpoint = self._checkpoint
        name, size = resuming.place_in(checkpoint, toys) if checkpoint else ("", toys.chunk_size)
        chunks = [
            toys.chunk(number, min(size, self.ntoys - start))
            for number, start in enumerate(range(0, self.ntoys, size))
        ]
        done = [checkpoint.get(name, c.number, c.size) if checkpoint else None for c in chunks]
        missing = [chunk for chunk, rows in zip(chunks, done, strict=True) if rows is None]
        with progress(sum(chunk.size for chunk in missing), "toy") as bar:
            for chunk, rows in self.workers.map(run_chunk, missing):
                done[chunk.number] = rows
                if checkpoint:
                    checkpoint.put(name, chunk.number, rows)
                bar.update(chunk.size)
        return np.concatenate([rows for rows in done if rows is not None])
