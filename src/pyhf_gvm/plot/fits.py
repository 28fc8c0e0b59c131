"""Pulls, correlations, and the parts of the uncertainty."""

from __future__ import annotations

import numpy as np
from typing_extensions import Unpack

from pyhf_gvm.errors import InputError
from pyhf_gvm.plot import style
from pyhf_gvm.plot.look import Look, with_look
from pyhf_gvm.plot.style import Figure
from pyhf_gvm.results import BreakdownResult, FitResult, MeasurementResult

_MOST_ROWS = 50  # in one column of pulls


def _of(shown: int, count: int, which: str) -> str:
    return f" (the {shown} {which} of {count})" if shown < count else ""


@with_look
def fit(result: FitResult, *, top: int = 100, **look: Unpack[Look]) -> Figure:
    """The pull of each constrained parameter, with its uncertainty.

    Args:
        result: from :func:`pyhf_gvm.fit`.
        top: how many are shown at most: those that the data pull or constrain the most.

    Returns:
        A matplotlib figure. Write it to a file with ``savefig``.

    Example:
        >>> import pyhf_gvm
        >>> five = pyhf_gvm.Combination([8, 9, 20, 11, 12], stat=1, syst=1, epsilon=0.2)
        >>> figure = pyhf_gvm.plot.fit(pyhf_gvm.fit(five))
    """
    pulls = result.pulls
    if not pulls:
        raise InputError(
            "There are no pulls to draw: no constrained parameter floats, or the result is "
            "from before version 0.2."
        )
    chosen = sorted(pulls, key=lambda n: -abs(pulls[n][0]) - max(1.0 - pulls[n][1], 0.0))[:top]
    names = np.array([name for name in pulls if name in chosen], object)
    columns = np.array_split(names, -(-len(names) // _MOST_ROWS))
    height = 1.8 + 0.24 * max(len(columns[0]), 5)
    figure, _ = style.canvas(2.0 + 6.0 * len(columns), height, ncols=len(columns), sharex=True)
    reach = max(2.6, *(1.1 * (abs(pulls[name][0]) + min(pulls[name][1], 2.0)) for name in names))
    for axes, column in zip(figure.axes, columns, strict=True):
        values, errors = np.array([pulls[name] for name in column]).T
        bands = [axes.axvspan(-n, n, color=style.BANDS[n - 1], lw=0, alpha=0.6) for n in (2, 1)]
        places = np.arange(len(column))
        axes.errorbar(values, places, xerr=np.minimum(errors, 2 * reach), fmt="o", color="black")
        style.name_rows(axes, list(column))
        axes.set_xlim(-reach, reach)
        style.label(axes, "Pull" + _of(len(names), len(pulls), "most affected"))
    entries = [(bands[1], "Nominal ±1σ"), (bands[0], "Nominal ±2σ")]
    style.legend(figure, entries, loc="outside upper right", ncols=2)
    return figure


@with_look
def correlations(
    result: FitResult | MeasurementResult, *, top: int = 25, **look: Unpack[Look]
) -> Figure:
    """The correlation matrix of the fitted parameters, in percent.

    Args:
        result: from :func:`pyhf_gvm.fit`, with ``correlations=True``, or from
            :func:`pyhf_gvm.measure`.
        top: how many parameters are shown at most: those with the largest correlations.

    Returns:
        A matplotlib figure. Write it to a file with ``savefig``.

    Example:
        >>> import pyhf_gvm
        >>> five = pyhf_gvm.Combination([8, 9, 20, 11, 12], stat=1, syst=1, epsilon=0.2)
        >>> figure = pyhf_gvm.plot.correlations(pyhf_gvm.fit(five, correlations=True))
    """
    found = result.correlations if isinstance(result, FitResult) else result.correlation
    if not (found and found.parameters):
        raise InputError("There are no correlations to draw. Fit with correlations=True.")
    names, matrix = found.parameters, np.array(found.matrix)
    largest = np.nan_to_num(np.abs(matrix - np.eye(len(matrix)))).max(axis=1)
    kept = np.sort(np.argsort(-largest, kind="stable")[:top])
    matrix, side = 100.0 * matrix[np.ix_(kept, kept)], 4.5 + 0.33 * len(kept)
    figure, axes = style.canvas(side + 1.0, side)
    edges = np.arange(len(kept) + 1) - 0.5
    image = axes.pcolormesh(edges, edges, matrix, cmap="RdBu_r", vmin=-100, vmax=100)
    for row, column in np.argwhere(np.abs(matrix) >= 0.5):
        value = matrix[row, column]
        colour = "white" if abs(value) > 60 else "black"
        text = f"{value:.0f}".replace("-", "−")
        axes.text(column, row, text, ha="center", va="center", color=colour, fontsize=9)
    style.name_rows(axes, [names[index] for index in kept], 32)
    texts = [text.get_text() for text in axes.get_yticklabels()]
    axes.set_xticks(
        range(len(kept)), texts, rotation=60, ha="right", rotation_mode="anchor", **style.LITERAL
    )
    axes.set_ylim(edges[-1], edges[0])
    axes.minorticks_off()
    scale = figure.colorbar(image, shrink=0.7)
    style.label(scale.ax, None, "Correlation [%]" + _of(len(kept), len(names), "most correlated"))
    return figure


@with_look
def breakdown(result: BreakdownResult, **look: Unpack[Look]) -> Figure:
    """Each group's part of the uncertainty, and its conventional impact.

    Args:
        result: from :func:`pyhf_gvm.breakdown`.

    Returns:
        A matplotlib figure. Write it to a file with ``savefig``.

    Example:
        >>> import pyhf_gvm
        >>> five = pyhf_gvm.Combination([8, 9, 20, 11, 12], stat=1, syst=1, epsilon=0.2)
        >>> figure = pyhf_gvm.plot.breakdown(pyhf_gvm.breakdown(five))
    """
    groups = result.groups
    figure, axes = style.canvas(8.0, 1.8 + 0.45 * len(groups))
    places = np.arange(len(groups))
    bars = axes.barh(places, [group.uncertainty for group in groups], 0.6, color=style.OURS)
    marks = axes.plot([group.impact for group in groups], places, "D", color=style.COLOURS[4])[0]
    total = axes.axvline(result.total, color="black", ls="--")
    style.name_rows(axes, [group.name for group in groups])
    style.label(axes, f"Uncertainty of {style.short(result.poi, 24)}")
    entries = [(bars, "Uncertainty"), (marks, "Impact"), (total, f"Total: {result.total:.3g}")]
    style.legend(figure, entries, loc="outside upper right", ncols=3)
    return figure
