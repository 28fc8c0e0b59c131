"""The uncertainty of the parameter of interest, split among groups of sources.

The part of a source is the shift of the fitted POI when its auxiliary measurement moves by one
standard deviation, which is read off the covariance matrix C: it is C(POI, θ)/σ
(arXiv:2307.04007). These shifts and the part of the data add up in quadrature to the total.

Our extension: with ε, the shares are those of Gaussian constraints with the fitted widths σ̂. A
logarithmic term that is pulled far has no positive curvature of its own to give it a share.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from pyhf_gvm.calibration.bartlett import Bartlett
from pyhf_gvm.documents.patterns import select_all
from pyhf_gvm.errors import InputError
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.infer.run import Run
from pyhf_gvm.infer.uncertainties import Covariances, from_the_curvature, noted_uncertainties
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.results import BreakdownResult, UncertaintyGroup
from pyhf_gvm.studies.ranking import allow_a_negative_signal, with_a_negative_signal

DATA, MONTE_CARLO, SYSTEMATICS = "data statistics", "MC statistics", "systematics"


def _sources(problem: Problem) -> dict[str, Array]:
    """The floating parameters of each source. A free normalisation counts as one."""
    constraints = problem.likelihood.constraints
    found = {
        name: constraints.index[constraints.source == i] for i, name in enumerate(constraints.names)
    }
    free = np.setdiff1d(np.arange(len(problem.names)), [*constraints.index, problem.poi])
    found |= {problem.names[index]: np.array([index]) for index in free}
    floating = {
        name: own[problem.floating[own] & (own != problem.poi)] for name, own in found.items()
    }
    return {name: own for name, own in floating.items() if own.size}


def _groups(
    problem: Problem, sources: dict[str, Array], chosen: Mapping[str, Sequence[str]], per_bin: Array
) -> dict[str, list[str]]:
    """A source that several patterns match goes to the last. The rest go to the default groups."""
    constrained = np.isin(np.arange(len(per_bin)), problem.likelihood.constraints.index)
    others = f"other {SYSTEMATICS}" if chosen else SYSTEMATICS
    group_of = {
        name: MONTE_CARLO if per_bin[own].all() else others
        for name, own in sources.items()
        if constrained[own].all()
    }
    # A whole set of per-bin parameters may be named at once.
    sets = {name: [name] for name in sources} | {
        name: list(problem.names[where])
        for name, where in problem.sets.items()
        if name not in sources
    }
    sets = {name: own for name, held in sets.items() if (own := [n for n in held if n in sources])}
    for group, patterns in chosen.items():
        if group == DATA:
            raise InputError(f"'{DATA}' is what all groups leave over. Choose another name.")
        named = select_all(patterns, sets, aliases=problem.aliases)
        group_of |= {member: group for name in named for member in sets[name]}
    always = [] if chosen else [MONTE_CARLO, SYSTEMATICS] if problem.channels else [SYSTEMATICS]
    defaults = [name for name in (MONTE_CARLO, others) if name in (*always, *group_of.values())]
    return {g: [name for name in group_of if group_of[name] == g] for g in [*chosen, *defaults]}


def _shares(problem: Problem, x: Array, poi: int, covariance: Covariances | None) -> Array:
    """Each source's share of the variance of the POI. The default is the curvature."""
    constraints, expansion = problem.likelihood.constraints, Bartlett(problem, x)
    variances = expansion.fitted_variances
    gaussian = problem.with_data(problem.data.gaussian()._replace(variance=variances[None]))
    covariance = covariance or from_the_curvature(gaussian, x)
    column = covariance.block(np.arange(x.size), np.array([poi]))[:, 0]
    widths = np.sqrt(constraints.nominal_variances(x)[0] * variances[constraints.source])
    shifts = column[constraints.index] / widths / np.sqrt(column[poi])
    weighted = shifts.copy()
    for group in constraints.groups:
        weighted[group.members] = group.precision @ shifts[group.members]
    shares = constraints.by_source(shifts * weighted) * problem.live_sources
    # The curvature of the data alone can be negative. The expected information never is.
    return shares if shares.sum() < 1.0 else np.maximum(expansion.shares(poi), 0.0)


def breakdown(
    run: Run, chosen: Mapping[str, Sequence[str]], per_bin: Array, may_go_negative: bool
) -> BreakdownResult:
    """``per_bin`` marks the parameters that stand for the size of a simulated sample."""
    poi, best = run.problem.tested(), Profile(run.problem).best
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
    covariance, errors, by_profile, _, best = noted_uncertainties(run.notices, problem, best)
    if np.isinf(errors[poi]):
        raise InputError(
            f"The data do not determine '{problem.names[poi]}', so it has no uncertainty to split. "
            "Fix the parameter that mimics it, with --fix."
        )
    total, sources = float(covariance.variances[poi]), _sources(problem)
    by_source = _shares(problem, best.x, poi, covariance if by_profile else None)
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
        for name, members in _groups(problem, sources, chosen, per_bin).items()
    ]
    left = 1.0 - sum(shares[name] for name in constrained)
    return BreakdownResult(
        poi=problem.names[poi],
        best_fit=float(best.x[0, poi]),
        total=float(np.sqrt(total)),
        groups=(group(DATA, left, total - explained(constrained), ()), *groups),
        **run.common(method=problem.optimizer),
    )
