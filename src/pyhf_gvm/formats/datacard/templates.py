"""The histograms that ``shapes`` lines name, from ROOT or CSV files or from a RooWorkspace."""

from __future__ import annotations

import csv
import io
from collections import defaultdict
from pathlib import Path

import numpy as np

from pyhf_gvm.errors import InputError, blaming, listing, suggestion
from pyhf_gvm.formats import files
from pyhf_gvm.formats.datacard.card_model import NUMBER, Channel, InWorkspace, Line
from pyhf_gvm.formats.datacard.stored_shapes import StoredShape, shape_in
from pyhf_gvm.formats.roofit.data import are_alike, described
from pyhf_gvm.formats.roofit.histograms import Histogram, RootFiles, located
from pyhf_gvm.formats.roofit.objects import Stored
from pyhf_gvm.formats.roofit.variables import Axis

_OTHER_TABLES = (".json", ".html", ".pkl", ".xlsx", ".h5", ".parquet")
_COLUMNS = "sum_w:sum_ww"


def _is_csv(path: files.StrPath) -> bool:
    return Path(path).suffix.lower() == ".csv"


class _Table:
    """Rows of labels, a bin, a sum of weights and a sum of their squares.

    A histogram's name is its labels, joined by colons, and may end in ``,content:variance``.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._bins = path, dict[str, list[str]]()
        self._rows: dict[str, dict[str, tuple[int, list[str]]]] = defaultdict(dict)
        reader = csv.reader(io.StringIO(files.read_text(path)), skipinitialspace=True)
        try:
            rows = [(reader.line_num, [*map(str.strip, row)]) for row in reader if any(row)]
        except csv.Error as error:
            raise InputError(f"line {reader.line_num} is no CSV ({error}). Correct it.") from None
        self._header = rows[0][1] if rows else []
        for number, row in rows:
            if len(row) != len(self._header) or len(row) < 4:
                raise InputError(
                    f"line {number} has {len(row)} columns. Give the labels, the bin, sum_w and "
                    "sum_ww, with commas between them."
                )
        for number, row in rows[1:]:
            label = repr(float(row[-3])) if NUMBER.fullmatch(row[-3]) else row[-3]
            if self._rows[":".join(row[:-3])].setdefault(label, (number, row))[0] != number:
                raise InputError(f"line {number} repeats a bin. Keep one.")

    def _key(self, name: str) -> str:
        labels = name.partition(",")[0]
        return labels if labels in self._rows else f"{labels}:nominal"

    def has(self, name: str) -> bool:
        return self._key(name) in self._rows

    def histogram(self, name: str, channel: str) -> Histogram:
        key, wanted = self._key(name), (name.partition(",")[2] or _COLUMNS).split(":")
        if key not in self._rows:
            raise InputError(f"has no histogram '{name}'. {suggestion(name, self._rows)}")
        if sorted(wanted) != sorted(self._header[-2:]):
            raise InputError(f"its last two columns must be {listing(wanted)}. Name them so.")
        bins = list(self._rows[key])
        bins = sorted(bins, key=float) if all(map(NUMBER.fullmatch, bins)) else bins
        if {*self._bins.setdefault(channel, bins)} != {*bins}:
            raise InputError(f"'{name}' has other bins than the rest of its channel. Correct it.")
        places = [self._header.index(own) for own in wanted]
        rows = [self._rows[key][label] for label in self._bins[channel]]
        contents, variances = np.array(
            [[Line(str(self._path), at, row).number(row[i]) for at, row in rows] for i in places]
        )
        if variances.min() < 0.0:
            raise InputError(f"'{name}' has a negative {wanted[1]}. Correct it.")
        return Histogram(contents, np.sqrt(variances))


class Templates(RootFiles):
    """``variation`` is a name such as ``JESUp``, or empty for the nominal."""

    def __init__(self, mass: float, is_combined: bool) -> None:
        super().__init__()
        self._mass, self._is_combined = f"{mass:.0f}" if mass % 1 == 0 else str(mass), is_combined
        self._found: dict[tuple[str, Path], Path] = {}
        self._tables: dict[Path, _Table] = {}
        self._axes: dict[Channel, tuple[str, tuple[Axis, ...]]] = {}  # of each one's first shape
        self._zoomed: set[str] = set()  # the lines that were warned of

    @property
    def paths(self) -> tuple[str, ...]:
        return tuple(map(str, self._found.values()))

    def _where(
        self, line: Line, channel: Channel, process: str, variation: str
    ) -> tuple[Path, str]:
        file, name = line.words[3], line.words[5 if variation else 4]
        words = {"PROCESS": process, "CHANNEL": channel.name, "SYSTEMATIC": variation}
        for word, value in (words | {"MASS": self._mass}).items():
            file, name = file.replace(f"${word}", value), name.replace(f"${word}", value)
        if "$" in file + name:
            raise line.fault("only $PROCESS, $CHANNEL, $SYSTEMATIC and $MASS are known. Use those.")
        if file.lower().endswith(_OTHER_TABLES):
            raise line.fault(f"'{file}' is neither ROOT nor CSV. Save it as one of those.")
        return self._located(line, file, channel.folder), name

    def _located(self, line: Line, file: str, folder: Path) -> Path:
        if (file, folder) not in self._found:
            with blaming(line.place):
                self._found[file, folder] = located(file, [folder], not self._is_combined)
        return self._found[file, folder]

    def stored(self, name: str, stated: InWorkspace) -> Stored:
        """The variable or the function that an extArg or a rateParam names."""
        line, file, key = stated
        path = self._located(line, file.replace("$MASS", self._mass), Path(line.path).parent)
        with blaming(line.place), blaming(path):
            known = self.workspace(path, key).by_name
            if name not in known:
                raise InputError(f"the RooWorkspace has no '{name}'. {suggestion(name, known)}")
        return known[name]

    def shape(
        self, line: Line, channel: Channel, process: str, variation: str = ""
    ) -> StoredShape | None:
        """None unless the line names a RooWorkspace."""
        return self._shape_at(line, *self._where(line, channel, process, variation))

    def _shape_at(self, line: Line, path: Path, name: str) -> StoredShape | None:
        if ":" not in name or _is_csv(path):
            return None
        key, _, name = name.partition(":")
        with blaming(line.place), blaming(path):
            return shape_in(self.workspace(path, key), name)

    def _check_axes(self, channel: Channel, name: str, axes: tuple[Axis, ...]) -> None:
        """Combine evaluates a workspace's shapes at the centres of the data's bins."""
        first, theirs = self._axes.setdefault(channel, (name, axes))
        if not are_alike(axes, theirs):
            ours, other = (
                described(own) or "no observable of a workspace" for own in (axes, theirs)
            )
            raise InputError(
                f"'{name}' has {ours}, but '{first}' has {other}. Give all shapes and the data of "
                "a channel one observable, with the same bins."
            )

    def _of_a_workspace(self, shape: StoredShape, channel: Channel) -> Histogram:
        axes, contents = shape.template()
        self._check_axes(channel, shape.stored.name, axes)
        self.count(contents.size)
        return Histogram(contents, np.zeros_like(contents))

    def _table(self, path: Path) -> _Table:
        if path not in self._tables:
            self._tables[path] = _Table(path)
        return self._tables[path]

    def exists(self, line: Line, channel: Channel, process: str, variation: str) -> bool:
        if len(line.words) < 6:
            return False
        path, name = self._where(line, channel, process, variation)
        with blaming(path):
            if ":" in name and not _is_csv(path):
                key, _, name = name.partition(":")
                workspace = self.workspace(path, key)
                return name in workspace.data or name in workspace.by_name
            return self._table(path).has(name) if _is_csv(path) else self.has(path, name)

    def read(
        self, place: str, line: Line, channel: Channel, process: str, variation: str = ""
    ) -> Histogram:
        """``place`` is where the card asks for it."""
        if variation and "$SYSTEMATIC" not in "".join(line.words[3:6:2] * (len(line.words) > 5)):
            raise InputError(
                f"{place}: the 'shapes' line {line.position} names no varied histograms. End it "
                "with a name such as $PROCESS_$SYSTEMATIC."
            )
        path, name = self._where(line, channel, process, variation)
        if "$MASS" in "".join(line.words):
            place += f", at --mass {self._mass}"
        shape = self._shape_at(line, path, name)
        with blaming(place), blaming(path):
            if shape:
                return self._of_a_workspace(shape, channel)
            self._check_axes(channel, name, ())
            if _is_csv(path):
                return self._table(path).histogram(name, channel.name)
            found = self.histogram(path, name)
            if found.contents.ndim > 1:
                raise InputError(f"'{name}' has several axes. Unroll it into a TH1.")
        if found.is_zoomed and line.place not in self._zoomed:
            self._zoomed.add(line.place)
            line.differs(
                f"'{name}' was saved with a range on its axis, and Combine takes the rate and "
                "every other integral over that range alone. Call GetXaxis()->SetRange() on it."
            )
        return found
