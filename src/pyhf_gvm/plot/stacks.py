"""The data over the stacked prediction, with their ratio."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special
from typing_extensions import Unpack

from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.plot import style
from pyhf_gvm.plot.look import Look, with_look
from pyhf_gvm.plot.style import Figure
from pyhf_gvm.results import ChannelYields, Prediction, YieldsResult

# matplotlib's "petroff10", which stay apart with any colour vision. Grey is for the rest.
_COLOURS = "#3f90da #ffa90e #bd1f01 #832db6 #a96b59 #e76300 #b9ac70 #717581 #92dadd".split()  # noqa: SIM905
_OTHERS = "#c8cfcd"
_MOST_TOGETHER = 8  # channels of one bin in a panel

Panel = list[tuple[ChannelYields, Prediction]]


def _panels(channels: Panel) -> list[Panel]:
    """Channels of one bin share panels."""
    singles = [pair for pair in channels if len(pair[0].data) == 1]
    count = -(-len(singles) // _MOST_TOGETHER)
    size = -(-len(singles) // max(count, 1))
    shared = [singles[size * panel : size * (panel + 1)] for panel in range(count)]
    return [[pair] for pair in channels if len(pair[0].data) > 1] + shared


def _named_samples(channels: Panel) -> list[str]:
    """Those with the largest share of any bin, the largest in all last."""
    shares: dict[str, float] = {}
    sums: dict[str, float] = {}
    for _, prediction in channels:
        total = np.maximum(prediction.total.yields, 1.0)
        for sample in prediction.samples:
            share = float(np.max(np.abs(sample.yields) / total))
            shares[sample.name] = max(shares.get(sample.name, 0.0), share)
            sums[sample.name] = sums.get(sample.name, 0.0) + sample.sum
    named = sorted((n for n in shares if shares[n]), key=lambda n: -shares[n])[: len(_COLOURS)]
    return sorted(named, key=lambda name: sums[name])


def _poisson_errors(counts: Array) -> Array:
    """Garwood's central 68.27% interval."""
    low = special.gammaincinv(np.maximum(counts, 1e-300), 0.158655)
    return np.maximum([counts - low, special.gammaincinv(counts + 1.0, 0.841345) - counts], 0.0)


def _stack(axes: Any, panel: Panel, named: Sequence[str], entries: dict[str, Any]) -> None:
    def of(wanted: Sequence[str], inside: bool) -> Array:
        return np.concatenate(
            [
                sum(
                    (
                        np.array(s.yields)
                        for s in prediction.samples
                        if (s.name in wanted) == inside
                    ),
                    np.zeros(len(channel.data)),
                )
                for channel, prediction in panel
            ]
        )

    layers = [("Other samples", of(named, False), _OTHERS)]
    layers += [
        (style.short(n, 22), of([n], True), _COLOURS[len(named) - 1 - i])
        for i, n in enumerate(named)
    ]
    edges, base = np.arange(len(layers[0][1]) + 1) - 0.5, 0.0 * layers[0][1]
    for name, values, colour in (layer for layer in layers if layer[1].any()):
        entries[name] = axes.stairs(base + values, edges, baseline=base, fill=True, color=colour)
        base = base + values


