"""From the data, the model and the keywords about the fit to a problem."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from pyhf_gvm.api.checks import choice, numbers, patterns
from pyhf_gvm.api.options import FitOptions
from pyhf_gvm.combinations.combination import Combination, measurements_of, problem_of
from pyhf_gvm.combinations.editing import as_analysed
from pyhf_gvm.documents.blinding import Blinding
from pyhf_gvm.errors import InputError
from pyhf_gvm.fitting.problem import Problem, StandIn
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.results import ExpectedData


def _indices(name: str, problem: Problem) -> Any:
    """A whole set of per-bin parameters, or one parameter."""
    return problem.sets[name] if name in problem.sets else problem.index(name)


def _configured(problem: Problem, fixed: Array, options: FitOptions) -> Problem:
    count = len(problem.names)
    start, limits = (
        problem.start[0].copy(),
        np.column_stack([problem.task.lower[0], problem.task.upper[0]]),
    )
    is_chosen = np.full(count, options.get("par_bounds") is not None)
    if options.get("init_pars") is not None:
        start = numbers("init_pars", options["init_pars"], (count,))
    if options.get("par_bounds") is not None:
        limits = numbers("par_bounds", options["par_bounds"], (count, 2), finite=False)
    if options.get("fixed_params") is not None:
        fixed = numbers("fixed_params", options["fixed_params"], (count,)) != 0
    for name, pair in (options.get("bounds") or {}).items():
        is_chosen[_indices(name, problem)] = True
        limits[_indices(name, problem)] = numbers(
            f"The bounds of '{name}'", pair, (2,), finite=False
        )
    for name, value in (options.get("fix") or {}).items():
        where = _indices(name, problem)
        start[where], fixed[where] = numbers(f"The fixed value of '{name}'", value, ()), True
    wrong = (limits[:, 0] > limits[:, 1]) | (limits[:, 0] == np.inf) | (limits[:, 1] == -np.inf)
    if wrong.any():
        index = int(wrong.argmax())
        raise InputError(
            f"The bounds of '{problem.names[index]}' are {limits[index].tolist()}. Give LOW,HIGH."
        )
    poi = options.get("poi")
    optimizer = choice(
        "optimizer", options.get("optimizer", "newton"), ("newton", "compiled", "minuit")
    )
    if (defaults := problem.default_bounds) and is_chosen.any():
        defaults = defaults._replace(ends=np.where(is_chosen, np.nan, defaults.ends))
    return replace(
        problem.configured(start, limits, fixed),
        default_bounds=defaults,
        poi=problem.poi if poi is None else problem.index(poi),
    ).with_optimizer(optimizer)


def combination_in(data: Any, model: Any) -> Combination | None:
    """A combination holds its own data, so it stands alone or after ``None``."""
    given = [argument for argument in (data, model) if argument is not None]
    return given[0] if len(given) == 1 and isinstance(given[0], Combination) else None


def model_in(data: Any, model: Any) -> Any:
    """A workspace that comes without a model stands for that of its first measurement."""
    return data.model() if model is None and hasattr(data, "get_measurement") else model


def blinding_of(options: Mapping[str, Any]) -> Blinding:
    asimov = options.get("asimov")
    if isinstance(asimov, bool):
        raise InputError(f"asimov is a signal strength, such as 0 or 1, not {asimov}.")
    blind, mask = (patterns(name, options.get(name)) for name in ("blind", "mask"))
    return Blinding(None if asimov is None else float(numbers("asimov", asimov, ())), blind, mask)


def analysed(combination: Combination, options: FitOptions) -> Combination:
    """After the keywords that change its measurements or its ε."""
    if options.get("gaussian") and combination.sources:
        combination = combination.with_epsilon(dict.fromkeys(combination.sources, 0.0))
    return as_analysed(combination, blinding_of(options), options.get("poi"))


def _of_combination(given: Combination, options: FitOptions, explicit: Collection[str]) -> Problem:
    combination, blinding = analysed(given, options), blinding_of(options)
    problem, names = problem_of(combination, explicit), measurements_of(combination).names
    masked = tuple(name for name in measurements_of(given).names if name not in names)
    nominal = problem.nominal()
    problem = replace(_configured(problem, ~problem.floating, options), masked=masked)
    if blinding.asimov is None:
        return problem
    expected = ExpectedData(problem.names[problem.poi or 0], blinding.asimov, names, ())
    return problem.marked(expected, StandIn(nominal))


def problem_from(
    data: Any,
    model: Any,
    options: FitOptions,
    explicit: Collection[str] = (),
    lifts_all_bounds: bool = True,
) -> Problem:
    """``explicit`` names sources of a combination that become parameters even without ε.

    Unless it ``lifts_all_bounds`` that nobody chose, the problem is that of earlier releases.
    """
    combination = combination_in(data, model)
    if combination is not None:
        return _of_combination(combination, options, explicit)
    # Combinations do without pyhf, which is slow to import.
    from pyhf_gvm.plugin.binned_problem import binned_problem

    return binned_problem(
        data,
        model_in(data, model),
        partial(_configured, options=options),
        blinding_of(options),
        gaussian=bool(options.get("gaussian")),
        bounded=options.get("bounds") or (),
        lifts_all_bounds=lifts_all_bounds,
    )


def problem_builder(options: FitOptions) -> Callable[[Combination], Problem]:
    """For combinations that are already :func:`analysed`. Workers must not be sent the executor."""
    wanted = FitOptions.__annotations__.keys() - {"blind", "mask", "gaussian"}
    fitting = {key: value for key, value in options.items() if key in wanted}
    return partial(problem_from, model=None, options=cast(FitOptions, fitting))


def may_go_negative(problem: Problem, model: Any, options: FitOptions) -> bool:
    """Whether a study may lift the bound at 0 of the parameter of interest.

    Not if the caller has chosen it; nor if pyhf evaluates the model, and clips a negative signal.
    """
    poi = problem.names[problem.tested()]
    if poi in (options.get("bounds") or ()) or options.get("par_bounds") is not None:
        return False
    if not problem.channels or problem.likelihood.response.knows_its_samples:
        return True
    from pyhf_gvm.plugin.binned_problem import clips_samples

    return not clips_samples(model)
