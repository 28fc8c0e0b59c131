"""Where a result goes."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import click

from pyhf_gvm.errors import InputError
from pyhf_gvm.spec import files


def _same_file(first: str, second: str) -> bool:
    if os.path.exists(first) and os.path.exists(second):
        return os.path.samefile(first, second) and os.path.isfile(first)
    return os.path.realpath(first) == os.path.realpath(second)


@dataclass(frozen=True)
class Outputs:
    output_file: str | None = None
    overwrite: bool = False

    @property
    def paths(self) -> list[str]:
        return [path for path in (self.output_file,) if path not in (None, "-") and path]

    def check(self, inputs: Iterable[str]) -> None:
        """Find a bad output path before the work is done."""
        inputs = [path for path in inputs if path != "-"]
        for path in self.paths:
            if not self.overwrite and any(_same_file(path, other) for other in inputs):
                raise InputError(
                    f"{path}: is also an input. Choose another path, or add --overwrite."
                )
            files.check_writable(path)

    def show(self, result: Any) -> None:
        self.write_json(result.to_dict())

    def write_json(self, document: Any, sort_keys: bool = True) -> None:
        self.write(json.dumps(document, indent=4, sort_keys=sort_keys, allow_nan=False))

    def write(self, text: str) -> None:
        if self.output_file in (None, "-") or not self.output_file:
            click.echo(text)
            return
        try:
            files.write_whole(self.output_file, (text + "\n").encode())
        except InputError:
            click.echo(text)  # the work is not lost with the file
            raise
