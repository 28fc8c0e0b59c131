"""Recognise the model, the algorithm and the toys of a checkpoint of any version.

A set of toys is known by the question that it answers, which is exact, and by its generating
values. Those are fitted, and differ in their last digits from one minimiser to the next, so they
are compared within a tolerance.

Version 1 does not describe its sets. It names each by a hash that includes the generating values,
rounded to six digits. If our fit rounds the same way, the hash finds the set. If not, one of its
chunks is fitted again: the seed gives the same toys, so the set is ours if their statistics agree.
"""

from __future__ import annotations

import hashlib
from typing import Any, NamedTuple

import numpy as np

from pyhf_gvm.calibration.toys import tuning
from pyhf_gvm.calibration.toys.running.chunks import ToySet, run_chunk
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.parallel.checkpoint import Checkpoint, Fingerprint, StoredSet


class Algorithm(NamedTuple):
    """How toys are run to a precision. A checkpoint goes on with the one that it was begun with."""

    name: str
    has_spot_checks: bool  # in place of a search for every toy
    has_budgets: bool  # for each band, after the observed and the median result


CURRENT = Algorithm("spot checks with budgets", True, True)


def algorithm_of(checkpoint: Checkpoint) -> Algorithm:
    """Versions 1 and 2 do not record it. There only the labels of the sets can tell."""
    if checkpoint.version > 2:
        return CURRENT
    has_local_fits = any("quick" in stored.question for stored in checkpoint.sets)
    if checkpoint.version == 2 and (has_local_fits or not checkpoint.sets):
        return Algorithm("spot checks without budgets", True, False)
    return Algorithm("a search for every toy", False, False)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def fingerprint(problem: Problem) -> Fingerprint:
    """What identifies the model, the data, ε and the bounds."""
    likelihood, constraints = problem.likelihood, problem.likelihood.constraints
    # The model is evaluated on both sides of every interpolation, where its formulas allow that.
    points = np.outer([1.0, -1.0, 0.4], 1.3 + 0.2 * np.cos(np.arange(len(problem.names))))
    if likelihood.response.has_formulas:
        points = np.where(likelihood.response.interpolated, points, problem.nominal())
    rows = [
        *likelihood.response.expected(points),
        problem.data.observed[0],
        likelihood.noise.variance(problem.data.observed[0]),
        *(np.arcsinh(np.clip(bounds[0], -1e300, 1e300)) for bounds in problem.task[1:]),
        constraints.width,
        *(group.correlation.ravel() for group in constraints.groups),
    ]
    numbers = [float(np.abs(row) @ (2.0 + np.sin(np.arange(len(row))))) for row in rows]

    def exact(values: Array) -> list[Any]:
        arrays = *problem.data[1:], values, constraints.index, constraints.size
        return [array.tolist() for array in arrays]

    described = problem.names, exact(np.where(problem.floating, 0.0, problem.start))
    skews = [constraints.skew.tolist()] if constraints.two_sided.size else []
    digest = _digest(repr((*described, *likelihood.response.settings(), *skews)))
    # Version 1 includes the optimizer, and may have numbers for the names of a table's rows.
    number_of = {name: alias for alias, name in problem.aliases.items()}
    numbered, arrays = tuple(number_of.get(n, n) for n in problem.names), repr(exact(problem.start))
    of_version_1 = [
        _digest(f"({names!r}, {optimizer!r}, {arrays})")
        for names in dict.fromkeys([problem.names, numbered])
        for optimizer in ("newton", "compiled", "minuit")
    ]
    digests = {1: of_version_1, 2: [digest], 3: [digest]}
    return Fingerprint(digests, [*numbers[:8], sum(numbers[8:])])


def _coordinates(toys: ToySet, version: int) -> Array:
    """All the fitted numbers that the rows of a set depend on, in about standard deviations."""
    likelihood, x = toys.problem.likelihood, toys.generating.x
    expected, constraints = toys.generating.expected(toys.problem)[0], likelihood.constraints
    yields = expected / np.sqrt(likelihood.noise.variance(expected))
    pulls, logs = x[0, constraints.index] / constraints.width, np.log(toys.generating.variances)
    inputs = toys.statistic.fitted_inputs() if version > 2 else []
    return np.concatenate([yields, pulls, logs, 10.0 * np.array(toys.thresholds), inputs])


