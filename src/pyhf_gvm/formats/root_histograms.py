"""Histograms from ROOT files, by uproot; and where the files that a model names are found."""

from __future__ import annotations

import logging
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyhf_gvm.documents import size_limits
from pyhf_gvm.errors import InputError, blaming, missing_extra, suggestion
from pyhf_gvm.numerics.arrays import Array

log = logging.getLogger(__name__)

MAGIC = b"root\0"
_LEVELS_UP = 3
HOW_TO_EXPORT = (
    "A RooWorkspace can be read by ROOT alone. Export it as HS3 there, with "
    'RooJSONFactoryWSTool(workspace).exportJSON("model.json"), and give that file.'
)


def located(name: str, folders: Sequence[Path], from_here_first: bool = True) -> Path:
    """As ROOT finds it, from the working directory; or from one of the folders, or above them.

    The last resort, for a tree that was moved, is to drop the leading folders of the name.
    """
    if "://" in name:
        raise InputError(f"'{name}' is not a local file. Copy it here, and name the copy.")
    bases = [*folders, *(up for own in folders for up in own.absolute().parents[:_LEVELS_UP])]
    near = next((base / name for base in bases if os.path.isfile(base / name)), None)
    if os.path.isfile(name) and (from_here_first or not near):
        if near and not near.samefile(name):
            log.warning(
                "'%s' is taken from the working directory, and not from %s.", name, near.parent
            )
        return Path(name)
    if near:
        return near
    parts = Path(name).parts
    for path in (base.joinpath(*parts[i:]) for i in range(1, len(parts)) for base in bases):
        if os.path.isfile(path):
            log.warning("There is no '%s', so %s is read in its place.", name, path)
            return path
    raise InputError(
        f"there is no file '{name}', from the working directory or from {folders[0]}. "
        "Correct the path."
    )


class Histogram(NamedTuple):
    """Without underflow and overflow."""

    contents: Array
    errors: Array


@contextmanager
def _undamaged() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:  # uproot raises whatever a damaged file leads it to
        raise InputError(
            f"is no ROOT file, or a damaged one ({type(error).__name__}). Copy it again."
        ) from None


class _Directory:
    def __init__(self, content: Any) -> None:
        self._content, self._inner = content, dict[str, _Directory]()
        # Of several cycles ROOT reads the one that is listed first, and uproot the highest.
        keys = content.keys(recursive=False, cycle=True)
        self.names = {key.rpartition(";")[0]: key for key in reversed(keys)}
        self._cycles = set(keys)

    def key(self, name: str) -> Any:
        name = self.names.get(name, name)
        return self._content.key(name) if name in self._cycles else None

    def find(self, path: list[str]) -> tuple[Any, _Directory]:
        """The key of an object, or None; and the last directory on the way."""
        first, *rest = path or [""]
        key = self.key(first)
        if not (key and rest):
            return key, self
        if not key.classname().startswith("TDirectory"):
            return None, self
        if first not in self._inner:
            self._inner[first] = _Directory(key.get())
        return self._inner[first].find(rest)


class RootFiles(ExitStack):
    """Each file is opened once, and closed with this."""

    def __init__(self) -> None:
        super().__init__()
        self.opened: dict[Path, _Directory] = {}
        self._bins = 0

    def _open(self, path: Path) -> _Directory:
        try:
            import uproot
        except ImportError:
            raise missing_extra("Reading ROOT histograms", "root") from None
        if path not in self.opened:
            with blaming(path), _undamaged():
                stream = self.enter_context(path.open("rb"))
                self.opened[path] = _Directory(
                    self.enter_context(uproot.open(stream, object_cache=None))
                )
        return self.opened[path]

    def has(self, path: Path, name: str) -> bool:
        top = self._open(path)
        with blaming(path), _undamaged():
            return bool(top.find([*filter(None, name.split("/"))])[0])

    def histogram(self, path: Path, name: str) -> Histogram:
        top = self._open(path)
        with blaming(path), _undamaged():
            key, directory = top.find([*filter(None, name.split("/"))])
            if not key:
                hint = suggestion(name.rpartition("/")[2], directory.names)
                raise InputError(f"has no histogram '{name}'. {hint}")
            kind = key.classname()
            if kind[:3] not in ("TH1", "TH2", "TH3") or len(kind) != 4:
                remedy = HOW_TO_EXPORT if kind == "RooWorkspace" else "Name a TH1, TH2 or TH3."
                raise InputError(f"'{name}' is a {kind}, not a histogram. {remedy}")
            size_limits.check_histogram(name, key.data_uncompressed_bytes, self._bins)
            own = key.get()
            contents = np.array(own.values(), float)
            found = Histogram(contents, np.sqrt(np.abs(np.array(own.variances(), float))))
            self._bins += contents.size
            if not (contents.size and (np.abs(contents) < 1e100).all()):
                raise InputError(
                    f"the histogram '{name}' has a bin that is not finite. Correct it."
                )
        return found
