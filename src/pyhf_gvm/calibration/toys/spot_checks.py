"""The search over minima, spent on the toys that could change the answer. The scheme is ours.

Most of a toy's cost is the search, which moves one toy in a hundred. So every toy gets a *quick*
statistic without it, and a few are *checked* with it. Each is picked with a known probability π,
and what its check changes is added, divided by π. That has no bias (Horvitz and Thompson, J. Am.
Stat. Assoc. 47 (1952) 663), whatever was wrong with the quick statistic.

A toy's *influence* a is by how much the answer moves if it crosses the threshold. If it does so
with the chance P, the checks add the variance Σ a² P (1/π − 1), which is least for π ∝ |a| √P. P is
learnt from the checks so far, so their number rises where the search matters.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.calibration.toys.statistics import PlainStatistic, task_for
from pyhf_gvm.calibration.toys.tail_estimates import TIE
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.likelihood.constraints import Dataset
from pyhf_gvm.numerics.arrays import Array

_QUICK_TIE = 2e-3  # quick fits are less precise, by this share of a statistic up to 1
_LEAST_PROBABILITY = 1e-3
# What is assumed before any check: the share of stuck toys, and sizes in σ of the statistic's root.
_STUCK, _ROUNDING, _RISE = 0.005, 0.005, 0.1
_AS_GOOD_AS = 30  # checks: the weight of such an assumption
# Each pass settles the most influential toys. After a deep deficit their influences span many
# powers of ten, and the passes go on while the variance is this many times what is allowed.
_USUAL_PASSES, _MOST_PASSES, _FAR_TOO_MUCH = 4, 100, 3.0
_ALIKE, _LAST_CLASS = 0.4, 12  # classes of the root, in σ


@dataclass(frozen=True)
class Confirmation:
    """The full statistic of toys that are drawn already. ``names`` says which they are.

    With a ``level``, it is only exact as to which side of that it lies on.
    """

    statistic: PlainStatistic
    level: float | None
    data: Dataset
    starts: Array
    names: str
    cost: ClassVar[int] = 1
    label_in_version_1: ClassVar[str] = ""

    @property
    def label(self) -> str:
        digest = hashlib.sha256(self.names.encode()).hexdigest()[:16]
        return f"the checks {digest} of {self.statistic.label}" + (
            f" at {self.level:.3g}" if self.level else ""
        )

    def __call__(
        self,
        problem: Problem,
        generating: GeneratingValues,
        seed: np.random.SeedSequence,
        count: int,
    ) -> Array:
        own = GeneratingValues(self.starts, generating.variances)
        task = task_for(problem, self.data)
        if self.level is None:
            return self.statistic.of(problem, own, task)[:, None]
        return self.statistic.checked(problem, own, task, self.level)[:, None]


class Check(NamedTuple):
    """What a confirmation found for one toy."""

    value: float
    level: float | None


def settling(checks: Sequence[Check], level: float | None) -> float | None:
    """The value of one that also tells the toy's side of this level, or with none its statistic.

    A value above the level of its own check can only be too low, and one below it too high.
    """
    for value, own in checks:
        if own is None or (level is not None and (value >= own) == (value >= level)):
            return value
    return None


def least_tied(threshold: Array | float) -> Array:
    """The least quick statistic that counts as reaching the threshold."""
    return threshold - TIE - _QUICK_TIE * np.minimum(threshold, 1.0)


def root_of(statistic: Array | float) -> Array:
    return np.sqrt(np.clip(statistic, 0.0, 1e6))


class Band(NamedTuple):
    """A quantile of weighted toys that is no result, but the threshold of one."""

    weights: Array  # which add up to 1
    share: float  # beyond the quantile
    leverage: float  # by how much the answer moves with the logarithm of that share


class Tail(NamedTuple):
    """Quick statistics with their influences. The exact threshold is None for a quantile."""

    quick: Array
    influence: Array
    threshold: float
    exact_threshold: float | None
    key: object = None  # under which its checks are remembered
    band: Band | None = None
    rising: float = 0.0  # the chance, before any check, that a toy far short of it gets there
    anchoring_variance: float = 0.0  # of the answer, from the error of an exact threshold

    @property
    def is_beyond(self) -> Array:
        return self.quick >= least_tied(self.threshold)

    @property
    def level(self) -> float:
        """The least exact statistic that is in the tail."""
        return (self.exact_threshold or 0.0) - TIE

    @property
    def offset(self) -> float:
        """Of the exact threshold from the quick one, in σ."""
        return float(root_of(self.exact_threshold or 0.0) - root_of(self.threshold))


class Correction(NamedTuple):
    """What the checks add to the answer, and the variance of that."""

    shift: float = 0.0
    variance: float = 0.0

    @property
    def of_a_logarithm(self) -> float:
        """The shift, if the influences were shares of the answer."""
        return float(np.log1p(max(self.shift, -0.9)))


class Experience:
    """By how much checks have moved the root of the statistic, against that of the threshold.

    A large statistic is far more often stuck than a small one. So a toy's chance comes from the
    checked toys of its own tail that are about as large; failing those, from those of all tails.
    """

    def __init__(self) -> None:
        self._moves: dict[object, tuple[Array, Array]] = {}  # with the roots that they started from

    def chances(self, tail: Tail) -> Array:
        """For each toy, that its check takes it across the threshold."""
        roots, is_beyond = root_of(tail.quick), tail.is_beyond
        needed = root_of(least_tied(tail.threshold)) - roots
        # A stuck fit can give any large statistic, but the search seldom raises one by much.
        found = 0.3 * np.exp(-np.abs(needed) / _ROUNDING)
        found += _STUCK * np.where(is_beyond, 1.0, np.exp(-np.abs(needed) / _RISE))
        found += tail.rising * ~is_beyond
        classes = np.minimum(roots // _ALIKE, _LAST_CLASS)
        for keys in (self._moves.keys() - {tail.key}, self._moves.keys() & {tail.key}):
            known = [self._moves[key] for key in self._moves if key in keys]
            moves, starts = np.concatenate([np.zeros((2, 0)), *known], axis=1)
            for number in np.unique(classes).tolist() if known else ():
                own = classes == number
                alike = np.sort(
                    moves[np.abs(np.minimum(starts // _ALIKE, _LAST_CLASS) - number) <= 1]
                )
                below = np.searchsorted(alike, needed[own])
                seen = np.where(is_beyond[own], below, len(alike) - below)
                found[own] = (seen + _AS_GOOD_AS * found[own]) / (len(alike) + _AS_GOOD_AS)
        return found

    def probabilities(self, tail: Tail, variance: float, most: float = np.inf) -> Array:
        """With which to check each toy, so as to add about that variance, or check ``most``."""
        worth = np.abs(tail.influence) * np.sqrt(self.chances(tail))
        found = np.zeros(len(worth))
        for number in range(_MOST_PASSES):  # those that are checked for certain add none
            uncertain, odds = worth[found < 1.0], 1.0 / np.maximum(found[found < 1.0], 1e-300) - 1.0
            if number >= _USUAL_PASSES and uncertain**2 @ odds < _FAR_TOO_MUCH * variance:
                break
            found = np.maximum(found, worth * uncertain.sum() / (variance + uncertain @ uncertain))
        if np.minimum(found, 1.0).sum() > most:
            found = worth * most / worth.sum()
        is_sure = (tail.influence == 0.0) | (tail.threshold <= TIE)
        return np.where(is_sure, 0.0, np.clip(found, _LEAST_PROBABILITY, 1.0))

    def correction(
        self, tail: Tail, probabilities: Array, picked: Array, exact: Array
    ) -> Correction:
        """From the ``exact`` statistics of the ``picked`` toys. A failed fit moves none."""
        quick = tail.quick[picked]
        exact = np.where(np.isnan(exact), quick, exact)
        self._moves[tail.key] = root_of(exact) - root_of(quick) - tail.offset, root_of(quick)
        crossed = 1.0 * (exact >= tail.level) - tail.is_beyond[picked]
        changes = crossed * tail.influence[picked] / probabilities[picked]
        odds = np.where(probabilities > 0.0, 1.0 / np.maximum(probabilities, 1e-300) - 1.0, 0.0)
        foreseen = (tail.influence**2 * self.chances(tail)) @ odds
        found = changes**2 @ (1.0 - probabilities[picked])
        return Correction(float(changes.sum()), float(max(foreseen, found)))
