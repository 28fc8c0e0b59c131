"""A HistFactory model as RooFit has it: single variables, under ROOT's names.

The readers of HS3, XML and RooWorkspaces fill these, and ``translation`` makes a workspace of them.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyhf_gvm.documents import formulas
from pyhf_gvm.errors import InputError
from pyhf_gvm.numerics.arrays import Array

UNBOUNDED = 1e30  # as ROOT writes it; JSON has no infinity
ALPHA_RANGE = (-5.0, 5.0)
GAMMA_RANGE = (0.0, 10.0)
_GAMMA_SIGMAS = 5.0  # the upper end of a constrained γ's range, above 1
_CONSTANTS = {"pi": math.pi, "PI": math.pi, "e": math.e, "EULER": math.e}
SMALLEST_FACTOR = sys.float_info.epsilon


class Constraint(NamedTuple):
    """A Gaussian of width ``size`` around ``aux``; or a count ``aux`` with mean ``size`` × θ."""

    kind: str
    aux: float
    size: float

    def is_close_to(self, other: Constraint, tolerance: float = 1e-12) -> bool:
        pairs = zip(self[1:], other[1:], strict=True)
        return self.kind == other.kind and all(math.isclose(*p, rel_tol=tolerance) for p in pairs)


UNIT_GAUSSIAN = Constraint("gaussian", 0.0, 1.0)


@dataclass(eq=False)
class Variable:
    name: str
    value: float
    low: float
    high: float
    is_constant: bool = False
    constraint: Constraint | None = None
    epsilon: float | None = None
    label: str | None = None  # of its modifiers, if they are called something else

    def constrain(self, constraint: Constraint) -> None:
        """Each counts once. Of two different ones, ROOT would take whichever it meets first."""
        if self.constraint and not self.constraint.is_close_to(constraint, 1e-6):
            raise InputError(
                f"'{self.name}' has two different constraints. Give it one, or use two names."
            )
        self.constraint = self.constraint or constraint

    def constrain_as_gamma(self, kind: str, sigma: float, threshold: float = 0.0) -> None:
        """With a relative error. Without one it has no term, and is constant."""
        if not sigma > 0.0:
            self.is_constant = True
            return
        if not 1e-50 < sigma < 1e50:
            raise InputError(f"'{self.name}' has a relative error of {sigma:g}. Correct it.")
        count = sigma**-2.0
        own = (count, count) if kind == "poisson" else (1.0, sigma)
        self.constrain(Constraint(kind, *own))
        self.low, self.high = 0.0, 1.0 + _GAMMA_SIGMAS * sigma
        self.is_constant |= sigma < threshold


class Variation(NamedTuple):
    """A normsys, whose ends are factors; or a histosys, whose ends are whole templates."""

    variable: Variable
    high: float | list[float]
    low: float | list[float]
    interpolation: str = "polynomial"


class Formula(NamedTuple):
    label: str
    text: str  # in the names of its variables
    variables: tuple[Variable, ...]


class PerBin(NamedTuple):
    label: str
    variables: tuple[Variable, ...]
    errors: list[float] | None = None  # of a staterror: this sample's own, in events


@dataclass
class Sample:
    name: str
    nominal: list[float]
    factors: list[Variable | Formula] = field(default_factory=list)
    normsys: list[Variation] = field(default_factory=list)
    histosys: list[Variation] = field(default_factory=list)
    per_bin: list[PerBin] = field(default_factory=list)
    has_a_floor: bool = True  # under the sum of its histosys


@dataclass
class Channel:
    name: str
    samples: list[Sample]
    observed: list[float] | None


def in_the_order_of_bins(gammas: Sequence[Variable], shape: Sequence[int]) -> list[Variable]:
    """ROOT's per-bin parameters run fastest along the first axis, and its bins along the last."""
    places = np.arange(len(gammas))
    places = places.reshape(shape[::-1]).T.ravel() if shape[1:] else places
    return [gammas[int(place)] for place in places]


def relative_errors(samples: Sequence[tuple[list[float], list[float]]]) -> Array:
    """Of a staterror, from each sample's yields and errors. It is 0 where they have no events."""
    yields, errors = np.array(samples, float).transpose(1, 0, 2)
    total, variance = yields.sum(axis=0), (errors**2).sum(axis=0)
    with np.errstate(over="ignore"):
        return np.divide(np.sqrt(variance), total, np.zeros_like(total), where=total > 0.0)


def formula_of(label: str, text: str, known: dict[str, Variable | Formula | None]) -> Formula:
    """``known`` has what each name in the text stands for, or None if the file does not say."""
    variables: dict[Variable, None] = {}

    def written_out(name: str) -> str:
        found = known.get(name)
        if isinstance(found, Formula):
            variables.update(dict.fromkeys(found.variables))
            return found.text
        if found:
            variables[found] = None
            return formulas.quoted(found.name)
        if name in _CONSTANTS:
            return repr(_CONSTANTS[name])
        raise InputError(f"the formula uses '{name}', which has no value. Declare it.")

    return Formula(label, formulas.substituted(text, written_out), tuple(variables))
