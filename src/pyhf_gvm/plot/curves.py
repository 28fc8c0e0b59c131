"""Scans, CLs bands, regions and coverage."""

from __future__ import annotations

from itertools import cycle
from typing import Any

import numpy as np
from typing_extensions import Unpack

from pyhf_gvm.calibration.methods import METHODS
from pyhf_gvm.errors import InputError
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.plot import style
from pyhf_gvm.plot.look import Look, with_look
from pyhf_gvm.plot.style import GAUSSIAN, OURS, Figure
from pyhf_gvm.results import CoverageResult, LimitResult, RegionResult, ScanResult
from pyhf_gvm.results.quoting import with_interval


def _line(axes: Any, x: Any, y: Any, **look: Any) -> Any:
    order = np.argsort(x)
    marker = "o" if len(order) < 10 else None
    return axes.plot(np.array(x)[order], np.array(y)[order], marker=marker, **look)[0]


def _with_interval(result: ScanResult, words: str) -> str:
    return (
        f"{words}: {with_interval(result.best_fit, result.intervals)}"
        if result.intervals
        else words
    )


@with_look
def scan(result: ScanResult, gaussian: ScanResult | None = None, **look: Unpack[Look]) -> Figure:
    """The corrected and the uncorrected statistic, with the levels of 1σ and 2σ.

    Args:
        result: from :func:`pyhf_gvm.scan`.
        gaussian: the same result without ε, to draw beside it.

    Returns:
        A matplotlib figure. Write it to a file with ``savefig``.

    Example:
        >>> import pyhf_gvm
        >>> five = pyhf_gvm.Combination([8, 9, 20, 11, 12], stat=1, syst=1, epsilon=0.2)
        >>> figure = pyhf_gvm.plot.scan(pyhf_gvm.scan(five))
    """
    figure, axes = style.canvas()
    ours = _line(axes, result.values, result.corrected_statistic, color=OURS, lw=2.5)
    entries = [
        (
            ours,
            _with_interval(
                result,
                METHODS[result.method].label
                if result.epsilon or result.corrected_statistic_error
                else "Gaussian",
            ),
        )
    ]
    if result.corrected_statistic_error:
        errors = np.array(result.corrected_statistic_error, float)
        axes.errorbar(result.values, result.corrected_statistic, errors, fmt="none", ecolor=OURS)
    if result.corrected_statistic != result.statistic:
        entries.append(
            (_line(axes, result.values, result.statistic, color=OURS, ls=":"), "Uncorrected")
        )
    if gaussian:
        entries.append(
            (
                _line(axes, gaussian.values, gaussian.statistic, color=GAUSSIAN, ls="--"),
                _with_interval(gaussian, "Gaussian (ε = 0)"),
            )
        )
    highest = 1.2 * max((v for v in result.corrected_statistic if np.isfinite(v)), default=1.0)
    axes.set_ylim(0.0, max(highest, 1.2))
    for sigmas in (1, 2, 3, 5):
        if sigmas**2 < axes.get_ylim()[1]:
            axes.axhline(sigmas**2, color="0.8", lw=1, zorder=0)
            axes.text(
                1.01,
                sigmas**2,
                f"{sigmas}σ",
                transform=axes.get_yaxis_transform(),
                va="center",
                fontsize=style.SIZE,
            )
    style.label(axes, style.short(result.parameter), "−2 Δ ln L")
    if len(set(result.values)) > 1:
        axes.set_xlim(min(result.values), max(result.values))
    style.legend(figure, entries, loc="outside upper center", ncols=2)
    return figure


def _with_errors(values: Any, errors: Any) -> tuple[Array, Array | None]:
    """With toys, NaN where those have run out."""
    if errors is None:
        return np.array(values), None
    errors = np.array(errors, float)
    return np.where(np.isnan(errors), np.nan, values), errors


def _quoted(value: float, error: float | None, bound: float | None = None) -> str:
    if bound:
        return f"> {bound:.3g}"
    return f"{value:.3g}" + (f" ± {error:.1g}" if error else "")


