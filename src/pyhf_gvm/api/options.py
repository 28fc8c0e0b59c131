"""The options that all functions share, checked and turned into a run."""

from __future__ import annotations

import logging
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, TypedDict, cast

import numpy as np

from pyhf_gvm.calibration.run import CORRECTIONS, Run
from pyhf_gvm.calibration.toys.ensembles import DEFAULT_TOYS, ToySettings
from pyhf_gvm.combinations.combination import Combination, problem_of
from pyhf_gvm.errors import InputError, suggestion
from pyhf_gvm.fitting.problem import Problem, index_of
from pyhf_gvm.likelihood.binned import BinnedYields
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.extension import reminding_of_the_kernel
from pyhf_gvm.numerics.runtime import numerics
from pyhf_gvm.parallel.workers import Parallelism
from pyhf_gvm.spec.files import StrPath

log = logging.getLogger("pyhf_gvm")

ONE_SIGMA = 0.6827
_FINEST = 0.002  # a precision that takes a few million toys


class FitOptions(TypedDict, total=False):
    """What to fit, and how.

    Attributes:
        init_pars: the initial values, in the model's order, as in pyhf.
        par_bounds: a (low, high) pair for each parameter, as in pyhf.
        fixed_params: for each parameter, whether it stays at its initial value, as in pyhf.
        fix: values to fix by name, as in ``{"JES": 0}``.
        bounds: bounds by name, as in ``{"mu": (-5, 5)}``.
        poi: the name of another parameter of interest.
        optimizer: ``"newton"`` (the default; ``"compiled"`` means the same) or ``"minuit"``.
    """

    init_pars: Sequence[float] | None
    par_bounds: Sequence[Sequence[float]] | None
    fixed_params: Sequence[bool] | None
    fix: Mapping[str, float] | None
    bounds: Mapping[str, Sequence[float]] | None
    poi: str | None
    optimizer: str


class ToyOptions(FitOptions, total=False):
    """Also how many toys are drawn, and where the work runs.

    Attributes:
        ntoys: the number of toys for each hypothesis; 2000 by default.
        seed: fixes the toys, whatever the workers. By default one is drawn, and reported.
        checkpoint: a file that keeps finished toys. Call again with it to resume.
        jobs: the number of local processes; 1 by default.
        scheduler: the address of a Dask scheduler, whose workers then do the work.
        executor: any ``concurrent.futures.Executor``, likewise.
    """

    ntoys: int
    seed: int | None
    checkpoint: StrPath | None
    jobs: int
    scheduler: str | None
    executor: Executor | None


class Options(ToyOptions, total=False):
    """Also how the statistic becomes a probability.

    Attributes:
        calctype: ``"asymptotics"`` (the default); ``"toybased"`` for the profile construction; or
            ``"auto"``, which is asymptotic where that is good to 0.1σ and else uses toys.
        precision: the Monte Carlo error wanted, in σ of the tail probability. Toys go on until it
            is met, in place of ``ntoys``, and reach about 8σ. With ``"auto"`` it is 0.05.
        correction: of the asymptotic statistic: ``"bartlett"`` (the default), ``"bartlett-mc"``
            for a factor from toys, ``"rstar"``, or ``"none"``.
    """

    calctype: str
    precision: float | None
    correction: str


def choice(name: str, value: Any, allowed: Sequence[str]) -> str:
    if value not in allowed:
        raise InputError(f"{name} cannot be {value!r}. {suggestion(str(value), allowed)}")
    return str(value)


