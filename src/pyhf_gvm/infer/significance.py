"""The significance of an excess: the observed one, and the median expected for μ = 1."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pyhf_gvm.calibration import few_events
from pyhf_gvm.calibration.asimov import asimov_profile
from pyhf_gvm.calibration.bartlett import Bartlett
from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.calibration.toys.statistics import LikelihoodRatio
from pyhf_gvm.calibration.toys.tails.ensembles import ensemble
from pyhf_gvm.calibration.toys.tuning import FOR_A_MEDIAN
from pyhf_gvm.errors import GVMError, InputError
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Profile, as_pyhf_tests_it, possible
from pyhf_gvm.fitting.search import FULL
from pyhf_gvm.fitting.stand_ins import supposing
from pyhf_gvm.infer.exclusion import containing_zero, note_one_side
from pyhf_gvm.infer.run import Run, factor_fields
from pyhf_gvm.numerics.distributions import Estimate, PValue, hazard
from pyhf_gvm.results import SignificanceResult

_PLAIN_TOYS_RESOLVE = 0.12  # in σ: about the error of 2,000 toys at 3σ
_CHEAP_TO_CONFIRM = 50  # parameters


def _no_expectation() -> InputError:
    return InputError(
        "the signal would put events in a bin that has no background, which no background-only "
        "experiment can give. Give such a bin a small background, or merge it with another."
    )


def _profile_of(run: Run, problem: Problem) -> Profile:
    poi = problem.tested()
    # q₀ is zero for any deficit, so the fit need not go below zero.
    problem = problem.with_bounds(poi, 0.0, containing_zero(problem, poi)[1])
    profile = as_pyhf_tests_it(problem, lambda own: Profile(own, [poi]))
    possible(profile, 0.0)
    run.confirm(profile, 0.0)
    return profile


class _Discovery:
    """The test of μ = 0 on one set of data, and what is expected from its fits."""

    def __init__(self, run: Run, profile: Profile) -> None:
        self.run, self.profile, self._poi = run, profile, int(profile.tested[0])
        self._null = profile.hypothesis(0.0)
        self._medians: dict[float, Estimate] = {}
        is_on_its_bound = profile.best.x[0, self._poi] >= profile.problem.bounds(self._poi)[1]
        run.inspect(possible(profile, 0.0), tested=[self._poi], of=profile.problem)
        run.inspect(profile.best, tested=[] if is_on_its_bound else [self._poi], of=profile.problem)

    def _tested(self, asimov: Profile | None = None) -> PValue:
        """By the method, for the data or for Asimov data."""
        run, profile = self.run, asimov or self.profile
        outcome = run.method.p_value(self.profile, self._null, 1, profile, run.notices)
        # Without an excess the significance is zero by any method.
        if profile.statistic(0.0) > 0.0 and not run.method.by_toys:
            run.count_events(profile.problem, profile.at(0.0).x, [self._poi])
            run.sum_even_parts(profile.problem, profile.at(0.0).x, [self._poi], sides=1)
            run.compare_with_rstar(profile, 0.0)
            if profile.best.x[0, self._poi] >= profile.problem.bounds(self._poi)[1]:
                run.doubt(["a fit ends on a bound"])
        return self._noted(outcome)

    def _noted(self, outcome: PValue) -> PValue:
        if self.run.method.by_toys and outcome.probability.error is None:
            self.run.note_bound(
                "a significance whose error is null is a lower bound, and its p-value an upper one"
            )
        return outcome

    def _asimov(self, strength: float) -> tuple[GeneratingValues, Profile]:
        problem = self.profile.problem
        # Two minima that are nearly as low can expect quite different significances.
        if problem.floating.sum() <= _CHEAP_TO_CONFIRM:
            self.profile.confirm(strength)
        generating = GeneratingValues.at(problem, possible(self.profile, strength).x, [self._poi])
        unbounded = problem.with_bounds(self._poi, 0.0, np.inf)
        return generating, asimov_profile(
            generating.asimov(unbounded), generating.x, self._poi, FULL
        )

    def _is_the_median(self, asimov: Profile) -> bool:
        """Whether Asimov data give the median statistic as nearly as toys could.

        They do not with few events, as counts are whole. Nor do they with a large ε, as the median
        estimate of a variance lies below its mean, by a share of about 4ε²/3.
        """
        if np.isinf(asimov.statistic(0.0)):
            return False
        expansion = Bartlett(asimov.problem, asimov.at(0.0).x)
        shift = np.sqrt(asimov.statistic(0.0)) * expansion.effective_epsilon(self._poi) ** 2 / 1.5
        resolution = self.run.settings.precision or _PLAIN_TOYS_RESOLVE
        return shift < resolution and not few_events.fractions_matter(expansion, self._poi)

    def _median(self, strength: float) -> Estimate:
        """The statistic of the median experiment at that signal strength, and its error in σ."""
        if strength not in self._medians:
            generating, asimov = self._asimov(strength)
            self._medians[strength] = Estimate(asimov.statistic(0.0))
            if self.run.problem.expected_data and strength == 1.0:  # it is then the result
                self.run.notices.inspect(asimov.problem, asimov.at(0.0), False, [self._poi])
            if not self._is_the_median(asimov):
                supply, statistic = self.run.method.toys, LikelihoodRatio(self._null)
                toys = ensemble(supply, asimov.problem, generating, statistic, "signal")
                self._medians[strength] = toys.median()
        if np.isinf(self._medians[strength].value):
            raise _no_expectation()
        return self._medians[strength]

    def _of_the_median(self, strength: float) -> PValue:
        """By toys, for the median experiment at that signal strength."""
        (median, sigmas), precision = self._median(strength), self.run.settings.precision
        if precision and sigmas:
            precision *= float(np.sqrt(1.0 - FOR_A_MEDIAN**2))
        value, error = self.run.method.tail(self.profile, self._null, median, 1, precision)
        if error is not None and value < 1.0 and sigmas:
            error = float(np.hypot(error, sigmas * hazard(value) * value))
        return self._noted(PValue.of_a_tail(Estimate(value, error), sides=1))

    def announce_the_expected(self) -> None:
        """So that one subset simulation serves both significances."""
        with suppress(GVMError):
            median, x = self._median(1.0).value, self.profile.at(0.0).x
            self.run.method.ratio_toys(self.profile.problem, x, [self._poi], True).announce(median)

    def observed(self) -> PValue:
        """For toys, a stand-in with a signal is its median experiment."""
        expected = self.profile.problem.expected_data
        if self.run.method.by_toys and expected and expected.signal_strength > 0.0:
            return self._of_the_median(expected.signal_strength)
        return self._tested()

    def expected(self) -> Estimate:
        if self.run.method.by_toys:
            return self._of_the_median(1.0).significance
        asimov = self._asimov(1.0)[1]
        if np.isinf(asimov.statistic(0.0)):
            raise _no_expectation()
        if self.run.problem.expected_data:  # the expected significance is then the result
            self.run.notices.inspect(asimov.problem, asimov.at(0.0), True, [self._poi])
        self.run.inspect_expansion(asimov.problem, asimov.at(0.0))
        return self._tested(asimov).significance


def observed_significance(run: Run) -> Estimate:
    run.tested()
    return _Discovery(run, _profile_of(run, run.problem)).observed().significance


def expected_significance(run: Run, observed: _Discovery | None = None) -> Estimate:
    """Replaced data must not tell the fit at μ = 1 that there is no signal."""
    poi = run.tested()
    problem = supposing(run.problem, poi, 1.0)
    if observed and problem is run.problem:
        return observed.expected()
    return _Discovery(run, _profile_of(run, problem)).expected()


def significance(run: Run) -> SignificanceResult:
    poi = run.tested()
    profile = _profile_of(run, run.problem)
    if poi in run.problem.nonlinear.parameter:
        note_one_side(run, "significance")
    return run.settled(profile, lambda: _both_significances(run, _Discovery(run, profile)))


def _both_significances(run: Run, test: _Discovery) -> SignificanceResult:
    if run.method.by_toys and run.settings.precision and not run.problem.stand_in:
        with run.counting_toys_of_the_main_result():
            test.announce_the_expected()
    p_value, found, factor = test.observed()
    with run.counting_toys_of_the_main_result():
        expected = run.aside(
            "The expected significance", lambda: expected_significance(run, test), Estimate(np.nan)
        )
    return SignificanceResult(
        significance=found.value,
        significance_error=found.error,
        p_value=p_value.value,
        p_value_error=p_value.error,
        expected_significance=expected.value,
        expected_significance_error=expected.error,
        statistic=test.profile.statistic(0.0),
        **factor_fields(factor),
        **run.common(),
    )
