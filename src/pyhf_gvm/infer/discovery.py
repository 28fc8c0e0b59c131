"""The significance of an excess."""

from __future__ import annotations

import numpy as np

from pyhf_gvm.infer.exclusion import containing_zero, possible
from pyhf_gvm.infer.profile import Profile
from pyhf_gvm.infer.results import SignificanceResult
from pyhf_gvm.infer.run import Run
from pyhf_gvm.infer.tails import log_normal_tail
from pyhf_gvm.infer.truth import Truth


def _root(run: Run, profile: Profile) -> tuple[float, float]:
    """The corrected √q₀ and its Bartlett factor, which is taken at the background-only fit."""
    factor = run.analytic_factor(profile.problem, possible(profile, 0.0).x, profile.tested.tolist())
    return float(np.sqrt(profile.statistic(0.0) / factor)), factor


def significance(run: Run) -> SignificanceResult:
    poi = run.problem.tested()
    high = containing_zero(run.problem, poi)[1]
    # q₀ is zero for any deficit, so the fit need not go below zero.
    problem = run.problem.with_bounds(poi, 0.0, high)
    profile = Profile(problem, [poi])
    signal = possible(profile, 1.0)
    observed, factor = _root(run, profile)

    asimov = Truth.at(problem, signal.x, [poi]).asimov(
        problem.with_bounds(poi, 0.0, max(high, 1.0))
    )
    expected, _ = _root(run, Profile(asimov, [poi]))
    run.inspect(profile.best, tested=[poi] if profile.best.x[0, poi] < high else [])
    run.inspect(profile.at(0.0), tested=[poi])
    return SignificanceResult(
        significance=observed,
        p_value=float(np.exp(log_normal_tail(observed))),
        expected_significance=expected,
        statistic=profile.statistic(0.0),
        bartlett_factor=factor,
        **run.common(),
    )
