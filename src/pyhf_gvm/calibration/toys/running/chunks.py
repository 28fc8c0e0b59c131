"""A set of toys, cut into chunks that give the same numbers wherever and whenever they run."""

from __future__ import annotations

import zlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.calibration.toys import tuning
from pyhf_gvm.calibration.toys.statistics import Draw, ToyStatistic
from pyhf_gvm.fitting.large_models import ROWS_AT_ONCE
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.task import Task
from pyhf_gvm.numerics.arrays import Array


def seed_of(seed: int, stream: str, number: int) -> np.random.SeedSequence:
    """The seed of a chunk depends on nothing but the run's seed, its stream and its number."""
    return np.random.SeedSequence(seed, spawn_key=(zlib.crc32(stream.encode()), number))


class Chunk(NamedTuple):
    """What a worker needs besides the problem of the run."""

    statistic: ToyStatistic
    generating: GeneratingValues
    bounds: tuple[Array, Array]
    seed: tuple[int, str, int]  # the arguments of ``seed_of``
    size: int
    place: int  # among the chunks that were asked for together


class ToySet(NamedTuple):
    """The toys of one hypothesis. Sets of one ``stream`` share their random numbers.

    ``problem`` may differ from that of the run in its bounds and its observed counts only.
    """

    problem: Problem
    generating: GeneratingValues
    statistic: ToyStatistic
    stream: str
    thresholds: tuple[float, ...] = ()  # that a subset simulation makes for

    @property
    def chunk_size(self) -> int:
        """It decides which toys a seed gives, so it depends on the model's size alone."""
        response = self.problem.likelihood.response
        size = tuning.WORK_OF_A_CHUNK // (response.work + tuning.WORK_OF_ANY_FIT)
        size = ROWS_AT_ONCE if response.is_large else int(np.clip(size, *tuning.CHUNK_SIZES))
        return max(size // self.statistic.cost(), 1)

    def chunk(self, seed: int, number: int, size: int, place: int = 0) -> Chunk:
        bounds, seeded = self.problem.task[1:], (seed, self.stream, number)
        return Chunk(self.statistic, self.generating, bounds, seeded, size, place)


def run_chunk(problem: Problem, chunk: Chunk) -> Array:
    """Draw and fit the toys of one chunk."""
    task = Task(problem.data, *chunk.bounds)
    bounded = replace(problem, task=task, start=task.clip(problem.start))
    return chunk.statistic(Draw(bounded, chunk.generating, seed_of(*chunk.seed), chunk.size))
