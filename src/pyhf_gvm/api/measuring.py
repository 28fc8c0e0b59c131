"""Measurements of several quantities, and tests of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from typing_extensions import Unpack

from pyhf_gvm import results
from pyhf_gvm.api.checks import by_name, confidence_level, numbers, patterns, wants_global_impacts
from pyhf_gvm.api.docstrings import documented
from pyhf_gvm.api.options import Options
from pyhf_gvm.api.parameter_settings import held_at_the_best_fit
from pyhf_gvm.api.predictions import grouping_of
from pyhf_gvm.api.problems import analysed, combination_in, model_in, with_all_of_interest
from pyhf_gvm.api.runs import running
from pyhf_gvm.combinations.combination import Combination, measurements_of, problem_of
from pyhf_gvm.combinations.editing import initial_values
from pyhf_gvm.documents.blinding import EVERY_POI
from pyhf_gvm.errors import InputError, listing
from pyhf_gvm.fitting.naming import quantities_named
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.quantities import values_at
from pyhf_gvm.infer.automatic import answered
from pyhf_gvm.infer.compatibility import Claim
from pyhf_gvm.infer.compatibility import compatibility as find_compatibility
from pyhf_gvm.infer.run import Run
from pyhf_gvm.numerics.distributions import ONE_SIGMA
from pyhf_gvm.studies import channel_compatibility, measurement


def _values(problem: Problem, keyword: str, given: Any) -> dict[str, float]:
    """By name, from a mapping of patterns. Later ones win."""
    return {
        name: float(numbers(f"{keyword} of '{pattern}'", value, ()))
        for pattern, value in by_name(keyword, given).items()
        for name in (problem.pois if pattern == EVERY_POI else quantities_named(problem, [pattern]))
    }


def predicted(problem: Problem, given: Any) -> dict[str, float]:
    """For each measured quantity that has one. A combination has none of its own."""
    values, names = _values(problem, "prediction", given), measurement.measured_names(problem)
    x = problem.nominal()
    x[0, problem.free] += 0.0 if problem.channels else float("nan")
    for name in values.keys() & problem.names:
        x[0, problem.index(name)] = values[name]
    found = dict(zip(names, values_at(problem, names, x)[0].tolist(), strict=True)) | values
    return {name: found[name] for name in names if abs(found[name]) < float("inf")}


def claim_of(problem: Problem, at: Any, equal: Any) -> Claim:
    """From those keywords. Without either, the parameters of interest have their initial values."""
    claim = Claim(_values(problem, "at", at), quantities_named(problem, patterns("equal", equal)))
    if len(claim.equal) == 1:
        raise InputError(f"--equal reaches only {listing(claim.equal)}. Give two or more.")
    if claim.at or claim.equal:
        return claim
    if not problem.channels:
        raise InputError("A combination has no prediction of its own. Give --at or --channels.")
    values = predicted(problem, None)
    return Claim({name: values[name] for name in problem.pois or values if name in values})


@documented
def measure(
    data: Any,
    model: Any = None,
    *,
    cl: float = ONE_SIGMA,
    groups: Mapping[str, str | Sequence[str]] | None = None,
    prediction: Mapping[str, float] | None = None,
    impacts: str | None = None,
    **options: Unpack[Options],
) -> results.MeasurementResult:
    """What are all the parameters of interest and the derived quantities, and how do they covary?

    Each has the interval of :func:`interval`, with its own Bartlett factor (Canonero and Cowan,
    Eur. Phys. J. C 85 (2025) 156, Eqs. 29 and 57) or its own toys. The covariance has the fit's
    correlations and the corrected uncertainties, which is our extension, as are their parts.

    Args:
        {data and model}
        cl: the confidence level of the intervals. The uncertainties are always those of 0.6827.
        groups: those of :func:`breakdown`.
        prediction: values by name or pattern, for the figure and the tables. By default they are
            the model's initial values.
        impacts: ``"global"``, to give each quantity the global impacts of :func:`ranking`.
        {shared keywords}

    Returns:
        {result}

    Example:
        >>> import pyhf_gvm
        >>> line = pyhf_gvm.Combination([1, 3, 4], stat=0.5, x=[0, 1, 2], degree=1)
        >>> result = pyhf_gvm.measure(line, derive={"at_one": "c0+c1"})
        >>> {name: round(own.uncertainty, 2) for name, own in result.quantities.items()}
        {'c0': 0.46, 'c1': 0.35, 'at_one': 0.29}
    """
    with_impacts = wants_global_impacts(impacts)
    combination, model = combination_in(data, model), model_in(data, model)
    explicit = combination.sources if combination else ()
    with running(data, model, with_all_of_interest(combination, options), explicit=explicit) as run:
        grouping, values = (
            grouping_of(groups, model, run.problem),
            predicted(run.problem, prediction),
        )
        return measurement.measure(run, confidence_level(cl), grouping, values, with_impacts)


def _of_channels(
    run: Run, source: Any, options: Options, chosen: dict[str, Any], at: Any
) -> results.CompatibilityResult:
    """``source`` is the model or the combination."""
    problem = run.problem
    if problem.pois[:1] and problem.pois[0] in problem.quantities:
        raise InputError("--channels gives each channel its own parameter. Choose it with --poi.")
    poi, values = problem.names[problem.tested()], _values(problem, "at", at)
    if not problem.free[problem.tested()]:
        raise InputError(f"'{poi}' has a constraint, so the channels cannot have one each.")
    if values.keys() - {poi}:
        raise InputError(f"With --channels, --at takes only '{poi}'. Hold others with --fix.")
    split: channel_compatibility.Splitting
    if isinstance(source, Combination):
        if len(initial_values(source)) > 1 or source._mean:
            raise InputError("--channels compares the measurements of an average. Use 'gof' here.")
        explicit = source.sources if held_at_the_best_fit(options) else ()
        names = measurements_of(combination := analysed(source, options)).names
        groups = channel_compatibility.grouped(
            names, chosen, (*names, *problem.masked), "measurement"
        )
        split = partial(problem_of, combination, explicit)
    else:
        from pyhf_gvm.plugin.channel_strengths import channels_with, with_strengths

        channels = [name for name in channels_with(source, poi) if name in problem.channels]
        every = (*problem.channels, *problem.masked)
        groups = channel_compatibility.grouped(channels, chosen, every, "channel")
        split = partial(with_strengths, source, problem)
    return channel_compatibility.of_channels(run, groups, split, values.get(poi))


@documented
def compatibility(
    data: Any,
    model: Any = None,
    *,
    at: Mapping[str, float] | None = None,
    equal: str | Sequence[str] | None = None,
    channels: bool = False,
    groups: Mapping[str, str | Sequence[str]] | None = None,
    **options: Unpack[Options],
) -> results.CompatibilityResult:
    """Do the quantities agree with a prediction, with each other, or between the channels?

    The profile likelihood ratio of the hypothesis, with the Bartlett correction for several
    parameters of Canonero and Cowan, Eur. Phys. J. C 85 (2025) 156, Eqs. 29 and 57, or with toys.
    By default the hypothesis is that the parameters of interest have their initial values.

    Args:
        {data and model}
        at: values by name or pattern, as in ``{"mu*": 1}``.
        equal: names or patterns of the quantities that have a common value.
        channels: give the parameter of interest a strength in each channel, or in each measurement
            of a combination, and test that those are equal; or, with ``at``, have that value.
        groups: with ``channels``, names with the patterns of channels that share a strength.
        {shared keywords}

    Returns:
        {result}

    Example:
        >>> import pyhf_gvm
        >>> line = pyhf_gvm.Combination([1, 3, 4], stat=0.5, x=[0, 1, 2], degree=1)
        >>> result = pyhf_gvm.compatibility(line, at={"c0": 1, "c1": 1})
        >>> result.ndof, round(result.statistic, 2), round(result.p_value, 3)
        (2, 7.33, 0.026)
    """
    chosen = {k: patterns(f"The group '{k}'", own) for k, own in by_name("groups", groups).items()}
    if chosen and not channels:
        raise InputError("--group joins the channels of --channels. Give that too.")
    if channels and equal:
        raise InputError("--channels and --equal are two tests. Give one of them.")
    combination, model = combination_in(data, model), model_in(data, model)
    with running(data, model, options) as run:
        if channels:
            return _of_channels(run, combination or model, options, chosen, at)
        claim = claim_of(run.problem, at, equal)
        return answered(run, lambda own: find_compatibility(own, claim))
