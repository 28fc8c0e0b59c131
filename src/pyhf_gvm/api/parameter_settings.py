"""The keywords that name parameters: ``poi``, ``derive``, ``bounds`` and ``fix``."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyhf_gvm.api.checks import by_name, choice, numbers, patterns
from pyhf_gvm.api.options import FitOptions
from pyhf_gvm.documents import formulas
from pyhf_gvm.errors import InputError, blaming, listing
from pyhf_gvm.fitting.naming import indices_of, quantities_named
from pyhf_gvm.fitting.problem import Problem, Quantity
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.fitting.task import Task
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.results import Notice

BEST_FIT = "best"  # in the place of a value of ``fix``


def held_at_the_best_fit(options: Mapping[str, Any]) -> list[str]:
    """The patterns of ``fix`` that have no number."""
    given = by_name("fix", options.get("fix"))
    return [name for name, value in given.items() if isinstance(value, str) and value == BEST_FIT]


def _bounds(name: str, pair: Any) -> tuple[float, float]:
    low, high = numbers(f"The bounds of '{name}'", pair, (2,), finite=False).tolist()
    if low > high or low == np.inf or high == -np.inf:
        raise InputError(f"The bounds of '{name}' are {[low, high]}. Give LOW,HIGH.")
    return low, high


def _derived(problem: Problem, options: FitOptions) -> dict[str, Quantity]:
    """A formula may use the quantities before it, which are written out."""
    found: dict[str, Quantity] = {}

    def written_out(name: str) -> str:
        if name in found:
            return found[name].formula
        return formulas.quoted(problem.names[problem.index(name)])

    for name, formula in by_name("derive", options.get("derive")).items():
        if name in (*problem.names, *problem.sets, *problem.aliases, ""):
            raise InputError(f"'{name}' is a parameter already. Give the quantity another name.")
        if not isinstance(formula, str):
            raise InputError(f"The formula of '{name}' must be text, such as 'mu1/mu0'.")
        with blaming(f"the quantity '{name}'"):
            found[name] = Quantity(formulas.substituted(formula, written_out))
        if name in (bounds := by_name("bounds", options.get("bounds"))):
            found[name] = found[name]._replace(bounds=_bounds(name, bounds[name]))
    return found


def _reached(problem: Problem, pattern: str, flag: str, notices: list[Notice]) -> Array:
    """The parameters that get one value. A pattern such as 'mu*' may reach more than was meant."""
    indices = indices_of(problem, pattern)
    constrained = np.intersect1d(indices, problem.likelihood.constraints.index)
    if 0 < len(constrained) < len(indices):
        message = (
            f"{flag} '{pattern}' reaches free parameters, and also the constrained "
            f"{listing(problem.names[i] for i in constrained)}. Narrow it if that is not meant."
        )
        notices.append(Notice("assumed", message))
    return indices


def bounded(problem: Problem, options: FitOptions) -> list[str]:
    """The names of the parameters whose bounds the caller has set."""
    given = [name for name in options.get("bounds") or () if name not in problem.quantities]
    return [problem.names[i] for pattern in given for i in indices_of(problem, pattern)]


def _of_interest(problem: Problem, options: FitOptions) -> tuple[str, ...]:
    """Of several, those that are fixed drop out, unless all are."""
    given = patterns("poi", options.get("poi"))
    names = quantities_named(problem, given) if given else problem.pois
    floating = [n for n in names if n in problem.quantities or problem.floating[problem.index(n)]]
    return tuple(floating or names)


def configured(problem: Problem, fixed: Array, options: FitOptions) -> Problem:
    """With the caller's settings. ``fixed`` marks the parameters that the model holds."""
    problem, count = replace(problem, quantities=_derived(problem, options)), len(problem.names)
    start, limits = problem.start[0].copy(), np.concatenate(problem.task[1:]).T.copy()
    is_chosen, notices = np.full(count, options.get("par_bounds") is not None), [*problem.notices]
    if options.get("init_pars") is not None:
        start = numbers("init_pars", options["init_pars"], (count,))
    if options.get("par_bounds") is not None:
        limits = numbers("par_bounds", options["par_bounds"], (count, 2), finite=False)
        for name, pair in zip(problem.names, limits, strict=True):
            _bounds(name, pair)
    if options.get("fixed_params") is not None:
        fixed = numbers("fixed_params", options["fixed_params"], (count,)) != 0
    for pattern, pair in by_name("bounds", options.get("bounds")).items():
        if pattern not in problem.quantities:
            where = _reached(problem, pattern, "--bounds", notices)
            is_chosen[where], limits[where] = True, _bounds(pattern, pair)
    for pattern, value in by_name("fix", options.get("fix")).items():
        if pattern not in held_at_the_best_fit(options):
            where = _reached(problem, pattern, "--fix", notices)
            start[where], fixed[where] = numbers(f"The fixed value of '{pattern}'", value, ()), True
    optimizer = choice(
        "optimizer", options.get("optimizer", "newton"), ("newton", "compiled", "minuit")
    )
    if (defaults := problem.default_bounds) and is_chosen.any():
        defaults = defaults._replace(ends=np.where(is_chosen, np.nan, defaults.ends))
    problem = problem.configured(start, limits, fixed).with_optimizer(optimizer)
    pois = _of_interest(problem, options)
    return replace(problem, default_bounds=defaults, pois=pois, notices=tuple(notices))


def with_best_fits_held(problem: Problem, options: FitOptions) -> Problem:
    """'*' reaches the constrained parameters, and no other pattern one of interest."""
    if not (given := held_at_the_best_fit(options)):
        return problem
    is_held = np.zeros(len(problem.names), bool)
    of_interest = problem.parameters_of_interest()
    for pattern in given:
        every = problem.likelihood.constraints.index
        indices = every if pattern == "*" else indices_of(problem, pattern)
        is_held[indices if pattern in problem.names else np.setdiff1d(indices, of_interest)] = True
    x = Profile(problem).best.x
    task = Task(problem.data, *(np.where(is_held, x, bound) for bound in problem.task[1:]))
    problem = replace(problem, task=task, start=task.clip(problem.start), warm_starts=(x,))
    return replace(problem, pois=_of_interest(problem, {}))
