"""Make functions of the parameters, such as a total or a ratio, parameters of the problem.

A ``Hypothesis`` can then hold them at values. "All equal" holds the differences at zero.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyhf_gvm.documents import formulas
from pyhf_gvm.errors import InputError, listing
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Point, Profile
from pyhf_gvm.fitting.task import Task
from pyhf_gvm.likelihood.derived import Derived, DerivedAtPoints
from pyhf_gvm.likelihood.replacement import Replacement, pivots_for
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.solving import range_of
from pyhf_gvm.numerics.terms import Term

# In σ from the best fit. Within this a quantity must only rise or only fall with the parameter that
# it replaces, as the values beyond a turn would be lost. It covers intervals up to 99.7%.
_WITHOUT_A_TURN = 3.0


def as_formulas(problem: Problem, names: Sequence[str]) -> Derived:
    """Derived quantities and parameters alike."""
    places = {name: index for index, name in enumerate(problem.names)}
    terms = [
        Term.parameter(name) if name in places else formulas.parse(problem.quantities[name].formula)
        for name in names
    ]
    return Derived.of(terms, places)


def values_at(problem: Problem, names: Sequence[str], x: Array) -> Array:
    """(rows, names)."""
    return DerivedAtPoints(as_formulas(problem, names), x).values.T


def in_the_model(problem: Problem, x: Array) -> Array:
    """Points of a problem in the model's own parameters, which quantities may have replaced."""
    replacement = problem.likelihood.response.replacement
    return replacement.in_the_model(x) if replacement else x


def check_each(problem: Problem, names: Sequence[str], x: Array) -> None:
    """Refuse a derived quantity that cannot be tested at the fit ``x``."""
    quantities = as_formulas(problem, names)
    columns = names, values_at(problem, names, x)[0], quantities.gradients(x)[0]
    for name, value, slopes in zip(*columns, strict=True):
        place = f"'{name}', which is {problem.quantities[name].formula[:80]},"
        if not (np.isfinite(value) and np.isfinite(slopes).all()):
            raise InputError(f"{place} is undefined at the best fit. Correct its formula.")
        if not slopes[problem.free].any():
            raise InputError(
                f"{place} is constant at the best fit: it changes with no free parameter. Correct "
                "its formula, or let one of its parameters float without a constraint."
            )
    if (local := np.intersect1d(quantities.inputs, problem.likelihood.response.layout.local)).size:
        raise InputError(
            f"{listing(problem.names[i] for i in local)} acts on one of many bins, and cannot be "
            "part of a quantity. Use a normfactor for each."
        )


def _turning(replacement: Replacement, best: Point) -> Array:
    """The pivots in which a quantity both rises and falls where the data allow them to be."""
    pivots, count = replacement.pivots, best.x.size
    if replacement.solutions:
        return pivots[:0]
    steps = _WITHOUT_A_TURN * replacement.widths * (pivots[:, None] == np.arange(count))
    minima = [own.x for own in best.others if own.deviance < best.deviance + _WITHOUT_A_TURN**2]
    points = np.concatenate([best.x, best.x - steps, best.x + steps, *minima])
    slopes = replacement.quantities.gradients(np.clip(points, *replacement.bounds))
    own = slopes[:, np.arange(len(pivots)), pivots]
    return np.asarray(pivots[(own * own[0] < 0.0).any(axis=0)])


def _replacement(
    problem: Problem, names: Sequence[str], kept: Sequence[int], best: Point
) -> Replacement:
    likelihood, x, quantities = problem.likelihood, best.x, as_formulas(problem, names)
    variances = likelihood.constraints.fitted_variances(x, problem.data)[0]
    covariance = likelihood.covariance(x, variances, problem.floating)
    own_size = np.maximum(np.abs(x[0]), 1.0)
    widths = np.where(covariance.undetermined, own_size, np.sqrt(covariance.variances))
    widths, bounds, turning = widths * problem.free, np.concatenate(problem.task[1:]), list[str]()
    widths[list(kept)] = 0.0
    while (pivots := pivots_for(quantities, x, widths)) is not None:
        replacement = Replacement(likelihood.response, quantities, pivots, bounds, x, widths)
        if not (unfit := _turning(replacement, best)).size:
            return replacement
        widths[unfit], turning = 0.0, turning + [problem.names[i] for i in unfit]
    if turning:
        raise InputError(
            f"{listing(names)} turns round in {listing(turning)} within {_WITHOUT_A_TURN:g} sigma "
            "of the fit, so that one value of it has two solutions. Keep to one side with "
            f"--bounds {turning[0]}=LOW,HIGH."
        )
    tested = [*names, *(problem.names[i] for i in kept)]
    raise InputError(f"{listing(tested, 12)} depend on each other. Test fewer of them at once.")


def with_quantities(problem: Problem, names: Sequence[str], kept: Sequence[int] = ()) -> Problem:
    """The same likelihood, in which each derived quantity has replaced one of the free parameters.

    The parameters with the indices ``kept`` stay.
    """
    best = Profile(problem).best
    check_each(problem, names, best.x)
    replacement = _replacement(problem, names, kept, best)
    bounds, new_names, sets = replacement.bounds.copy(), list(problem.names), dict(problem.sets)
    for name, pivot in zip(names, replacement.pivots.tolist(), strict=True):
        formula, chosen = problem.quantities[name]
        reach = range_of(formulas.parse(formula), lambda own: problem.bounds(problem.index(own)))
        bounds[:, pivot] = np.clip(reach, *chosen)
        sets.pop(new_names[pivot], None)
        new_names[pivot], sets[name] = name, slice(pivot, pivot + 1)
    task = Task(problem.data, bounds[:1], bounds[1:])
    if defaults := problem.default_bounds:
        defaults = defaults._replace(ends=defaults.ends.copy())
        defaults.ends[:, replacement.pivots] = np.nan
    changed = replace(
        problem,
        likelihood=replace(problem.likelihood, response=replacement.response()).for_one_problem(),
        task=task,
        start=task.clip(replacement.with_quantities(best.x)),
        names=tuple(new_names),
        sets=sets,
        replaced=tuple(problem.names[pivot] for pivot in replacement.pivots),
        warm_starts=tuple(map(replacement.with_quantities, problem.warm_starts)),
        default_bounds=defaults,
        competing=tuple(i for i in problem.competing if i not in replacement.pivots),
    )
    if changed.expected_data and changed.poi is not None and problem.stand_in:
        truth = problem.stand_in.values_in(problem.nominal())
        strength = float(replacement.with_quantities(truth)[0, changed.poi])
        expected = replace(changed.expected_data, signal_strength=strength)
        return replace(changed, expected_data=expected)
    return changed