def _draw(top: Any, ratio: Any, panel: Panel, entries: dict[str, Any]) -> None:
    counts = np.concatenate([channel.data for channel, _ in panel])
    expected = np.concatenate([[channel.expected] * len(channel.data) for channel, _ in panel])
    total = np.concatenate([prediction.total.yields for _, prediction in panel])
    errors = np.concatenate([prediction.total.uncertainties for _, prediction in panel])
    x, bars = np.arange(len(counts)), _poisson_errors(counts)
    edges, scale = np.append(x, len(x)) - 0.5, np.where(total > 0.0, total, np.nan)
    for axes, unit in ((top, np.ones_like(scale)), (ratio, scale)):
        low, high = np.nan_to_num([(total - errors) / unit, (total + errors) / unit])
        band = {"fill": True, "facecolor": "none", "edgecolor": "0.3", "hatch": "////", "lw": 0}
        entries["Uncertainty"] = axes.stairs(high, edges, baseline=low, **band)
        for name, own, face in (("Data", ~expected, "black"), ("Expected data", expected, "white")):
            if own.any():
                points = x[own], (counts / unit)[own], (bars / unit)[:, own]
                size = 5 if len(x) < 40 else 2
                entries[name] = axes.errorbar(
                    *points, fmt="o", color="black", mfc=face, ms=size, lw=1
                )
    ratio.axhline(1.0, color="0.4", lw=1)
    seen = np.nan_to_num(np.maximum(np.abs(counts - total) + 0.6 * bars[1], errors) / scale)
    reach = 1.2 * max(seen.max(), 1e-6)
    ratio.set_ylim(max(1.0 - reach, 0.0), 1.0 + min(reach, 3.0))
    ratio.ticklabel_format(axis="y", useOffset=False)
    highest, lowest = (
        max((counts + bars[1]).max(), (total + errors).max()),
        np.nanmin([*scale, np.inf]),
    )
    if highest > 30.0 * lowest:
        top.set(yscale="log", ylim=(max(0.1 * lowest, 0.02), 2.5 * highest))
    else:
        top.set_ylim(0.0, 1.1 * highest)
    top.set_xlim(edges[0], edges[-1])
    top.tick_params(labelbottom=False)
    names = [
        style.short(c.name, 30) + " (not fitted)" * (c.predicted and p is c.postfit)
        for c, p in panel
    ]
    if len(panel[0][0].data) == 1:
        ratio.set_xticks(x, names, rotation=40, ha="right", rotation_mode="anchor", **style.LITERAL)
    else:
        ratio.set_xticks(x[:: -(-len(x) // 8)])
        style.label(ratio, "Bin")
        top.set_title(names[0], fontsize=style.SIZE - 2, loc="right", **style.LITERAL)
    ratio.xaxis.minorticks_off()
    style.label(top, None, "Events")
    style.label(ratio, None, "Data / pred.")


@with_look
def yields(result: YieldsResult, *, prefit: bool = False, **look: Unpack[Look]) -> Figure:
    """For each channel the data over the stacked samples, and their ratio.

    Args:
        result: from :func:`pyhf_gvm.yields`.
        prefit: draw the prediction before the fit, not after it.

    Returns:
        A matplotlib figure. Write it to a file with ``savefig``.

    Example:
        >>> import pyhf, pyhf_gvm
        >>> plain = pyhf.simplemodels.correlated_background([20], [50], [58], [42])
        >>> figure = pyhf_gvm.plot.yields(pyhf_gvm.yields([70, 0], plain))
    """
    channels = [(c, c.prefit if prefit else c.postfit) for c in result.channels]
    panels, named = _panels(channels), _named_samples(channels)
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = -(-len(panels) // columns)
    figure, grid = style.canvas(
        max(4.2 * columns, 7.0),
        1.0 + (4.6 if len(panels[-1][0][0].data) == 1 else 4.0) * rows,
        nrows=2 * rows,
        ncols=columns,
        squeeze=False,
        height_ratios=[3, 1.2] * rows,
    )
    entries: dict[str, Any] = {}
    for place in range(rows * columns):
        row, column = divmod(place, columns)
        top, ratio = grid[2 * row : 2 * row + 2, column]
        if place < len(panels):
            ratio.sharex(top)
            _stack(top, panels[place], named, entries)
            _draw(top, ratio, panels[place], entries)
        else:
            top.remove()
            ratio.remove()
    first = sorted(entries, key=lambda name: name not in ("Data", "Expected data", "Uncertainty"))
    after = "Background-only fit" if result.signal_strength == 0.0 else "After the fit"
    longest = max(map(len, entries))
    style.legend(
        figure,
        [(entries[name], name) for name in first],
        loc="outside upper center",
        ncols=int(figure.get_figwidth() / (0.65 + 0.085 * longest)),
        title="Before the fit" if prefit else after,
        title_fontsize=style.SIZE,
    )
    return figure
