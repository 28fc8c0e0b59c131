"""The test of a hypothesis that holds some quantities at values, or takes them to be equal.

"All equal" holds their differences from the first at zero, so both are one kind of ``Hypothesis``.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyhf_gvm.calibration import doubts
from pyhf_gvm.calibration.bartlett import Bartlett
from pyhf_gvm.documents import formulas
from pyhf_gvm.errors import InputError, listing
from pyhf_gvm.fitting.problem import Problem, Quantity
from pyhf_gvm.fitting.profile import Profile, as_pyhf_tests_it
from pyhf_gvm.fitting.quantities import in_the_model, values_at
from pyhf_gvm.infer.run import Run, factor_fields
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.distributions import PValue
from pyhf_gvm.results import CompatibilityResult

# In σ from the hypothesis. A bound this near takes a sixth of the toys' fits, which χ² ignores.
_NEAR_A_BOUND = 1.0
_REACH_OF_A_TOY = 3.0  # in σ; one toy in 700 goes further to a given side


class Claim(NamedTuple):
    """The quantities in ``at`` have those values, and the ones in ``equal`` have a common one."""

    at: Mapping[str, float]
    equal: Sequence[str] = ()

    def differences(self, problem: Problem) -> dict[str, Quantity]:
        def formula(name: str) -> str:
            derived = problem.quantities.get(name)
            return f"({derived.formula})" if derived else formulas.quoted(name)

        for name in (name for name in self.equal if name not in problem.quantities):
            problem.tested(name)
        return {
            f"{name} - {first}": Quantity(f"{formula(name)}-{formula(first)}")
            for first in self.equal[:1]
            for name in self.equal[1:]
        }


def near_a_bound(problem: Problem, x: Array, tested: Sequence[int], sigmas: float) -> list[str]:
    """Those of the tested parameters that lie within so many σ of a bound, at the fit ``x``."""
    expansion = Bartlett(problem, x)
    distances = np.abs(np.concatenate(problem.task[1:]) - x).min(axis=0)
    return [problem.names[i] for i in tested if distances[i] < sigmas * expansion.resolution(i)]


def _assess(run: Run, given: Problem, profile: Profile, values: list[float], found: PValue) -> None:
    """``given`` is the problem in the model's own parameters."""
    problem, tested, held = profile.problem, profile.tested.tolist(), profile.at(*values).x
    run.count_events(problem, held, tested)
    run.sum_even_parts(problem, held, tested, sides=2)
    replacement, sigmas = problem.likelihood.response.replacement, found.significance.value
    moved = np.union1d(tested, replacement.quantities.inputs if replacement else tested).tolist()
    where = given, in_the_model(problem, held), [i for i in moved if given.floating[i]]
    if names := near_a_bound(*where, _NEAR_A_BOUND):
        run.notices.add(
            "at-bound",
            f"The hypothesis lies on or near a bound of {listing(names)}, where the asymptotic "
            "p-value is too large. Use --calctype auto; or, unless the bound is physical, widen it "
            f"with --bounds {names[0]}=LOW,HIGH.",
        )
    if run.assessing:
        if names := near_a_bound(*where, max(min(sigmas + 0.5, _REACH_OF_A_TOY), _NEAR_A_BOUND)):
            run.doubt([f"the hypothesis comes near a bound of '{names[0]}'"])
        plain = PValue.of_chi2(profile.statistic(*values), len(tested), 2, None).significance
        run.doubt(doubts.of_a_large_correction(plain.value - sigmas))
        if len(tested) == 1:
            run.compare_with_rstar(profile, *values)


def _tested(run: Run, given: Problem, profile: Profile, values: list[float]) -> PValue:
    held, tested = profile.at(*values), profile.tested.tolist()
    if np.isinf(held.deviance):
        raise InputError(
            "The data are impossible under this hypothesis: a bin would have a negative yield, or "
            "events but no yield, or a parameter would pass its bounds. Check the tested values."
        )
    run.inspect(held, tested=tested, of=profile.problem)
    run.inspect(profile.best, of=profile.problem)
    found = run.method.p_value(profile, profile.hypothesis(*values), 2, profile, run.notices)
    if not run.method.by_toys:
        _assess(run, given, profile, values, found)
    elif found.probability.error is None:
        run.note_bound("the p-value is an upper bound and the significance a lower one")
    return found


def compatibility(run: Run, claim: Claim) -> CompatibilityResult:
    given, differences = run.problem, claim.differences(run.problem)
    held = {**claim.at, **dict.fromkeys(differences, 0.0)}
    if len(held) > 1:
        run.require("a test of several quantities")
    run.problem = replace(given, quantities=given.quantities | differences)
    tested = run.all_tested(list(held))
    values = [run.problem.within_bounds(*pair) for pair in zip(tested, held.values(), strict=True)]
    is_free = run.problem.free[tested].all()

    def profile_of(problem: Problem) -> Profile:
        return Profile(problem, tested)

    profile = as_pyhf_tests_it(run.problem, profile_of) if is_free else profile_of(run.problem)
    run.confirm(profile, *values * (len(values) == 1))
    probability, significance, factor = run.settled(
        profile, lambda: _tested(run, given, profile, values)
    )
    x = in_the_model(profile.problem, profile.at(*values).x)
    return CompatibilityResult(
        statistic=profile.statistic(*values),
        ndof=len(tested),
        p_value=probability.value,
        p_value_error=probability.error,
        significance=significance.value,
        significance_error=significance.error,
        at=dict(claim.at) or None,
        equal=tuple(claim.equal) or None,
        common_value=values_at(given, claim.equal[:1], x).item() if claim.equal else None,
        **factor_fields(factor),
        **run.common(),
    )
