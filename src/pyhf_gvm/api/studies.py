"""Studies of the systematics, and of the methods."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from typing_extensions import Unpack

from pyhf_gvm import results
from pyhf_gvm.api.checks import (
    choice,
    confidence_level,
    confidence_levels,
    numbers,
    patterns,
    wants_global_impacts,
    whole_number,
)
from pyhf_gvm.api.docstrings import documented
from pyhf_gvm.api.measuring import claim_of
from pyhf_gvm.api.options import Options, ToyOptions
from pyhf_gvm.api.parameter_settings import bounded
from pyhf_gvm.api.problems import (
    analysed,
    combination_in,
    may_go_negative,
    model_in,
    problem_builder,
)
from pyhf_gvm.api.runs import running
from pyhf_gvm.calibration.methods import METHODS
from pyhf_gvm.combinations.combination import aliases_of
from pyhf_gvm.combinations.variations import CombinationVariations
from pyhf_gvm.documents.patterns import select_all
from pyhf_gvm.documents.values import check_epsilon
from pyhf_gvm.errors import InputError
from pyhf_gvm.infer.automatic import answered
from pyhf_gvm.numerics.distributions import ONE_SIGMA
from pyhf_gvm.studies import coverage as covering
from pyhf_gvm.studies import ranking as ranks
from pyhf_gvm.studies import region as regions
from pyhf_gvm.studies import stress as stressing
from pyhf_gvm.studies.stress_points import QUANTITIES, Question

_GRID = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6)
_FACTORS = (0.0, 0.5, 1.0, 1.5, 2.0)


@documented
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
    skim: bool = False,
    at: Mapping[str, float] | None = None,
    equal: str | Sequence[str] | None = None,
    **options: Unpack[Options],
) -> results.StressResult:
    """Which systematic would change the result if its size were wrong, and at what ε?

    Repeats the analysis as ε rises, for each source alone and for all together, as Canonero and
    Cowan, Eur. Phys. J. C 85 (2025) 156, Sec. 5, does for the top mass with the likelihood of its
    Eq. 16.

    Args:
        {data and model}
        quantity: what to follow: half the length of the ``"interval"``, the observed
            ``"significance"`` or ``"limit"``, or in σ the tension of the fit (``"gof"``) or that of
            a test of ``"compatibility"``. On expected data without signal, the significance is
            that expected for μ = 1, and the limit the median expected one.
        threshold: find the ε at which the quantity crosses this; for an interval, at which an end
            does.
        grid: the values of ε; by default 0 to 0.6 in steps of 0.1.
        scale: take the grid as factors for the ε already set; by default 0 to 2.
        sources: names or patterns; by default those that ``*`` reaches, and any that have ε.
        parameter: for an interval, its name; by default the parameter of interest.
        cl: the confidence level; by default 0.6827, or 0.95 for a limit.
        skim: leave the inner values of the grid null for a source that changes the quantity by
            under 0.5% at both ends, and by under a fifth of its distance from the threshold.
        at: for a test of compatibility, as in :func:`compatibility`.
        equal: likewise.
        {shared keywords}

    Returns:
        {result}

    Example:
        >>> import pyhf, pyhf_gvm
        >>> plain = pyhf.simplemodels.correlated_background([20], [50], [58], [42])
        >>> workspace = pyhf_gvm.Workspace.build(plain, [90, 0]).with_epsilon({"*": 0.3})
        >>> model = workspace.model()
        >>> data = workspace.data(model)
        >>> result = pyhf_gvm.stress(data, model, quantity="significance", threshold=3)
        >>> round(result.sources[0].breaking_epsilon, 2)
        0.25
    """
    quantity = choice("quantity", quantity, QUANTITIES)
    if parameter is not None and quantity != "interval":
        raise InputError("--parameter belongs to --quantity interval. Use --poi here.")
    if (at or equal) and quantity != "compatibility":
        raise InputError("--at and --equal belong to --quantity compatibility. Give that too.")
    question = Question(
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
    model = model_in(data, model)
    with running(data, model, options, tests_the_data=quantity == "gof") as run:
        combination, expected = combination_in(data, model), run.problem.expected_data
        if expected and not expected.signal_strength and quantity in ("significance", "limit"):
            question = replace(question, expected=True)
        if quantity == "compatibility":
            question = replace(question, claim=claim_of(run.problem, at, equal))
        variations: stressing.Variations
        if combination:
            variations = CombinationVariations(
                analysed(combination, options), problem_builder(options)
            )
        else:
            from pyhf_gvm.plugin.binned_variations import BinnedVariations

            variations = BinnedVariations(run.problem, model, bounded(run.problem, options))
        names = (
            variations.usual or list(variations.epsilon)
            if sources is None
            else select_all(
                sources,
                variations.epsilon,
                aliases=aliases_of(combination) if combination else run.problem.aliases,
            )
        )
        names = [name for name in names if variations.epsilon[name] or not scale]
        if not names:
            remedy = (
                "Set one with --epsilon, or drop --scale."
                if scale
                else "Add a systematic, or free one."
            )
            raise InputError(f"There is no source whose epsilon could be varied. {remedy}")
        return stressing.stress(run, variations, names, question, steps, scale, skim)


@documented
def ranking(
    data: Any,
    model: Any = None,
    *,
    cl: float = ONE_SIGMA,
    refit: int | None = None,
    impacts: str | None = None,
    **options: Unpack[Options],
) -> results.RankingResult:
    """Which systematics matter most for the parameter of interest?

    Gives each nuisance parameter's pull, corrected interval and impact, and each source's fitted
    error σ̂ and its part of the Bartlett factor (Canonero and Cowan, Eur. Phys. J. C 85 (2025) 156,
    Eqs. 15 and 58). It draws no toys, and takes the corrections ``"bartlett"`` and ``"none"`` only.

    Args:
        {data and model}
        cl: the confidence level; 0.6827 is 1σ.
        refit: how many of the leading parameters are refitted. The intervals and impacts of the
            others come from the covariance. By default all are, and 20 of a large model.
        impacts: ``"global"`` also gives each source the shifts of the best fit when its auxiliary
            value moves by −1σ and by +1σ (arXiv:2307.04007).
        {shared keywords}

    Returns:
        {result}

    Example:
        >>> import pyhf, pyhf_gvm
        >>> plain = pyhf.simplemodels.correlated_background([20], [50], [58], [42])
        >>> workspace = pyhf_gvm.Workspace.build(plain, [70, 0]).with_epsilon({"*": 0.3})
        >>> model = workspace.model()
        >>> data = workspace.data(model)
        >>> first = pyhf_gvm.ranking(data, model).parameters[0]
        >>> first.name, [round(shift, 2) for shift in first.impact]
        ('correlated_bkg_uncertainty', [0.44, -0.44])
    """
    combination, model = combination_in(data, model), model_in(data, model)
    is_global = wants_global_impacts(impacts)
    refit = None if refit is None else whole_number("refit", refit, 0)
    with running(data, model, options, explicit=combination.sources if combination else ()) as run:
        negative = may_go_negative(run.problem, model, options)
        return ranks.ranking(
            run, confidence_level(cl), combination is None, negative, refit, is_global
        )


@documented
def region(
    data: Any,
    model: Any = None,
    *,
    parameters: str | Sequence[str] = (),
    cl: float | Sequence[float] = (ONE_SIGMA, 0.95),
    points: int = 25,
    **options: Unpack[Options],
) -> results.RegionResult:
    """Which pairs of values of two parameters do the data allow?

    Contours of the Bartlett-corrected profile likelihood ratio (Canonero and Cowan, Eur. Phys. J. C
    85 (2025) 156, Eqs. 28 and 58), followed by fits, with all their pieces and holes. With toys,
    those are drawn at points along the contours, and their p-values are interpolated.

    Args:
        {data and model}
        parameters: two names; or one, which is paired with the parameter of interest. By default
            they are the two parameters of interest.
        cl: one confidence level or several.
        points: the number of points along each axis of the grid of the statistic. The contours
            are exact with any number.
        {shared keywords}

    Returns:
        {result}

    Example:
        >>> import pyhf, pyhf_gvm
        >>> plain = pyhf.simplemodels.correlated_background([20], [50], [58], [42])
        >>> workspace = pyhf_gvm.Workspace.build(plain, [70, 0]).with_epsilon({"*": 0.3})
        >>> model = workspace.model()
        >>> data = workspace.data(model)
        >>> result = pyhf_gvm.region(data, model, parameters="correlated_bkg_uncertainty", points=9)
        >>> result.parameters, len(result.contours)
        (('mu', 'correlated_bkg_uncertainty'), 2)
    """
    names, levels = patterns("parameters", parameters), confidence_levels(cl)
    points = whole_number("points", points, 5, 200)
    with running(data, model, options) as run:
        return answered(run, lambda own: regions.region(own, names, levels, points))


@documented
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
    """How often does each method's interval contain the true value, in toys of this model?

    The check of Cowan, Eur. Phys. J. C 79 (2019) 133, Fig. 8. Toys draw the counts, the auxiliary
    values and the estimates of their variances; the true variances are by default those of Canonero
    and Cowan, Eur. Phys. J. C 85 (2025) 156, Eq. 63.

    Args:
        {data and model}
        parameter: its name; by default the parameter of interest.
        value: the true value; by default the best fit. The other parameters are fitted at it.
        cl: one confidence level or several.
        methods: any of ``"none"``, ``"bartlett"``, ``"rstar"``, ``"bartlett-mc"`` and
            ``"toybased"``.
        variances: the true variances: ``"fitted"`` (and corrected for bias) or ``"nominal"``.
        inner_toys: the toys within each toy, for ``"bartlett-mc"`` and ``"toybased"``.
        {shared keywords}

    Returns:
        {result}

    Example:
        >>> import pyhf_gvm
        >>> five = pyhf_gvm.Combination([8, 9, 20, 11, 12], stat=1, syst=1, epsilon=0.2)
        >>> result = pyhf_gvm.coverage(five, cl=0.68, methods="bartlett", ntoys=200, seed=1)
        >>> round(result.coverage["bartlett"][0], 1)
        0.7
    """
    levels = confidence_levels(cl)
    names = [methods] if isinstance(methods, str) else dict.fromkeys(methods)
    known = [name for name, method in METHODS.items() if not method.chooses]
    with running(data, model, options, ToyOptions) as run:
        return covering.coverage(
            run,
            parameter,
            None if value is None else float(numbers("value", value, ())),
            levels,
            [choice("A method", name, known) for name in names],
            choice("variances", variances, ("fitted", "nominal")),
            whole_number("inner_toys", inner_toys, 20, 10**5),
        )
