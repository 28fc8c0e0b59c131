"""One pool of toys that serves every hypothesis, by multiple importance sampling.

A toy that was drawn under one hypothesis is a possible outcome under another too, only more or less
likely. The pool is drawn from a few hypotheses k, with a *stream* of n_k toys from each. Under any
hypothesis h a toy then has the weight p_h / Σ n_k p_k (Veach and Guibas, SIGGRAPH 1995; in our
field Berns, arXiv:2303.11290). Its use on the Gamma Variance Model is ours.

Toys are made from normal numbers that depend on the seed and the stream alone. So two models that
differ in ε draw nearly the same toys, and the difference of their results is precise.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from pyhf_gvm.calibration.generating_values import GeneratingValues, ToysFromNormals
from pyhf_gvm.calibration.toys import tuning
from pyhf_gvm.calibration.toys.running.chunks import ToySet, seed_of
from pyhf_gvm.calibration.toys.running.supply import Toys
from pyhf_gvm.calibration.toys.statistics import ToyStatistic
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.likelihood.constraints import Dataset
from pyhf_gvm.numerics.arrays import Array


@dataclass(eq=False)
class PoolChunk:
    """``computed`` holds what has been worked out for its toys.

    A chunk that was drawn for the sake of a few signal strengths ``serves`` only those.
    """

    stream: str
    number: int
    size: int
    serves: tuple[float, ...] = ()
    data: Dataset | None = None
    computed: dict[Any, Array] = field(default_factory=dict)


class Pool:
    """Toys keep their places in the pool as it grows."""

    def __init__(self, supply: Toys, problem: Problem) -> None:
        self.supply, self.problem, self.chunks = supply, problem, list[PoolChunk]()
        self.streams: dict[str, ToysFromNormals] = {}
        self._mixtures: dict[tuple[int, ...], Array] = {}
        self._kept_numbers = 0

    def __len__(self) -> int:
        return sum(chunk.size for chunk in self.chunks)

    def count(self, stream: str, among: Sequence[PoolChunk] | None = None) -> int:
        return sum(c.size for c in (self.chunks if among is None else among) if c.stream == stream)

    def grow(self, stream: str, generating: GeneratingValues, count: float) -> list[PoolChunk]:
        """Add chunks until a stream has ``count`` toys. It keeps its first generating values."""
        if stream not in self.streams:
            self.streams[stream] = ToysFromNormals(generating, self.problem)
        number, before = sum(chunk.stream == stream for chunk in self.chunks), len(self.chunks)
        largest = tuning.NUMBERS_IN_A_CHUNK // self.streams[stream].dimensions
        largest = int(np.clip(largest, *tuning.POOL_CHUNK_SIZES)) // 2 * 2  # toys go in pairs
        while self.count(stream) < count:
            doublings = number // tuning.CHUNKS_OF_A_SIZE
            size = min(tuning.POOL_CHUNK_SIZES[0] * 2**doublings, largest)
            self.chunks.append(PoolChunk(stream, number, size))
            self.supply.drawn, number, self._mixtures = self.supply.drawn + size, number + 1, {}
        self.supply.most_for_a_tail = max(self.supply.most_for_a_tail, len(self))
        return self.chunks[before:]

    def set_of(self, stream: str, statistic: ToyStatistic) -> ToySet:
        return ToySet(self.problem, self.streams[stream].generating, statistic, stream)

    def fit(self, work: Sequence[tuple[PoolChunk, ToyStatistic]]) -> list[Array]:
        """The rows of each chunk for its statistic."""
        chunks = [(self.set_of(c.stream, statistic), c.number, c.size) for c, statistic in work]
        return self.supply.rows(chunks, "toy")

    def data(self, chunk: PoolChunk) -> Dataset:
        """The toys of a chunk, which are drawn again if there was no room to keep them."""
        if chunk.data:
            return chunk.data
        seed = seed_of(self.supply.seed, chunk.stream, chunk.number)
        data = self.streams[chunk.stream].drawn(seed, chunk.size)
        if self._kept_numbers < tuning.KEPT_NUMBERS:
            chunk.data, self._kept_numbers = data, self._kept_numbers + sum(a.size for a in data)
        return data

    def joined(self, key: Any, compute: Callable[[PoolChunk], Array]) -> Array:
        """One array for all toys. Each chunk computes its part once, and keeps it under the key."""
        for chunk in (chunk for chunk in self.chunks if key not in chunk.computed):
            chunk.computed[key] = compute(chunk)
        return np.concatenate([chunk.computed[key] for chunk in self.chunks])

    def marks(self, among: Sequence[PoolChunk]) -> Array:
        """For each toy, whether it is in one of those chunks."""
        chosen = set(among)
        return np.repeat([c in chosen for c in self.chunks], [c.size for c in self.chunks])

    def _log_density(self, hypothesis: GeneratingValues) -> Array:
        key = tuple(numbers.tobytes() for numbers in vars(hypothesis).values())
        return self.joined(key, lambda c: hypothesis.log_density(self.problem, self.data(c)))

    def weights(self, hypothesis: GeneratingValues, among: Sequence[PoolChunk]) -> Array:
        """They are zero outside those chunks, and add up to about 1 if the toys suffice."""
        counts = tuple(self.count(stream, among) for stream in self.streams)
        if counts not in self._mixtures:
            streams = zip(self.streams.values(), counts, strict=True)
            terms = [self._log_density(toys.generating) + np.log(n) for toys, n in streams if n]
            self._mixtures[counts] = special.logsumexp(terms, axis=0)
        logarithms = self._log_density(hypothesis) - self._mixtures[counts]
        return np.where(self.marks(among), np.exp(np.minimum(logarithms, 300.0)), 0.0)

    def plan(self, squares: Array, among: Sequence[PoolChunk], factor: float) -> dict[str, float]:
        """The fewest further toys of each stream that divide a variance by that factor.

        ``squares`` are the toys' shares of it. A toy's share falls as its neighbourhood fills,
        from whichever stream. So toys are added bit by bit, each time where they gain the most.
        """
        rows = np.flatnonzero(squares)
        streams = [toys.generating for toys in self.streams.values()]
        densities = np.array([self.weights(stream, among)[rows] for stream in streams])
        squares, filled, added = squares[rows], np.ones(len(rows)), np.zeros(len(densities))
        step = tuning.PLANNING_STEP * sum(chunk.size for chunk in among)
        for _ in range(int(tuning.MOST_PLANNED * factor / tuning.PLANNING_STEP)):
            variances = (squares / (filled + step * densities)).sum(axis=1)
            best = int(variances.argmin())
            filled, added[best] = filled + step * densities[best], added[best] + step
            if variances[best] * factor <= squares.sum():
                break
        return dict(zip(self.streams, added.tolist(), strict=True))

    def _random(self, chunk: PoolChunk, purpose: int) -> np.random.Generator:
        seed = seed_of(self.supply.seed, chunk.stream, chunk.number)
        return np.random.default_rng(seed.spawn(purpose + 1)[purpose])

    def half_samples(self) -> Array:
        """A row for each half of the pool, which marks one toy of every pair.

        Results from such halves scatter as much as the result from the whole pool does.
        """

        def of(chunk: PoolChunk) -> Array:
            first = self._random(chunk, 0).random((chunk.size // 2, tuning.HALF_SAMPLES)) < 0.5
            return np.concatenate([first, ~first])

        return self.joined("half samples", of).T

    def lots(self) -> Array:
        """A uniform number for each toy, by which it is picked for a spot check."""
        return self.joined("lots", lambda chunk: self._random(chunk, 1).random(chunk.size))
