"""The outline of a region in a plane, from its cuts at fixed values of the first parameter.

A cut is a confidence set of the second parameter, so its ends lie exactly on the contour. A further
cut is made halfway between two until straight lines between them meet it within a share of its own
width. So a narrow or curved region is as exact as a round one. Where pieces begin, end or merge,
the halving goes on until the two cuts are close, and the outline then steps from one to the other.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pyhf_gvm.calibration.confidence_sets import ConfidenceSet

Corner = tuple[float, float]
Ring = tuple[Corner, ...]

# Of a piece's width. The cut that tests this is kept, which leaves a quarter of it in the area.
_ALLOWED_DEVIATION = 0.02
# Shares of the region's length: two cuts this close may be joined by a step if their pieces
# overlap, and any two may that are as close as the precision of the ends.
_CLOSE, _CLOSEST = 1e-3, 1e-7
_MOST_CUTS = 4000  # enough for a ring whose width is 10⁻⁵ of its radius


class _Strip(NamedTuple):
    """Between two cuts. Unless it ``is_smooth``, the left one holds up to the right one."""

    left: float
    right: float
    is_smooth: bool


class Outline:
    """Of the part of a region between the lowest and the highest of the ``first`` cuts.

    It may deviate by ``coarseness`` times what is usually allowed.
    """

    def __init__(
        self, cut: Callable[[float], ConfidenceSet], first: Iterable[float], coarseness: float = 1.0
    ) -> None:
        self._deviation, self._close = coarseness * _ALLOWED_DEVIATION, coarseness * _CLOSE
        self._cut, self._cuts = cut, {x: cut(x) for x in first}
        places = sorted(self._cuts)
        self._length, self._strips = places[-1] - places[0], list[_Strip]()
        self.is_rough = False  # whether the cuts ran out
        pending = list(pairwise(places))
        while pending:
            pending = [half for left, right in pending for half in self._halves(left, right)]

    def _halves(self, left: float, right: float) -> list[tuple[float, float]]:
        """Those that need further cuts."""
        before, after, share = self._cuts[left], self._cuts[right], (right - left) / self._length
        self.is_rough |= len(self._cuts) >= _MOST_CUTS
        if self.is_rough or share < _CLOSEST or (share < self._close and _overlap(before, after)):
            self._strips.append(_Strip(left, right, len(before) == len(after)))
            return []
        middle = 0.5 * (left + right)
        between = self._cuts[middle] = self._cut(middle)
        if not _lies_between(before, between, after, self._deviation):
            return [(left, middle), (middle, right)]
        self._strips += [_Strip(left, middle, True), _Strip(middle, right, True)]
        return []

    def _edges(self) -> Iterator[tuple[Corner, Corner]]:
        """Each has the region on its left."""
        first, last = min(self._cuts), max(self._cuts)
        yield from _steps(first, [], self._cuts[first])
        for left, right, is_smooth in self._strips:
            before = self._cuts[left]
            reached = self._cuts[right] if is_smooth else before
            for start, end in zip(before, reached, strict=True):
                yield (left, start[0]), (right, end[0])
                yield (right, end[1]), (left, start[1])
            yield from _steps(right, reached, self._cuts[right])
        yield from _steps(last, self._cuts[last], [])

    def rings(self) -> list[Ring]:
        """Each ends where it starts. Holes run clockwise."""
        onward = defaultdict(list)
        for start, end in self._edges():
            onward[start].append(end)
        found = []
        for start in sorted(onward):
            while onward[start]:
                ring = [start, onward[start].pop()]
                while ring[-1] != start:
                    ring.append(onward[ring[-1]].pop())
                found.append(tuple(ring))
        return found


def _lies_between(
    before: ConfidenceSet, middle: ConfidenceSet, after: ConfidenceSet, deviation: float
) -> bool:
    if not len(before) == len(middle) == len(after):
        return False
    ends, expected = np.reshape(middle, (-1, 2)), 0.5 * np.add(before, after).reshape(-1, 2)
    return bool((np.abs(ends - expected) <= deviation * np.diff(ends)).all())


def _overlap(before: ConfidenceSet, after: ConfidenceSet) -> bool:
    """Whether every piece of the cut that has fewer meets one of the other.

    A single piece may also end, or two merge. The others must be nearly as they were.
    """
    fewer, more = sorted((before, after), key=len)
    met = [[low < b and a < high for a, b in more] for low, high in fewer]
    alone = len(more) - int(np.any(met, axis=0).sum()) if fewer else len(more)
    return all(map(any, met)) and alone <= len(more) - len(fewer)


def _steps(
    x: float, before: ConfidenceSet, after: ConfidenceSet
) -> Iterator[tuple[Corner, Corner]]:
    """The upright edges at ``x`` between the region on its left and that on its right."""
    for low, high in pairwise(sorted({end for piece in (*before, *after) for end in piece})):
        left, right = (any(a <= low and high <= b for a, b in own) for own in (before, after))
        if left != right:
            yield ((x, low), (x, high)) if left else ((x, high), (x, low))
