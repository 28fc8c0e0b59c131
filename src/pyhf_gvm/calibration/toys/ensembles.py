"""The toys of one run, and of each hypothesis in it."""

from __future__ import annotations

import secrets
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.calibration.toys import resuming, tail_estimates
from pyhf_gvm.calibration.toys.chunks import ToySet, run_chunk
from pyhf_gvm.calibration.toys.statistics import PlainStatistic, ToyStatistic
from pyhf_gvm.calibration.toys.subsets import Replicas, mean_of_replicas
from pyhf_gvm.calibration.toys.tail_estimates import Estimate
from pyhf_gvm.errors import FitError
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.parallel.checkpoint import Checkpoint, Fingerprint
from pyhf_gvm.parallel.workers import Parallelism, Workers, progress
from pyhf_gvm.spec.files import StrPath

DEFAULT_TOYS = 2000
_PILOT = 1000  # plain toys that decide how to go on to a precision
_FEWEST_BEYOND = 10  # of them, or the p-value is left to subset simulation
_FEWEST_REPLICAS = 10  # from which their scatter is trusted
_COARSE = 0.1  # a precision from which half as many replicas, and half the pilot, will do
_CHEAP = 3000  # plain toys that cost less than any subset simulation
_FOR_A_CLOSE_CALL = (4, 16)  # times the usual toys for a median
# Replicas after which a precision of 1σ is given up. It is twenty times what 5σ usually takes.
_MOST_REPLICAS_AT_ONE_SIGMA = 1.0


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

    def _set(
        self, problem: Problem, generating: GeneratingValues, statistic: ToyStatistic, stream: str
    ) -> ToySet:
        variation = self.settings.variation
        return ToySet(
            problem, generating, statistic, stream, self.seed, variation.label if variation else ""
        )

    def draw(
        self, problem: Problem, generating: GeneratingValues, statistic: ToyStatistic, stream: str
    ) -> Array:
        """The rows of the toys that were fitted. Sets of one ``stream`` share random numbers.

        ``problem`` may differ from that of the run in its bounds only.
        """
        return _Rows(self, self._set(problem, generating, statistic, stream)).fitted(
            self.settings.ntoys
        )

    def ensemble(
        self, problem: Problem, generating: GeneratingValues, statistic: PlainStatistic, stream: str
    ) -> Ensemble:
        """Likewise, with toys drawn as they are needed."""
        return Ensemble(self, self._set(problem, generating, statistic, stream), statistic)


class _Rows:
    """The rows of one set, chunk by chunk: from memory, the checkpoint or the workers."""

    def __init__(self, run: Toys, toys: ToySet, unit: str = "toy") -> None:
        self._run, self._toys, self._unit = run, toys, unit
        self._name, self.chunk_size = (
            resuming.place_in(run.checkpoint, toys) if run.checkpoint else ("", toys.chunk_size)
        )
        self._chunks: list[Array] = []
        self.count = 0

    def extend(self, count: int, expected: int = 0) -> Array:
        """All rows, of which there are then at least ``count``. The work may take ``expected``."""
        checkpoint, size, first = self._run.checkpoint, self.chunk_size, len(self._chunks)
        starts = range(self.count, count, size)
        chunks = [self._toys.chunk(first + i, min(size, count - s)) for i, s in enumerate(starts)]
        done: list[Any] = [
            checkpoint and checkpoint.get(self._name, c.number, c.size) for c in chunks
        ]
        missing = [chunk for chunk, rows in zip(chunks, done, strict=True) if rows is None]
        if missing:
            total = max(count, expected)
            with progress(total, self._unit, count - sum(chunk.size for chunk in missing)) as bar:
                for chunk, rows in self._run.workers.map(run_chunk, missing):
                    done[chunk.number - first] = rows
                    if checkpoint:
                        checkpoint.put(self._name, chunk.number, rows)
                    bar.update(chunk.size)
        self._chunks += done
        self.count = max(count, self.count)
        return np.concatenate(self._chunks)

    def fitted(self, count: int) -> Array:
        """The same without the toys that failed, which are counted for the run."""
        before = self.count
        rows = self.extend(count)
        fitted = ~np.isnan(rows[:, 0])
        self._run.drawn += self.count - before
        self._run.failures += int((~fitted[before:]).sum())
        if not fitted.any():
            raise FitError(
                "The fit of every toy failed. Limit parameters that run away with --bounds."
            )
        return rows if fitted.all() else rows[fitted]


