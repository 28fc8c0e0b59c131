"""The axes in which a signal grid is interpolated and drawn.

A contour between two points is only as good as the straight line between them. Couplings and
lifetimes are spaced by factors, and need a logarithmic axis. A compressed spectrum has rows of
equal splitting, and needs that splitting as an axis. Both are read off the points themselves.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np
from scipy import spatial

from pyhf_gvm.errors import InputError, listing
from pyhf_gvm.numerics.arrays import Array

_WIDE_RANGE = 8.0  # the ratio of the ends from which an axis may be logarithmic
_MORE_EVEN = 0.75  # its scatter of the gaps must then be at most this share of the linear one
_FEWER_ROWS = 0.6  # a splitting is taken if it has at most this share of the distinct values
_NARROW = 0.25  # or if the points fill less than this share of their bounding box


@dataclass(frozen=True)
class Axis:
    """A label, or the difference of two. ``values`` are its own, at the points."""

    name: str
    weights: Array  # of the labels
    values: Array
    is_log: bool = False

    def __str__(self) -> str:
        return f"log({self.name})" if self.is_log else self.name

    @property
    def least(self) -> float:
        """The smallest positive value. A point at zero lies one decade below it."""
        return float(self.values[self.values > 0.0].min())

    def scaled(self, values: Array) -> Array:
        if not self.is_log:
            return values
        ratio = values / self.least
        return np.where(ratio < 1.0, ratio - 1.0, np.log10(np.maximum(ratio, 1.0)))

    def unscaled(self, places: Array) -> Array:
        if not self.is_log:
            return places
        return self.least * np.where(places < 0.0, places + 1.0, 10.0**places)


def _distinct(values: Array) -> Array:
    """Without the differences that rounding makes."""
    return np.unique([float(f"{value:.9g}") for value in values.tolist()])


def _unevenness(places: Array) -> float:
    gaps = np.diff(places)
    return float(gaps.std() / gaps.mean())


def _with_its_scale(axis: Axis) -> Axis:
    values = _distinct(axis.values)
    if values[0] < 0.0 or values[-1] < _WIDE_RANGE * axis.least:
        return axis
    logarithmic = replace(axis, is_log=True)
    if len(values) == 2:  # two values show no spacing, only their ratio
        return logarithmic if values[0] > 0.0 else axis
    # A first value far below the others, such as a mass of 1 for none, says nothing of the rest.
    is_more_even = [
        _unevenness(logarithmic.scaled(own)) < _MORE_EVEN * _unevenness(own)
        for own in (values, values[1:])
        if len(own) > 2
    ]
    return logarithmic if all(is_more_even) else axis


def _filled_share(places: Array) -> float:
    try:
        return float(spatial.ConvexHull(places / np.ptp(places, axis=0)).volume)
    except spatial.QhullError:  # they lie on one line, which any axis follows
        return 1.0


def _candidates(labels: Sequence[str], places: Array) -> list[Axis]:
    """Each label, and then both differences."""
    unit = np.eye(len(labels))
    weights = dict(zip(labels, unit, strict=True))
    for (first, a), (second, b) in permutations(list(weights.items()), 2):
        weights[f"{first} - {second}"] = a - b
    rounded = np.vectorize(lambda value: float(f"{value:.10g}"))
    return [
        Axis(name, own, rounded(places @ own) if own.min() < 0.0 else places @ own)
        for name, own in weights.items()
    ]


def _from_the_points(labels: Sequence[str], places: Array) -> list[Axis]:
    candidates = _candidates(labels, places)
    plain, differences = candidates[: len(labels)], candidates[len(labels) :]
    splitting = max(differences, key=lambda axis: axis.values.sum(), default=None)
    if splitting and np.ptp(splitting.values) > 0.0:
        kept, other = sorted(plain, key=lambda axis: len(_distinct(axis.values)))
        has_rows = len(_distinct(splitting.values)) <= _FEWER_ROWS * len(_distinct(other.values))
        sheared = np.column_stack([kept.values, splitting.values])
        is_a_strip = _filled_share(places) < min(_NARROW, 0.5 * _filled_share(sheared))
        plain = [kept, splitting] if has_rows or is_a_strip else plain
    return [_with_its_scale(axis) for axis in plain]


def _as_given(labels: Sequence[str], places: Array, given: str | Sequence[str]) -> list[Axis]:
    def bare(text: str) -> str:
        return "".join(str(text).replace("−", "-").split())

    linear = _candidates(labels, places)
    every = [*linear, *(replace(axis, is_log=True) for axis in linear)]
    wanted = bare(given if isinstance(given, str) else ",".join(map(str, given)))
    for axes in permutations(every, len(labels)):
        is_independent = abs(np.linalg.det([axis.weights for axis in axes])) > 0.5
        if is_independent and wanted == ",".join(bare(str(axis)) for axis in axes):
            for axis in axes:
                if np.ptp(axis.values) == 0.0 or (axis.is_log and axis.values.min() < 0.0):
                    fault = "negative at some points" if np.ptp(axis.values) else "the same at all"
                    raise InputError(f"--axes: {axis.name} is {fault}. Choose another axis.")
            return list(axes)
    raise InputError(
        f"--axes '{wanted}' must name {('one axis', 'two axes')[len(labels) - 1]}, from "
        f"{listing(map(str, every), 8)}."
    )


def axes_for(
    labels: Sequence[str], places: Array, given: str | Sequence[str] | None = None
) -> list[Axis]:
    """``places`` has the points' values of the one or two ``labels``."""
    return _as_given(labels, places, given) if given else _from_the_points(labels, places)


def coordinates(axes: Sequence[Axis]) -> Array:
    """Of the points, as the axes have them."""
    return np.column_stack([axis.scaled(axis.values) for axis in axes])


def in_labels(axes: Sequence[Axis], line: Array) -> Array:
    """The values of the labels at such coordinates."""
    values = np.column_stack([axis.unscaled(own) for axis, own in zip(axes, line.T, strict=True)])
    return values @ np.linalg.inv([axis.weights for axis in axes]).T
