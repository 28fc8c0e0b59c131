"""Averages and fitted curves."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyhf_gvm.plot import style
from pyhf_gvm.plot.style import GAUSSIAN, OURS, Figure
from pyhf_gvm.results import AverageResult

_MOST_NAMED = 40


def _summary(result: AverageResult) -> str:
    low, high, best = result.intervals[0][0], result.intervals[-1][1], result.best_fit
    if not 0.0 < high - low < np.inf:
        return f"{best:g}"
    digits = 1 - int(np.floor(np.log10(0.5 * (high - low))))
    form = f".{max(digits, 0)}f" if -4 < digits < 7 else ".4g"
    if len(result.intervals) > 1:
        return " and ".join(f"[{a:{form}}, {b:{form}}]" for a, b in result.intervals)
    return f"{best:{form}} +{high - best:{form}} −{best - low:{form}}"


def _points(axes: Any, result: AverageResult, places: Any, along: str) -> list[tuple[Any, str]]:
    values = [entry.value for entry in result.measurements]
    xy = (values, places) if along == "xerr" else (places, values)
    total = axes.errorbar(
        *xy, fmt="o", color="black", lw=1.2, **{along: [e.total for e in result.measurements]}
    )
    stat = axes.errorbar(
        *xy, fmt="none", color="black", lw=3.5, **{along: [e.stat for e in result.measurements]}
    )
    return [(total, "Total error"), (stat, "Statistical error")]


def average(result: AverageResult, gaussian: AverageResult | None = None) -> Figure:
    """The measurements with the average and its interval, or with the fitted curve.

    Args:
        result: from :func:`pyhf_gvm.average`.
        gaussian: the same result without ε, to draw beside it.

    Returns:
        A matplotlib figure. Write it to a file with ``savefig``.

    Example:
        >>> import pyhf_gvm
        >>> five = pyhf_gvm.Combination([8, 9, 20, 11, 12], stat=1, syst=1, epsilon=0.2)
        >>> figure = pyhf_gvm.plot.average(pyhf_gvm.average(five))
    """
    if result.curve:
        figure, axes = style.canvas()
        entries = _points(axes, result, [entry.x for entry in result.measurements], "yerr")
        entries.append((axes.plot(*np.array(result.curve).T, color=OURS, lw=2.5)[0], "Fit"))
        if gaussian and gaussian.curve:
            entries.append(
                (
                    axes.plot(*np.array(gaussian.curve).T, color=GAUSSIAN, ls="--")[0],
                    "Gaussian (ε = 0)",
                )
            )
        style.label(axes, "x", "y")
        style.legend(figure, entries, loc="outside upper center", ncols=4)
        return figure

    count = len(result.measurements)
    figure, axes = style.canvas(9.0, 2.6 + 0.3 * min(count, _MOST_NAMED))
    points, entries = _points(axes, result, np.arange(count), "xerr"), []
    for low, high in result.intervals:
        band = axes.axvspan(low, high, color=OURS, alpha=0.25, lw=0)
    axes.axvline(result.best_fit, color=OURS)
    entries.append((band, f"Average, {style.percent(result.cl)}: {_summary(result)}"))
    if gaussian:
        ends = [axes.axvline(end, color=GAUSSIAN, ls="--") for end in np.ravel(gaussian.intervals)]
        entries.append((ends[0], f"Gaussian (ε = 0): {_summary(gaussian)}"))
    if count <= _MOST_NAMED:
        axes.set_yticks(
            range(count), [style.short(e.name, 32) for e in result.measurements], **style.LITERAL
        )
    axes.set_ylim(count - 0.4, -0.6)
    axes.ticklabel_format(axis="x", useOffset=False)
    style.label(axes, "Value", None if count <= _MOST_NAMED else "Measurement")
    style.legend(figure, [*entries, *points], loc="outside upper center", ncols=2)
    return figure