def _observed_cls(axes: Any, result: LimitResult) -> list[tuple[Any, str]]:
    curve, x = result.curve, np.array(result.curve.values)
    y, errors = _with_errors(curve.cls_obs, curve.cls_obs_error)
    outside = np.array(
        ["outside-expansion" in codes for codes in curve.warnings] or [False] * len(x)
    )
    line = axes.plot(x, np.where(outside, np.nan, y), color="black", lw=2.5, zorder=4)[0]
    quoted = _quoted(result.limit_obs, result.limit_obs_error, result.limit_obs_lower_bound)
    entries = [(line, f"{style.observed(result)}: {quoted}")]
    if errors is not None:
        axes.errorbar(x, y, errors, fmt="o", color="black", ms=4, capsize=3, zorder=4)
    if outside.any():
        # Where the fit changes its minimum, the correction jumps. No line crosses that.
        jumps = np.flatnonzero(np.diff(y) > 0.0) + 1
        axes.plot(*(np.insert(a, jumps, np.nan) for a in (x, y)), color="black", lw=1, zorder=4)
        marks = axes.plot(x[outside], y[outside], "o", color="black", mfc="white", ms=6, zorder=5)
        entries.append((marks[0], "Outside the expansion"))
    return entries


def _expected_cls(axes: Any, result: LimitResult) -> list[tuple[Any, str]]:
    x = result.curve.values
    bands, errors = _with_errors(result.curve.cls_exp, result.curve.cls_exp_error)
    # Each half by itself, so that one can go on where the toys of the other have run out.
    shades = [
        axes.fill_between(x, bands[:, band], bands[:, band + 1], color=colour, lw=0.5)
        for band, colour in enumerate([*style.BANDS[::-1], *style.BANDS])
    ]
    if errors is not None:
        for band in range(5):
            axes.errorbar(x, bands[:, band], errors[:, band], fmt="none", ecolor="0.35", lw=1)
    none = [None] * 5
    error, bound = (result.limit_exp_error or none)[2], (result.limit_exp_lower_bound or none)[2]
    median = _quoted(result.limit_exp[2], error, bound)
    return [
        (axes.plot(x, bands[:, 2], color="black", ls="--")[0], f"Expected: {median}"),
        (shades[1], "Expected ±1σ"),
        (shades[0], "Expected ±2σ"),
    ]


def _bounds(axes: Any, result: LimitResult) -> list[tuple[Any, str]]:
    """An arrow along the level, from each value that a limit is only known to lie above."""
    names = style.observed(result), "−2σ", "−1σ", "Expected", "+1σ", "+2σ"
    bounds = result.limit_obs_lower_bound, *(result.limit_exp_lower_bound or [None] * 5)
    look = {"marker": r"$\mapsto$", "ms": 18, "ls": "none", "zorder": 6, "clip_on": False}
    return [
        (axes.plot(bound, 1.0 - result.cl, color=colour, **look)[0], f"{name} limit > {bound:.3g}")
        for name, bound, colour in zip(names, bounds, cycle(["black", *style.COLOURS]))
        if bound
    ]


@with_look
def limit(result: LimitResult, gaussian: LimitResult | None = None, **look: Unpack[Look]) -> Figure:
    """CLs against the signal strength, with its expected bands.

    Args:
        result: from :func:`pyhf_gvm.upper_limit`.
        gaussian: the same result without ε, to draw beside it.

    Returns:
        A matplotlib figure. Write it to a file with ``savefig``.

    Example:
        >>> import pyhf_gvm
        >>> one = pyhf_gvm.Combination([0.5], stat=1, syst=1, epsilon=0.3)
        >>> figure = pyhf_gvm.plot.limit(pyhf_gvm.upper_limit(one))
    """
    if not result.curve.values:
        reason = (
            "it is drawn with the expected limits"
            if result.only == "observed"
            else "the data are not sensitive to the signal"
        )
        raise InputError(f"There is no curve of CLs to draw: {reason}.")
    figure, axes = style.canvas()
    entries = [] if result.only == "expected" else _observed_cls(axes, result)
    entries += [] if result.only == "observed" else _expected_cls(axes, result)
    if gaussian and gaussian.curve.values and result.only != "expected":
        line = axes.plot(gaussian.curve.values, gaussian.curve.cls_obs, color=OURS, ls="-.", lw=2)[
            0
        ]
        entries.append((line, f"The same at ε = 0: {gaussian.limit_obs:.3g}"))
    level = 1.0 - result.cl
    entries.append((axes.axhline(level, color=style.COLOURS[1]), f"{style.percent(result.cl)} CL"))
    entries += _bounds(axes, result)
    axes.set(yscale="log", ylim=(level / 50.0, 1.1), xlim=(0.0, max(result.curve.values)))
    style.label(axes, style.short(result.parameter), "CLs")
    style.legend(figure, entries, loc="outside upper center", ncols=3)
    return figure


