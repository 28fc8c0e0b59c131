"""The fits behind a test of signal against background only."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pyhf_gvm.calibration import doubts
from pyhf_gvm.calibration.asimov import BackgroundAsimov
from pyhf_gvm.calibration.asymptotic_cls import AsymptoticCLs, LogTails
from pyhf_gvm.errors import InputError
from pyhf_gvm.fitting.nonlinear import turns_round
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Point, Profile, possible
from pyhf_gvm.fitting.search import FAR_TAIL, Effort
from pyhf_gvm.fitting.stand_ins import supposing
from pyhf_gvm.infer.run import Run
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.distributions import Estimate, propagated

# Values at which to look for a turn of the yields: from zero to far beyond the data, in spans.
_SPANS_FOR_A_TURN = np.append(0.0, np.geomspace(1e-3, 3.0, 60))


def containing_zero(problem: Problem, poi: int) -> tuple[float, float]:
    """The bounds of the parameter of interest, which must admit the background-only hypothesis."""
    low, high = problem.bounds(poi)
    if not low <= 0.0 < high:
        name = problem.names[poi]
        raise InputError(
            f"'{name}' is limited to [{low:g}, {high:g}], but this test compares 0 with positive "
            f"values. Allow both: --bounds {name}=0,{max(high, 10.0):g}."
        )
    return low, high


def note_one_side(run: Run, quantity: str) -> None:
    """If the parameter of interest may be negative, that only its positive values were tested."""
    poi = run.problem.tested()
    if run.problem.bounds(poi)[0] < 0.0:
        name = run.problem.names[poi]
        run.notices.add(
            "positive-side",
            f"'{name}' can have either sign, but this {quantity} is for {name} > 0 alone, and says "
            "nothing of negative values. The command 'interval' with --cl 0.95 gives both sides.",
        )


class _Fits:
    """Those that do not depend on the method."""

    def __init__(self, problem: Problem, poi: int) -> None:
        self.profile, self._poi = Profile(problem, [poi]), poi
        self._asimov: dict[Point, BackgroundAsimov] = {}
        # Where background only is off by 10σ, CLb is 1 whichever of its minima is the lowest.
        self._effort = Effort(far_tail=self.profile.best.deviance + FAR_TAIL)
        self.background()

    def background(self) -> Point:
        return possible(self.profile, 0.0, self._effort)

    def asimov(self) -> BackgroundAsimov:
        """They are made anew if the fit without signal has found a lower minimum since."""
        if (background := self.background()) not in self._asimov:
            self._asimov = {
                background: BackgroundAsimov(self.profile.problem, self._poi, background)
            }
        return self._asimov[background]


class Exclusion:
    """The fits behind CLs, shared between the values that are tested."""

    def __init__(
        self, run: Run, test_stat: str, highest: float | None = None, data: Problem | None = None
    ) -> None:
        """``data`` is the problem of the run with other data."""
        run.require("CLs")
        self.run, self.poi, self.bounded = run, run.tested(), test_stat == "qtilde"
        low, high = containing_zero(run.problem, self.poi)
        low, high = 0.0 if self.bounded else low, high if highest is None else highest
        key = self.poi, low, high, data is None
        if key not in run.shared:
            problem = (data or run.problem).within_default_bounds(of_combine=True)
            run.shared[key] = _Fits(problem.with_bounds(self.poi, low, high), self.poi)
        self._fits: _Fits = run.shared[key]
        self.profile, self.problem = self._fits.profile, self._fits.profile.problem

    @property
    def background(self) -> Point:
        return self._fits.background()

    @property
    def asimov(self) -> BackgroundAsimov:
        return self._fits.asimov()

    @cached_property
    def expectation(self) -> Exclusion:
        """The test for the bands. A signal in replaced data must not raise the background."""
        problem = supposing(self.problem, self.poi, 0.0)
        if problem is self.problem:
            return self
        test_stat, highest = "qtilde" if self.bounded else "q", self.problem.bounds(self.poi)[1]
        return Exclusion(self.run, test_stat, highest, problem)

    def bands(self, value: float, scale: float) -> Array:
        """ln CLs of the five bands; NaN if they do not exist."""
        return self.run.aside(
            "An expected CLs",
            lambda: self.expectation.asymptotic(value, scale).expected(),
            np.full(5, np.nan),
        )

    @cached_property
    def turns_round(self) -> bool:
        """Whether a larger value of the parameter can give back the yields of a smaller one."""
        curved = self.problem.nonlinear.curved
        if self.poi not in curved.parameter:
            return False
        values = curved.span[curved.parameter == self.poi] * _SPANS_FOR_A_TURN
        likelihood, x = self.problem.likelihood, self.background.x
        return turns_round(likelihood, self.problem.task, x, self.poi, values)

    def profiles(self) -> tuple[Profile, Profile]:
        """That for the observed CLs, and that for the bands."""
        return self.profile, self.expectation.profile

    def other_minima(self, wanted: Sequence[int]) -> dict[int, list[float]] | None:
        """For each of the six, where CLs may be above the level again; None if it only falls."""

        def falling(which: int) -> list[float]:
            best = self.profile.best
            minima = self.expectation.asimov.other_minima if which else (best, *best.others)
            return sorted({float(point.x[0, self.poi]) for point in minima} - {0.0}, reverse=True)

        return {which: falling(which) for which in wanted} if self.turns_round else None

    def factor(self, value: float) -> float:
        """The analytic Bartlett factor, at the fit under the tested hypothesis."""
        x = possible(self.profile, value).x
        return self.run.method.analytic_factor(self.problem, x, [self.poi])

    def factor_of_the_method(self, value: float) -> Estimate:
        x = possible(self.profile, value).x
        return self.run.method.factor(self.problem, x, [self.poi], held=True)

    def monte_carlo_scale(self, value: float) -> Estimate:
        """The Bartlett factor of the method over the analytic one, which differ if it has toys."""
        if not self.run.method.draws_toys:
            return Estimate(1.0)
        (factor, error), analytic = self.factor_of_the_method(value), self.factor(value)
        return Estimate(factor / analytic, (error or 0.0) / analytic)

    def asymptotic(self, value: float, scale: float) -> AsymptoticCLs:
        """``scale`` multiplies every Bartlett factor."""
        if not self.run.method.corrects:
            return AsymptoticCLs(self.asimov, value, np.ones_like)
        return AsymptoticCLs(self.asimov, value, lambda factors: scale * factors)

    def observed(self, value: float, scale: float) -> LogTails:
        factor = scale * self.factor(value)
        return self.asymptotic(value, scale).observed(
            self.profile.upper_statistic(value), factor, self.bounded
        )

    def asymptotic_cls(self, value: float) -> list[Estimate]:
        """The observed CLs, its five bands, CLs+b and CLb."""

        def compute(scale: float) -> list[float]:
            tails, bands = self.observed(value, scale), self.bands(value, scale)
            return np.exp([tails.ratio, *bands, min(tails), tails.background]).tolist()

        estimates = propagated(compute, self.monte_carlo_scale(value))
        if value > 0.0 and self.asimov.distance(value) < 1e-5:
            self.note_no_sensitivity()
        return estimates

    def inspect(self, value: float) -> None:
        """Note the caveats of a test at ``value``."""
        best = self.profile.best
        fits = best, self.background, self.profile.at(value)
        self.run.inspect(*fits, tested=[self.poi], of=self.problem)
        fitted, name = best.x[0, self.poi], self.problem.names[self.poi]
        low, high = self.problem.bounds(self.poi)
        if self.bounded and fitted == 0.0 and self.run.problem.bounds(self.poi)[0] < 0.0 < value:
            self.run.notices.add(
                "negative-bound",
                f"With qtilde the fit of '{name}' stops at 0, although its bound is negative and "
                "the data would take it there. 'pyhf cls' goes on to the bound, and so gives "
                "another result. For a fit that goes negative, use --test-stat q.",
            )
        if fitted >= high or (fitted <= low and not self.bounded):
            other = "" if fitted >= high else ", or use --test-stat qtilde"
            self.run.notices.add(
                "at-bound",
                f"The best fit of '{name}' rests on its bound at {fitted:g}, which the formulas do "
                f"not expect. Widen it with --bounds {name}=LOW,HIGH{other}.",
            )

    def assess(self, value: float, observed: bool = True, bands: bool = True) -> None:
        """Note what could put the asymptotic CLs at ``value`` off."""
        run = self.run
        run.count_events(self.problem, self.background.x, [self.poi])
        for fit in (self.background, self.profile.at(value)):
            if np.isfinite(fit.deviance):
                run.sum_even_parts(self.problem, fit.x, [self.poi], sides=1)
        if not run.assessing:
            return
        if bands and self.expectation is not self:
            self.expectation.assess(value, observed=False)
        if self.turns_round:
            run.doubt([doubts.turning_in(self.problem.names[self.poi])])
        run.doubt(doubts.of_asymptotic_cls(self.asimov.effective_epsilon, bands))
        asimov = self.asimov.profile
        run.inspect_expansion(asimov.problem, asimov.at(value))
        run.compare_with_rstar(asimov, value)
        if observed:
            # CLb counts only where background alone is not far off.
            near = self.profile.statistic(0.0) < 9.0
            run.compare_with_rstar(self.profile, value, *[0.0] * near)

    def note_no_sensitivity(self) -> None:
        self.run.notices.add(
            "no-sensitivity",
            f"The expected data do not change with '{self.problem.names[self.poi]}': the signal is "
            "zero or far too weak, or a free normalisation mimics it. Nothing can be excluded.",
        )
