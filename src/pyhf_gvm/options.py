"""The options that all functions share, checked and turned into a run."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import Any, TypedDict

import numpy as np
import pyhf
from threadpoolctl import ThreadpoolController

from pyhf_gvm.arrays import Array
from pyhf_gvm.errors import InputError, suggestion
from pyhf_gvm.fitting.task import Task
from pyhf_gvm.infer.problem import Problem, index_of
from pyhf_gvm.infer.run import Run
from pyhf_gvm.plugin.problem import binned_problem, possible_start

log = logging.getLogger("pyhf_gvm")


class FitOptions(TypedDict, total=False):
    """What to fit, and how. The first three are pyhf's; ``fix`` and ``bounds`` go by name."""

    init_pars: Sequence[float] | None
    par_bounds: Sequence[Sequence[float]] | None
    fixed_params: Sequence[bool] | None
    fix: Mapping[str, float] | None
    bounds: Mapping[str, Sequence[float]] | None
    poi: str | None
    optimizer: str


class Options(FitOptions, total=False):
    """Also how the statistic is calibrated."""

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
    limits[fixed] = start[fixed, None]
    task = Task(problem.data, limits[None, :, 0].copy(), limits[None, :, 1].copy())
    poi = options.get("poi")
    optimizer = choice("optimizer", options.get("optimizer", "newton"), ("newton", "minuit"))
    return replace(
        problem,
        task=task,
        start=task.clip(start[None]),
        poi=problem.poi if poi is None else index_of(poi, problem.names),
        optimizer=optimizer if optimizer == "minuit" else problem.optimizer,
    )


def _problem(data: Any, model: Any, options: FitOptions) -> Problem:
    if not isinstance(model, pyhf.Model):
        raise InputError(
            f"Expected a model, not {type(model).__name__}. The order is (data, model), with "
            "model = workspace.model() and data = workspace.data(model)."
        )
    problem = _configured(*binned_problem(data, model), options)
    return replace(problem, start=possible_start(problem, model))


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def running(data: Any, model: Any, options: Any, known: Any = Options) -> Iterator[Run]:
    """The run for one call of a public function. Its warnings are also logged."""
    for name in options.keys() - known.__annotations__.keys():
        raise TypeError(f"Unknown option '{name}'. {suggestion(name, known.__annotations__)}")
    method = choice("correction", options.get("correction", "bartlett"), ("bartlett", "none"))
    # Threads slow small matrices down. Overflows and negative yields are rejected by value.
    with _thread_pools().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        run = Run(_problem(data, model, options), method)
        yield run
    for notice in run.notices.all():
        log.warning("%s: %s", notice.code, notice.message)
