"""The edge of an excluded region, from signal points that need not lie on a regular grid.

CLs falls exponentially across such an edge, so it is turned into a significance first. That is
interpolated linearly within the triangles between the points, and never outside them. Where an axis
is logarithmic the signal tends to follow a power law, and so a logarithm is interpolated: that of
the limit, or of the two-sided significance, which is about proportional to the signal.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import combinations, pairwise
from typing import Any

import numpy as np
from scipy import spatial, special

from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.results.of_grids import Line

# A larger significance would drag the line towards the neighbour that is not excluded.
_LARGEST = 5.0
_FLAT = np.cos(np.radians(150.0))
_LONG = 2.5  # times the usual distance between neighbours

Edge = tuple[int, ...]


def significances(cls: Any) -> Array:
    return np.clip(-special.ndtri(cls), -_LARGEST, _LARGEST)


def log_sigmas(cls: Any) -> Array:
    return np.log(-special.ndtri(0.5 * np.clip(cls, 1e-300, 0.999)))


def varying_labels(values: Sequence[Sequence[Any]]) -> list[int]:
    """The one or two numeric labels that tell the points apart; otherwise none."""
    columns = list(zip(*values, strict=True))
    varying = [index for index, column in enumerate(columns) if len(set(column)) > 1]
    numeric = all(isinstance(value, int | float) for i in varying for value in columns[i])
    return varying if numeric and len(varying) <= 2 else []


def _without_slivers(places: Array, triangles: list[tuple[int, ...]]) -> list[tuple[int, ...]]:
    """Where the rim bends inwards, long flat triangles span a gap in which nothing is known."""
    corners = places[np.array(triangles)]
    usual = np.median(np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2))
    while True:
        uses: Counter[Edge] = Counter(
            edge for own in triangles for edge in combinations(sorted(own), 2)
        )
        rim = {corner for edge, count in uses.items() if count == 1 for corner in edge}
        for triangle in triangles:
            # One with all its corners on the rim may be all that holds a point.
            inner, ends = set(triangle) - rim, tuple(sorted(rim.intersection(triangle)))
            if len(inner) == 1 and uses[ends] == 1:
                first, second = places[list(ends)] - places[inner.pop()]
                is_flat = first @ second < _FLAT * np.linalg.norm(first) * np.linalg.norm(second)
                if is_flat and np.linalg.norm(first - second) > _LONG * usual:
                    triangles.remove(triangle)
                    break
        else:
            return triangles


def neighbours(places: Array) -> list[tuple[int, ...]]:
    """Delaunay triangles; or, for points along one line, the pairs that adjoin."""
    scaled = (places - places.min(axis=0)) / np.ptp(places, axis=0)
    if np.linalg.matrix_rank(scaled - scaled[0], tol=1e-9) < 2:
        return list(pairwise(np.argsort(places[:, 0]).tolist()))
    return _without_slivers(scaled, list(map(tuple, spatial.Delaunay(scaled).simplices.tolist())))


def _chains(links: dict[Edge, list[Edge]]) -> list[list[Edge]]:
    """Follow each line from edge to edge: first those with open ends, then the closed ones."""
    found, seen = [], set()
    for first in sorted(links, key=lambda edge: (len(links[edge]), edge)):
        chain, onward = [], [first] if first not in seen else []
        while onward:
            chain.append(onward[0])
            seen.add(onward[0])
            onward = [edge for edge in links[onward[0]] if edge not in seen]
        if chain:
            found.append(chain + [first] * (len(links[first]) == 2))
    return found


def contour(places: Array, cells: list[tuple[int, ...]], excess: Array) -> tuple[Line, ...]:
    """Where ``excess`` is zero. Cells with a corner at which it is NaN are left out."""
    links: dict[Edge, list[Edge]] = defaultdict(list)
    for cell in (cell for cell in cells if not np.isnan(excess[list(cell)]).any()):
        edges = combinations(sorted(cell), 2)
        crossed = [(a, b) for a, b in edges if (excess[a] > 0.0) != (excess[b] > 0.0)]
        for edge in crossed:
            links[edge] += [other for other in crossed if other != edge]

    def crossing(edge: Edge) -> tuple[float, ...]:
        a, b = edge
        share = excess[a] / (excess[a] - excess[b])
        return tuple((places[a] + share * (places[b] - places[a])).tolist())

    return tuple(tuple(map(crossing, chain)) for chain in _chains(links))
