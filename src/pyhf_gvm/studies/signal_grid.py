"""From the results of single signal points to that of the whole grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyhf_gvm.errors import listing
from pyhf_gvm.results import GridPoint, GridResult, Notice
from pyhf_gvm.results.of_grids import CONTOURS
from pyhf_gvm.studies import contours


def _warnings(points: Sequence[GridPoint]) -> list[Notice]:
    """One for each code, in the words of the first point that has it; and one for each failure."""
    by_code: dict[str, dict[str, str]] = {}
    for point in points:
        for notice in point.result.warnings if point.result else ():
            by_code.setdefault(notice.code, {}).setdefault(point.name, notice.message)
    found = []
    for code, messages in by_code.items():
        name, message = next(iter(messages.items()))
        where = f"At {len(messages)} of {len(points)} points, such as '{name}': "
        if len(messages) == len(points) and set(messages.values()) == {message}:
            where = ""
        found.append(Notice(code, where + message))
    return found + [Notice("failed", f"{p.name}: {p.error}") for p in points if p.error]


def _with_contours(grid: GridResult, cl: float) -> GridResult:
    values = [point.values for point in grid.points]
    axes = contours.varying_labels(values)
    if not axes:
        message = (
            "Contours need points that differ in one or two numeric labels, so there are none."
        )
        return replace(grid, cl=cl, warnings=(*grid.warnings, Notice("no-contours", message)))
    places = np.array([[own[axis] for axis in axes] for own in values], float)
    cells, level = contours.neighbours(places), contours.significances(1.0 - cl)
    excess = np.array([point.significances or [np.nan] * 6 for point in grid.points]).T - level
    lines = {
        name: contours.contour(places, cells, own)
        for name, own in zip(CONTOURS, excess, strict=True)
        if not np.isnan(own).all()
    }
    notices = grid.warnings
    if gaps := [point.name for point in grid.points if point.significances is None]:
        message = f"The contours stop short of {listing(gaps)}, for which there is no CLs."
        notices = (*notices, Notice("no-contours", message))
    labels = tuple(grid.labels[axis] for axis in axes)
    return replace(
        grid, cl=cl, contour_labels=labels, contours=lines, triangles=tuple(cells), warnings=notices
    )


def gathered(labels: Sequence[str], points: Sequence[GridPoint], cl: float | None) -> GridResult:
    """With a confidence level, also the contours of the exclusion."""
    results = [point.result for point in points if point.result]
    methods = {result.method for result in results}
    grid = GridResult(
        labels=tuple(labels),
        points=tuple(points),
        epsilon={name: value for result in results for name, value in result.epsilon.items()},
        method=methods.pop() if len(methods) == 1 else "auto",
        warnings=tuple(_warnings(points)),
        expected_data=results[0].expected_data if results else None,
        masked=results[0].masked if results else None,
    )
    return grid if cl is None or not results else _with_contours(grid, cl)
