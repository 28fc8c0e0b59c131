"""Where a result goes."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import import_module
from itertools import combinations
from typing import Any

import click

from pyhf_gvm.documents.structure import samples
from pyhf_gvm.errors import InputError
from pyhf_gvm.formats import files

_MOST_LINES = 1_000_000  # indented, they fill 50 MB, of which most is spaces


def _same_file(first: str, second: str) -> bool:
    if os.path.exists(first) and os.path.exists(second):
        return os.path.samefile(first, second) and os.path.isfile(first)
    return os.path.realpath(first) == os.path.realpath(second)


def _numbers_in(document: Any) -> int:
    """Roughly, in the modifiers of a workspace."""
    if not (isinstance(document, dict) and "observations" in document):
        return 0
    return sum(len(own["data"]) * len(own["modifiers"]) for _, own in samples(document))


def _print(text: str) -> None:
    try:
        click.echo(text)
    except BrokenPipeError:
        raise
    except OSError as error:
        # What is left in the buffer would fail again as Python exits.
        with suppress(OSError, ValueError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise InputError(
            f"standard output: cannot be written ({error.strerror}). Make room, or use "
            "--output-file."
        ) from None


@dataclass(frozen=True)
class Outputs:
    output_file: str | None = None
    overwrite: bool = False
    form: str = "json"
    plot: str | None = None
    label: dict[str, str] = field(default_factory=dict)
    style: str | None = None

    @property
    def look(self) -> dict[str, Any]:
        return {"labels": self.label, "style": self.style}

    def check(self, inputs: Iterable[str], checkpoint: str | None) -> None:
        """Find a bad output path, or a missing extra, before the work is done."""
        inputs = [path for path in inputs if path != "-"]
        paths = [path for path in (self.output_file, self.plot) if path and path != "-"]
        for first, second in combinations([*paths, *([checkpoint] if checkpoint else [])], 2):
            if _same_file(first, second):
                raise InputError(f"{first}: is named for two outputs. Give each its own path.")
        for path in paths:
            if not self.overwrite and any(_same_file(path, other) for other in inputs):
                raise InputError(
                    f"{path}: is also an input. Choose another path, or add --overwrite."
                )
            files.check_writable(path)
        if self.form == "hepdata" and (self.output_file or "").endswith(
            (".tar", ".tgz", ".tar.gz")
        ):
            raise InputError(f"{self.output_file}: a submission is a .zip or a .yaml. Rename it.")
        if self.plot:
            if self._plot_format not in ("png", "pdf", "svg"):
                raise InputError(f"{self.plot}: a plot must end in .png, .pdf or .svg. Rename it.")
            import_module("pyhf_gvm.plot")
        if self.label or self.style:
            look = import_module("pyhf_gvm.plot.look")
            look.check(self.label)
            look.settings_of(self.style)

    @property
    def _plot_format(self) -> str:
        return os.path.splitext(self.plot or "")[1][1:].lower()

    def save(self, figure: Any) -> None:
        from pyhf_gvm.plot.look import warn_of_unused
        from pyhf_gvm.plot.style import saved

        files.write_whole(self.plot or "", saved(figure, self._plot_format))
        warn_of_unused(figure.unused_labels)

    def show(self, document: dict[str, Any]) -> None:
        if self.form == "json":
            self.write_json(document)
        elif self.form == "hepdata":
            self._write_for_hepdata(document)
        else:
            from pyhf_gvm.results.table_formats import rendered

            self.write(rendered(document, self.form))

    def _write_for_hepdata(self, document: dict[str, Any]) -> None:
        from pyhf_gvm.results import hepdata

        if (self.output_file or "").lower().endswith(".zip"):
            self._write(hepdata.archive(document), hepdata.submission(document))
        else:
            self.write(hepdata.submission(document))

    def write_json(self, document: Any, sort_keys: bool = True) -> None:
        """With a line for each value, unless those are millions."""
        is_long = _numbers_in(document) > _MOST_LINES
        self.write(json.dumps(document, indent=None if is_long else 4, sort_keys=sort_keys))

    def write(self, text: str) -> None:
        if not self.output_file or self.output_file == "-":
            _print(text)
        else:
            self._write((text + "\n").encode(), text)

    def _write(self, content: bytes, text: str) -> None:
        try:
            files.write_whole(self.output_file or "", content)
        except InputError:
            _print(text)  # the work is not lost with the file
            raise
