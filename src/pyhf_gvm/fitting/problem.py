"""One experiment to analyse: a likelihood, its data, and what is known of its parameters."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from pyhf_gvm.documents import formulas
from pyhf_gvm.errors import InputError, listing, suggestion
from pyhf_gvm.fitting.descent import Descent
from pyhf_gvm.fitting.nonlinear import Nonlinear, nonlinear_parameters
from pyhf_gvm.fitting.task import Task
from pyhf_gvm.likelihood import gvm
from pyhf_gvm.likelihood.constraints import Dataset
from pyhf_gvm.likelihood.core import Likelihood
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.results import ExpectedData, Notice


@dataclass(frozen=True)
class StandIn:
    """How replaced data are predicted: at the ``nominal`` point, or else from a fit to the rest."""

    nominal: Array | None
    values: dict[int, float]  # at which parameters are held for it, by their indices

    def values_in(self, x: Array) -> Array:
        """The nominal point, or else ``x``, with those values."""
        point = (x if self.nominal is None else self.nominal).copy()
        point[0, list(self.values)] = list(self.values.values())
        return point


class Quantity(NamedTuple):
    """A function of the parameters that the user has defined."""

    formula: str
    bounds: tuple[float, float] = (-np.inf, np.inf)


class DefaultBounds(NamedTuple):
    """The bounds that nobody chose, and that were lifted."""

    ends: Array  # (2, parameters) at ε = 0; NaN for all other parameters
    of_combine: Array  # for each parameter, whether Combine gave it its range, and not pyhf


@dataclass(frozen=True)
class Problem:
    """``task`` and ``start`` have one row. ``sets`` groups the parameters as pyhf does."""

    likelihood: Likelihood
    task: Task
    start: Array
    names: tuple[str, ...]
    sets: dict[str, slice]
    pois: tuple[str, ...]  # the names of the parameters or the derived quantities of interest
    optimizer: str = "newton"
    notices: tuple[Notice, ...] = ()  # about the input, for every result
    warm_starts: tuple[Array, ...] = ()  # fits of a problem that differs little from this one
    channels: dict[str, slice] = field(default_factory=dict)  # the bins of each
    masked: tuple[str, ...] = ()  # the channels or measurements that were left out
    expected_data: ExpectedData | None = None  # what stands in for observed data
    stand_in: StandIn | None = None  # how it is made, as long as the data hold any of it
    parameters_by_channel: dict[str, Array] = field(default_factory=dict)  # for masking
    aliases: dict[str, str] = field(default_factory=dict)  # other words for some of the names
    default_bounds: DefaultBounds | None = None
    competing: tuple[int, ...] = ()  # free normalisations; a fit may switch off the wrong one
    groups: dict[str, list[str]] = field(default_factory=dict)  # the model's, of parameters
    quantities: dict[str, Quantity] = field(default_factory=dict)
    replaced: tuple[str, ...] = ()  # the parameters in whose places some of those now stand

    @cached_property
    def poi(self) -> int | None:
        """The index of the parameter of interest, if there is exactly one."""
        is_a_parameter = len(self.pois) == 1 and self.pois[0] in self.names
        return self.names.index(self.pois[0]) if is_a_parameter else None

    def parameters_of_interest(self) -> list[int]:
        """Their indices. A derived quantity stands for the free parameters in its formula."""
        indices = [self.names.index(name) for name in self.pois if name in self.names]
        for name in (name for name in self.pois if name not in self.names):
            inputs = map(self.index, formulas.names_in(self.quantities[name].formula))
            indices += [index for index in inputs if self.free[index]]
        return list(dict.fromkeys(indices))

    @property
    def data(self) -> Dataset:
        return self.task.data

    @property
    def descent(self) -> Descent:
        return Descent(self.likelihood, self.optimizer, False, self.competing, self.nonlinear)

    @property
    def toy_descent(self) -> Descent:
        return Descent(self.likelihood, self.optimizer, True, self.competing, self.nonlinear)

    @cached_property
    def nonlinear(self) -> Nonlinear:
        return nonlinear_parameters(self.likelihood, self.task, self.start)

    @cached_property
    def local_descent(self) -> Descent:
        """For toys that are run to a precision. Its rough fits are cheaper."""
        return replace(
            self.toy_descent, likelihood=replace(self.likelihood, is_for_local_fits=True)
        )

    @cached_property
    def floating(self) -> Array:
        return self.task.lower[0] < self.task.upper[0]

    @cached_property
    def free(self) -> Array:
        """For each parameter, whether it floats without a constraint."""
        is_free = self.floating.copy()
        is_free[self.likelihood.constraints.index] = False
        return is_free

    @cached_property
    def live_sources(self) -> Array:
        """The sources with a floating parameter. The others are constants, in toys too."""
        constraints = self.likelihood.constraints
        return constraints.by_source(1 * self.floating[constraints.index]) > 0

    @property
    def epsilon(self) -> dict[str, float]:
        pairs = zip(self.likelihood.constraints.names, self.data.epsilon[0].tolist(), strict=True)
        return {name: value for name, value in pairs if value > 0.0}

    def constant_terms(self) -> float:
        """The terms of fixed sources, which the saturated model has too."""
        terms = self.likelihood.constraints.terms(self.start, self.data)[0]
        return float(terms[~self.live_sources].sum())

    def nominal(self) -> Array:
        """The point with no pulls. Free and fixed parameters have their initial values."""
        x = self.start.copy()
        x[:, self.likelihood.constraints.index] = self.data.aux
        return self.task.clip(x)

    def bin_name(self, index: int) -> str:
        name, bins = next(entry for entry in self.channels.items() if index < entry[1].stop)
        return f"channel '{name}', bin {index - bins.start}"

    def bounds(self, index: int) -> tuple[float, float]:
        return float(self.task.lower[0, index]), float(self.task.upper[0, index])

    def within_bounds(self, index: int, value: float) -> float:
        name, (low, high) = self.names[index], self.bounds(index)
        if not low <= value <= high:
            raise InputError(
                f"{value:g} lies outside the bounds of '{name}', [{low:g}, {high:g}]. "
                f"Widen them with --bounds {name}=LOW,HIGH."
            )
        return value

    def with_bounds(self, index: int, low: float, high: float) -> Problem:
        lower, upper = self.task.lower.copy(), self.task.upper.copy()
        lower[0, index], upper[0, index] = low, high
        task = Task(self.data, lower, upper)
        return replace(self, task=task, start=task.clip(self.start))

    def default_upper_bound(self, index: int) -> float:
        """The one that was lifted; NaN if there was none."""
        return np.nan if self.default_bounds is None else float(self.default_bounds.ends[1, index])

    def within_default_bounds(self, of_combine: bool) -> Problem:
        """With pyhf's for the constrained parameters; and with those ``of_combine``, if wanted.

        With ε, the range of a pull is as wide as costs the same.
        """
        if self.default_bounds is None:
            return self
        constraints, bounds = self.likelihood.constraints, np.concatenate(self.task[1:])
        index, width = constraints.index, constraints.width
        is_wanted = self.floating & (of_combine | ~self.default_bounds.of_combine)
        ends = np.where(is_wanted, self.default_bounds.ends, np.nan)[:, index]
        epsilon = self.data.epsilon[0, constraints.source]
        if (is_widened := (epsilon > 0.0) & (ends[0] > bounds[0, index])).any():
            centre = ends.mean(axis=0)
            pulls = gvm.pull_at(((ends - centre) / width) ** 2, epsilon)
            wide = centre + np.minimum(pulls, gvm.WIDEST_BOUND) * [-width, width]
            ends = np.where(is_widened, wide, ends)
        bounds[:, index] = np.where(np.isnan(ends), bounds[:, index], ends)
        task = Task(self.data, bounds[:1], bounds[1:])
        return replace(self, task=task, start=task.clip(self.start))

    def configured(self, start: Array, bounds: Array, fixed: Array) -> Problem:
        """With pyhf's initial values, (low, high) pairs, and marks of the fixed parameters."""
        lower, upper = np.where(fixed, start, bounds.T)
        task = Task(self.data, lower[None], upper[None])
        return replace(self, task=task, start=task.clip(start[None]))

    def with_optimizer(self, optimizer: str) -> Problem:
        """A model that needs Minuit keeps it. "compiled" is only another name for the default."""
        if optimizer == "minuit" or (optimizer == "compiled" and self.likelihood.kernel):
            return replace(self, optimizer=optimizer)
        return self

    def on_numpy(self) -> Problem:
        return replace(self, likelihood=self.likelihood.on_numpy())

    def with_data(self, data: Dataset, start: Array | None = None) -> Problem:
        start = self.start if start is None else start
        return replace(self, task=self.task._replace(data=data), start=start)

    def index(self, name: str) -> int:
        if not isinstance(name, str):
            raise InputError(
                f"A parameter is given by one name, not {name!r}. Ask for each in turn."
            )
        is_an_alias = name not in self.names and self.aliases.get(name) in self.names
        return index_of(self.aliases[name] if is_an_alias else name, self.names)

    def tested(self, name: str | None = None) -> int:
        """The index of a floating parameter, by default the parameter of interest."""
        index = self.poi if name is None else self.index(name)
        if index is None and self.pois:
            raise InputError(
                f"The parameters of interest are {listing(self.pois, 12)}, but this takes one. "
                "Choose it with --poi, or use 'measure' for all of them."
            )
        if index is None:
            names = listing(sorted(compress(self.names, self.free)), 12)
            hint = f" The free parameters are {names}." if names else ""
            raise InputError(f"The model has no parameter of interest. Name one with --poi.{hint}")
        if not any(where.start <= index < where.stop for where in self.sets.values()):
            raise InputError(f"'{self.names[index]}' acts only in masked channels. Unmask one.")
        if not self.floating[index]:
            raise InputError(
                f"'{self.names[index]}' is fixed, so it cannot be tested. Let it float: "
                "drop --fix, or 'fixed' in the measurement."
            )
        return index


def index_of(name: str, names: tuple[str, ...]) -> int:
    """The index of a parameter. One with a single bin may go without its ``[0]``."""
    if name in names:
        return names.index(name)
    if f"{name}[0]" in names and f"{name}[1]" not in names:
        return names.index(f"{name}[0]")
    raise InputError(f"There is no parameter '{name}'. {suggestion(str(name), names)}")
