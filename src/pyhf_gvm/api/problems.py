"""From the data, the model and the keywords about the fit to a problem."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

from pyhf_gvm.api.checks import by_name, numbers, patterns
from pyhf_gvm.api.options import FitOptions
from pyhf_gvm.api.parameter_settings import (
    bounded,
    configured,
    held_at_the_best_fit,
    with_best_fits_held,
)
from pyhf_gvm.combinations.combination import Combination, measurements_of, problem_of
from pyhf_gvm.combinations.editing import as_analysed, initial_values
from pyhf_gvm.documents.blinding import Blinding
from pyhf_gvm.errors import InputError
from pyhf_gvm.fitting.problem import Problem, StandIn
from pyhf_gvm.fitting.stand_ins import marked_as_expected, supposed_values
from pyhf_gvm.numerics.arrays import Array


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
    if isinstance(asimov, Mapping):
        given = by_name("asimov", asimov).items()
        asimov = {name: float(numbers(f"asimov of '{name}'", own, ())) for name, own in given}
    elif asimov is not None:
        asimov = float(numbers("asimov", asimov, ()))
    return Blinding.of(asimov, blind, mask)


def _nominal_point(combination: Combination, problem: Problem) -> Array:
    """With the initial values of the mean, which unlike the problem's owe nothing to the data."""
    nominal, initial = problem.nominal(), initial_values(combination)
    nominal[0, : len(initial)] = initial
    return nominal


def _supposed_values(combination: Combination, options: FitOptions) -> dict[int, float]:
    if not (blinding := blinding_of(options)).asimov:
        return {}
    problem = problem_of(combination)
    naming: FitOptions = {"poi": options.get("poi"), "derive": options.get("derive")}
    problem = configured(problem, ~problem.floating, naming)
    return supposed_values(problem, blinding, _nominal_point(combination, problem))


def analysed(combination: Combination, options: FitOptions) -> Combination:
    """After the keywords that change its measurements or its ε."""
    if options.get("gaussian") and combination.sources:
        combination = combination.with_epsilon(dict.fromkeys(combination.sources, 0.0))
    return as_analysed(combination, blinding_of(options), _supposed_values(combination, options))


def _of_combination(given: Combination, options: FitOptions, explicit: Collection[str]) -> Problem:
    combination = analysed(given, options)
    explicit = combination.sources if held_at_the_best_fit(options) else explicit
    problem, names = problem_of(combination, explicit), measurements_of(combination).names
    masked = tuple(name for name in measurements_of(given).names if name not in names)
    nominal = _nominal_point(combination, problem)
    problem = replace(configured(problem, ~problem.floating, options), masked=masked)
    if not (values := _supposed_values(combination, options)):
        return problem
    return marked_as_expected(problem, StandIn(nominal, values), names)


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
        return with_best_fits_held(_of_combination(combination, options, explicit), options)
    # Combinations do without pyhf, which is slow to import.
    from pyhf_gvm.plugin.binned_problem import binned_problem

    problem = binned_problem(
        data,
        model_in(data, model),
        partial(configured, options=options),
        blinding_of(options),
        gaussian=bool(options.get("gaussian")),
        bounded=partial(bounded, options=options),
        lifts_all_bounds=lifts_all_bounds,
    )
    return with_best_fits_held(problem, options)


def with_all_of_interest(combination: Combination | None, options: Any) -> Any:
    """The keywords, in which all parameters of a curve are of interest unless some are named."""
    if combination is None or options.get("poi"):
        return options
    return {**options, "poi": problem_of(combination).names[: len(initial_values(combination))]}


def problem_builder(options: FitOptions) -> Callable[[Combination], Problem]:
    """For combinations that are already :func:`analysed`. Workers must not be sent the executor."""
    wanted = FitOptions.__annotations__.keys() - {"blind", "mask", "gaussian"}
    fitting = {key: value for key, value in options.items() if key in wanted}
    return partial(problem_from, model=None, options=cast(FitOptions, fitting))


def may_go_negative(problem: Problem, model: Any, options: FitOptions) -> bool:
    """Whether a study may lift the bound at 0 of the parameter of interest.

    Not if the caller has chosen it; nor if pyhf evaluates the model, and clips a negative signal.
    """
    if problem.poi is None:
        return False
    if (
        problem.names[problem.poi] in bounded(problem, options)
        or options.get("par_bounds") is not None
    ):
        return False
    if not problem.channels or problem.likelihood.response.knows_its_samples:
        return True
    from pyhf_gvm.plugin.binned_problem import clips_samples

    return not clips_samples(model)
