"""Intervals by profile construction (Cowan 2019, Sec. 6.2): toys at the ends of the interval.

For continuous data the critical value of the statistic varies slowly with the tested value. So
toys are drawn at the ends of the current interval, the critical value is interpolated between
them, and the ends are found again until they lie where toys have been drawn. For discrete data it
jumps, and ``discrete_ends`` takes over.

Toys are also drawn at any other minimum, around which they may accept values that Wilks' theorem
rejects. Where the yields turn round, the critical value changes quickly, and a piece or a gap can
lie anywhere. So there toys are first drawn across all values that could be accepted.
"""

from __future__ import annotations

from itertools import groupby

import numpy as np

from pyhf_gvm.calibration import doubts, few_events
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
# In σ above the asymptotic threshold: the most by which toys are taken to raise it. Two separate
# minima that compete equally raise 1σ to 1.4σ.
_COULD_BE_ACCEPTED = 0.8
_VALUES_ACROSS = 16  # they then lie about a third of a σ apart


def constructed(run: Run, profile: Profile, cl: float) -> tuple[ConfidenceSet, ConfidenceSet]:
    """The confidence set, and the Monte Carlo errors of its ends."""
    run.require_toys(1.0 - cl, f"An interval at {cl:g}")
    return _Construction(run, profile, cl).find()


def _holds(found: ConfidenceSet, value: float) -> bool:
    return any(low <= value <= high for low, high in found)


def _is_a_dip(profile: Profile, value: float, fitted: float) -> bool:
    """Whether the profile itself has a minimum there, and not only one of its branches."""
    return profile.statistic(value + _CLOSE * (fitted - value)) > profile.statistic(value)


class _Construction:
    def __init__(self, run: Run, profile: Profile, cl: float) -> None:
        self._run, self._profile, self._cl = run, profile, cl
        run.confirm(profile)
        self._index, self._sigmas = int(profile.tested[0]), float(np.sqrt(chi2_quantile(cl)))
        self._fitted = float(profile.best.x[0, self._index])
        self._critical: dict[float, Estimate] = {}
        self._surveyed: list[float] = []

    def _toys_at(self, value: float) -> Ensemble:
        return self._run.ratio_toys(
            self._run.problem, self._profile.at(value).x, [self._index], held=True
        )

    def _values_to_survey(self, factor: float, asymptotic: ConfidenceSet) -> list[float]:
        """Where toys are drawn besides the ends."""
        profile, problem = self._profile, self._run.problem
        highest = factor * (self._sigmas + _COULD_BE_ACCEPTED) ** 2
        others = [float(other.x[0, self._index]) for other in profile.best.others]
        minima = sorted({value for value in others if profile.statistic(value) < highest})
        ends = [profile.at(end) for pair in asymptotic for end in pair if abs(end) < 1e30]
        if not any(doubts.of_turning_yields(problem, fit) for fit in (profile.best, *ends)):
            beyond = [value for value in minima if not _holds(asymptotic, value)]
            return [value for value in beyond if _is_a_dip(profile, value, self._fitted)]
        pieces = [(a, b) for a, b in below_threshold(profile, highest) if b - a < 1e30]
        spacing = sum(high - low for low, high in pieces) / _VALUES_ACROSS
        found = [v for a, b in pieces for v in np.linspace(a, b, 3 + int((b - a) / spacing))[1:-1]]
        for value in minima:
            found += [value] * all(abs(value - own) > 0.25 * spacing for own in found)
        return sorted(float(value) for value in found if np.isfinite(profile.statistic(value)))

    def find(self) -> tuple[ConfidenceSet, ConfidenceSet]:
        run, profile = self._run, self._profile
        factor = run.analytic_factor(run.problem, profile.best.x, [self._index])
        first = found = below_threshold(profile, chi2_quantile(self._cl) * factor)
        self._surveyed = self._values_to_survey(factor, first)
        for _ in range(_MOST_ROUNDS):
            ends = [end for pair in found for end in pair if abs(end) < 1e30] or [self._fitted]
            new = [end for end in ends if not any(self._is_close(end, v) for v in self._critical)]
            new += [value for value in self._surveyed if value not in self._critical]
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
        minima = (self._profile.best, *self._profile.best.others) if self._surveyed else ()
        nearest = min((abs(end - own.x[0, self._index]) for own in minima), default=np.inf)
        return abs(end - known) <= _CLOSE * min(abs(end - self._fitted), 3.0 * nearest)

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

        return confidence_set(self._profile, excess, float(roots.max()), self._surveyed)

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

    def _accepted_ranges(self, asymptotic: ConfidenceSet) -> tuple[ConfidenceSet, list[float]]:
        """Guesses for the pieces, and the most firmly rejected value in each gap between them."""
        values = sorted(
            {*self._surveyed, self._fitted, *(e for p in asymptotic for e in p if abs(e) < 1e30)}
        )
        p_values = {value: self._p_value(value).value for value in values} | {self._fitted: 1.0}
        runs = [
            (ok, list(own)) for ok, own in groupby(values, lambda v: p_values[v] > 1 - self._cl)
        ]
        gaps = [min(own, key=p_values.__getitem__) for ok, own in runs[1:-1] if not ok]
        room, bounds = (
            0.5 * float(np.median(np.diff(values))),
            self._run.problem.bounds(self._index),
        )
        pieces = [
            (max(v[0] - room, bounds[0]), min(v[-1] + room, bounds[1])) for ok, v in runs if ok
        ]
        return pieces, gaps

    def _discrete(self, guessed: ConfidenceSet) -> tuple[ConfidenceSet, ConfidenceSet]:
        """The ends of each piece are sought no further than the gaps that the survey has found."""
        guessed, gaps = self._accepted_ranges(guessed) if self._surveyed else (guessed, [])
        lowest, highest = self._run.problem.bounds(self._index)
        found: list[list[Estimate]] = []
        for guesses in guessed:
            inside = (
                self._fitted if guesses[0] <= self._fitted <= guesses[1] else 0.5 * sum(guesses)
            )
            below = max((gap for gap in gaps if gap < inside), default=lowest)
            above = min((gap for gap in gaps if gap > inside), default=highest)
            low, high = (
                self._discrete_end(inside, guesses, *own) for own in enumerate((below, above))
            )
            if found and low.value <= found[-1][1].value:
                found[-1][1] = max(found[-1][1], high, key=lambda end: end.value)
            else:
                found.append([low, high])
        ends = [(low.value, high.value) for low, high in found]
        return ends, [(low.error or 0.0, high.error or 0.0) for low, high in found]

    def _discrete_end(
        self, inside: float, guesses: tuple[float, float], side: int, bound: float
    ) -> Estimate:
        guess = guesses[side]
        if inside == bound or abs(guess) >= 1e30:
            return Estimate(guess, 0.0)
        # Where a bound has cut the guess short, the other side gives the scale.
        lengths = [abs(end - inside) for end in guesses if abs(end) < 1e30]
        length = 0.5 * max(lengths) if guess == bound else abs(guess - inside)
        sigma = (2 * side - 1) * max(length, 1e-3 * max(lengths)) / self._sigmas
        return DiscreteEnd(self._p_value, inside, sigma, bound).find(guess, 1.0 - self._cl)
