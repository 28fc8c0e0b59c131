"""The uncertainty of the parameter of interest, split among groups of sources."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyhf_gvm.errors import InputError
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.infer.run import Run
from pyhf_gvm.infer.uncertainties import noted_uncertainties
from pyhf_gvm.results import BreakdownResult, UncertaintyGroup
from pyhf_gvm.studies.ranking import allow_a_negative_signal, with_a_negative_signal
from pyhf_gvm.studies.shares import DATA, Grouping, Shares, groups_of, sources_of


def breakdown(run: Run, grouping: Grouping, may_go_negative: bool) -> BreakdownResult:
    poi = run.tested()
    groups_by_name, best = groups_of(run.problem, grouping), Profile(run.problem).best
    if may_go_negative and best.x[0, poi] == 0.0 == run.problem.bounds(poi)[0]:
        wider = with_a_negative_signal(run.problem, poi)
        # Where a negative signal empties a bin, or would make one negative, the bound is physical.
        expected, below = wider.likelihood.response.expected, best.x.copy()
        below[0, poi] = -1e-9
        if (expected(below) >= 0.0).all() or not wider.channels:
            lower = Profile(wider.with_bounds(poi, -np.inf, wider.bounds(poi)[1])).best
            if (expected(lower.x) >= 0.01 * expected(best.x)).all():
                allow_a_negative_signal(run, poi)
                best = Profile(run.problem).best
    problem = run.problem
    run.require("a breakdown")
    run.count_events(problem, best.x, [poi])
    covariance, errors, _, _, best = found = noted_uncertainties(run.notices, problem, best)
    if np.isinf(errors[poi]):
        raise InputError(
            f"The data do not determine '{problem.names[poi]}', so it has no uncertainty to split. "
            "Fix the parameter that mimics it, with --fix."
        )
    total, sources = float(covariance.variances[poi]), sources_of(problem)
    by_source = Shares(problem, found).of_a_parameter(poi)
    shares = dict(zip(problem.likelihood.constraints.names, by_source, strict=True))

    def explained(names: Sequence[str]) -> float:
        """The variance that goes when these are fixed."""
        index = np.array([i for name in names for i in sources[name]], int)
        across = covariance.block(index, np.array([poi]))[:, 0]
        return min(float(across @ np.linalg.solve(covariance.block(index, index), across)), total)

    def group(name: str, share: float, impact: float, members: Sequence[str]) -> UncertaintyGroup:
        sizes = np.sqrt(np.maximum([share * total, impact], 0.0)).tolist()
        return UncertaintyGroup(name, sizes[0], sizes[1], tuple(members))

    constrained = [name for name in sources if name in shares]
    groups = [
        group(name, sum(shares.get(member, 0.0) for member in members), explained(members), members)
        for name, members in groups_by_name.items()
    ]
    left = 1.0 - sum(shares[name] for name in constrained)
    return BreakdownResult(
        poi=problem.names[poi],
        best_fit=float(best.x[0, poi]),
        total=float(np.sqrt(total)),
        groups=(group(DATA, left, total - explained(constrained), ()), *groups),
        **run.common(method=problem.optimizer),
    )
