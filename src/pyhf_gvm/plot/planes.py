"""The exclusion over a signal grid: in the plane of two labels, or along one."""

from __future__ import annotations

from typing import Any

import numpy as np
from typing_extensions import Unpack

from pyhf_gvm.errors import InputError
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.plot import style
from pyhf_gvm.plot.look import Look, with_look
from pyhf_gvm.plot.style import Figure
from pyhf_gvm.results import GridResult, LimitResult
from pyhf_gvm.studies.grid_axes import Axis
from pyhf_gvm.studies.signal_grid import axes_of, excess_of

Entries = list[tuple[Any, str]]

_OBSERVED: dict[str, Any] = {"color": "#B00020", "lw": 2.5, "zorder": 5}
_EXPECTED: dict[str, Any] = {"color": "black", "lw": 1.6, "ls": "--", "zorder": 4}
_GAUSSIAN: dict[str, Any] = {"color": style.OURS, "lw": 1.8, "ls": "-.", "zorder": 6}


def _axes_of(grid: GridResult) -> list[Axis]:
    values = [point.values for point in grid.points]
    return axes_of(grid.labels, values, grid.contour_axes or grid.contour_labels)


def _set_scale(setter: Any, axis: Axis) -> None:
    if axis.is_log and axis.values.min() > 0.0:
        setter("log")
    elif axis.is_log:  # with zero one decade below the next value
        setter("symlog", linthresh=axis.least, linscale=0.9)


def _title(grid: GridResult, axis: Axis) -> str:
    """A difference has a label of its own, or else those of its two parts."""
    if axis.name in grid.labels or (own := style.short(axis.name, 200)) != axis.name:
        return style.short(axis.name) if axis.name in grid.labels else own
    first, second = ((grid.contour_labels or ())[i] for i in np.argsort(-axis.weights))
    return f"{style.short(first)} − {style.short(second)}"


def _main_curve(grid: GridResult) -> str:
    """The one that the Gaussian result is compared on."""
    return (
        "observed" if "observed" in (grid.contours or {}) and not grid.expected_data else "expected"
    )


def _lines(axes: Any, grid: GridResult, name: str, words: str, look: dict[str, Any]) -> Entries:
    lines, weights = (grid.contours or {}).get(name, ()), [a.weights for a in _axes_of(grid)]
    return [(axes.plot(*(weights @ np.transpose(line)), **look)[0], words) for line in lines][:1]


def _bands(axes: Any, grid: GridResult, places: Array, excess: Array) -> Entries:
    """Each band is painted up to its outer edge, and the next one over it."""
    from matplotlib.patches import Patch
    from matplotlib.tri import Triangulation

    triangles = [cell for cell in grid.triangles if not np.isnan(excess[list(cell), 1:]).any()]
    if not triangles:
        return []
    # The mesh is laid over the scaled axes, where the contours are straight.
    x, y = axes.transScale.transform(places).T
    mesh = Triangulation(x, y, triangles)
    filled, look = np.nan_to_num(excess), {"transform": axes.transLimits + axes.transAxes}
    for band, colour in zip(
        (1, 2, 4, 5), (*style.BANDS[::-1], style.BANDS[1], "white"), strict=True
    ):
        axes.tricontourf(mesh, filled[:, band], [0.0, 100.0], colors=[colour], zorder=1, **look)
    return [(Patch(color=style.BANDS[n - 1]), f"Expected ±{n}σ") for n in (1, 2)]


def _plane(axes: Any, grid: GridResult, gaussian: GridResult | None) -> Entries:
    (x, y), main = _axes_of(grid), _main_curve(grid)
    places, excess = (
        np.column_stack([x.values, y.values]),
        excess_of(grid.points, [x, y], grid.cl or 0.95),
    )
    _set_scale(axes.set_xscale, x)
    _set_scale(axes.set_yscale, y)
    axes.update_datalim(places)
    axes.margins(0.03)
    axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
    entries = _lines(axes, grid, "observed", style.observed(grid), _OBSERVED)
    entries += _lines(axes, grid, "expected", "Expected", _EXPECTED)
    if len(grid.triangles[0]) == 3:
        entries += _bands(axes, grid, places, excess)
    if gaussian:
        entries += _lines(axes, gaussian, main, f"{main.capitalize()}, ε = 0", _GAUSSIAN)
    own = excess[:, 0 if main == "observed" else 3]
    kinds = [
        (own > 0.0, "o", "0.25", "Excluded" if main == "observed" else "Expected excluded"),
        (own <= 0.0, "o", "white", "Not excluded"),
        (np.isnan(own), "X", "0.25", "No result"),
    ]
    for which, marker, face, words in (kind for kind in kinds if kind[0].any()):
        look = {"color": "0.25", "mfc": face, "ms": 4, "mew": 0.7, "zorder": 3, "clip_on": False}
        entries.append((axes.plot(*places[which].T, marker, **look)[0], words))
    style.label(axes, _title(grid, x), _title(grid, y))
    return entries


