"""Sets of toys, cut into chunks that give the same numbers wherever and whenever they run."""

from __future__ import annotations

import hashlib
import secrets
import zlib
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np

from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.errors import FitError
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.task import Task
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.parallel.checkpoint import Checkpoint, Fingerprint
from pyhf_gvm.parallel.workers import Parallelism, Workers, progress
from pyhf_gvm.spec.files import StrPath

DEFAULT_TOYS = 2000


class ToyStatistic(Protocol):
    """What is computed on each toy. Its ``repr`` identifies it in checkpoints."""

    def __call__(
        self,
        problem: Problem,
        generating: GeneratingValues,
        seed: np.random.SeedSequence,
        count: int,
    ) -> Array:
        """Draw ``count`` toys and return one row for each, of NaN if its fit failed."""

    @property
    def cost(self) -> int:
        """How many plain toys one row is worth."""


@dataclass(frozen=True)
class ToySettings:
    ntoys: int = DEFAULT_TOYS
    seed: int | None = None
    checkpoint: StrPath | None = None
    parallelism: Parallelism = field(default_factory=Parallelism)


class _Chunk(NamedTuple):
    test_statistic: ToyStatistic
    generating: GeneratingValues
    bounds: tuple[Array, Array]
    entropy: tuple[int, int, int]  # the seed, the stream and the number of the chunk
    count: int  # type: ignore[assignment]


def _run_chunk(problem: Problem, chunk: _Chunk) -> Array:
    task = Task(problem.data, *chunk.bounds)
    bounded = replace(problem, task=task, start=task.clip(problem.start))
    seed = np.random.SeedSequence(chunk.entropy[0], spawn_key=chunk.entropy[1:])
    return chunk.test_statistic(bounded, chunk.generating, seed, chunk.count)


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _fingerprint(problem: Problem) -> Fingerprint:
    likelihood, constraints = problem.likelihood, problem.likelihood.constraints
    exact = [*problem.data[1:], problem.start, constraints.index, constraints.size]
    # Points on both sides of every interpolation, and a weight for each observation.
    points = np.outer([1.0, -1.0, 0.4], 1.3 + 0.2 * np.cos(np.arange(len(problem.names))))
    rows = [
        *likelihood.response.expected(points),
        problem.data.observed[0],
        likelihood.noise.variance(problem.data.observed[0]),
        *(np.arcsinh(np.clip(bounds[0], -1e300, 1e300)) for bounds in problem.task[1:]),
        constraints.width,
        *(group.correlation.ravel() for group in constraints.groups),
    ]
    numbers = [float(np.abs(row) @ (2.0 + np.sin(np.arange(len(row))))) for row in rows]
    digest = _digest(problem.names, problem.optimizer, [array.tolist() for array in exact])
    return Fingerprint(digest, [*numbers[:8], sum(numbers[8:])])


class Toys:
    """Draws and fits the toys of one run, and counts those that fail."""

    def __init__(self, problem: Problem, settings: ToySettings) -> None:
        self.ntoys, self.drawn, self.failures = settings.ntoys, 0, 0
        self.seed = secrets.randbelow(2**32) if settings.seed is None else settings.seed
        self._checkpoint = None
        if settings.checkpoint is not None:
            self._checkpoint = Checkpoint(
                settings.checkpoint, _fingerprint(problem), settings.seed, self.seed
            )
            self.seed = self._checkpoint.seed
        self.workers = Workers(problem, settings.parallelism)

    def draw(
        self,
        problem: Problem,
        generating: GeneratingValues,
        test_statistic: ToyStatistic,
        stream: str,
    ) -> Array:
        """The rows of the toys that were fitted. Sets of one ``stream`` share random numbers.

        ``problem`` may differ from that of the run in its bounds only.
        """
        # About a second of work; it depends on the model alone, as it decides the random numbers.
        size = int(np.clip(3_000_000 // (problem.likelihood.response.work + 3000), 10, 500))
        size = max(size // test_statistic.cost, 1)
        rounded = [f"{value:.6g}" for value in (*generating.x[0], *generating.variances)]
        bounds = problem.task.lower, problem.task.upper
        name = _digest(test_statistic, stream, size, rounded, problem.bounds(problem.poi or 0))[:20]
        label = zlib.crc32(stream.encode())
        chunks = [
            _Chunk(
                test_statistic,
                generating,
                bounds,
                (self.seed, label, number),
                min(size, self.ntoys - start),
            )
            for number, start in enumerate(range(0, self.ntoys, size))
        ]
        rows = self._run(name, chunks)
        fitted = ~np.isnan(rows[:, 0])
        self.drawn += len(rows)
        self.failures += int((~fitted).sum())
        if not fitted.any():
            raise FitError(
                "The fit of every toy failed. Limit parameters that run away with --bounds."
            )
        return rows if fitted.all() else rows[fitted]

    def _run(self, name: str, chunks: list[_Chunk]) -> Array:
        def key(chunk: _Chunk) -> str:
            return f"{name}/{chunk.entropy[2]}/{chunk.count}"

        done = [self._checkpoint.get(key(chunk)) if self._checkpoint else None for chunk in chunks]
        missing = [chunk for chunk, rows in zip(chunks, done, strict=True) if rows is None]
        with progress(sum(chunk.count for chunk in missing), "toy") as bar:
            for chunk, rows in self.workers.map(_run_chunk, missing):
                done[chunk.entropy[2]] = rows
                if self._checkpoint:
                    self._checkpoint.put(key(chunk), rows)
                bar.update(chunk.count)
        return np.concatenate([rows for rows in done if rows is not None])
