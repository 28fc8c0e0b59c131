"""ROOT files, by uproot: their histograms and RooWorkspaces, and where a named file is found."""

from __future__ import annotations

import io
import math
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyhf_gvm.documents import input_warnings, size_limits
from pyhf_gvm.errors import InputError, blaming, missing_extra, suggestion
from pyhf_gvm.formats.roofit.layouts import Layouts
from pyhf_gvm.formats.roofit.objects import Key
from pyhf_gvm.formats.roofit.workspaces import RooWorkspace
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.progress import PATIENCE, progress

_LEVELS_UP = 3
_LEAST_UPROOT = (5, 3, 3)  # the first that works with numpy 2, as in pyproject.toml
_LENGTH_IN_A_KEY = slice(6, 10)  # the bytes of its header that give the unpacked length
_HAS_A_RANGE, _CAN_EXTEND = 1 << 11, 1 << 1  # TAxis::kAxisRange and kCanExtend

Source = Path | io.BytesIO  # a file, or what came from a pipe or was gzipped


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
            input_warnings.assumed(
                f"'{name}' is taken from the working directory, and not from {near.parent}."
            )
        return Path(name)
    if near:
        return near
    parts = Path(name).parts
    for path in (base.joinpath(*parts[i:]) for i in range(1, len(parts)) for base in bases):
        if os.path.isfile(path):
            input_warnings.assumed(f"There is no '{name}', so {path} is read in its place.")
            return path
    raise InputError(
        f"there is no file '{name}', from the working directory or from {folders[0]}. "
        "Correct the path."
    )


class Histogram(NamedTuple):
    """Without underflow and overflow."""

    contents: Array
    errors: Array
    is_zoomed: bool = False  # it was saved with a range on its axis that leaves out some bins