@with_look
def region(
    result: RegionResult, gaussian: RegionResult | None = None, **look: Unpack[Look]
) -> Figure:
    """The confidence regions, darkest for the lowest level.

    Args:
        result: from :func:`pyhf_gvm.region`.
        gaussian: the same result without ε, to draw beside it.

    Returns:
        A matplotlib figure. Write it to a file with ``savefig``.

    Example:
        >>> import pyhf_gvm
        >>> line = pyhf_gvm.Combination([1, 3, 4], stat=0.5, x=[0, 1, 2], degree=1)
        >>> figure = pyhf_gvm.plot.region(pyhf_gvm.region(line, parameters="c1", points=9))
    """
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    figure, axes = style.canvas(7.0, 6.0)
    entries: list[tuple[Any, str]] = []
    for cl, rings in sorted(zip(result.cl, result.contours, strict=True), reverse=True):
        if rings:
            path = Path.make_compound_path(*(Path(np.array(ring), closed=True) for ring in rings))
            patch = PathPatch(
                path,
                facecolor=(OURS, 0.2 + 0.2 * len(entries) / len(result.cl)),
                edgecolor=OURS,
                lw=1.5,
            )
            entries.insert(0, (axes.add_patch(patch), f"{style.percent(cl)} CL"))
    entries.insert(
        0, (axes.plot(*result.best_fit, "P", color="black", ms=9, clip_on=False)[0], "Best fit")
    )
    outlines = [
        np.array(ring).T for rings in (gaussian.contours if gaussian else ()) for ring in rings
    ]
    lines = [axes.plot(*outline, color=GAUSSIAN, ls="--")[0] for outline in outlines]
    entries += [(line, "Gaussian (ε = 0)") for line in lines[:1]]
    style.label(axes, *map(style.short, result.parameters))
    style.legend(figure, entries, loc="outside upper center", ncols=4)
    return figure


@with_look
def coverage(result: CoverageResult, **look: Unpack[Look]) -> Figure:
    """Coverage less its nominal value, and the tail of each statistic against χ².

    Args:
        result: from :func:`pyhf_gvm.coverage`.

    Returns:
        A matplotlib figure. Write it to a file with ``savefig``.

    Example:
        >>> import pyhf_gvm
        >>> five = pyhf_gvm.Combination([8, 9, 20, 11, 12], stat=1, syst=1, epsilon=0.2)
        >>> figure = pyhf_gvm.plot.coverage(pyhf_gvm.coverage(five, ntoys=20, seed=1))
    """
    figure, (left, right) = style.canvas(11.0, 5.0, ncols=2)
    grid, places = result.distribution["statistic"], np.arange(len(result.cl))
    entries = [
        (
            right.plot(grid, result.distribution["chi2"], color="black", ls="--", zorder=5)[0],
            "Exact",
        )
    ]
    for number, (method, shares) in enumerate(result.coverage.items()):
        colour, offset = style.COLOURS[number], 0.12 * (number - (len(result.coverage) - 1) / 2)
        errors = 100 * np.array(result.coverage_error[method], float)
        left.errorbar(
            places + offset,
            100 * np.subtract(shares, result.cl),
            errors,
            fmt="o",
            color=colour,
            capsize=3,
        )
        tail = np.array(result.distribution[method])
        entries.append(
            (
                right.plot(grid, np.where(tail > 0, tail, np.nan), color=colour, lw=2)[0],
                METHODS[method].label,
            )
        )
    left.axhline(0.0, color="black", ls="--")
    left.set_xticks(places, [style.percent(cl) for cl in result.cl])
    left.set_xlim(-0.5, len(places) - 0.5)
    right.set_yscale("log")
    style.label(
        left,
        f"Confidence level for {style.short(result.parameter, 30)}",
        "Coverage − nominal [points]",
    )
    style.label(right, "Test statistic", "Share of toys beyond")
    style.legend(figure, entries, loc="outside upper center", ncols=len(entries))
    return figure
