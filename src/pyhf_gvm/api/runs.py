"""From the shared keywords to a run."""

from __future__ import annotations

import logging
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from pyhf_gvm.api.checks import choice, numbers, whole_number
from pyhf_gvm.api.options import Options
from pyhf_gvm.api.problems import problem_from
from pyhf_gvm.calibration.methods import CORRECTIONS, Method, chosen_by
from pyhf_gvm.calibration.toys.running.checkpoints import fingerprint
from pyhf_gvm.calibration.toys.running.supply import ToySettings, Variation
from pyhf_gvm.calibration.toys.tuning import DEFAULT_TOYS
from pyhf_gvm.documents import input_warnings
from pyhf_gvm.errors import InputError, suggestion
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.stand_ins import observed_only
from pyhf_gvm.infer.run import Run
from pyhf_gvm.numerics.extension import reminding_of_the_kernel
from pyhf_gvm.numerics.progress import counting_steps
from pyhf_gvm.numerics.runtime import all_threads, numerics
from pyhf_gvm.parallel.checkpoint import is_made_for, version_of
from pyhf_gvm.parallel.workers import Parallelism
from pyhf_gvm.results import Notice

log = logging.getLogger("pyhf_gvm")

_FINEST = 0.002  # a precision that takes a few million toys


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


def _method(options: Options) -> type[Method]:
    correction = choice("correction", options.get("correction", "bartlett"), list(CORRECTIONS))
    calctype = choice(
        "calctype", options.get("calctype", "asymptotics"), ("asymptotics", "toybased", "auto")
    )
    return chosen_by(calctype, correction, options.get("precision") is not None)


def checked_settings(options: Any, known: Any = Options) -> tuple[type[Method], ToySettings]:
    """The method, and the settings of any toys."""
    for name in options.keys() - known.__annotations__.keys():
        raise TypeError(f"Unknown option '{name}'. {suggestion(name, known.__annotations__)}")
    return _method(options), _toy_settings(options)


def log_all(notices: Iterable[Notice]) -> None:
    """Log the warnings, except those about the input, which were logged when it was read."""
    for notice in (own for own in notices if own.code not in input_warnings.CODES):
        log.warning("%s: %s", notice.code, notice.message)


@contextmanager
def quiet() -> Iterator[None]:
    """Hold back the warnings of the functions, for a caller that reports them itself."""
    before, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = before


def _problem_to_resume(build: Callable[..., Problem], settings: ToySettings) -> Problem:
    """A checkpoint that was begun within default bounds goes on within them, so no toy is lost."""
    problem, path = build(), settings.checkpoint
    if path is None or version_of(path) is None or is_made_for(path, fingerprint(problem)):
        return problem
    bounded = build(lifts_all_bounds=False)
    return bounded if is_made_for(path, fingerprint(bounded)) else problem


@contextmanager
def running(
    data: Any,
    model: Any,
    options: Any,
    known: Any = Options,
    explicit: Collection[str] = (),
    tests_the_data: bool = False,
    contour: float | None = None,
) -> Iterator[Run]:
    """The run for one call of a public function. Its warnings are also logged.

    One that ``tests_the_data`` has no channels with replaced data. For a point of a grid,
    ``contour`` is the CLs on the contours.
    """
    method, settings = checked_settings(options, known)
    settings = replace(settings, contour=contour)
    with numerics(), ExitStack() as stack:
        problem = _problem_to_resume(
            partial(problem_from, data, model, options, explicit), settings
        )
        if tests_the_data and problem.stand_in:
            if settings.checkpoint is not None:  # it belongs to the whole model
                settings = replace(settings, variation=Variation(fingerprint(problem), ""))
            problem = observed_only(problem)
        run = stack.enter_context(Run(problem, method, settings))
        if run.problem.likelihood.response.knows_its_samples:
            run.enter_context(reminding_of_the_kernel())
        if run.problem.likelihood.response.is_large:
            stack.enter_context(counting_steps())
            if settings.parallelism == Parallelism():
                stack.enter_context(all_threads())
        yield run
    log_all(run.notices.all())
