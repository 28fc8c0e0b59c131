"""A RooRealVar as a parameter or as the axis of a histogram, and the states of a category."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_gvm.documents import size_limits
from pyhf_gvm.errors import InputError
from pyhf_gvm.formats.roofit.model import UNBOUNDED, Variable
from pyhf_gvm.formats.roofit.objects import Stored, damaged
from pyhf_gvm.formats.roofit.workspaces import not_read
from pyhf_gvm.numerics.arrays import Array

SAME_EDGE = 1e-6  # of a bin's width. Edges that were once in single precision differ by less
_LARGEST = 1e100


def finite(values: Array, owner: Stored) -> Array:
    if not (np.abs(values) < _LARGEST).all():
        raise InputError(f"{owner} has a number that is not finite. Correct it.")
    return values


def value_of(stored: Stored) -> float:
    value = stored.number("_value")
    return value if abs(value) < _LARGEST else float(finite(np.array(value), stored))


def is_constant(stored: Stored) -> bool:
    return stored.kind == "RooConstVar" or "Constant" in stored.entries("_boolAttrib", str)


def _binning(stored: Stored) -> Stored:
    if not stored.is_a("RooRealVar"):
        cause = ", as for a Gamma or LogNormal constraint" * stored.name.startswith("alphaOfBeta")
        raise not_read(stored, f"in the place of a plain variable{cause}")
    binning = stored.one("_binning")
    if binning.kind not in ("RooUniformBinning", "RooBinning"):
        raise not_read(stored, f"binned by a {binning.kind}")
    return binning


def range_of(stored: Stored) -> tuple[float, float]:
    ends = list(map(_binning(stored).number, ("_xlo", "_xhi")))
    if not ends[0] <= ends[1]:
        raise damaged(f"{stored} has the range {ends}")
    low, high = (min(max(end, -UNBOUNDED), UNBOUNDED) for end in ends)
    return low, high


def variable_of(stored: Stored) -> Variable:
    """With any ε that an HS3 file has left in its attributes."""
    found = Variable(stored.name, value_of(stored), *range_of(stored), is_constant(stored))
    if (text := stored.mapping("_stringAttrib", str, str).get("epsilon")) is not None:
        try:
            found.epsilon = float(text)
        except ValueError:
            raise InputError(f"{stored} has the epsilon '{text[:40]}'. Give a number.") from None
    return found


class Axis(NamedTuple):
    name: str  # of the observable
    edges: Array

    def is_like(self, other: Axis) -> bool:
        if (self.name, len(self.edges)) != (other.name, len(other.edges)):
            return False
        gap = np.abs(self.edges - other.edges).max()
        return bool(not gap or gap <= self.tolerance)

    @property
    def tolerance(self) -> float:
        return SAME_EDGE * float(max(np.diff(self.edges).min(), 0.1 * np.abs(self.edges).max()))

    def __str__(self) -> str:
        low, high = self.edges[[0, -1]]
        return f"{len(self.edges) - 1} bins of '{self.name}' from {low:g} to {high:g}"


def checked_axis(name: str, edges: Array, owner: Stored) -> Axis:
    if (
        not 1 < len(edges) <= size_limits.BINS + 1
        or not (np.diff(finite(edges, owner)) > 0.0).all()
    ):
        raise InputError(f"{owner} needs from 1 to {size_limits.BINS:,} bins, with rising edges.")
    return Axis(name, edges)


def axis_of(stored: Stored) -> Axis:
    binning, (low, high) = _binning(stored), range_of(stored)
    if binning.kind == "RooBinning":
        edges = binning.numbers("_boundaries")
        return checked_axis(stored.name, edges[(low <= edges) & (edges <= high)], stored)
    count = int(np.clip(binning.number("_nbins"), 0, size_limits.BINS + 1))
    return checked_axis(stored.name, np.linspace(low, high, count + 1), stored)


def states_of(category: Stored) -> dict[str, int]:
    """The index of each label, in the order in which they were defined."""
    if category.has("_stateNames"):
        states = category.mapping("_stateNames", str, np.int32)
        order = category.entries("_insertionOrder", str) if category.has("_insertionOrder") else []
        return {label: int(states[label]) for label in (*order, *states) if label in states}
    return {own.text("_label"): int(own.number("_value")) for own in category.several("_types")}
