"""What the figures have in common."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from typing import Any

from pyhf_gvm.errors import missing_extra, printable

try:
    from matplotlib import rc_context, rcParams
    from matplotlib.figure import Figure as Figure
except ImportError:
    raise missing_extra("Plotting", "plot") from None

# The colours of Okabe and Ito, which stay apart with any colour vision.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
OURS, GAUSSIAN = COLOURS[0], "#555555"
BANDS = ("#55B85C", "#FFD84D")  # ±1σ and ±2σ
SIZE = 13

# While a figure is drawn: the user's texts by name, and the names that have come up.
LABELS: ContextVar[tuple[Mapping[str, str], set[str]]] = ContextVar("labels")

# For any text that holds a name, which may contain $, _ or a backslash.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def framed(axes: Any) -> Any:
    axes.tick_params(labelsize=SIZE - 1)
    axes.spines[["top", "right"]].set_visible(rcParams["xtick.top"])
    return axes


def canvas(width: float = 8.0, height: float = 5.5, **layout: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width, height), layout="constrained", dpi=150)
    axes = figure.subplots(**layout)
    for panel in figure.axes:
        framed(panel)
    return figure, axes


def saved(figure: Figure, form: str) -> bytes:
    """With no date and no random names in it, so that one figure always gives the same bytes."""
    content, undated = io.BytesIO(), {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
    with rc_context({"svg.hashsalt": "pyhf-gvm"}):
        figure.savefig(content, format=form, metadata=undated.get(form))
    return content.getvalue()


def short(name: str, most: int = 44) -> str:
    """The user's label; or the name, which if long loses its middle, as ends tend to differ."""
    labels, used = LABELS.get(({}, set()))
    if name in labels:
        used.add(name)
        return printable(labels[name])
    name = printable(name)
    return name if len(name) <= most else f"{name[: most // 2 - 1]}…{name[-most // 2 :]}"


def label(axes: Any, x: str | None, y: str | None = None) -> None:
    for setter, text in ((axes.set_xlabel, x), (axes.set_ylabel, y)):
        if text:
            setter(short(text, 200), fontsize=SIZE, **LITERAL)


def name_rows(axes: Any, names: Sequence[str], most: int = 44) -> None:
    """One row for each name, from the top down."""
    axes.set_yticks(range(len(names)), [short(name, most) for name in names], **LITERAL)
    axes.set_ylim(max(len(names), 1) - 0.4, -0.6)
    axes.yaxis.minorticks_off()


def observed(result: Any) -> str:
    return "On the expected data" if result.expected_data else "Observed"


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
