"""Measured quantities against their prediction, and the strengths of channels."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from typing_extensions import Unpack

from pyhf_gvm.errors import InputError
from pyhf_gvm.plot import style
from pyhf_gvm.plot.look import Look, with_look
from pyhf_gvm.plot.style import GAUSSIAN, OURS, Figure
from pyhf_gvm.results import CompatibilityResult, MeasuredQuantity, MeasurementResult
from pyhf_gvm.results.quoting import with_interval
from pyhf_gvm.studies.shares import DATA

Quantities = Mapping[str, MeasuredQuantity]

_PREDICTION = style.COLOURS[1]
_BESIDE = 0.2  # of a column: the distance of the result without ε
_IN_A_ROW = 16  # columns, with two for the axis of each panel
_STEEP = 30.0  # the ratio of values from which a spectrum gets a logarithmic axis
_UPRIGHT = 7  # the most letters of a name that fit under a column


def _panels(quantities: Quantities) -> list[list[str]]:
    """Parameters with one prediction share an axis. So do formulas that differ by a number."""
    found: dict[object, list[str]] = {}
    for name, own in quantities.items():
        key = re.sub(r"[\d_.]+", "", name) if own.formula else own.prediction
        found.setdefault((name,) if key is None else key, []).append(name)
    return list(found.values())


def _rows(panels: list[list[str]]) -> list[list[list[str]]]:
    rows: list[list[list[str]]] = [[]]
    for panel in panels:
        if rows[-1] and sum(len(own) + 2 for own in (*rows[-1], panel)) > _IN_A_ROW:
            rows.append([])
        rows[-1].append(panel)
    return rows


def _reach(shown: Sequence[MeasuredQuantity]) -> tuple[float, float]:
    """Of all that is finite. An open end is drawn as far as the frame."""
    values = np.array([v for own in shown for v in (own.best_fit, *np.ravel(own.intervals))])
    return float(values[np.isfinite(values)].min()), float(values[np.isfinite(values)].max())


def _point(axes: Any, place: float, own: MeasuredQuantity, limits: Any, **look: Any) -> Any:
    """The best fit and its intervals. ``along`` puts the values on the horizontal axis."""
    order = slice(None, None, -1 if look.pop("along", False) else 1)
    for ends in own.intervals:
        axes.plot(*([place, place], np.clip(ends, *limits))[order], color=look["color"], lw=1.8)
    return axes.plot(*([place], [own.best_fit])[order], "o", zorder=5, **look)[0]


def _spectrum(axes: Any, ours: Quantities, plain: Quantities, level: str) -> dict[str, Any]:
    """Return what the legend shows."""
    predictions = [own.prediction for own in ours.values() if own.prediction is not None]
    low, high = _reach([*ours.values(), *(plain[name] for name in ours if name in plain)])
    low, high = min([low, *predictions]), max([high, *predictions])
    margin = 0.12 * ((high - low) or abs(high) or 1.0)
    limits = low - margin, high + margin
    if len(ours) > 1 and high > _STEEP * low > 0.0 and len(set(predictions)) != 1:
        axes.set_yscale("log")
        limits = low / 1.5, high * 1.5
    else:
        axes.ticklabel_format(axis="y", useOffset=False)
    shown = {}
    for place, (name, own) in enumerate(ours.items()):
        shown[f"Best fit, {level} interval"] = _point(axes, place, own, limits, color=OURS, ms=6)
        if own.groups and len(own.intervals) == 1:
            inner = np.clip(own.best_fit + own.groups[DATA] * np.array([-1, 1]), *own.intervals[0])
            look = {"color": OURS, "lw": 7, "alpha": 0.35, "solid_capstyle": "butt"}
            shown[DATA.capitalize()] = axes.plot([place, place], inner, **look)[0]
        if name in plain:
            look = {"color": GAUSSIAN, "mfc": "white", "ms": 5}
            shown["Gaussian (ε = 0)"] = _point(axes, place + _BESIDE, plain[name], limits, **look)
        if own.prediction is not None:
            step = [place - 0.5, place + 0.5], [own.prediction] * 2
            shown["Prediction"] = axes.plot(*step, color=_PREDICTION, lw=2, zorder=1)[0]
    names = [style.short(name, 28) for name in ours]
    is_crowded = len(names) > 1 and (max(map(len, names)) > _UPRIGHT or len(names) > _IN_A_ROW)
    slanted = {"rotation": 50, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    axes.set_xticks(range(len(names)), names, **slanted, **style.LITERAL)
    axes.xaxis.minorticks_off()
    axes.set(xlim=(-0.5, len(names) - 0.5), ylim=limits)
    return shown


@with_look
def measurement(
    result: MeasurementResult, gaussian: MeasurementResult | None = None, **look: Unpack[Look]
) -> Figure:
    """Each quantity with its interval, against the prediction.

    Parameters with one prediction share a panel, and so do derived quantities whose names differ
    only in their numbers, such as the bins of a spectrum.

    Args:
        result: from :func:`pyhf_gvm.measure`.
        gaussian: the same result without ε, to draw beside it.

    Returns:
        A matplotlib figure. Write it to a file with ``savefig``.

    Example:
        >>> import pyhf_gvm
        >>> line = pyhf_gvm.Combination([1, 3, 4], stat=0.5, x=[0, 1, 2], degree=1)
        >>> figure = pyhf_gvm.plot.measurement(pyhf_gvm.measure(line))
    """
    rows, shown = _rows(_panels(result.quantities)), dict[str, Any]()
    columns = max(sum(len(panel) + 2 for panel in row) for row in rows)
    width = max(7.5, min(0.7 * columns, 0.7 * _IN_A_ROW), 0.3 * columns)
    figure, whole = style.canvas(width, 1.4 + 3.6 * len(rows))
    grid = whole.get_subplotspec().subgridspec(len(rows), 1)
    whole.remove()
    for number, row in enumerate(rows):
        cells = grid[number].subgridspec(1, len(row), width_ratios=list(map(len, row)))
        for cell, names in zip(cells, row, strict=True):
            axes = style.framed(figure.add_subplot(cell))
            ours = {name: result.quantities[name] for name in names}
            plain = gaussian.quantities if gaussian else {}
            shown |= _spectrum(axes, ours, plain, style.percent(result.cl))
    style.label(figure.axes[0], None, "Value")
    entries = [(handle, words) for words, handle in shown.items()]
    style.legend(figure, entries, loc="outside upper center", ncols=4 if width > 9.0 else 2)
    return figure


@with_look
def compatibility(
    result: CompatibilityResult, gaussian: CompatibilityResult | None = None, **look: Unpack[Look]
) -> Figure:
    """The strength in each channel, and their common value.

    Args:
        result: from :func:`pyhf_gvm.compatibility`, with ``channels=True``.
        gaussian: the same result without ε, to draw beside it.

    Returns:
        A matplotlib figure. Write it to a file with ``savefig``.

    Example:
        >>> import pyhf_gvm
        >>> five = pyhf_gvm.Combination([8, 9, 20, 11, 12], stat=1, syst=1, epsilon=0.2)
        >>> figure = pyhf_gvm.plot.compatibility(pyhf_gvm.compatibility(five, channels=True))
    """
    if not (ours := result.strengths):
        raise InputError("There are no strengths to draw. Test with channels=True.")
    plain = (gaussian and gaussian.strengths) or {}
    value = next(iter(result.at.values())) if result.at else result.common_value or 0.0
    low, high = _reach([*ours.values(), *plain.values()])
    low, high = min(low, value), max(high, value)
    limits, shown = (low - 0.1 * (high - low), high + 0.1 * (high - low)), {}
    figure, axes = style.canvas(9.0, 2.4 + 0.42 * len(ours))
    beside = {"transform": axes.get_yaxis_transform(), "va": "center", "fontsize": style.SIZE - 2}
    for place, (name, own) in enumerate(ours.items()):
        shown["Best fit, 68.3% interval"] = _point(axes, place, own, limits, color=OURS, along=True)
        axes.text(1.02, place, with_interval(own.best_fit, own.intervals), **beside)
        if name in plain:
            marks = {"color": GAUSSIAN, "mfc": "white", "ms": 5, "along": True}
            shown["Gaussian (ε = 0)"] = _point(axes, place + _BESIDE, plain[name], limits, **marks)
    words = f"{'Tested' if result.at else 'Common'} value, p = {result.p_value:.2g}"
    shown[words] = axes.axvline(value, color=_PREDICTION, lw=2, zorder=1)
    style.name_rows(axes, list(ours), 32)
    axes.set_xlim(limits)
    axes.ticklabel_format(axis="x", useOffset=False)
    style.label(axes, style.short(result.parameter or ""))
    entries = [(handle, words) for words, handle in shown.items()]
    style.legend(figure, entries, loc="outside upper center", ncols=3)
    return figure
