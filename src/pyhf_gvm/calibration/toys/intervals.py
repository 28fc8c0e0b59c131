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

from collections.abc import Callable
from itertools import groupby

import numpy as np

from pyhf_gvm.calibration import doubts, few_events
from pyhf_gvm.calibration.confidence_sets import (
    ConfidenceSet,
    below_threshold,
    confidence_set,
    shifts_between,
)
from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.calibration.toys import tuning
from pyhf_gvm.calibration.toys.discrete_ends import DiscreteEnd
from pyhf_gvm.calibration.toys.running.supply import Toys
from pyhf_gvm.calibration.toys.statistics import LikelihoodRatio
from pyhf_gvm.calibration.toys.tails import counting
from pyhf_gvm.calibration.toys.tails.ensembles import Ensemble, ensemble
from pyhf_gvm.fitting.notices import Notices
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.numerics.distributions import Estimate, chi2_quantile, sigmas_of


def _finite_ends(pieces: ConfidenceSet) -> list[float]:
    return [end for piece in pieces for end in piece if abs(end) < 1e30]


class Construction:
    """``toys_at`` gives the toys under the hypothesis that the parameter has some value."""

    def __init__(
        self, supply: Toys, profile: Profile, cl: float, toys_at: Callable[[float], Ensemble]
    ) -> None:
        self._supply, self._profile, self._cl, self._toys_at = supply, profile, cl, toys_at
        self._index, self._sigmas = int(profile.tested[0]), float(np.sqrt(chi2_quantile(cl)))
        self._fitted, self._problem = float(profile.best.x[0, self._index]), profile.problem
        self._critical: dict[float, Estimate] = {}
        self._surveyed: list[float] = []

    def _is_a_dip(self, value: float) -> bool:
        """Whether the profile itself has a minimum there, and not only one of its branches."""
        inwards = value + tuning.CLOSE_TO_AN_END * (self._fitted - value)
        return self._profile.statistic(inwards) > self._profile.statistic(value)

    def _values_to_survey(self, factor: float, asymptotic: ConfidenceSet) -> list[float]:
        """The values at which toys are drawn besides the ends."""
        profile, highest = self._profile, factor * (self._sigmas + tuning.COULD_BE_ACCEPTED) ** 2
        others = [float(other.x[0, self._index]) for other in profile.best.others]
        minima = sorted({value for value in others if profile.statistic(value) < highest})
        ends = [profile.at(end) for end in _finite_ends(asymptotic)]
        if not any(doubts.of_turning_yields(self._problem, fit) for fit in (profile.best, *ends)):
            beyond = [v for v in minima if not any(low <= v <= high for low, high in asymptotic)]
            return list(filter(self._is_a_dip, beyond))
        pieces = [(a, b) for a, b in below_threshold(profile, highest) if b - a < 1e30]
        spacing = sum(high - low for low, high in pieces) / tuning.VALUES_ACROSS
        values = [v for a, b in pieces for v in np.linspace(a, b, 3 + int((b - a) / spacing))[1:-1]]
        for minimum in minima:
            values += [minimum] * all(abs(minimum - value) > 0.25 * spacing for value in values)
        return sorted(float(value) for value in values if np.isfinite(profile.statistic(value)))

    def find(self, factor: float, notices: Notices) -> tuple[ConfidenceSet, ConfidenceSet]:
        """The confidence set and the errors of its ends, from that of this Bartlett factor."""
        profile = self._profile
        first = pieces = below_threshold(profile, chi2_quantile(self._cl) * factor)
        self._surveyed = self._values_to_survey(factor, first)
        for _ in range(tuning.MOST_MOVES):
            ends = _finite_ends(pieces) or [self._fitted]
            new = [end for end in ends if not any(self._is_close(end, v) for v in self._critical)]
            new += [value for value in self._surveyed if value not in self._critical]
            if not new:
                break
            for end in new:
                # An end on the edge of the possible may lie a rounding error beyond it.
                value = end + 1e-6 * (self._fitted - end) * float(np.isinf(profile.statistic(end)))
                if self._supply.settings.precision:
                    profile.confirm(value)
                if self._is_discrete(toys := self._toys_at(value), value):
                    return self._discrete(first)
                self._critical[end] = self._critical_value(toys, value)
            pieces = self._solve(0.0)
        else:
            notices.add(
                "unsettled",
                "The ends of the interval still moved in the last round of toys. They are less "
                "precise than their Monte Carlo errors.",
            )
        return pieces, shifts_between(pieces, self._solve(1.0))

    def _is_close(self, end: float, known: float) -> bool:
        minima = (self._profile.best, *self._profile.best.others) if self._surveyed else ()
        nearest = min((abs(end - minimum.x[0, self._index]) for minimum in minima), default=np.inf)
        scale = min(abs(end - self._fitted), 3.0 * nearest)
        return abs(end - known) <= tuning.CLOSE_TO_AN_END * scale

    def _is_discrete(self, toys: Ensemble, value: float) -> bool:
        values, x = toys.values(), self._profile.at(value).x
        counts = np.unique(values[values > tuning.TIE].round(5), return_counts=True)[1]
        are_tied = counts.max(initial=0) > max(tuning.TIED_SHARE * len(values), 2)
        return are_tied or few_events.is_discrete(self._problem, x, self._index)

    def _critical_value(self, toys: Ensemble, value: float) -> Estimate:
        precision, level = self._supply.settings.precision, 1.0 - self._cl
        if precision is None:
            return counting.critical_value(toys.values(), self._cl)
        if level > tuning.SMALL_P_VALUE:
            values = toys.values(counting.toys_for(level, precision, sides=2))
            error = counting.critical_value(values, self._cl).error
            return Estimate(toys.quantile(values, self._cl) + tuning.TIE, error)
        # Plain toys give no quantile this far out, so the statistic is scaled by its own p-value.
        statistic = max(self._profile.statistic(value), 0.5 * self._sigmas**2)
        sigmas, error = sigmas_of(toys.tail(statistic, sides=2), sides=2)
        critical = statistic * (self._sigmas / max(sigmas, 0.5)) ** 2
        return Estimate(critical, 2.0 * critical * (error or precision) / self._sigmas)

    def _solve(self, errors: float) -> ConfidenceSet:
        """The confidence set, with each critical value raised by that many of its errors."""
        values, critical = sorted(self._critical), self._critical
        roots = np.sqrt([critical[v].value + errors * (critical[v].error or 0.0) for v in values])

        def excess(value: float) -> float:
            return float(np.sqrt(self._profile.statistic(value)) - np.interp(value, values, roots))

        return confidence_set(self._profile, excess, float(roots.max()), self._surveyed)

    def _p_value(self, value: float) -> Estimate:
        """Expected data stand for the median experiment, as fractional counts would give less."""
        problem, profile, is_above = self._problem, self._profile, value > self._fitted
        if np.isfinite(statistic := profile.statistic(value)) and problem.stand_in:
            one_sided = LikelihoodRatio(profile.hypothesis(value), is_above, not is_above)
            generating = GeneratingValues.at(problem, profile.best.x, [])
            toys = ensemble(self._supply, problem, generating, one_sided, "stand-in")
            statistic = toys.median().value
        return Estimate(0.0) if np.isinf(statistic) else self._toys_at(value).tail(statistic, 2)

    def _accepted_ranges(self, asymptotic: ConfidenceSet) -> tuple[ConfidenceSet, list[float]]:
        """Guesses for the pieces, and the most firmly rejected value in each gap between them."""
        values = sorted({*self._surveyed, self._fitted, *_finite_ends(asymptotic)})
        p_values = {value: self._p_value(value).value for value in values} | {self._fitted: 1.0}
        groups = groupby(values, lambda value: p_values[value] > 1 - self._cl)
        runs = [(ok, list(run)) for ok, run in groups]
        gaps = [min(run, key=p_values.__getitem__) for ok, run in runs[1:-1] if not ok]
        room = 0.5 * float(np.median(np.diff(values)))
        low, high = self._problem.bounds(self._index)
        return [(max(v[0] - room, low), min(v[-1] + room, high)) for ok, v in runs if ok], gaps

    def _discrete(self, guessed: ConfidenceSet) -> tuple[ConfidenceSet, ConfidenceSet]:
        """The ends of each piece are sought no further than the gaps that the survey has found."""
        guessed, gaps = self._accepted_ranges(guessed) if self._surveyed else (guessed, [])
        (lowest, highest), pieces = self._problem.bounds(self._index), list[list[Estimate]]()
        for guesses in guessed:
            holds_the_fit = guesses[0] <= self._fitted <= guesses[1]
            inside = self._fitted if holds_the_fit else 0.5 * sum(guesses)
            below = max((gap for gap in gaps if gap < inside), default=lowest)
            above = min((gap for gap in gaps if gap > inside), default=highest)
            low, high = (self._discrete_end(inside, guesses, *e) for e in enumerate((below, above)))
            if pieces and low.value <= pieces[-1][1].value:
                pieces[-1][1] = max(pieces[-1][1], high, key=lambda end: end.value)
            else:
                pieces.append([low, high])
        ends = [(low.value, high.value) for low, high in pieces]
        return ends, [(low.error or 0.0, high.error or 0.0) for low, high in pieces]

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