def place_in(checkpoint: Checkpoint, toys: ToySet, variation: str) -> tuple[str, int]:
    """The name and the chunk size of a set in a checkpoint. A new set is entered there.

    ``variation`` tells apart the models that share the file.
    """
    low, high = toys.problem.bounds(toys.problem.poi or 0)
    # Where yields turn round, toys that were fitted from one start are wrong, and are not reused.
    starts = ", from many starts" * bool(toys.problem.nonlinear.curved.parameter.size)
    question = f"{toys.stream} toys of {toys.statistic.label()}, POI in [{low!r}, {high!r}]"
    question, coordinates = question + starts + variation, _coordinates(toys, checkpoint.version)
    for stored in checkpoint.sets:
        is_alike = stored.question == question and len(stored.coordinates) == len(coordinates)
        if is_alike and np.allclose(stored.coordinates, coordinates, 0.0, tuning.SAME_VALUES):
            return stored.name, stored.chunk_size
    if checkpoint.version == 1 and toys.statistic.label_in_version_1():
        unnamed = checkpoint.undescribed_sets()
        if place := _by_hash(unnamed, toys) or _by_content(checkpoint, unnamed, toys):
            return place
    # Named after its content, so that chunks whose description was damaged are never taken over.
    name = hashlib.sha256(question.encode() + coordinates.tobytes()).hexdigest()[:16]
    checkpoint.add_set(StoredSet(name, question, coordinates.tolist(), toys.chunk_size))
    return name, toys.chunk_size


def _by_hash(stored: dict[str, dict[int, int]], toys: ToySet) -> tuple[str, int] | None:
    problem, generating = toys.problem, toys.generating
    rounded = [f"{value:.6g}" for value in (*generating.x[0], *generating.variances)]
    label, bounds = toys.statistic.label_in_version_1(), problem.bounds(problem.poi or 0)
    for size in range(1, tuning.CHUNK_SIZES[1] + 1):
        name = _digest(f"({label}, {toys.stream!r}, {size}, {rounded}, {bounds})")[:20]
        if name in stored:
            return name, size
    return None


def _by_content(
    checkpoint: Checkpoint, stored: dict[str, dict[int, int]], toys: ToySet
) -> tuple[str, int] | None:
    refitted: dict[tuple[int, int], Array] = {}
    for name, sizes in stored.items():
        first = min(sizes.items())
        if first not in refitted:
            refitted[first] = run_chunk(toys.problem, toys.chunk(checkpoint.seed, *first))
        kept = checkpoint.get(name, *first)
        if kept is not None and same_toys(kept, refitted[first]):
            # Only the last chunk of a set can be short.
            return name, max(sizes.values()) if len(sizes) > 1 else max(first[1], toys.chunk_size)
    return None


def same_toys(kept: Array, refitted: Array) -> bool:
    """Whether two lists of statistics agree toy by toy, overall and in their upper tail.

    Many toys share the most common value, such as zero, whatever the set. They tell nothing.
    """
    if kept.shape != refitted.shape:
        return False
    agree = np.isclose(kept, refitted, rtol=2e-5, atol=2e-5, equal_nan=True).all(axis=1)
    larger = np.nan_to_num(np.fmax(kept[:, 0], refitted[:, 0]))
    values, counts = np.unique(larger.round(4), return_counts=True)
    telling = np.flatnonzero(~agree | (larger.round(4) != values[counts.argmax()]))
    extreme = telling[np.argsort(-larger[telling])[: 2 * tuning.FEWEST_AGREEING]]
    return len(telling) >= tuning.FEWEST_AGREEING and all(
        np.mean(np.take(agree, toys)) >= tuning.AGREEING_SHARE for toys in (telling, extreme)
    )
