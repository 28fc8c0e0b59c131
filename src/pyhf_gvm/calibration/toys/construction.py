"""Intervals by profile construction (Cowan 2019, Sec. 6.2): toys at the ends of the interval.

For continuous data the critical value of the statistic varies slowly with the tested value. So
toys are drawn at the ends of the current interval, the critical value is interpolated between
them, and the ends are found again until they lie where toys have been drawn. For discrete data it
jumps, and ``discrete_ends`` takes over.
"""

from __future__ import annotations

import numpy as np

from pyhf_gvm.calibration import few_events
from pyhf_gvm.calibration.confidence_sets import (
    ConfidenceSet,
    below_threshold,
    confidence_set,
    shifts_between,
)
from pyhf_gvm.calibration.distributions import chi2_quantile, sigmas_of
from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.calibration.run import Run
from pyhf_gvm.calibration.toys import sparing, tail_estimates
from pyhf_gvm.calibration.toys.discrete_ends import DiscreteEnd
from pyhf_gvm.calibration.toys.ensembles import Ensemble
from pyhf_gvm.calibration.toys.statistics import LikelihoodRatio
from pyhf_gvm.calibration.toys.tail_estimates import Estimate
from pyhf_gvm.fitting.profile import Profile

_MOST_ROUNDS = 8
_CLOSE = 0.03  # of the distance from the best fit
_NOTICEABLE_TIES = 0.02  # the share of the toys that have one and the same statistic


def constructed(run: Run, profile: Profile, cl: float) -> tuple[ConfidenceSet, ConfidenceSet]:
    """The confidence set, and the Monte Carlo errors of its ends."""
    run.require_toys(1.0 - cl, f"An interval at {cl:g}")
    return _Construction(run, profile, cl).find()


class _Construction:
    def __init__(self, run: Run, profile: Profile, cl: float) -> None:
        self._run, self._profile, self._cl = run, profile, cl
        run.confirm(profile)
        self._index, self._sigmas = int(profile.tested[0]), float(np.sqrt(chi2_quantile(cl)))
        self._fitted = float(profile.best.x[0, self._index])
        self._critical: dict[float, Estimate] = {}

    def _toys_at(self, value: float) -> Ensemble:
        return self._run.ratio_toys(
            self._run.problem, self._profile.at(value).x, [self._index], held=True
        )

    def find(self) -> tuple[ConfidenceSet, ConfidenceSet]:
        run, profile = self._run, self._profile
        factor = run.analytic_factor(run.problem, profile.best.x, [self._index])
        first = found = below_threshold(profile, chi2_quantile(self._cl) * factor)
        for _ in range(_MOST_ROUNDS):
            ends = [end for pair in found for end in pair if abs(end) < 1e30] or [self._fitted]
            new = [end for end in ends if not any(self._is_close(end, v) for v in self._critical)]
            if not new:
                break
            for end in new:
                # An end on the edge of the possible may lie a rounding error beyond it.
                value = (
                    end
                    if np.isfinite(profile.statistic(end))
                    else end + 1e-6 * (self._fitted - end)
                )
                run.confirm(profile, value)
                toys = self._toys_at(value)
                if self._is_discrete(toys, value):
                    return self._discrete(first)
                self._critical[end] = self._critical_value(toys, value)
            found = self._solve(0.0)
        else:
            run.notices.add(
                "unsettled",
                "The ends of the interval still moved in the last round of toys. They are less "
                "precise than their Monte Carlo errors.",
            )
        return found, shifts_between(found, self._solve(1.0))

    def _is_close(self, end: float, known: float) -> bool:
        return abs(end - known) <= _CLOSE * abs(end - self._fitted)

    def _is_discrete(self, toys: Ensemble, value: float) -> bool:
        values = toys.values()
        counts = np.unique(values[values > tail_estimates.TIE].round(5), return_counts=True)[1]
        tied = counts.max(initial=0) > max(_NOTICEABLE_TIES * len(values), 2)
        return tied or few_events.is_discrete(
            self._run.problem, self._profile.at(value).x, self._index
        )

    def _critical_value(self, toys: Ensemble, value: float) -> Estimate:
        precision, level = self._run.settings.precision, 1.0 - self._cl
        if precision is None:
            return tail_estimates.critical_value(toys.values(), self._cl)
        if level > 0.01:
            needed = tail_estimates.toys_for(level, precision, sides=2)
            spread = tail_estimates.critical_value(values := toys.values(needed), self._cl).error
            return Estimate(toys.quantile(values, self._cl) + tail_estimates.TIE, spread)
        # Too far out for a quantile of plain toys: scale the statistic by its own p-value.
        statistic = max(self._profile.statistic(value), 0.5 * self._sigmas**2)
        sigmas, error = sigmas_of(toys.tail(statistic, sides=2), sides=2)
        critical = statistic * (self._sigmas / max(sigmas, 0.5)) ** 2
        return Estimate(critical, 2.0 * critical * (error or precision) / self._sigmas)

    def _solve(self, errors: float) -> ConfidenceSet:
        """With each critical value raised by that many of its errors."""
        values, critical = sorted(self._critical), self._critical
        roots = np.sqrt([critical[v].value + errors * (critical[v].error or 0.0) for v in values])

        def excess(value: float) -> float:
            return float(np.sqrt(self._profile.statistic(value)) - np.interp(value, values, roots))

        return confidence_set(self._profile, excess, float(roots.max()))

    def _median_statistic(self, value: float) -> float:
        """That of the median experiment. A fractional stand-in would give too short an interval."""
        problem, is_above = self._run.problem, value > self._fitted
        statistic = LikelihoodRatio((self._index,), (value,), upper=is_above, lower=not is_above)
        generating = GeneratingValues.at(problem, self._profile.best.x, [])
        toys = sparing.ensemble(self._run.toys, problem, generating, statistic, "stand-in")
        precision = self._run.settings.precision
        return toys.median(precision and 0.5 * precision).value

    def _p_value(self, value: float) -> Estimate:
        statistic = self._profile.statistic(value)
        if self._run.problem.stand_in and np.isfinite(statistic):
            statistic = self._median_statistic(value)
        return (
            Estimate(0.0) if np.isinf(statistic) else self._toys_at(value).tail(statistic, sides=2)
        )

    def _discrete(self, asymptotic: ConfidenceSet) -> tuple[ConfidenceSet, ConfidenceSet]:
        found: list[list[Estimate]] = []
        for guesses in asymptotic:
            inside = (
                self._fitted if guesses[0] <= self._fitted <= guesses[1] else 0.5 * sum(guesses)
            )
            low, high = (self._discrete_end(inside, guesses, side) for side in (0, 1))
            if found and low.value <= found[-1][1].value:
                found[-1][1] = max(found[-1][1], high, key=lambda end: end.value)
            else:
                found.append([low, high])
        ends = [(low.value, high.value) for low, high in found]
        return ends, [(low.error or 0.0, high.error or 0.0) for low, high in found]

    def _discrete_end(self, inside: float, guesses: tuple[float, float], side: int) -> Estimate:
        guess, bound = guesses[side], self._run.problem.bounds(self._index)[side]
        if inside == bound or abs(guess) >= 1e30:
            return Estimate(guess, 0.0)
        # Where a bound has cut the guess short, the other side gives the scale.
        lengths = [abs(end - inside) for end in guesses if abs(end) < 1e30]
        length = 0.5 * max(lengths) if guess == bound else abs(guess - inside)
        sigma = (2 * side - 1) * max(length, 1e-3 * max(lengths)) / self._sigmas
        return DiscreteEnd(self._p_value, inside, sigma, bound).find(guess, 1.0 - self._cl)
