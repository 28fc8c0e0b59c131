"""A set of toys, cut into chunks that give the same numbers wherever and whenever they run."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.calibration.toys.statistics import ToyStatistic
from pyhf_gvm.fitting.large_models import ROWS_AT_ONCE
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.task import Task
from pyhf_gvm.numerics.arrays import Array


class Chunk(NamedTuple):
    """What a worker needs besides the problem of the run."""

    statistic: ToyStatistic
    generating: GeneratingValues
    bounds: tuple[Array, Array]
    seed: int
    stream: int
    number: int
    size: int
    place: int = 0  # among those that were asked for together


@dataclass(frozen=True)
class ToySet:
    """The toys of one hypothesis. Sets of one ``stream`` share their random numbers."""

    problem: Problem
    generating: GeneratingValues
    statistic: ToyStatistic
    stream: str
    seed: int
    variation: str = ""  # which of the models that share a checkpoint
    thresholds: tuple[float, ...] = ()  # that a subset simulation makes for

    @property
    def question(self) -> str:
        """Everything about the set that no fit has a part in."""
        low, high = self.problem.bounds(self.problem.poi or 0)
        bounds = f"POI in [{low!r}, {high!r}]"
        # Toys that were fitted from one start have wrong statistics there, and are not taken over.
        starts = ", from many starts" * bool(self.problem.nonlinear.curved.parameter.size)
        return f"{self.stream} toys of {self.statistic.label}, {bounds}{starts}{self.variation}"

    @property
    def chunk_size(self) -> int:
        """It decides which toys a seed gives, so it depends on the model's size alone."""
        response = self.problem.likelihood.response
        size = int(np.clip(3_000_000 // (response.work + 3000), 10, 500))
        size = ROWS_AT_ONCE if response.is_large else size
        return max(size // self.statistic.cost, 1)

    def chunk(self, number: int, size: int) -> Chunk:
        bounds, stream = self.problem.task[1:], zlib.crc32(self.stream.encode())
        return Chunk(self.statistic, self.generating, bounds, self.seed, stream, number, size)


def run_chunk(problem: Problem, chunk: Chunk) -> Array:
    """Draw and fit the toys of one chunk."""
    task = Task(problem.data, *chunk.bounds)
    bounded = replace(problem, task=task, start=task.clip(problem.start))
    seed = np.random.SeedSequence(chunk.seed, spawn_key=(chunk.stream, chunk.number))
    return chunk.statistic(bounded, chunk.generating, seed, chunk.size)
