"""From the results of single signal points to that of the whole grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from pyhf_gvm.calibration.methods import Automatic
from pyhf_gvm.calibration.toys.tuning import CLEARLY
from pyhf_gvm.documents import input_warnings
from pyhf_gvm.errors import InputError, listing
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.results import GridPoint, GridResult, LimitResult, Notice
from pyhf_gvm.results.of_grids import CONTOURS, Line
from pyhf_gvm.studies import contours, grid_axes
from pyhf_gvm.studies.grid_axes import Axis

Axes = str | Sequence[str] | None  # as the user names them

_POINTS_PER_STEP = 8


def _warnings(points: Sequence[GridPoint]) -> list[Notice]:
    """Those on the input; one for each other code, in the first point's words; and the failures."""
    by_code: dict[str, dict[str, str]] = {}
    on_the_input: dict[Notice, None] = {}
    for point in points:
        for notice in point.result.warnings if point.result else ():
            if notice.code in input_warnings.CODES:
                on_the_input[notice] = None
            else:
                by_code.setdefault(notice.code, {}).setdefault(point.name, notice.message)
    found = list(on_the_input)
    for code, messages in by_code.items():
        name, message = next(iter(messages.items()))
        where = f"At {len(messages)} of {len(points)} points, such as '{name}': "
        if len(messages) == len(points) and set(messages.values()) == {message}:
            where = ""
        found.append(Notice(code, where + message))
    return found + [Notice("failed", f"{p.name}: {p.error}") for p in points if p.error]


def significances_from_limits(result: LimitResult) -> tuple[float, ...]:
    """Of the exclusion of μ = 1, read off the curve, so that they agree with the limits.

    They do not where CLs clearly rises above the level again, as μ = 1 may then be allowed.
    Past the end of the curve, the two-sided significance is taken to be proportional to μ.
    """
    curve, level, found = result.curve, 1.0 - result.cl, []
    columns = np.column_stack([curve.cls_obs, curve.cls_exp]).T
    errors = np.column_stack(
        [np.array(curve.cls_obs_error, float), np.array(curve.cls_exp_error, float)]
    ).T
    values = np.array(curve.values)
    for limit, cls, error in zip(
        [result.limit_obs, *result.limit_exp], columns, errors, strict=True
    ):
        is_clearly_allowed = cls - CLEARLY * error > level
        known = np.isfinite(error + cls) & ((cls < level) == (values > limit)) | is_clearly_allowed
        points = [
            *zip(values[known], cls[known], strict=True),
            *[(limit, level)] * bool(limit < np.inf),
        ]
        x, y = np.transpose(sorted([(0.0, 1.0), *points]))
        sigmas = np.interp(1.0, x, -special.ndtri(0.5 * y)) * max(1.0 / max(x[-1], 1e-300), 1.0)
        own = contours.significances(2.0 * special.ndtr(-sigmas))
        found.append(
            np.nan if np.isnan(limit) else float(np.minimum(own, np.inf if limit < np.inf else 0.0))
        )
    return tuple(found)


def _log_excess(point: GridPoint, cl: float) -> Array:
    result, capped = point.result, np.array(point.significances)
    if isinstance(result, LimitResult):
        of_limits = -np.log(np.clip([result.limit_obs, *result.limit_exp], 1e-30, 1e30))
        of_cls = contours.log_sigmas(special.ndtr(-capped)) - contours.log_sigmas(1.0 - cl)
        return np.where((of_limits > 0.0) & (of_cls < 0.0), of_cls, of_limits)
    is_capped = capped >= contours.significances(0.0)
    cls = np.where(is_capped, [result.cls_obs, *result.cls_exp], special.ndtr(-capped))
    return contours.log_sigmas(cls) - contours.log_sigmas(1.0 - cl)


def excess_of(points: Sequence[GridPoint], axes: Sequence[Axis], cl: float) -> Array:
    """What the six contours interpolate: positive where a point is excluded, NaN if unknown."""
    found = np.full((len(points), len(CONTOURS)), np.nan)
    is_log = any(axis.is_log for axis in axes)
    for row, point in zip(found, points, strict=True):
        if point.significances:
            plain = np.array(point.significances) - contours.significances(1.0 - cl)
            row[:] = _log_excess(point, cl) if is_log else plain
    return found


def axes_of(labels: Sequence[str], values: Sequence[Sequence[Any]], given: Axes) -> list[Axis]:
    """There are none unless the points differ in one or two numeric labels."""
    varying = contours.varying_labels(values)
    if not varying and given:
        raise InputError("The points do not differ in one or two numeric labels. Drop --axes.")
    places = np.array([[own[index] for index in varying] for own in values], float)
    return grid_axes.axes_for([labels[i] for i in varying], places, given) if varying else []


def _in_labels(axes: Sequence[Axis], line: Line) -> Line:
    """A step that is straight on a logarithmic axis is a curve, and is given in more points."""
    points = np.array(line)
    if any(axis.is_log for axis in axes):
        steps = np.arange(_POINTS_PER_STEP * (len(line) - 1) + 1) / _POINTS_PER_STEP
        points = np.column_stack([np.interp(steps, np.arange(len(line)), own) for own in points.T])
    return tuple(map(tuple, grid_axes.in_labels(axes, points).tolist()))


def _with_contours(grid: GridResult, cl: float, given: Axes) -> GridResult:
    values = [point.values for point in grid.points]
    axes = axes_of(grid.labels, values, given)
    if not axes:
        message = (
            "Contours need points that differ in one or two numeric labels, so there are none."
        )
        return replace(grid, cl=cl, warnings=(*grid.warnings, Notice("no-contours", message)))
    places = grid_axes.coordinates(axes)
    cells = contours.neighbours(places)
    lines = {
        name: tuple(_in_labels(axes, line) for line in contours.contour(places, cells, own))
        for name, own in zip(CONTOURS, excess_of(grid.points, axes, cl).T, strict=True)
        if not np.isnan(own).all()
    }
    notices = grid.warnings
    if gaps := [point.name for point in grid.points if point.significances is None]:
        message = f"The contours stop short of {listing(gaps)}, for which there is no CLs."
        notices = (*notices, Notice("no-contours", message))
    labels = tuple(grid.labels[index] for index in contours.varying_labels(values))
    return replace(
        grid,
        cl=cl,
        contour_labels=labels,
        contour_axes=tuple(map(str, axes)),
        contours=lines,
        triangles=tuple(cells),
        warnings=notices,
    )


def gathered(
    labels: Sequence[str], points: Sequence[GridPoint], cl: float | None, axes: Axes = None
) -> GridResult:
    """With a confidence level, also the contours of the exclusion."""
    results = [point.result for point in points if point.result]
    methods = {result.method for result in results}
    grid = GridResult(
        labels=tuple(labels),
        points=tuple(points),
        epsilon={name: value for result in results for name, value in result.epsilon.items()},
        method=methods.pop() if len(methods) == 1 else Automatic.name,
        warnings=tuple(_warnings(points)),
        expected_data=results[0].expected_data if results else None,
        masked=results[0].masked if results else None,
    )
    return grid if cl is None or not results else _with_contours(grid, cl, axes)
