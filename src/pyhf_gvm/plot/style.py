"""What the figures have in common."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyhf_gvm.errors import missing_extra, printable

try:
    from matplotlib.figure import Figure as Figure
except ImportError:
    raise missing_extra("Plotting", "plot") from None

# The colours of Okabe and Ito, which stay apart with any colour vision.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
OURS, GAUSSIAN = COLOURS[0], "#555555"
SIZE = 13

# For any text that holds a name, which may contain $, _ or a backslash.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}

METHODS = {
    "bartlett": "Bartlett-corrected",
    "bartlett-mc": "Monte Carlo Bartlett",
    "rstar": "r*",
    "none": "Uncorrected",
    "toybased": "Toys",
}


def canvas(width: float = 8.0, height: float = 5.5, **layout: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width, height), layout="constrained", dpi=150)
    axes = figure.subplots(**layout)
    for panel in figure.axes:
        panel.tick_params(labelsize=SIZE - 1)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def short(name: str, most: int = 44) -> str:
    """Long names lose their middle, since they tend to differ at the end."""
    name = printable(name)
    return name if len(name) <= most else f"{name[: most // 2 - 1]}…{name[-most // 2 :]}"


def label(axes: Any, x: str | None, y: str | None = None) -> None:
    for setter, text in ((axes.set_xlabel, x), (axes.set_ylabel, y)):
        if text:
            setter(text, fontsize=SIZE, **LITERAL)


def legend(owner: Any, entries: Sequence[tuple[Any, str]], **options: Any) -> None:
    # The texts are set afterwards: matplotlib hides a label that starts with an underscore.
    handles = [handle for handle, _ in entries]
    drawn = owner.legend(
        handles, ["x"] * len(entries), **{"fontsize": SIZE - 2, "frameon": False} | options
    )
    for text, (_, words) in zip(drawn.get_texts(), entries, strict=True):
        text.set(text=words, **LITERAL)


def percent(cl: float) -> str:
    return f"{100 * cl:.3g}%" if cl < 0.999 else f"{100 * cl:.7g}%"
