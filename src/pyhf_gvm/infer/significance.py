"""The significance of an excess: the observed one, and the median expected for μ = 1."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy import special

from pyhf_gvm.calibration import few_events
from pyhf_gvm.calibration.asimov import asimov_profile
from pyhf_gvm.calibration.bartlett import Bartlett
from pyhf_gvm.calibration.distributions import sigmas_of
from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.calibration.rstar import RStar
from pyhf_gvm.calibration.run import Run, propagated
from pyhf_gvm.calibration.toys import sparing
from pyhf_gvm.calibration.toys.ensembles import Ensemble
from pyhf_gvm.calibration.toys.statistics import LikelihoodRatio
from pyhf_gvm.calibration.toys.tail_estimates import Estimate, hazard
from pyhf_gvm.errors import GVMError, InputError
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Profile, as_pyhf_tests_it, possible
from pyhf_gvm.fitting.search import FULL
from pyhf_gvm.fitting.stand_ins import supposing
from pyhf_gvm.infer.exclusion import containing_zero, note_one_side
from pyhf_gvm.results import SignificanceResult

_PLAIN_TOYS_RESOLVE = 0.12  # in σ: about the error of 2,000 toys at 3σ
_CHEAP_TO_CONFIRM = 50  # parameters
_RARE = 2.8  # an analytic significance that plain toys are not worth trying on
_FOR_THE_MEDIAN = 0.5  # its share of the precision; the tail beyond it has the rest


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
    if run.method == "toybased":
        run.confirm(profile, 0.0)
    return profile


class _Discovery:
    """The test of μ = 0 on one set of data, and what is expected from its fits."""

    def __init__(self, run: Run, profile: Profile) -> None:
        self.run, self.profile, self._poi = run, profile, int(profile.tested[0])
        self._medians: dict[float, Estimate] = {}
        is_on_its_bound = profile.best.x[0, self._poi] >= profile.problem.bounds(self._poi)[1]
        run.inspect(possible(profile, 0.0), tested=[self._poi], of=profile.problem)
        run.inspect(profile.best, tested=[] if is_on_its_bound else [self._poi], of=profile.problem)

    def _analytic_factor(self, profile: Profile) -> float:
        """At the background-only fit."""
        return self.run.analytic_factor(profile.problem, profile.at(0.0).x, [self._poi])

    @cached_property
    def factor(self) -> Estimate:
        return self.run.factor(self.profile.problem, self.profile.at(0.0).x, [self._poi], held=True)

    def _root(self, profile: Profile) -> float:
        """By the analytic method. Toys for the Bartlett factor rescale that of Asimov data too."""
        if self.run.method != "rstar":
            own = self._analytic_factor(profile) / self._analytic_factor(self.profile)
            return float(np.sqrt(profile.statistic(0.0) / (own * self.factor.value)))
        if not (profile.best.x[0, self._poi] > 0.0 and profile.statistic(0.0) > 0.0):
            return 0.0
        rstar = RStar(profile)
        root = max(rstar(0.0), 0.0)
        rstar.note_undefined(self.run.notices, [0.0])
        return root

    def _analytic(self, profile: Profile) -> tuple[Estimate, Estimate]:
        """The significance and the p-value."""
        run, root = self.run, self._root(profile)
        if profile.statistic(0.0) > 0.0:  # without an excess it is zero by any method
            run.count_events(profile.problem, profile.at(0.0).x, [self._poi])
            run.compare_with_rstar(profile, 0.0)
            if profile.best.x[0, self._poi] >= profile.problem.bounds(self._poi)[1]:
                run.doubt(["a fit ends on a bound"])

        def compute(factor: float) -> list[float]:
            scaled = root * float(np.sqrt(self.factor.value / factor))
            return [scaled, float(special.ndtr(-scaled))]

        significance, p_value = map(
            Estimate, compute(self.factor.value), propagated(compute, self.factor) or [None] * 2
        )
        return significance, p_value

    @cached_property
    def _background_toys(self) -> Ensemble:
        return self.run.ratio_toys(self.profile.problem, self.profile.at(0.0).x, [self._poi], True)

    def _tail(self, statistic: float, precision: float | None = None) -> Estimate:
        toys = self._background_toys
        toys.announce(statistic, is_rare=statistic / self._analytic_factor(self.profile) > _RARE**2)
        return toys.tail(statistic, precision=precision)

    def _with_significance(self, tail: Estimate) -> tuple[Estimate, Estimate]:
        if tail.error is None:
            self.run.note_bound(
                "a significance whose error is null is a lower bound, and its p-value an upper one"
            )
        return sigmas_of(tail, sides=1), tail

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
                statistic, precision = (
                    LikelihoodRatio((self._poi,), (0.0,)),
                    self.run.settings.precision,
                )
                toys = sparing.ensemble(
                    self.run.toys, asimov.problem, generating, statistic, "signal"
                )
                self._medians[strength] = toys.median(precision and _FOR_THE_MEDIAN * precision)
        if np.isinf(self._medians[strength].value):
            raise _no_expectation()
        return self._medians[strength]

    def _tail_of_the_median(self, strength: float) -> Estimate:
        (median, sigmas), precision = self._median(strength), self.run.settings.precision
        if precision and sigmas:
            precision *= float(np.sqrt(1.0 - _FOR_THE_MEDIAN**2))
        tail = self._tail(median, precision)
        if tail.error is None or tail.value >= 1.0 or not sigmas:
            return tail
        return Estimate(
            tail.value, float(np.hypot(tail.error, sigmas * hazard(tail.value) * tail.value))
        )

    def announce_the_expected(self) -> None:
        """So that one subset simulation serves both significances."""
        with suppress(GVMError):
            self._background_toys.announce(self._median(1.0).value)

    @cached_property
    def observed(self) -> tuple[Estimate, Estimate]:
        """The significance and the p-value. A stand-in with a signal is its median experiment."""
        if self.run.method != "toybased":
            return self._analytic(self.profile)
        expected = self.profile.problem.expected_data
        if expected and expected.signal_strength > 0.0:
            return self._with_significance(self._tail_of_the_median(expected.signal_strength))
        return self._with_significance(self._tail(self.profile.statistic(0.0)))

    def expected(self) -> Estimate:
        if self.run.method == "toybased":
            return self._with_significance(self._tail_of_the_median(1.0))[0]
        asimov = self._asimov(1.0)[1]
        if np.isinf(asimov.statistic(0.0)):
            raise _no_expectation()
        if self.run.problem.expected_data:  # the expected significance is then the result
            self.run.notices.inspect(asimov.problem, asimov.at(0.0), True, [self._poi])
        self.run.inspect_expansion(asimov.problem, asimov.at(0.0))
        return self._analytic(asimov)[0]


def observed_significance(run: Run) -> Estimate:
    return _Discovery(run, _profile_of(run, run.problem)).observed[0]


def expected_significance(run: Run, observed: _Discovery | None = None) -> Estimate:
    """Replaced data must not tell the fit at μ = 1 that there is no signal."""
    problem = supposing(run.problem, run.problem.tested(), 1.0)
    if observed and problem is run.problem:
        return observed.expected()
    return _Discovery(run, _profile_of(run, problem)).expected()


def significance(run: Run) -> SignificanceResult:
    profile = _profile_of(run, run.problem)
    if run.problem.tested() in run.problem.nonlinear.parameter:
        note_one_side(run, "significance")
    return run.settled(profile, lambda: _both_significances(run, _Discovery(run, profile)))


def _both_significances(run: Run, test: _Discovery) -> SignificanceResult:
    if run.method == "toybased" and run.settings.precision and not run.problem.stand_in:
        with run.counting_toys_of_the_main_result():
            test.announce_the_expected()
    found, p_value = test.observed
    with run.counting_toys_of_the_main_result():
        expected = run.aside(
            "The expected significance", lambda: expected_significance(run, test), Estimate(np.nan)
        )
    factor = (None, None) if run.method in ("toybased", "rstar") else test.factor
    return SignificanceResult(
        significance=found.value,
        significance_error=found.error,
        p_value=p_value.value,
        p_value_error=p_value.error,
        expected_significance=expected.value,
        expected_significance_error=expected.error,
        statistic=test.profile.statistic(0.0),
        bartlett_factor=factor[0],
        bartlett_factor_error=factor[1],
        **run.common(),
    )
