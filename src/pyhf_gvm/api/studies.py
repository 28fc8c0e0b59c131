"""Studies of the systematics, and of the methods."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from typing_extensions import Unpack

from pyhf_gvm.errors import InputError
from pyhf_gvm.infer import coverage as covering
from pyhf_gvm.infer import ranking as ranks
from pyhf_gvm.infer import region as regions
from pyhf_gvm.infer import results
from pyhf_gvm.infer import stress as stressing
from pyhf_gvm.infer.run import METHODS
from pyhf_gvm.options import (
    ONE_SIGMA,
    Options,
    ToyOptions,
    choice,
    combination_in,
    confidence_level,
    confidence_levels,
    numbers,
    running,
    whole_number,
)
from pyhf_gvm.spec.rules import select_all
from pyhf_gvm.spec.values import check_epsilon
from pyhf_gvm.variations import BinnedVariations, CombinationVariations

_GRID = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6)
_FACTORS = (0.0, 0.5, 1.0, 1.5, 2.0)


def stress(
    data: Any,
    model: Any = None,
    *,
    quantity: str = "interval",
    threshold: float | None = None,
    grid: Sequence[float] | None = None,
    scale: bool = False,
    sources: str | Sequence[str] | None = None,
    parameter: str | None = None,
    cl: float | None = None,
    **options: Unpack[Options],
) -> results.StressResult:
    """Follow a ``quantity`` as ε rises along ``grid``, for each source and for all together.

    The quantity is half the length of the ``"interval"``, the observed ``"significance"`` or
    ``"limit"``, or the tension of the fit in σ (``"gof"``). ``threshold`` asks at which ε it
    crosses that value; for an interval, at which ε an end does. With ``scale`` the grid holds
    factors for the ε already set. ``sources`` are names or patterns.
    """
    quantity = choice("quantity", quantity, stressing.QUANTITIES)
    if parameter is not None and quantity != "interval":
        raise InputError("--parameter belongs to --quantity interval. Use --poi here.")
    question = stressing.Question(
        quantity,
        parameter,
        confidence_level((0.95 if quantity == "limit" else ONE_SIGMA) if cl is None else cl),
        None if threshold is None else float(numbers("threshold", threshold, ())),
    )
    steps = np.unique(
        numbers("grid", (_FACTORS if scale else _GRID) if grid is None else grid, (-1,))
    ).tolist()
    check_epsilon(min(steps[0], 0.0) if scale else steps[0], "the grid")
    check_epsilon(0.0 if scale else steps[-1], "the grid")
    with running(data, model, options) as run:
        combination = combination_in(data, model)
        variations = (
            CombinationVariations(combination, options)
            if combination
            else BinnedVariations(run.problem, model, options)
        )
        names = (
            variations.usual or list(variations.epsilon)
            if sources is None
            else select_all(sources, variations.epsilon)
        )
        names = [name for name in names if variations.epsilon[name] or not scale]
        if not names:
            remedy = (
                "Set one with --epsilon, or drop --scale."
                if scale
                else "Add a systematic, or free one."
            )
            raise InputError(f"There is no source whose epsilon could be varied. {remedy}")
        return stressing.stress(run, variations, names, question, steps, scale)


def ranking(
    data: Any, model: Any = None, *, cl: float = ONE_SIGMA, **options: Unpack[Options]
) -> results.RankingResult:
    """Every nuisance parameter's pull, interval and impact, and every source's σ̂ and shares."""
    combination = combination_in(data, model)
    with running(data, model, options, explicit=combination.sources if combination else ()) as run:
        return ranks.ranking(run, confidence_level(cl), with_members=combination is None)


def region(
    data: Any,
    model: Any = None,
    *,
    parameters: Sequence[str],
    cl: float | Sequence[float] = (ONE_SIGMA, 0.95),
    points: int = 25,
    **options: Unpack[Options],
) -> results.RegionResult:
    """Confidence regions for two ``parameters``; a single one is paired with the POI."""
    names = [parameters] if isinstance(parameters, str) else parameters
    with running(data, model, options) as run:
        return regions.region(
            run, names, confidence_levels(cl), whole_number("points", points, 5, 200)
        )


def coverage(
    data: Any,
    model: Any = None,
    *,
    parameter: str | None = None,
    value: float | None = None,
    cl: float | Sequence[float] = (ONE_SIGMA, 0.95),
    methods: Sequence[str] = ("none", "bartlett", "rstar"),
    variances: str = "fitted",
    inner_toys: int = 500,
    **options: Unpack[ToyOptions],
) -> results.CoverageResult:
    """How often each method's interval contains the true value, in toys.

    The truth is the best fit, or the fit at ``value``, with the ``"fitted"`` (bias-corrected) or
    the ``"nominal"`` variances. ``"bartlett-mc"`` and ``"toybased"`` draw ``inner_toys`` per toy.
    """
    levels = confidence_levels(cl)
    names = [methods] if isinstance(methods, str) else dict.fromkeys(methods)
    with running(data, model, options, ToyOptions) as run:
        return covering.coverage(
            run,
            parameter,
            None if value is None else float(numbers("value", value, ())),
            levels,
            [choice("A method", name, METHODS) for name in names],
            choice("variances", variances, ("fitted", "nominal")),
            whole_number("inner_toys", inner_toys, 20, 10**5),
        )
