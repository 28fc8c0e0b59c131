"""Figures as images within the page. As images they can hold no markup, and make no request."""

from __future__ import annotations

import base64
from importlib import import_module
from typing import Any, NamedTuple

from pyhf_gvm.reporting.findings import Part, attempt


class Image(NamedTuple):
    address: str
    inches: float  # its width


class Figures:
    def __init__(self, labels: dict[str, str], style: str | None) -> None:
        # The page has the title, so its figures need none.
        labels = {name: text for name, text in labels.items() if name != "title"}
        self._look, self.unused_labels = {"labels": labels, "style": style}, set(labels)

    def drawn(self, name: str, *results: Any) -> Part:
        """Empty if there is no result to draw."""
        return attempt(lambda: self._image(name, results)) if results[0] else Part()

    def _image(self, name: str, results: tuple[Any, ...]) -> Image:
        figure = getattr(import_module("pyhf_gvm.plot"), name)(*results, **self._look)
        self.unused_labels &= figure.unused_labels
        content = base64.b64encode(import_module("pyhf_gvm.plot.style").saved(figure, "svg"))
        return Image(f"data:image/svg+xml;base64,{content.decode()}", figure.get_figwidth())