def numbers(name: str, values: Any, shape: tuple[int, ...], finite: bool = True) -> Array:
    """An array of that shape, in which -1 stands for any length but zero."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, not {str(values)[:60]}.") from None
    fits = array.ndim == len(shape) and all(
        n in (m, -1) for m, n in zip(array.shape, shape, strict=True)
    )
    if not fits or not array.size:
        wanted = "one number" if not shape else f"of shape {shape}".replace("-1", "n")
        raise InputError(f"{name} must be {wanted}, not of shape {array.shape}.")
    if np.isnan(array).any() or (finite and np.isinf(array).any()):
        raise InputError(f"{name} must be finite, not {str(values)[:60]}.")
    return array


def confidence_level(cl: Any) -> float:
    level = float(numbers("cl", cl, ()))
    if not 0.0 < level < 1.0:
        raise InputError(
            f"The confidence level {level:g} must lie between 0 and 1: 0.95 means 95%."
        )
    return level


def confidence_levels(cl: Any) -> list[float]:
    return [confidence_level(level) for level in numbers("cl", np.ravel(cl), (-1,))]


def _indices(name: str, problem: Problem) -> Any:
    """A whole set of per-bin parameters, or one parameter."""
    return problem.sets[name] if name in problem.sets else index_of(name, problem.names)


def _configured(problem: Problem, fixed: Array, options: FitOptions) -> Problem:
    count = len(problem.names)
    start, limits = (
        problem.start[0].copy(),
        np.column_stack([problem.task.lower[0], problem.task.upper[0]]),
    )
    if options.get("init_pars") is not None:
        start = numbers("init_pars", options["init_pars"], (count,))
    if options.get("par_bounds") is not None:
        limits = numbers("par_bounds", options["par_bounds"], (count, 2), finite=False)
    if options.get("fixed_params") is not None:
        fixed = numbers("fixed_params", options["fixed_params"], (count,)) != 0
    for name, pair in (options.get("bounds") or {}).items():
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
    return replace(
        problem.configured(start, limits, fixed),
        poi=problem.poi if poi is None else index_of(poi, problem.names),
    ).with_optimizer(optimizer)


def combination_in(data: Any, model: Any) -> Combination | None:
    """A combination holds its own data, so it stands alone or after ``None``."""
    given = [argument for argument in (data, model) if argument is not None]
    return given[0] if len(given) == 1 and isinstance(given[0], Combination) else None


def problem_from(
    data: Any, model: Any, options: FitOptions, explicit: Collection[str] = ()
) -> Problem:
    """``explicit`` names sources of a combination that become parameters even without ε."""
    combination = combination_in(data, model)
    if combination is not None:
        problem = problem_of(combination, explicit)
        return _configured(problem, ~problem.floating, options)
    # Combinations do without pyhf, which is slow to import.
    from pyhf_gvm.plugin.binned_problem import binned_problem, possible_start

    return possible_start(_configured(*binned_problem(data, model), options), model)


def problem_builder(options: FitOptions) -> Callable[[Combination], Problem]:
    """For workers, which must not be sent the executor among the other options."""
    fitting = {key: value for key, value in options.items() if key in FitOptions.__annotations__}
    return partial(problem_from, model=None, options=cast(FitOptions, fitting))


def whole_number(name: str, value: Any, least: int, most: int = 2**63) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        limit = f"from {least} to {most:,}" if most < 2**63 else f"of {least} or more"
        raise InputError(f"{name} must be a whole number {limit}, not {value!r}.")
    return int(value)


def parallelism(options: Mapping[str, Any]) -> Parallelism:
    jobs = whole_number("jobs", options.get("jobs", 1), 1, 1024)
    found = Parallelism(jobs, options.get("scheduler"), options.get("executor"))
    if found.scheduler is not None and (jobs > 1 or found.executor is not None):
        raise InputError(
            "A Dask scheduler brings its own workers. Give --scheduler or --jobs, not both."
        )
    return found


def _precision(options: Options) -> float | None:
    if options.get("precision") is None:
        return None
    precision = float(numbers("precision", options["precision"], ()))
    if not _FINEST <= precision <= 1.0:
        raise InputError(
            f"The precision is in sigma, from {_FINEST} to 1, not {precision:g}. Try 0.05."
        )
    return precision


def _toy_settings(options: Options) -> ToySettings:
    seed = options.get("seed")
    return ToySettings(
        whole_number("ntoys", options.get("ntoys", DEFAULT_TOYS), 2, 10**9),
        None if seed is None else whole_number("seed", seed, 0),
        options.get("checkpoint"),
        parallelism(options),
        _precision(options),
    )


def _method(options: Options) -> str:
    correction = choice("correction", options.get("correction", "bartlett"), CORRECTIONS)
    calctype = choice(
        "calctype", options.get("calctype", "asymptotics"), ("asymptotics", "toybased", "auto")
    )
    flag = f"--calctype {calctype}"
    if calctype == "asymptotics":
        if options.get("precision") is None:
            return correction
        calctype, flag = "toybased", "--precision"
    if correction not in (("bartlett", "none") if calctype == "toybased" else ("bartlett",)):
        raise InputError(
            f"Toys need no correction. Give {flag} or --correction {correction}, not both."
        )
    return calctype


@contextmanager
def running(
    data: Any, model: Any, options: Any, known: Any = Options, explicit: Collection[str] = ()
) -> Iterator[Run]:
    """The run for one call of a public function. Its warnings are also logged."""
    for name in options.keys() - known.__annotations__.keys():
        raise TypeError(f"Unknown option '{name}'. {suggestion(name, known.__annotations__)}")
    method, settings = _method(options), _toy_settings(options)
    with numerics(), Run(problem_from(data, model, options, explicit), method, settings) as run:
        if isinstance(run.problem.likelihood.response, BinnedYields):
            run.enter_context(reminding_of_the_kernel())
        yield run
    for notice in run.notices.all():
        log.warning("%s: %s", notice.code, notice.message)
