"""Recognise the toys in a checkpoint of format version 1, which does not describe them.

It names each set by a hash that includes the fitted generating values, rounded to six digits. If
our fit rounds the same way, the hash finds the set. If not, one of its chunks is fitted again:
the seed gives the same toys, and the set is ours if they give the same statistics.
"""

from __future__ import annotations

import hashlib

import numpy as np

from pyhf_gvm.calibration.toys.chunks import ToySet, run_chunk
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.parallel.checkpoint import Checkpoint

_LARGEST_CHUNK = 500
# A few toys may differ, where one of the two fits missed the lowest minimum.
_AGREEING = 0.75
_FEWEST_TELLING = 4
_MOST_EXTREME = 8


def _digest(*texts: str) -> str:
    return hashlib.sha256(f"({', '.join(texts)})".encode()).hexdigest()


def model_digests(problem: Problem) -> list[str]:
    """The header's digest includes the optimizer and the names, so there is one for each.

    The rows of a table had numbers then, unless its column of names was called 'name'.
    """
    constraints = problem.likelihood.constraints
    exact = [*problem.data[1:], problem.start, constraints.index, constraints.size]
    number_of = {name: alias for alias, name in problem.aliases.items()}
    numbered = tuple(number_of.get(name, name) for name in problem.names)
    arrays = repr([array.tolist() for array in exact])
    return [
        _digest(repr(names), repr(optimizer), arrays)
        for names in dict.fromkeys([problem.names, numbered])
        for optimizer in ("newton", "compiled", "minuit")
    ]


def recognised(checkpoint: Checkpoint, toys: ToySet) -> tuple[str, int] | None:
    """The name and the chunk size under which the file holds these toys, if it does."""
    undescribed = checkpoint.undescribed_sets()
    if not undescribed or not toys.statistic.label_in_version_1:
        return None
    return _by_hash(undescribed, toys) or _by_content(checkpoint, undescribed, toys)


def _by_hash(stored: dict[str, dict[int, int]], toys: ToySet) -> tuple[str, int] | None:
    problem, generating = toys.problem, toys.generating
    rounded = repr([f"{value:.6g}" for value in (*generating.x[0], *generating.variances)])
    label, bounds = toys.statistic.label_in_version_1, repr(problem.bounds(problem.poi or 0))
    for size in range(1, _LARGEST_CHUNK + 1):
        name = _digest(label, repr(toys.stream), str(size), rounded, bounds)[:20]
        if name in stored:
            return name, size
    return None


def _by_content(
    checkpoint: Checkpoint, stored: dict[str, dict[int, int]], toys: ToySet
) -> tuple[str, int] | None:
    refitted: dict[tuple[int, int], Array] = {}
    for name, sizes in stored.items():
        number = min(sizes)
        chunk = number, sizes[number]
        if chunk not in refitted:
            refitted[chunk] = run_chunk(toys.problem, toys.chunk(*chunk))
        kept = checkpoint.get(name, *chunk)
        if kept is not None and same_toys(kept, refitted[chunk]):
            # Only the last chunk of a set can be short.
            return name, max(sizes.values()) if len(sizes) > 1 else max(chunk[1], toys.chunk_size)
    return None


def same_toys(kept: Array, refitted: Array) -> bool:
    """Whether two lists of statistics agree toy by toy, overall and in their upper tail.

    Many toys share the most common value, such as zero, whatever the set. They tell nothing.
    """
    if kept.shape != refitted.shape:
        return False
    close = np.isclose(kept, refitted, rtol=2e-5, atol=2e-5, equal_nan=True)
    agree = np.asarray(close.all(axis=1))
    larger = np.nan_to_num(np.fmax(kept[:, 0], refitted[:, 0]))
    values, counts = np.unique(larger.round(4), return_counts=True)
    telling = np.flatnonzero(~agree | (larger.round(4) != values[counts.argmax()]))
    extreme = telling[np.argsort(-larger[telling])[:_MOST_EXTREME]]
    return len(telling) >= _FEWEST_TELLING and bool(
        min(agree[telling].mean(), agree[extreme].mean()) >= _AGREEING
    )
