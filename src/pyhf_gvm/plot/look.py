"""What the user may choose for any figure: the texts of its names, and an experiment's style."""

from __future__ import annotations

import inspect
import logging
import textwrap
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypedDict, TypeVar, cast

from pyhf_gvm.errors import InputError, missing_extra, printable, suggestion
from pyhf_gvm.plot.style import LABELS, SIZE, Figure

log = logging.getLogger(__name__)
Function = TypeVar("Function", bound=Callable[..., Figure])

STYLES = {"ATLAS": "ATLAS", "CMS": "CMS", "LHCb": "LHCb2"}  # with their names in mplhep
_KEYWORDS = """\
    labels: texts by name, for parameters, samples, channels, axes and the ``"title"``. They may
        hold mathematics between dollar signs.
    style: ``"ATLAS"``, ``"CMS"`` or ``"LHCb"``, for the fonts and ticks of mplhep.
"""


class Look(TypedDict, total=False):
    labels: Mapping[str, str] | None
    style: str | None


def settings_of(style: str | None) -> Any:
    """mplhep's, less its sizes, which are made for one large panel."""
    if style is None:
        return {}
    if style not in STYLES:
        raise InputError(f"style cannot be {style!r}. {suggestion(str(style), STYLES)}")
    try:
        import mplhep
    except ImportError:
        raise missing_extra("An experiment's style", "plot") from None
    wanted = ("font.", "xtick.", "ytick.", "xaxis.", "yaxis.", "axes.linewidth")
    settings = getattr(mplhep.style, STYLES[style]).items()
    found = {k: v for k, v in settings if k.startswith(wanted) and not k.endswith(("size", "pad"))}
    # Mathematics is typeset when the figure is saved, and must not need these settings then.
    found["mathtext.fontset"] = "stix" if style == "LHCb" else "stixsans"
    return found | {f"{axis}tick.major.size": 7 for axis in "xy"} | {"axes.linewidth": 1.2}


def check(labels: Mapping[str, str]) -> None:
    """Find bad mathematics now, not when the figure is saved."""
    from matplotlib.mathtext import MathTextParser

    for name, text in labels.items():
        try:
            if "$" in text:
                MathTextParser("path").parse(printable(text))
        except ValueError:
            raise InputError(
                f"The label of '{name}' is not valid mathematics: {text}. Correct it, or write "
                "a dollar sign as \\$."
            ) from None


def _fonts() -> list[str]:
    """Those of the current settings that are installed, and one that has all of Greek."""
    import matplotlib
    from matplotlib import font_manager

    installed = set(font_manager.get_font_names())
    settings: Any = matplotlib.rcParams
    names = [n for kind in settings["font.family"] for n in settings.get(f"font.{kind}", [kind])]
    return [*[name for name in names if name in installed][:1], "DejaVu Sans"]


@contextmanager
def _labelling(labels: Mapping[str, str]) -> Iterator[set[str]]:
    used: set[str] = set()
    token = LABELS.set((labels, used))
    try:
        yield used
    finally:
        LABELS.reset(token)


def _finish(figure: Figure, result: Any, labels: Mapping[str, str], styled: bool) -> None:
    from matplotlib.text import Text

    if "title" in labels:
        figure.axes[0].set_title(printable(labels["title"]), loc="left", fontsize=SIZE + 1)
    if result.expected_data:
        note = printable(f"Expected result: {result.expected_data}.")
        lines = textwrap.fill(note, int(11 * figure.get_figwidth()))
        figure.supxlabel(lines, fontsize=SIZE - 2, color="#B00020", parse_math=False)
    mathematics = [text for text in labels.values() if "$" in text]
    fonts = _fonts() if styled else None
    for text in figure.findobj(Text) if mathematics or fonts else ():
        if any(label in text.get_text() for label in mathematics):
            text.set_parse_math(True)
        if fonts:
            text.set_fontfamily(fonts)


def with_look(function: Function) -> Function:
    """Apply the keywords of :class:`Look`, and mark a figure of expected results as such."""

    @wraps(function)
    def drawn(result: Any, *arguments: Any, **keywords: Any) -> Figure:
        import matplotlib

        labels, style = dict(keywords.pop("labels", None) or {}), keywords.pop("style", None)
        for name in keywords.keys() - inspect.signature(function).parameters.keys():
            raise TypeError(f"Unknown option '{name}'.")
        check(labels)
        with matplotlib.rc_context(settings_of(style)), _labelling(labels) as used:
            figure = function(result, *arguments, **keywords)
            _finish(figure, result, labels, style is not None)
        figure.unused_labels = labels.keys() - used - {"title"}  # type: ignore[attr-defined]
        return figure

    text = inspect.cleandoc(function.__doc__ or "")
    drawn.__doc__ = text.replace("\nReturns:", f"{_KEYWORDS}\nReturns:")
    return cast(Function, drawn)


def warn_of_unused(labels: set[str]) -> None:
    for name in sorted(labels):
        log.warning("No figure has an axis or a name '%s', so its label is unused.", name)
