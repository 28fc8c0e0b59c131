"""The results of all signal points of a patchset."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from pyhf_gvm.pickles import PickledByName
from pyhf_gvm.results.base import Result, optional

# In the order of the observed CLs and the five expected ones.
CONTOURS = (
    "observed",
    "expected_minus_2sigma",
    "expected_minus_1sigma",
    "expected",
    "expected_plus_1sigma",
    "expected_plus_2sigma",
)
Line = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class GridPoint(PickledByName):
    """One signal point.

    Attributes:
        name: its name in the patchset.
        values: its values of the labels.
        result: what the function gives for it, with fewer toys far from a contour; None if it
            failed.
        error: why it failed.
        status: the exit status that it would have had alone.
        significances: of the exclusion, Φ⁻¹(1 − CLs) within ±5: the observed one, and the five
            expected ones. The contours interpolate these.
    """

    name: str
    values: tuple[Any, ...]
    result: Any = optional()
    error: str | None = optional()
    status: int = field(default=0, metadata={"key": None})
    significances: tuple[float, ...] | None = optional()


@dataclass(frozen=True, kw_only=True, repr=False)
class GridResult(Result):
    """One result for each signal point, and the edges of the excluded region.

    Attributes:
        labels: what the values of a point are, such as two masses.
        points: each with ``name``, ``values``, and a ``result`` or an ``error``.
        cl: the confidence level of the exclusion.
        contour_labels: the one or two labels that vary, and are the coordinates of the contours.
        contour_axes: what they were interpolated in, such as ``("m1", "log(m1 - m2)")``.
        contours: ``"observed"``, ``"expected"`` and bands such as ``"expected_plus_1sigma"``. Each
            is a list of lines, and a line is a list of points. With one label a line is one point.
        triangles: the corners, as indices of points, between which the contours interpolate.
    """

    labels: tuple[str, ...]
    points: tuple[GridPoint, ...]
    cl: float | None = optional()
    contour_labels: tuple[str, ...] | None = optional()
    contours: dict[str, tuple[Line, ...]] | None = optional()
    contour_axes: tuple[str, ...] | None = optional()
    triangles: tuple[tuple[int, ...], ...] = field(default=(), metadata={"key": None})