def _six(grid: GridResult) -> Array:
    """The observed and the five expected limits, or CLs, of each point."""
    rows = np.full((len(grid.points), 6), np.nan)
    for row, result in zip(rows, (point.result for point in grid.points), strict=True):
        if isinstance(result, LimitResult):
            row[:] = result.limit_obs, *result.limit_exp
        elif result:
            row[:] = result.cls_obs, *result.cls_exp
    return np.where(np.isfinite(rows), rows, np.nan)


def _lower_bounds(grid: GridResult) -> Array:
    """Likewise the values that a limit is only known to lie above; NaN for all others."""
    rows = np.full((len(grid.points), 6), np.nan)
    for row, result in zip(rows, (point.result for point in grid.points), strict=True):
        if isinstance(result, LimitResult):
            row[:] = result.limit_obs_lower_bound, *(result.limit_exp_lower_bound or [None] * 5)
    return rows


def _along_one(axes: Any, grid: GridResult, gaussian: GridResult | None) -> Entries:
    (axis,), main = _axes_of(grid), _main_curve(grid)
    _set_scale(axes.set_xscale, axis)
    order = np.argsort(axis.values)
    x, six, bounds = axis.values[order], _six(grid)[order].T, _lower_bounds(grid)[order].T
    edges = np.fmin(six, bounds)  # a band is painted as far as it is known to reach
    entries: Entries = []
    if not np.isnan(six[0]).all():
        entries.append((axes.plot(x, six[0], marker="o", **_OBSERVED)[0], style.observed(grid)))
    if not np.isnan(six[3]).all():
        entries.append((axes.plot(x, six[3], **_EXPECTED)[0], "Expected"))
        for n in (1, 2):
            look = {"color": style.BANDS[n - 1], "lw": 0, "zorder": 3 - n}
            entries.append(
                (axes.fill_between(x, edges[3 - n], edges[3 + n], **look), f"Expected ±{n}σ")
            )
    if not np.isnan(bounds).all():
        look = {"marker": r"$\uparrow$", "ms": 12, "ls": "none", "color": "0.25", "zorder": 7}
        entries.append((axes.plot(np.tile(x, 6), bounds.ravel(), **look)[0], "Lower bound only"))
    if gaussian:
        plain = _six(gaussian)[order, 0 if main == "observed" else 3]
        entries.append((axes.plot(x, plain, **_GAUSSIAN)[0], f"{main.capitalize()}, ε = 0"))
    first, cl = next(point.result for point in grid.points if point.result), grid.cl or 0.95
    level, words = 1.0 - cl, "CLs"
    if isinstance(first, LimitResult):
        level, words = 1.0, f"Upper limit on {style.short(first.parameter, 24)}"
    entries.append((axes.axhline(level, color="0.4", lw=1), "Excluded below"))
    axes.set_yscale("log")
    axes.set_ylim(bottom=max(axes.get_ylim()[0], 1e-3 * level))
    style.label(axes, style.short((grid.contour_labels or ("",))[0]), words)
    return entries


@with_look
def signal_grid(
    result: GridResult, gaussian: GridResult | None = None, **look: Unpack[Look]
) -> Figure:
    """The exclusion contours in the plane of two labels; or the limit, or CLs, against one.

    Args:
        result: from :func:`pyhf_gvm.signal_grid`.
        gaussian: the same result without ε, to draw beside it.

    Returns:
        A matplotlib figure. Write it to a file with ``savefig``.

    Example:
        >>> import pyhf_gvm
        >>> def draw(workspace, patchset):
        ...     ours = pyhf_gvm.signal_grid(workspace, patchset)
        ...     plain = pyhf_gvm.signal_grid(workspace, patchset, gaussian=True)
        ...     return pyhf_gvm.plot.signal_grid(ours, plain)
    """
    if not result.contour_labels:
        raise InputError(
            "A grid is drawn if its points differ in one or two numeric labels, and have results. "
            "Draw one point with --name."
        )
    figure, axes = style.canvas(8.5, 6.5)
    draw = _plane if len(result.contour_labels) == 2 else _along_one
    entries = draw(axes, result, gaussian if gaussian and gaussian.contour_labels else None)
    title = f"Exclusion at {style.percent(result.cl or 0.95)} CL"
    style.legend(
        figure, entries, loc="outside upper center", ncols=4, title=title, title_fontsize=style.SIZE
    )
    return figure
