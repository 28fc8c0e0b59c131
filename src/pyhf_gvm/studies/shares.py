"""Each source's part of the uncertainty of one parameter, and the groups that sources form.

The part of a source is the shift of the best fit when its auxiliary measurement moves by one
standard deviation, which is read off the covariance matrix C: it is C(POI, θ)/σ
(arXiv:2307.04007). These shifts and the part of the data add up in quadrature to the total.

Our extension: with ε, the shares are those of Gaussian constraints with the fitted widths σ̂. A
logarithmic term that is pulled far has no positive curvature of its own to give it a share.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyhf_gvm.calibration.bartlett import Bartlett
from pyhf_gvm.documents.patterns import select_all
from pyhf_gvm.errors import InputError
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.infer.uncertainties import Covariances, Uncertainties, from_the_curvature
from pyhf_gvm.numerics.arrays import Array

DATA, MONTE_CARLO, SYSTEMATICS = "data statistics", "MC statistics", "systematics"


class Grouping(NamedTuple):
    """The patterns of the user's groups, and the parameters for the sizes of simulated samples."""

    chosen: Mapping[str, Sequence[str]]
    per_bin: Array


def sources_of(problem: Problem) -> dict[str, Array]:
    """The floating parameters of each source. A free normalisation is one; a POI is not."""
    constraints, is_a_source = problem.likelihood.constraints, problem.floating.copy()
    is_a_source[problem.parameters_of_interest()] = False
    found = {
        name: constraints.index[constraints.source == i] for i, name in enumerate(constraints.names)
    }
    found |= {problem.names[index]: np.array([index]) for index in np.flatnonzero(problem.free)}
    return {name: own[is_a_source[own]] for name, own in found.items() if is_a_source[own].any()}


def groups_of(problem: Problem, grouping: Grouping) -> dict[str, list[str]]:
    """A source that several patterns match goes to the last. The rest go to the default groups."""
    (chosen, per_bin), sources = grouping, sources_of(problem)
    others = f"other {SYSTEMATICS}" if chosen else SYSTEMATICS
    group_of = {
        name: MONTE_CARLO if per_bin[own].all() else others
        for name, own in sources.items()
        if not problem.free[own].any()
    }
    # A whole set of per-bin parameters may be named at once.
    sets = {name: [name] for name in sources} | {
        name: list(problem.names[where])
        for name, where in problem.sets.items()
        if name not in sources
    }
    sets = {name: own for name, held in sets.items() if (own := [n for n in held if n in sources])}
    for group, patterns in chosen.items():
        if group == DATA:
            raise InputError(f"'{DATA}' is what all groups leave over. Choose another name.")
        named = select_all(patterns, sets, aliases=problem.aliases)
        group_of |= {member: group for name in named for member in sets[name]}
    always = [] if chosen else [MONTE_CARLO, SYSTEMATICS] if problem.channels else [SYSTEMATICS]
    defaults = [name for name in (MONTE_CARLO, others) if name in (*always, *group_of.values())]
    return {g: [name for name in group_of if group_of[name] == g] for g in [*chosen, *defaults]}


class Shares:
    """Those of the sources in the variance of any function of the parameters, at one fit."""

    def __init__(self, problem: Problem, found: Uncertainties) -> None:
        self._problem, self._found, self._x = problem, found, found.best.x
        self.expansion = Bartlett(problem, self._x)

    @cached_property
    def _gaussian_covariance(self) -> Covariances:
        """With the fitted widths; or that of the fit, if its curvature misleads."""
        problem, variances = self._problem, self.expansion.fitted_variances
        if self._found.by_profile or not (problem.epsilon or self._found.widthless):
            return self._found.covariance
        data = problem.data.gaussian()._replace(variance=variances[None])
        return from_the_curvature(problem.with_data(data), self._x)

    def _from(self, covariance: Covariances, slopes: Array) -> Array:
        constraints, inputs = self._problem.likelihood.constraints, np.flatnonzero(slopes)
        column = covariance.block(np.arange(slopes.size), inputs) @ slopes[inputs]
        variances = self.expansion.fitted_variances[constraints.source]
        widths = np.sqrt(constraints.nominal_variances(self._x)[0] * variances)
        shifts = column[constraints.index] / widths / np.sqrt(column @ slopes)
        weighted = shifts.copy()
        for group in constraints.groups:
            weighted[group.members] = group.precision @ shifts[group.members]
        return np.asarray(constraints.by_source(shifts * weighted) * self._problem.live_sources)

    def of(self, slopes: Array) -> Array:
        """By source, for the function with these slopes in the parameters."""
        shares = self._from(self._gaussian_covariance, slopes)
        # The curvature of the data alone can be negative. The expected information never is.
        return shares if shares.sum() < 1.0 else self._from(self.expansion.covariance, slopes)

    def of_a_parameter(self, index: int) -> Array:
        return self.of(1.0 * (np.arange(self._x.size) == index))
