"""Stress tests and rankings."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from typing_extensions import Unpack

from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.plot import style
from pyhf_gvm.plot.look import Look, with_look
from pyhf_gvm.plot.style import Figure
from pyhf_gvm.results import RankingResult, StressCurve, StressResult
from pyhf_gvm.results.quoting import breaking_epsilon

_SIDES = "At the lower end of its interval", "At the upper end"
_GLOBAL_SIDES = "Auxiliary value −1σ", "Auxiliary value +1σ"


def _ends(curve: StressCurve) -> Array:
    return np.array(
        [(p[0][0], p[-1][1]) if p else (np.nan, np.nan) for p in curve.intervals or ()]
    ).T


def _is_near(result: StressResult) -> bool:
    """Whether the threshold can be shown without flattening the curves."""
    curves = [result.all, *result.sources]
    values = np.concatenate([np.ravel(_ends(c) if c.intervals else c.values) for c in curves])
    values = values[np.isfinite(values)]
    if result.threshold is None or not values.size:
        return False
    return bool(np.abs(values - result.threshold).min() <= 1.5 * np.ptp(values))


def _quantity(result: StressResult) -> str:
    name, level = style.short(result.parameter or "", 24), style.percent(result.cl or 0.0)
    return {
        "significance": "Expected significance [σ]" if result.expected else "Significance [σ]",
        "gof": "Tension of the fit [σ]",
        "compatibility": "Tension with the hypothesis [σ]",
        "limit": f"{'Expected ' * bool(result.expected)}{level} CL upper limit on {name}",
        "interval": f"{level} interval of {name}"
        if result.threshold is not None
        else f"Half-width of {name} ({level})",
    }[result.quantity]


def _draw(axes: Any, result: StressResult, curve: StressCurve, marked: bool, **look: Any) -> Any:
    x, tracks = np.array(result.all.epsilon), np.array([curve.values])
    if curve.intervals and result.threshold is not None:
        tracks = _ends(curve)
    outside = np.array(["outside-expansion" in codes for codes in curve.warnings])
    if curve.values_error and len(tracks) == 1 and marked:
        errors = np.array(curve.values_error, float)
        axes.errorbar(x, tracks[0], errors, fmt="none", ecolor=look["color"], capsize=3)
    # A point that was skimmed over is bridged. One that failed leaves a gap.
    drawn = np.isfinite(np.array(curve.values, float)) | [bool(codes) for codes in curve.warnings]
    for y in tracks:
        line = axes.plot(x[drawn], y[drawn], **look)[0]
        if marked:
            axes.plot(x[~outside], y[~outside], "o", color=look["color"], ms=5, zorder=line.zorder)
            axes.plot(
                x[outside],
                y[outside],
                "o",
                color=look["color"],
                mfc="white",
                ms=6,
                zorder=line.zorder,
            )
    return line


@with_look
def stress(result: StressResult, *, top: int = 6, **look: Unpack[Look]) -> Figure:
    """The quantity against ε, for each source and for all together.

    Args:
        result: from :func:`pyhf_gvm.stress`.
        top: how many of the most dangerous sources are in colour. The rest are grey.

    Returns:
        A matplotlib figure. Write it to a file with ``savefig``.

    Example:
        >>> import pyhf_gvm
        >>> five = pyhf_gvm.Combination([8, 9, 20, 11, 12], stat=1, syst=1, epsilon=0.2)
        >>> figure = pyhf_gvm.plot.stress(pyhf_gvm.stress(five, grid=[0, 0.3]))
    """
    from matplotlib.lines import Line2D

    figure, axes = style.canvas(11.0, 5.5)
    far = None if _is_near(result) else result.threshold
    if far is not None:
        result = replace(result, threshold=None)

    def named(curve: StressCurve, name: str, unit: str = "ε = ") -> str:
        lost = curve.breaking_epsilon
        return name if lost is None else f"{name}\nbreaking {unit}{breaking_epsilon(curve)}"

    together = _draw(axes, result, result.all, True, color="black", ls="--", lw=2, zorder=20)
    entries = [
        (together, named(result.all, "All together", "factor " if result.scaled else "ε = "))
    ]
    for rank, curve in enumerate(result.sources[:top]):
        colour = style.COLOURS[rank % len(style.COLOURS)]
        line = _draw(axes, result, curve, True, color=colour, lw=2.2, zorder=19 - rank / top)
        entries.append((line, named(curve, style.short(curve.name, 36))))
    others = [
        _draw(axes, result, curve, False, color="0.8", lw=1, zorder=1)
        for curve in result.sources[top:]
    ]
    entries += [
        (line, f"{len(others)} other source{'s' * (len(others) > 1)}") for line in others[:1]
    ]
    if result.threshold is not None:
        entries.append(
            (
                axes.axhline(result.threshold, color="#B00020", ls=":", lw=2),
                f"Threshold {result.threshold:g}",
            )
        )
    if far is not None:
        entries.append((Line2D([], [], ls=""), f"Threshold {far:g}: off the scale"))
    if any(warning.code == "outside-expansion" for warning in result.warnings):
        entries.append(
            (Line2D([], [], marker="o", color="0.3", mfc="white", ls=""), "Outside the expansion")
        )
    low, high = axes.get_ylim()
    if not result.all.intervals or result.threshold is None:  # no change must look like none
        margin = max(0.02 * abs(high + low) - 0.5 * (high - low), 0.0)
        axes.set_ylim(low - margin, high + margin)
    axes.ticklabel_format(useOffset=False)
    style.label(
        axes,
        "Factor on the ε that is set" if result.scaled else "Error on the error ε",
        _quantity(result),
    )
    style.legend(figure, entries, loc="outside right center")
    return figure


@with_look
def ranking(result: RankingResult, *, top: int = 20, **look: Unpack[Look]) -> Figure:
    """For each parameter: the pull with its interval, the impact, and σ̂.

    If the result has global impacts, those are drawn.

    Args:
        result: from :func:`pyhf_gvm.ranking`.
        top: how many of the largest impacts are shown.

    Returns:
        A matplotlib figure. Write it to a file with ``savefig``.

    Example:
        >>> import pyhf_gvm
        >>> five = pyhf_gvm.Combination([8, 9, 20, 11, 12], stat=1, syst=1, epsilon=0.2)
        >>> figure = pyhf_gvm.plot.ranking(pyhf_gvm.ranking(five))
    """
    sources = {source.name: source for source in result.sources}
    rows: list[Any] = [
        (p.name, p.pull, p.pull_intervals, p.impact, sources.get(p.source or ""))
        for p in result.parameters
    ]
    listed = {parameter.source for parameter in result.parameters}
    # A source of several rotated parameters has one row, with its share of the uncertainty.
    rows += [
        (s.name, s.pull, (), (-s.uncertainty, s.uncertainty), s)
        for s in result.sources
        if s.name not in listed
    ]
    if is_global := any(source.global_impact for source in result.sources):
        by_source = {row[4].name: row for row in rows if row[4] and row[0] == row[4].name}
        rows = [
            (
                s.name,
                *(by_source[s.name][1:3] if s.name in by_source else (s.pull, ())),
                s.global_impact,
                s,
            )
            for s in result.sources
        ]
    rows = sorted(rows, key=lambda row: -np.abs(np.nan_to_num(row[3])).max())[:top]
    figure, (pulls, impacts, sigmas) = style.canvas(
        12.0, 1.9 + 0.3 * max(len(rows), 4), ncols=3, sharey=True, width_ratios=[3, 3, 1.3]
    )
    places = np.arange(len(rows))
    band = pulls.axvspan(-1, 1, color="0.9", lw=0)
    for place, (_, pull, intervals, _, source) in enumerate(rows):
        if pull is None:
            pulls.text(
                0,
                place,
                "unconstrained",
                ha="center",
                va="center",
                fontsize=style.SIZE - 3,
                color="0.4",
            )
            continue
        for interval in intervals:
            pulls.plot(interval, [place, place], color="black", lw=2)
        pulls.plot(pull, place, "o", color="black")
        if source and source.epsilon:
            sigmas.plot(source.fitted_sigma, place, "D", color=style.COLOURS[2])
    entries = [(band, "Nominal ±1σ")]
    for side, words in enumerate(_GLOBAL_SIDES if is_global else _SIDES):
        bars = impacts.barh(
            places + 0.36 * (side - 0.5),
            [row[3][side] for row in rows],
            0.36,
            color=style.COLOURS[side],
        )
        entries += [(bars, words)] if rows else []
    cut = {p.name: p.impact_at_bound for p in result.parameters if not is_global}
    ends = [
        (row[3][side], place + 0.36 * (side - 0.5))
        for place, row in enumerate(rows)
        for side in np.flatnonzero(cut.get(row[0], ()))
    ]
    if ends:
        entries.append((impacts.plot(*np.transpose(ends), "x", color="black")[0], "Cut by a bound"))
    for axes, centre in ((pulls, 0), (impacts, 0), (sigmas, 1)):
        axes.axvline(centre, color="0.5", lw=1, zorder=1)
        axes.grid(axis="y", color="0.93")
        axes.set_axisbelow(True)
    style.name_rows(pulls, [row[0] for row in rows])
    impacts.locator_params(axis="x", nbins=5)
    sigmas.locator_params(axis="x", nbins=3, steps=[1, 2, 5, 10])
    sigmas.set_xlim(min(0.6, sigmas.get_xlim()[0]), max(1.4, sigmas.get_xlim()[1]))
    style.label(pulls, f"Pull, with {style.percent(result.cl)} interval")
    style.label(
        impacts, f"{'Global impact' if is_global else 'Impact'} on {style.short(result.poi, 24)}"
    )
    style.label(sigmas, "Fitted σ / σ")
    style.legend(figure, entries, loc="outside upper right", ncols=4)
    return figure
