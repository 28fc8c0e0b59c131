"""Averages and fitted curves."""

from __future__ import annotations

from typing import Any

import numpy as np
from typing_extensions import Unpack

from pyhf_gvm.errors import printable
from pyhf_gvm.plot import style
from pyhf_gvm.plot.look import Look, with_look
from pyhf_gvm.plot.style import GAUSSIAN, OURS, Figure
from pyhf_gvm.results import AverageResult
from pyhf_gvm.results.quoting import with_error, with_interval

_MOST_NAMED = 40


def _summary(result: AverageResult) -> str:
    return with_interval(result.best_fit, result.intervals) + _unit(result, " {}")


def _unit(result: AverageResult, form: str) -> str:
    return form.format(printable(result.unit)) if result.unit else ""


def _numbers(axes: Any, result: AverageResult) -> None:
    """Each row's value and errors, in a column to the right."""
    texts = [
        with_error(e.value, e.stat, np.sqrt(max(e.total**2 - e.stat**2, 0.0)))
        for e in result.measurements
    ]
    look = {"transform": axes.get_yaxis_transform(), "va": "center", "fontsize": style.SIZE - 2}
    for place, text in enumerate(texts):
        axes.text(1.02, place, text, **look)
    axes.text(1.02, -0.9, "value ± stat ± syst", color="0.4", **look)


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


@with_look
def average(
    result: AverageResult, gaussian: AverageResult | None = None, **look: Unpack[Look]
) -> Figure:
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
        style.label(axes, "x", style.short("y") + _unit(result, " [{}]"))
        style.legend(figure, entries, loc="outside upper center", ncols=4)
        return figure

    count = len(result.measurements)
    figure, axes = style.canvas(10.0, 2.6 + 0.3 * min(count, _MOST_NAMED))
    points, entries = _points(axes, result, np.arange(count), "xerr"), []
    for low, high in result.intervals:
        band = axes.axvspan(low, high, color=OURS, alpha=0.25, lw=0)
    axes.axvline(result.best_fit, color=OURS)
    entries.append((band, f"Average, {style.percent(result.cl)}: {_summary(result)}"))
    if gaussian:
        ends = [axes.axvline(end, color=GAUSSIAN, ls="--") for end in np.ravel(gaussian.intervals)]
        entries.append((ends[0], f"Gaussian (ε = 0): {_summary(gaussian)}"))
    if count <= _MOST_NAMED:
        style.name_rows(axes, [entry.name for entry in result.measurements], 32)
        _numbers(axes, result)
    axes.set_ylim(count - 0.4, -0.6)
    axes.ticklabel_format(axis="x", useOffset=False)
    name = style.short(result.parameter)
    value = (style.short("Value") if name == "mu" else name) + _unit(result, " [{}]")
    style.label(axes, value, None if count <= _MOST_NAMED else "Measurement")
    style.legend(figure, [*entries, *points], loc="outside upper center", ncols=2)
    return figure