def _buffered(name: str, own: Any, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Σw and Σw² of the entries that are still in ``fBuffer``, and so not yet in the bins.

    The buffer has their number, which is negative once they are, and then w, x, … of each.
    """
    buffer = np.array(own.member("fBuffer"), float)
    if not (buffer.size and buffer[0] > 0):
        return np.zeros(shape), np.zeros(shape)
    weights, *points = (
        buffer[1 : 1 + int(buffer[0]) * (1 + len(shape))].reshape(-1, 1 + len(shape)).T
    )
    # As in ROOT, an entry on an edge is in the bin above it, and so the last edge is overflow.
    pairs = zip(own.axes, points, strict=True)
    numbers = np.array([np.searchsorted(axis.edges(), x, side="right") - 1 for axis, x in pairs])
    inside = ((numbers >= 0) & (numbers < np.c_[list(shape)])).all(axis=0)
    can_extend = any(axis.member("fBits2") & _CAN_EXTEND for axis in own.axes)
    has_no_edges = any(axis.member("fXmin") >= axis.member("fXmax") for axis in own.axes)
    is_rounded = own.classname[3] not in "FD" and (weights % 1).any()
    if has_no_edges or is_rounded or (can_extend and not inside.all()):
        raise InputError(
            f"the histogram '{name}' was saved before ROOT had put its entries into bins. Call "
            "BufferEmpty(1) on it, and save it again."
        )
    flat = np.ravel_multi_index(tuple(numbers[:, inside]), shape)
    sums = (np.bincount(flat, weights[inside] ** n, math.prod(shape)) for n in (1, 2))
    return next(sums).reshape(shape), next(sums).reshape(shape)


def _contents_of(name: str, own: Any) -> Histogram:
    contents, variances = np.array(own.values(), float), np.array(own.variances(), float)
    more, more_variance = _buffered(name, own, contents.shape)
    axis = own.axes[0]
    is_zoomed = axis.member("@fBits") & _HAS_A_RANGE and (
        axis.member("fFirst") > 1 or 0 < axis.member("fLast") < len(contents)
    )
    return Histogram(contents + more, np.sqrt(np.abs(variances) + more_variance), bool(is_zoomed))


def _refuse_an_old_uproot() -> None:
    found = import_module("uproot").__version__
    if tuple(map(int, re.findall(r"\d+", found)[:3])) < _LEAST_UPROOT:
        raise InputError(
            f"cannot be read by uproot {found}, which fails with numpy 2. Upgrade it: "
            "pip install --upgrade uproot."
        ) from None


@contextmanager
def _undamaged() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:  # uproot raises whatever a damaged file leads it to
        _refuse_an_old_uproot()
        raise InputError(
            f"is no ROOT file, or a damaged one ({type(error).__name__}). Copy it again."
        ) from None


def _unpacked(key: Any) -> tuple[bytes, Layouts]:
    """The bytes of a key, and the layouts of its file. uproot builds no class from either."""
    file = key.file
    header = file.source.chunk(file.fSeekInfo, file.fSeekInfo + _LENGTH_IN_A_KEY.stop).raw_data
    size_limits.check_streamer_info(int.from_bytes(bytes(header[_LENGTH_IN_A_KEY]), "big"))
    return bytes(key.get_uncompressed_chunk_cursor()[0].raw_data), Layouts(file.streamers)


class _Directory:
    def __init__(self, content: Any) -> None:
        self._content, self._inner = content, dict[str, _Directory]()
        # Of several cycles ROOT reads the one that is listed first, and uproot the highest.
        keys = content.keys(recursive=False, cycle=True)
        self.names = {key.rpartition(";")[0]: key for key in reversed(keys)}
        self._cycles = set(keys)
        self._repeated = {key.rpartition(";")[0] for key in self._cycles - {*self.names.values()}}

    def key(self, name: str) -> Any:
        name = self.names.get(name, name)
        return self._content.key(name) if name in self._cycles else None

    def newer(self, name: str) -> Any:
        """The key of the highest cycle, unless that is the one that is read."""
        if name not in self.names or name not in self._repeated:
            return None
        key = self._content.key(name)
        return key if key.fCycle != self.key(name).fCycle else None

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
        self.opened: dict[Source, _Directory] = {}
        self._workspaces: dict[tuple[Source, str], RooWorkspace] = {}
        self._unpacked = 0  # bytes of those
        self._bins, self._with_newer_cycles = 0, set[Path]()
        self._bar: Any = None

    def expect(self, histograms: Iterable[tuple[int, int]]) -> None:
        """For each channel or sample, how many more histograms there are, and their bins."""
        counts, bins = np.array([*histograms], int).reshape(-1, 2).T
        size_limits.check_all_histograms(self._bins + int(counts @ bins))
        self._bar = self.enter_context(progress(int(counts.sum()), "histogram", delay=PATIENCE))

    def _open(self, path: Source) -> _Directory:
        try:
            import uproot
        except ImportError:
            raise missing_extra("Reading ROOT files", "root") from None
        if path not in self.opened:
            with _undamaged():
                stream = self.enter_context(path.open("rb")) if isinstance(path, Path) else path
                self.opened[path] = _Directory(
                    self.enter_context(uproot.open(stream, object_cache=None))
                )
        return self.opened[path]

    def workspaces_in(self, source: Source) -> list[str]:
        """The names of those at the top of the file."""
        with _undamaged():
            top = self._open(source)
            return sorted(name for name in top.names if top.key(name).classname() == "RooWorkspace")

    def workspace(self, source: Source, name: str) -> RooWorkspace:
        if (source, name) not in self._workspaces:
            with _undamaged():
                key = self._open(source).find([*filter(None, name.split("/"))])[0]
                if not key or key.classname() != "RooWorkspace":
                    hint = suggestion(name, self.workspaces_in(source))
                    raise InputError(f"has no RooWorkspace '{name}'. {hint}")
                self._unpacked += key.data_uncompressed_bytes
                size_limits.check_rooworkspaces(self._unpacked)
                data, layouts = _unpacked(key)
            objects = Key(data, key.fKeylen, "RooWorkspace", layouts)
            self.callback(objects.release)
            self._workspaces[source, name] = RooWorkspace(objects.top)
        return self._workspaces[source, name]

    def has(self, path: Path, name: str) -> bool:
        with blaming(path), _undamaged():
            return bool(self._open(path).find([*filter(None, name.split("/"))])[0])

    def histogram(self, path: Path, name: str) -> Histogram:
        with blaming(path), _undamaged():
            key, directory = self._open(path).find([*filter(None, name.split("/"))])
            if not key:
                hint = suggestion(name.rpartition("/")[2], directory.names)
                raise InputError(f"has no histogram '{name}'. {hint}")
            kind = key.classname()
            if kind[:3] not in ("TH1", "TH2", "TH3") or len(kind) != 4:
                remedy = "Name a TH1, TH2 or TH3."
                if kind == "RooWorkspace":
                    remedy = f"Give this file itself; or in a datacard, name '{name}:OBJECT'."
                raise InputError(f"'{name}' is a {kind}, not a histogram. {remedy}")
            size_limits.check_histogram(name, key.data_uncompressed_bytes)
            contents = (found := _contents_of(name, key.get())).contents
            self._check_cycles(path, name, directory, found)
            if not (contents.size and (np.abs(contents) < 1e100).all()):
                raise InputError(
                    f"the histogram '{name}' has a bin that is not finite. Correct it."
                )
        self.count(contents.size)
        return found

    def count(self, bins: int) -> None:
        """Of one more histogram."""
        self._bins += bins
        size_limits.check_all_histograms(self._bins)
        if self._bar is not None:
            self._bar.update()

    def _check_cycles(self, path: Path, name: str, directory: _Directory, found: Histogram) -> None:
        """``uproot.update`` lists a new cycle last, where ROOT does not look."""
        key = path not in self._with_newer_cycles and directory.newer(name.rpartition("/")[2])
        if not key or not key.classname().startswith("TH"):
            return
        size_limits.check_histogram(name, key.data_uncompressed_bytes)
        newest = key.get()
        pairs = zip(found[:2], (newest.values(), newest.errors()), strict=True)
        if not all(a.shape == b.shape and np.allclose(a, b, 1e-6, 0.0) for a, b in pairs):
            self._with_newer_cycles.add(path)
            input_warnings.suspect(
                f"{path} has a later version of '{name}' (cycle {key.fCycle}), and perhaps of "
                "other histograms. As in ROOT, the one that is listed first is read. To use the "
                "later one, write the file anew."
            )
