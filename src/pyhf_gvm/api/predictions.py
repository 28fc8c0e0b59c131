"""What the fit predicts, and where its uncertainty comes from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
from typing_extensions import Unpack

from pyhf_gvm import results
from pyhf_gvm.api.checks import patterns
from pyhf_gvm.api.docstrings import documented
from pyhf_gvm.api.options import FitOptions
from pyhf_gvm.api.problems import combination_in, may_go_negative, model_in
from pyhf_gvm.api.runs import running
from pyhf_gvm.documents.structure import BIN_CONSTRAINED
from pyhf_gvm.errors import InputError
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.studies.breakdown import breakdown as find_breakdown
from pyhf_gvm.studies.shares import Grouping


def _with_the_models_groups(chosen: dict[str, Any], model: Any, problem: Problem) -> dict[str, Any]:
    """Its groups stand for their members. They are the default, unless two share a member."""
    from pyhf_gvm.plugin.model import spec_of

    names = set(compress(problem.names, problem.floating)) - {
        problem.names[i] for i in problem.parameters_of_interest()
    }
    sets = {
        name: members
        for name, given in spec_of(model).get("groups", {}).items()
        if name not in problem.names and (members := [own for own in given if own in names])
    }
    members = [own for given in sets.values() for own in given]
    if not chosen:
        return sets if len(members) == len(set(members)) else {}
    return {
        name: [own for pattern in given for own in sets.get(pattern, [pattern])]
        for name, given in chosen.items()
    }


def grouping_of(groups: Any, model: Any, problem: Problem) -> Grouping:
    """From the keyword ``groups``. ``model`` is None for a combination."""
    if not isinstance(groups, Mapping | None):
        raise InputError("groups maps names to patterns, as in {'jets': 'JE*'}.")
    chosen = {name: patterns(f"The group '{name}'", own) for name, own in (groups or {}).items()}
    per_bin = np.zeros(len(problem.names), bool)
    if not problem.channels:
        return Grouping(chosen, per_bin)
    from pyhf_gvm.plugin.model import table_of

    for name, kind in table_of(model).modifiers:
        if kind in BIN_CONSTRAINED and name in problem.sets:
            per_bin[problem.sets[name]] = True
    return Grouping(_with_the_models_groups(chosen, model, problem), per_bin)


@documented
def breakdown(
    data: Any,
    model: Any = None,
    *,
    groups: Mapping[str, str | Sequence[str]] | None = None,
    **options: Unpack[FitOptions],
) -> results.BreakdownResult:
    """How much of the uncertainty of the parameter of interest comes from each group of sources?

    The parts are read off the covariance matrix, as proposed in arXiv:2307.04007, so
    they add up in quadrature. With ε they use the fitted errors of Canonero and Cowan, Eur. Phys.
    J. C 85 (2025) 156, Eq. 15, which is our extension.

    Args:
        {data and model}
        groups: names with their patterns, as in ``{"jets": "JE*"}``; later ones win. What they
            leave is split into data statistics, MC statistics and the other systematics.
        {shared keywords}

    Returns:
        {result}

    Example:
        >>> import pyhf, pyhf_gvm
        >>> plain = pyhf.simplemodels.correlated_background([20], [50], [58], [42])
        >>> result = pyhf_gvm.breakdown(pyhf_gvm.Workspace.build(plain, [70, 0]))
        >>> [(group.name, round(group.uncertainty, 2)) for group in result.groups]
        [('data statistics', 0.42), ('MC statistics', 0.0), ('systematics', 0.4)]
    """
    combination, model = combination_in(data, model), model_in(data, model)
    explicit = combination.sources if combination else ()
    with running(data, model, options, FitOptions, explicit) as run:
        grouping = grouping_of(groups, model, run.problem)
        return find_breakdown(run, grouping, may_go_negative(run.problem, model, options))


@documented
def yields(
    data: Any,
    model: Any = None,
    *,
    control_regions: str | Sequence[str] | None = None,
    **options: Unpack[FitOptions],
) -> results.YieldsResult:
    """How many events does each sample have in each bin, before and after the fit?

    After the fit, the uncertainties are propagated linearly from the curvature of the likelihood of
    Canonero and Cowan, Eur. Phys. J. C 85 (2025) 156, Eq. 16, uncorrected. Channels that are
    ``blind`` are not fitted, but predicted from the others, with the signal held.

    Args:
        {data and model}
        control_regions: patterns of channels for the background-only fit. Only they are fitted,
            with no signal, and the other channels are predicted.
        {shared keywords}

    Returns:
        {result}

    Example:
        >>> import pyhf, pyhf_gvm
        >>> plain = pyhf.simplemodels.correlated_background([20], [50], [58], [42])
        >>> channel = pyhf_gvm.yields(pyhf_gvm.Workspace.build(plain, [80, 0])).channels[0]
        >>> [(s.name, round(s.sum), round(s.sum_uncertainty)) for s in channel.postfit.samples]
        [('signal', 30, 12), ('background', 50, 8)]
    """
    if combination_in(data, model):
        raise InputError("A combination has no samples. 'average' shows its measurements.")
    from pyhf_gvm.plugin.expected_data import with_parameters_by_channel
    from pyhf_gvm.plugin.samples import Samples
    from pyhf_gvm.studies import prediction

    model = model_in(data, model)
    with running(data, model, options, FitOptions) as run:
        run.problem = with_parameters_by_channel(run.problem, model)
        return prediction.yields(run, Samples(model), patterns("control_regions", control_regions))
