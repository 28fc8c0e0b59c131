"""Recognise the toys of a checkpoint, whichever engine or optimizer made them.

A set of toys is known by the question that it answers, which is exact, and by its generating
values. Those are fitted, and differ in their last digits from one minimiser to the next, so they
are compared within a tolerance.
"""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from pyhf_gvm.calibration.toys import version_1
from pyhf_gvm.calibration.toys.chunks import ToySet
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.parallel.checkpoint import Checkpoint, Fingerprint, StoredSet

# In standard deviations: far above the precision of a fit, and far below what toys can resolve.
_SAME_VALUES = 1e-3


def fingerprint(problem: Problem) -> Fingerprint:
    """What identifies the model, the data, ε and the bounds."""
    likelihood, constraints = problem.likelihood, problem.likelihood.constraints
    fixed_values = np.where(problem.floating, 0.0, problem.start)
    exact = [*problem.data[1:], fixed_values, constraints.index, constraints.size]
    # Points on both sides of every interpolation, and a weight for each observation.
    points = np.outer([1.0, -1.0, 0.4], 1.3 + 0.2 * np.cos(np.arange(len(problem.names))))
    if likelihood.response.has_formulas:  # a formula need not be defined there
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
    described: tuple[Any, ...] = (problem.names, [array.tolist() for array in exact])
    described += likelihood.response.settings()
    if constraints.two_sided.size:
        described += (constraints.skew.tolist(),)
    text = repr(described)
    digests = {1: version_1.model_digests(problem), 2: [hashlib.sha256(text.encode()).hexdigest()]}
    return Fingerprint(digests, [*numbers[:8], sum(numbers[8:])])


def _coordinates(toys: ToySet) -> Array:
    """All that the distribution of the toys depends on, in about standard deviations."""
    likelihood, x = toys.problem.likelihood, toys.generating.x
    expected, constraints = toys.generating.expected(toys.problem)[0], likelihood.constraints
    return np.concatenate(
        [
            expected / np.sqrt(likelihood.noise.variance(expected)),
            x[0, constraints.index] / constraints.width,
            np.log(toys.generating.variances),
            10.0 * np.array(toys.thresholds),
        ]
    )


def has_only_searched_toys(checkpoint: Checkpoint) -> bool:
    """Whether it was begun before the search was spent sparingly, or without a precision.

    It then goes on in the same way, so that none of its toys is lost.
    """
    is_begun = bool(checkpoint.sets) or checkpoint.version == 1
    return is_begun and not any("quick" in stored.question for stored in checkpoint.sets)


def place_in(checkpoint: Checkpoint, toys: ToySet) -> tuple[str, int]:
    """The name and the chunk size of a set in a checkpoint. A new set is entered there."""
    coordinates = _coordinates(toys)
    for stored in checkpoint.sets:
        is_alike = stored.question == toys.question and len(stored.coordinates) == len(coordinates)
        if is_alike and np.allclose(stored.coordinates, coordinates, rtol=0.0, atol=_SAME_VALUES):
            return stored.name, stored.chunk_size
    found = version_1.recognised(checkpoint, toys) if checkpoint.version == 1 else None
    if found:
        return found
    # Named after its content, so that chunks whose description was damaged are never taken over.
    name = hashlib.sha256(toys.question.encode() + coordinates.tobytes()).hexdigest()[:16]
    checkpoint.add_set(StoredSet(name, toys.question, coordinates.tolist(), toys.chunk_size))
    return name, toys.chunk_size
