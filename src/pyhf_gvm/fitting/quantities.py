"""Make functions of the parameters, such as a total or a ratio, parameters of the problem.

A ``Hypothesis`` can then hold them at values. "All equal" holds the differences at zero.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import linalg

from pyhf_gvm.errors import InputError, listing
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.fitting.task import Task
from pyhf_gvm.likelihood.core import Likelihood
from pyhf_gvm.likelihood.derived import Derived, DerivedAtPoints
from pyhf_gvm.likelihood.reparametrised import Reparametrised, gradients
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.terms import Operation, Term

_INDEPENDENT = 1e-8  # the least angle between the gradients of quantities, far above rounding


def _pivots(problem: Problem, x: Array, slopes: Array, names: list[str]) -> Array:
    """The free parameters to solve for: those on which the quantities depend most."""
    is_free = problem.floating.copy()
    is_free[problem.likelihood.constraints.index] = False
    scaled = slopes * is_free * np.maximum(np.abs(x[0]), _INDEPENDENT)
    for name, row in zip(names, scaled, strict=True):
        if not (np.isfinite(row).all() and row.any()):
            raise InputError(
                f"At the best fit '{name}' is undefined, or changes with no free parameter. "
                "Correct its formula."
            )
    triangle, order = linalg.qr(
        scaled / np.abs(scaled).max(axis=1)[:, None], mode="r", pivoting=True
    )
    if (np.abs(np.diag(triangle)) > _INDEPENDENT).sum() < len(names):
        raise InputError(f"{listing(names)} depend on each other. Test fewer of them at once.")
    return np.asarray(order[: len(names)])


def with_quantities(problem: Problem, quantities: Mapping[str, Term]) -> Problem:
    """The same likelihood, in which each quantity has replaced one of the free parameters."""
    steps = [step for term in quantities.values() for step in term.steps()]
    index = {s.name: problem.index(s.name) for s in steps if s.operation == Operation.PARAMETER}
    derived, likelihood = Derived.of(list(quantities.values()), index), problem.likelihood
    if local := [name for name in index if index[name] in likelihood.response.layout.local]:
        raise InputError(f"{listing(local)} acts on one bin, and cannot be part of a quantity.")
    x = Profile(problem).best.x
    at = DerivedAtPoints(derived, x)
    slopes = np.where(np.isfinite(at.values), gradients(derived, at, x.size)[0], np.nan)
    pivots = _pivots(problem, x, slopes, list(quantities))

    start, bounds, names = x.copy(), np.concatenate(problem.task[1:]), list(problem.names)
    response = Reparametrised(likelihood.response, derived, pivots, x, bounds[:, pivots])
    start[0, pivots], bounds[:, pivots] = at.values[:, 0], [[-np.inf], [np.inf]]
    sets = dict(problem.sets)
    for name, pivot in zip(quantities, pivots.tolist(), strict=True):
        sets.pop(names[pivot], None)
        names[pivot], sets[name] = name, slice(pivot, pivot + 1)
    return replace(
        problem,
        likelihood=Likelihood(response, likelihood.noise, likelihood.constraints),
        task=Task(problem.data, bounds[:1], bounds[1:]),
        start=start,
        names=tuple(names),
        sets=sets,
        poi=None if problem.poi in pivots.tolist() else problem.poi,
        warm_starts=(),
        competing=tuple(set(problem.competing) - set(pivots.tolist())),
    )
