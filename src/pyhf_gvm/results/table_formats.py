"""Tables as terminal text, Markdown, LaTeX, CSV or HTML. In each of them a name stays text."""

from __future__ import annotations

import csv
import html
import io
import re
from collections.abc import Callable
from typing import Any

from pyhf_gvm.errors import printable
from pyhf_gvm.results.latex_text import in_latex
from pyhf_gvm.results.tables import Document, Table, tables, warnings

_LONGEST_LIST = 6
_PAIRS = ("name", "value")  # the header of a table that has none, where one is needed


def _text(value: Any, digits: int = 6, most: int = _LONGEST_LIST) -> str:
    if isinstance(value, list):
        return "[" + ", ".join(_text(item, digits, most) for item in value) + "]"
    if isinstance(value, dict):
        parts = [f"{_text(key)}={_text(item, digits, most)}" for key, item in value.items()]
        more = f" and {len(parts) - most} more" if len(parts) > most else ""
        return ", ".join(parts[:most]) + more or "none"
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    return "-" if value is None else printable(str(value))


def _cells(table: Table, escape: Callable[[str], str]) -> list[list[str]]:
    """The header and the rows."""
    return [[escape(_text(c)) for c in row] for row in [table.header or _PAIRS, *table.rows]]


def _terminal(table: Table) -> str:
    header, *rows = _cells(table, str)
    lines = [header, *rows] if table.header else rows
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    if table.header:
        lines.insert(1, ["-" * width for width in widths])
    body = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
    return "\n".join(filter(None, [table.title, *body, table.note]))


def _in_markdown(text: str) -> str:
    # An underscore within a word is no markup, and neither is a bracket that opens no link.
    markup = r"[\\`*<>|&$~]|(?<![^\W_])_|_(?![^\W_])|\](?=[(\[])|:(?=//)"
    return re.sub(markup, r"\\\g<0>", text)


def _markdown(table: Table) -> str:
    header, *rows = _cells(table, _in_markdown)
    body = "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])
    title = table.title and f"**{table.title}**"
    return "\n\n".join(filter(None, [title, body, _in_markdown(table.note)]))


def _latex(table: Table) -> str:
    cells = _cells(table, in_latex)
    header, *rows = (" & ".join(row) + r" \\" for row in cells)
    long = [max(map(len, column)) > 80 for column in zip(*cells, strict=True)]
    columns = "".join(r"p{0.6\linewidth}" if wraps else "l" for wraps in long)
    body = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *rows, r"\hline"]
    title, note = table.title and f"% {table.title}", table.note and f"\n{in_latex(table.note)}"
    return "\n".join(filter(None, [title, *body, r"\end{tabular}", note]))


def _in_csv(cell: Any) -> Any:
    """Numbers keep all their digits. An apostrophe stops a spreadsheet from running a name."""
    if cell is None or isinstance(cell, int | float):
        return cell
    text = _text(cell, digits=12, most=2**31)
    # A spreadsheet that splits at semicolons starts a new cell there.
    return re.sub(r"(^|;)(?=[\s\"]*[-=+@＝＋－＠])", r"\1'", text)


def _csv(table: Table) -> str:
    content = io.StringIO()
    lines = [table.header or _PAIRS, *table.rows, *([note] for note in [table.note] if note)]
    if table.title and not table.header:
        lines[0] = (table.title, "value")
    csv.writer(content, lineterminator="\n").writerows(map(_in_csv, line) for line in lines)
    return content.getvalue().removesuffix("\n")


def _html(table: Table) -> str:
    header, *rows = _cells(table, html.escape)
    caption = ". ".join(filter(None, [table.title, table.note]))
    lines = [
        # The classes keep a notebook from taking dollar signs for mathematics.
        '<table class="tex2jax_ignore mathjax_ignore">',
        caption and f"<caption>{html.escape(caption)}</caption>",
        f"<tr><th>{'</th><th>'.join(header)}</th></tr>" if table.header else "",
        *(f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in rows),
        "</table>",
    ]
    return "\n".join(filter(None, lines))


_WRITERS = {"table": _terminal, "markdown": _markdown, "latex": _latex, "csv": _csv, "html": _html}


def rendered(document: Document, form: str) -> str:
    """With the warnings, except on a terminal, which has shown them already."""
    found = tables(document) + ([] if form == "table" else warnings(document))
    return "\n\n".join(map(_WRITERS[form], found))
