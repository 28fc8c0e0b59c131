"""One pool of toys that serves every hypothesis, by multiple importance sampling.

The pool is drawn from a few hypotheses k, n_k toys from each. Under any hypothesis h a toy then has
the balance weight p_h / Σ n_k p_k (Veach and Guibas, SIGGRAPH 1995; in our field Berns,
arXiv:2303.11290). Its use on the Gamma Variance Model is ours.

Toys are made from normal numbers that depend on the seed and the stream alone. So two models that
differ in ε draw nearly the same toys, and the difference of their results is precise.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from pyhf_gvm.calibration.generating_values import GeneratingValues, ToysFromNormals
from pyhf_gvm.calibration.toys import anchoring
from pyhf_gvm.calibration.toys.chunks import ToySet
from pyhf_gvm.calibration.toys.spot_checks import (
    Check,
    Confirmation,
    Correction,
    Experience,
    Tail,
    settling,
)
from pyhf_gvm.calibration.toys.statistics import PlainStatistic, ToyStatistic
from pyhf_gvm.calibration.toys.supply import Toys
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.likelihood.constraints import Dataset
from pyhf_gvm.numerics.arrays import Array, join, take

HALF_SAMPLES = 64
_FIRST_CHUNK, _LARGEST_CHUNK, _CHUNKS_OF_A_SIZE = 100, 1600, 8
_KEPT_NUMBERS = 12_000_000  # of the toys' data; the rest is drawn again whenever it is needed
_CHECKS_AT_ONCE = 40
_STEP = 0.03  # by which share of its size a pool is planned to grow at a time
_FEW_CHECKS = 2.0  # a leeway above which they only serve to learn
_LEEWAYS = (8.0, 2.0, 1.0, 1.0, 0.5, 0.2, 0.05)  # on the variance of the checks, round by round


@dataclass(eq=False)
class Part:
    """One chunk of the pool. ``known`` holds what has been worked out for its toys.

    If it was drawn for the sake of a few signal strengths, it ``serves`` only those.
    """

    stream: str
    number: int
    size: int
    serves: tuple[float, ...] = ()
    data: Dataset | None = None
    known: dict[Any, Array] = field(default_factory=dict)


class Pool:
    """Toys keep their places in it as it grows."""

    def __init__(self, toys: Toys, problem: Problem) -> None:
        self.toys, self.problem = toys, problem
        self.parts: list[Part] = []
        self._makers: dict[str, ToysFromNormals] = {}
        self._checked: dict[PlainStatistic, dict[int, list[Check]]] = {}
        self.checks_made = 0
        self._log_mixtures: dict[tuple[int, ...], Array] = {}
        self._kept, self._experience = 0, Experience()

    def __len__(self) -> int:
        return sum(part.size for part in self.parts)

    def count(self, stream: str, among: Sequence[Part] | None = None) -> int:
        return sum(
            part.size for part in (self.parts if among is None else among) if part.stream == stream
        )

    def grow(self, stream: str, generating: GeneratingValues | None, count: float) -> list[Part]:
        """To at least ``count`` toys of that stream, which keeps its first generating values."""
        if generating and stream not in self._makers:
            self._makers[stream] = ToysFromNormals(generating, self.problem)
        number = sum(part.stream == stream for part in self.parts)
        missing, before = count - self.count(stream), len(self.parts)
        largest = np.clip(
            2_000_000 // self._makers[stream].dimensions, _FIRST_CHUNK, _LARGEST_CHUNK
        )
        while missing > 0:
            size = min(_FIRST_CHUNK * 2 ** (number // _CHUNKS_OF_A_SIZE), int(largest) // 2 * 2)
            self.parts.append(Part(stream, number, size))
            self.toys.drawn += size
            number, missing = number + 1, missing - size
            self._log_mixtures.clear()
            for name in ("half_samples", "lots"):
                vars(self).pop(name, None)
        self.toys.most_for_a_tail = max(self.toys.most_for_a_tail, len(self))
        return self.parts[before:]

    def marks(self, among: Sequence[Part]) -> Array:
        """For each toy, whether it is in one of those parts."""
        chosen = set(among)
        return np.repeat([part in chosen for part in self.parts], [p.size for p in self.parts])

    def wanted(self, squares: Array, among: Sequence[Part], factor: float) -> dict[str, float]:
        """The fewest further toys of each stream that divide a variance by that factor.

        ``squares`` are the toys' shares of it. A toy's share falls as its neighbourhood fills,
        from whichever stream. So toys are added bit by bit, each time where they gain the most.
        """
        rows = np.flatnonzero(squares > 1e-3 * squares.mean())
        densities = np.array(
            [self.weights(m.generating, among)[rows] for m in self._makers.values()]
        )
        squares, filled, added = squares[rows], np.ones(len(rows)), np.zeros(len(densities))
        step = _STEP * sum(part.size for part in among)
        for _ in range(int(1.5 * factor / _STEP)):
            variances = (squares / (filled + step * densities)).sum(axis=1)
            best = int(variances.argmin())
            filled, added[best] = filled + step * densities[best], added[best] + step
            if variances[best] * factor <= squares.sum():
                break
        return dict(zip(self._makers, added.tolist(), strict=True))

    def _set(self, stream: str, statistic: ToyStatistic) -> ToySet:
        return self.toys.set_of(self.problem, self._makers[stream].generating, statistic, stream)

    def _seed(self, part: Part) -> np.random.SeedSequence:
        key = zlib.crc32(part.stream.encode()), part.number
        return np.random.SeedSequence(self.toys.seed, spawn_key=key)

    def _data(self, part: Part) -> Dataset:
        data = part.data or self._makers[part.stream].drawn(self._seed(part), part.size)
        if part.data is None and self._kept < _KEPT_NUMBERS:
            part.data, self._kept = data, self._kept + sum(field.size for field in data)
        return data

    def fit(self, work: Sequence[tuple[Part, ToyStatistic]]) -> list[Array]:
        """The rows of each part for its statistic, from the checkpoint or the workers."""
        return self.toys.rows([(self._set(p.stream, own), p.number, p.size) for p, own in work])

    def joined(self, key: Any, compute: Callable[[Part], Array] | None = None) -> Array:
        """What the parts know under that key, after it is computed for those that do not."""
        for part in self.parts:
            if compute and key not in part.known:
                part.known[key] = compute(part)
        return np.concatenate([part.known[key] for part in self.parts])

    def _log_density(self, hypothesis: GeneratingValues) -> Array:
        key = tuple(numbers.tobytes() for numbers in vars(hypothesis).values())
        return self.joined(key, lambda part: hypothesis.log_density(self.problem, self._data(part)))

    def _log_mixture(self, among: Sequence[Part]) -> Array:
        counts = tuple(self.count(stream, among) for stream in self._makers)
        if counts not in self._log_mixtures:
            terms = [
                self._log_density(maker.generating) + np.log(count)
                for maker, count in zip(self._makers.values(), counts, strict=True)
                if count
            ]
            self._log_mixtures[counts] = special.logsumexp(terms, axis=0)
        return self._log_mixtures[counts]

    def weights(self, hypothesis: GeneratingValues, among: Sequence[Part]) -> Array:
        """Zero outside those parts. The sum is 1 within its error, if they carry the hypothesis."""
        logarithms = self._log_density(hypothesis) - self._log_mixture(among)
        return np.where(self.marks(among), np.exp(np.minimum(logarithms, 300.0)), 0.0)

    def _random(self, part: Part, purpose: int) -> np.random.Generator:
        return np.random.default_rng(self._seed(part).spawn(purpose + 1)[purpose])

    @cached_property
    def half_samples(self) -> Array:
        """(HALF_SAMPLES, toys): each keeps one toy of every pair, and scatters as the result."""

        def of(part: Part) -> Array:
            first = self._random(part, 0).random((part.size // 2, HALF_SAMPLES)) < 0.5
            return np.concatenate([first, ~first])

        return np.ascontiguousarray(self.joined("half samples", of).T)

    @cached_property
    def lots(self) -> Array:
        """A uniform number for each toy, by which it is picked for a check."""
        return self.joined("lots", lambda part: self._random(part, 1).random(part.size))

    def _gathered(self, indices: Array) -> tuple[Dataset, Array]:
        """The data of those toys, which are in order, and the generating point of each."""
        firsts = np.cumsum([0, *(part.size for part in self.parts)])
        owners = np.searchsorted(firsts, indices, side="right") - 1
        data = [
            take(self._data(self.parts[owner]), indices[owners == owner] - firsts[owner])
            for owner in np.unique(owners).tolist()
        ]
        starts = [self._makers[self.parts[owner].stream].generating.x[0] for owner in owners]
        return join(data), np.array(starts)

    def _confirmed(
        self, wanted: Sequence[tuple[PlainStatistic, float | None, Array]]
    ) -> list[Array]:
        """For each statistic and level, its values on the given toys, with the full search."""
        known = [self._checked.setdefault(own, {}) for own, _, _ in wanted]
        work = []
        for checks, (statistic, level, indices) in zip(known, wanted, strict=True):
            new = indices[[settling(checks.get(i, []), level) is None for i in indices.tolist()]]
            for own in np.split(new, range(_CHECKS_AT_ONCE, len(new), _CHECKS_AT_ONCE)):
                if own.size:
                    check = Confirmation(statistic, level, *self._gathered(own), self._names(own))
                    work.append((checks, own, level, self._set(self.parts[0].stream, check)))
        found = self.toys.rows([(toys, 0, len(own)) for _, own, _, toys in work], "check")
        for (checks, own, level, _), rows in zip(work, found, strict=True):
            for index, value in zip(own.tolist(), rows[:, 0].tolist(), strict=True):
                checks.setdefault(index, []).append(Check(value, level))
            self.toys.failures += int(np.isnan(rows).sum())
            self.checks_made += len(own)
        return [
            np.array([settling(checks[index], level) for index in indices.tolist()], float)
            for checks, (_, level, indices) in zip(known, wanted, strict=True)
        ]

    def _names(self, indices: Array) -> str:
        """Identifies those toys in a checkpoint."""
        layout, reached = [], 0
        for part in self.parts:
            if reached <= indices[-1]:
                generating = self._makers[part.stream].generating
                layout.append(
                    (part.stream, part.number, f"{generating.x[0, self.problem.poi or 0]:.3g}")
                )
            reached += part.size
        return repr((layout, indices.tolist()))

    def corrections(
        self,
        tails: Sequence[tuple[PlainStatistic, Tail]],
        variances: Sequence[float],
        most: float = np.inf,
    ) -> list[Correction]:
        """Check enough toys of each tail that the variance this adds is below the given one.

        If that takes more than ``most`` of a tail, the variance stays larger.
        """
        tails = self.with_exact_thresholds(tails, variances, 0.25 * most)
        found = [Correction()] * len(tails)
        # A few checks come first, to learn how many are needed.
        due = list(range(len(tails)))
        for leeway in _LEEWAYS:
            chosen = {
                i: self._experience.probabilities(tails[i][1], leeway * variances[i], most)
                for i in due
            }
            picked = {i: np.flatnonzero(self.lots < chosen[i]) for i in due}
            exact = self._confirmed([(tails[i][0], tails[i][1].level, picked[i]) for i in due])
            for i, values in [*zip(due, exact, strict=True)] * 2:  # each learns from all the others
                found[i] = self._experience.correction(tails[i][1], chosen[i], picked[i], values)
            due = [i for i in due if leeway > _FEW_CHECKS or found[i].variance > 1.2 * variances[i]]
        return [
            own._replace(variance=own.variance + tail.anchoring_variance)
            for own, (_, tail) in zip(found, tails, strict=True)
        ]

    def with_exact_thresholds(
        self,
        tails: Sequence[tuple[PlainStatistic, Tail]],
        variances: Sequence[float] | None = None,
        most: float = np.inf,
    ) -> list[tuple[PlainStatistic, Tail]]:
        """For those that are quantiles, from at ``most`` that many of the toys that lie there."""
        found, allowed = list(tails), variances or [0.0] * len(tails)
        due = [i for i, (_, tail) in enumerate(tails) if tail.exact_threshold is None]
        for count in (own for own in anchoring.COUNTS if own <= max(most, anchoring.COUNTS[1])):
            wanted = [(tails[i][0], None, anchoring.anchors(tails[i][1], count)) for i in due]
            for i, (own, _, toys), exact in zip(due, wanted, self._confirmed(wanted), strict=True):
                found[i] = own, anchoring.anchored(tails[i][1], toys, exact)
            due = [i for i in due if anchoring.is_in_doubt(found[i][1], allowed[i])]
        return found