class Ensemble:
    """The distribution of a statistic under one hypothesis."""

    def __init__(self, run: Toys, toys: ToySet, statistic: PlainStatistic) -> None:
        self._run, self._toys, self._statistic = run, toys, statistic
        self._precision, self._plain = run.settings.precision, _Rows(run, toys)
        self.spent = 0  # on the last tail

    def values(self, least: float | None = None) -> Array:
        """The plain toys: ``ntoys`` of them, or with a precision at ``least`` that many."""
        if self._precision is None:
            return self._plain.fitted(self._run.settings.ntoys)[:, 0]
        size = self._plain.chunk_size
        if least is None:
            least = _PILOT // 2 if self._precision >= _COARSE else _PILOT
        values = self._plain.fitted(size * int(np.ceil(least / size)))[:, 0]
        self._run.most_for_a_tail = max(self._run.most_for_a_tail, self._plain.count)
        return values

    def median(self, precision: float | None = None) -> Estimate:
        """The statistic of the median toy, and its error in σ, to any ``precision``."""
        count = precision and tail_estimates.toys_for(0.5, precision)
        found = tail_estimates.median(self.values(count))
        # Where two counts are nearly equally entitled to be the median, more toys must decide.
        for factor in _FOR_A_CLOSE_CALL if precision and count else ():
            if (found.error or 0.0) > 1.2 * (precision or 0.0):
                found = tail_estimates.median(self.values(factor * (count or 0.0)))
        return found

    def tail(self, threshold: float, sides: int = 1, precision: float | None = None) -> Estimate:
        """The probability of the threshold or more. Without an error it is an upper bound."""
        precision = precision or self._precision
        found = tail_estimates.tail(values := self.values(), threshold)
        self.spent = 0
        while precision is not None:
            if found.error is None or found.value * len(values) < _FEWEST_BEYOND - 0.5:
                is_cheap = found.error is not None and found.value * _CHEAP > _FEWEST_BEYOND
                if precision < _COARSE or not is_cheap:
                    found = self._rare_tail(threshold, sides, precision)
                    break
                more = 1.2 * _FEWEST_BEYOND / found.value * self._plain.count / len(values)
                found = tail_estimates.tail(values := self.values(more), threshold)
                continue
            needed = len(values) * (tail_estimates.error_in_sigmas(found, sides) / precision) ** 2
            if needed <= len(values):
                break
            # A tail that an earlier, deeper one has not paid for may be cheaper by subsets.
            if needed - len(values) > tail_estimates.toys_for(0.01, precision) * 1.5:
                found = self._rare_tail(threshold, sides, precision)
                break
            more = min(1.05 * needed, 4.0 * len(values)) * self._plain.count / len(values)
            found = tail_estimates.tail(values := self.values(more), threshold)
        self.spent += self._plain.count
        self._run.most_for_a_tail = max(self._run.most_for_a_tail, self.spent)
        return found

    def _rare_tail(self, threshold: float, sides: int, precision: float) -> Estimate:
        simulations = Replicas(self._statistic, threshold)
        toys = replace(
            self._toys,
            statistic=simulations,
            stream=f"{self._toys.stream} subset",
            threshold=threshold,
        )
        replicas = _Rows(self._run, toys, "replica")
        most = max(_MOST_REPLICAS_AT_ONE_SIGMA / precision**2, 5 * _FEWEST_REPLICAS)
        # Two are enough to show that the threshold is out of reach.
        count = needed = _FEWEST_REPLICAS // 2 if precision >= _COARSE else _FEWEST_REPLICAS
        rows = replicas.extend(2, count)
        found = Estimate(min(10.0 * float(rows[:, 1].max()), 1.0))
        while rows[:, 0].any():
            rows = replicas.extend(count, needed)
            found = mean_of_replicas(rows[:, 0])
            needed = int(
                np.ceil(count * (tail_estimates.error_in_sigmas(found, sides) / precision) ** 2)
            )
            if needed <= count or count >= most:
                self._run.imprecise |= needed > count
                break
            count = min(max(needed, count + 2), count + count // 4)
        self.spent = int(rows[:, 2].sum())
        self._run.drawn += self.spent
        self._run.failures += int(rows[:, 3].sum())
        return found
