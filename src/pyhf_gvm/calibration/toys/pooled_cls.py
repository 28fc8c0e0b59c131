"""CLs at any signal strength, from one pool of toys.

Both tails are weighted sums over the whole pool. So the far tail of the signal hypothesis, which
decides CLs, is filled by background toys, and nearby signal strengths share all their toys.

The pool begins with toys without signal, and toys at a few tested strengths. A value of CLs then
gets its precision by these steps, for as long as the budget of its stage lasts.

1. A small tail gets toys from importance sampling.
2. If the statistic has a heavy tail, plain signal toys are added to show what those miss.
3. The streams that lower the variance most are grown.
4. Where the profiles of the toys are interpolated badly, the value becomes a tested strength.
5. Spot checks correct for the toys whose local fits are stuck.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pyhf_gvm.calibration.few_events import typical_strength
from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.calibration.toys import tuning
from pyhf_gvm.calibration.toys.checks import exact_quantiles
from pyhf_gvm.calibration.toys.checks.choosing import Band, Correction, Tail
from pyhf_gvm.calibration.toys.checks.spot_checks import SpotChecks
from pyhf_gvm.calibration.toys.lattice import CLsEstimator, Crossing, Lattice, error_for_its_side
from pyhf_gvm.calibration.toys.running.supply import Toys
from pyhf_gvm.calibration.toys.statistics import LikelihoodRatio
from pyhf_gvm.calibration.toys.tails import weighted
from pyhf_gvm.calibration.toys.tails.importance_sampling import WAYS_TO_THE_DATA, in_a_tail
from pyhf_gvm.calibration.toys.tails.pool import Pool
from pyhf_gvm.calibration.toys.tails.profiles import ToyProfiles
from pyhf_gvm.fitting.profile import Profile, possible
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.distributions import BAND_TAILS, MEDIAN, Estimate, hazard


class PooledCLs(CLsEstimator):
    """``profile`` is that of the data. The first toys are drawn from ``lowest`` to ``top`` step."""

    knows_every_value = True

    def __init__(
        self, supply: Toys, profile: Profile, lattice: Lattice, level: float, lowest: int, top: int
    ) -> None:
        super().__init__(supply, profile, lattice, level)
        self._precision = supply.settings.precision or 0.0
        self._has_budgets = supply.algorithm.has_budgets
        self._pool = Pool(supply, profile.problem)
        self._profiles, self._checks = ToyProfiles(self._pool, profile), SpotChecks(self._pool)
        self._hypotheses: dict[float, GeneratingValues] = {}
        self._tails: dict[float, weighted.WeightedTails] = {}
        self._sampled: dict[str, list[float]] = defaultdict(list)  # by importance, at these values
        self._corrections: dict[int, dict[float, Correction]] = {}  # of each CLs, by their steps
        self._outgrown: set[int] = set()  # corrections from a smaller pool, which are due again
        self._has_a_heavy_tail, is_dear = False, profile.problem.likelihood.has_multipliers
        self._for_checks = tuning.FOR_DEAR_CHECKS if is_dear else tuning.FOR_POOL_CHECKS
        finest = min(self._precision, tuning.COARSE) if self._has_budgets else self._precision
        self._allowance = supply.cheapness / finest**2
        self.begin(tuning.FOR_NOTHING)

        while top > lowest - lattice.steps_for(tuning.FARTHEST_LIMIT) and not self.is_possible(top):
            top -= 1
        steps, self._top = range(top, min(lowest, top - 1), -tuning.STEPS_APART), float(top)
        self._each = tuning.FIRST_SIGNAL_TOYS / self._precision**2 / max(len(steps), 2)
        self._profiles.strengths += map(lattice.value, steps)
        count = tuning.FIRST_BACKGROUND_TOYS / self._precision**2
        self._add("background pool", self._hypothesis(0.0), count)
        for number, value in enumerate(map(lattice.value, steps)):
            self._add(f"signal pool {number}", self._hypothesis(value), self._each)
        self._most_at_a_value = tuning.MOST_POOL_GROWTH * len(self._pool)

    def begin(self, budget: tuning.Budget) -> None:
        self._last_fit = self._profiles.fits + budget.fits * self._allowance
        self._for_going_far = tuning.FOR_GOING_FAR * budget.fits * self._allowance
        self._last_check = self._checks.made + budget.checks * self._allowance
        self._checks_of_a_tail = budget.checks_of_a_tail * self._allowance
        self._finished, self._outgrown = set(self._corrections), set()

    # Reading CLs off the pool.

    def _hypothesis(self, value: float) -> GeneratingValues:
        profile, x = self.profile, possible(self.profile, value).x
        if value not in self._hypotheses or self._hypotheses[value].x is not x:
            self._hypotheses[value] = GeneratingValues.at(profile.problem, x, profile.tested)
        return self._hypotheses[value]

    def _weights(self, of: float, at: float) -> Array:
        """The weights under one signal strength, of the toys that are fitted at another."""
        return self._pool.weights(self._hypothesis(of), self._profiles.chunks_at(at))

    def _toys_at(self, value: float) -> tuple[Array, Array, Array]:
        """The statistics, and the weights with signal and without. With no fit, −∞ and 0."""
        fitted = ~np.isnan(local := self._profiles.statistics(value))
        signal, background = (self._weights(of, value) * fitted for of in (value, 0.0))
        return np.where(fitted, local, -np.inf), signal, background

    def _is_interpolated_well(self, value: float) -> bool:
        """The statistic of the data tells, as it has kinks where those of the toys do."""
        roots = np.sqrt([self.profile.upper_statistic(value), self._profiles.of_the_data(value)])
        return value in self._profiles.strengths or bool(np.ptp(roots) < tuning.SAME_ROOT)

    def tails(self, value: float) -> weighted.WeightedTails:
        if value not in self._tails:
            local, *weights = self._toys_at(value)
            if (strength := typical_strength(self.profile, value)) is not None:
                weights.append(self._weights(strength, value))
            is_smooth, halves = self._is_interpolated_well(value), self._pool.half_samples()
            observed = self._profiles.of_the_data if is_smooth else self.profile.upper_statistic
            self._tails[value] = weighted.weighted_tails(local, weights, observed(value), halves)
            self._has_a_heavy_tail |= self._tails[value].has_a_heavy_tail
        return self._tails[value]

    def log_cls(self, step: float, which: int) -> float:
        is_far, before = not self.can_afford(step, may_spend=False), self._profiles.fits
        while step > self._top:
            higher = self._top + tuning.STEPS_APART
            self._top = higher if self.is_possible(higher) else step
            self._add_signal_toys(self._top)
            self._profiles.strengths.append(self.lattice.value(self._top))
        value = self.lattice.value(step)
        for _ in range(tuning.MOST_ADDITIONS):
            if not self.tails(value).has_sound_weights:
                self._add_signal_toys(step)
        self._for_going_far -= (self._profiles.fits - before) * is_far
        if which == 0 and self.tails(value).has_sound_weights:
            self._reach_the_data(value)
        return min(self.tails(value).log_cls[0, which] + self._shift(step, which), 0.0)

    def _shift(self, step: float, which: int) -> float:
        """What the checks on either side of that step add to ln CLs."""
        steps = sorted(known := self._corrections.get(which, {step: Correction()}))
        return float(np.interp(step, steps, [known[at].of_a_logarithm for at in steps]))

    def nearest_checks(self, step: float, which: int) -> tuple[float, Correction]:
        known = self._corrections.get(which, {step: Correction()})
        return min(known.items(), key=lambda pair: abs(pair[0] - step))

    def unseen(self, value: float, which: int) -> float:
        """An error of CLs+b for the toys that only more plain signal toys could have shown."""
        tails = self.tails(value)
        is_open = tails.signal[0, which] <= tuning.FAR_TAIL or self._lacking(value, which) > 1.0
        return tuning.UNSEEN_TOYS / tails.signal_toys if is_open and self._has_budgets else 0.0

    def known(self, value: float) -> list[Estimate]:
        if value > self.lattice.value(self._top) or np.isinf(self.profile.statistic(value)):
            return [Estimate(np.nan)] * 6
        tails, step = self.tails(value), self.lattice.step(value)
        # What the nearest checks found holds less and less as CLs rises to 1.
        shares = np.minimum(tails.log_cls[0] / np.log(self.level), 1.0)
        six = np.exp(tails.log_cls[0] + shares * [self._shift(step, which) for which in range(6)])
        six[1:] = np.maximum.accumulate(six[1:])
        of_checks = shares * np.sqrt([self.nearest_checks(step, w)[1].variance for w in range(6)])
        errors = six * np.hypot([tails.error(which) for which in range(6)], of_checks)
        rows = zip(six.tolist(), errors.tolist(), tails.is_known, strict=True)
        return [Estimate(min(cls, 1.0), error if known else None) for cls, error, known in rows]

    def jumps(self, low: float, high: float) -> bool:
        """It does where the fit to the data changes its minimum, and with it the hypothesis."""
        if not self.is_possible(high):
            return True
        one, other = (self._weights(*map(self.lattice.value, (step, high))) for step in (low, high))
        return bool(np.minimum(one / one.sum(), other / other.sum()).sum() < tuning.LEAST_OVERLAP)

    def _slope(self, which: int, low: float, high: float) -> float:
        """That of the excess against μ. It is taken over three steps, as one alone is noisy."""

        def between(first: float, last: float) -> float:
            rise = self.excess(last, which) - self.excess(first, which)
            return rise / (self.lattice.value(last) - self.lattice.value(first))

        steps = [low, high, *self.visited & {low - 1.0, high + 1.0}]
        narrow, wide = between(low, high), between(min(steps), max(steps))
        return wide if 0.5 * narrow < wide < 2.0 * narrow else narrow

    def error_of_a_limit(self, which: int, crossing: Crossing) -> tuple[float, Array]:
        (low, high, share), value = crossing, self.lattice.value
        scale = 1.0 / hazard(0.5 * self.level) / self._slope(which, low, high)
        ends = [(value(step), part) for step, part in ((low, 1.0 - share), (high, share)) if part]
        deviations = scale * sum(part * self.tails(end).deviations(which) for end, part in ends)
        checked, checks = self.nearest_checks(crossing.nearest, which)
        unseen = self.unseen(value(low), which) / self.tails(value(low)).signal[0, which]
        variance = np.mean(deviations**2) + scale**2 * (checks.variance + min(unseen, 1.0) ** 2)
        if abs(checked - crossing.nearest) > 1.0:  # it has moved on since the checks ran out
            variance += (value(checked) - value(crossing.nearest)) ** 2
        if self.jumps(low, high):
            variance += (value(high) - value(low)) ** 2 / 12.0
        return float(np.sqrt(variance)), np.asarray(deviations)

    # Adding toys.

    def _add(self, stream: str, density: GeneratingValues, count: float, *serves: float) -> None:
        for chunk in self._pool.grow(stream, density, self._pool.count(stream) + count):
            chunk.serves = serves
        self._tails.clear()

    def _add_signal_toys(self, step: float) -> None:
        serves = [value := self.lattice.value(step)] * self._has_budgets
        self._add(f"signal pool at {step:g}", self._hypothesis(value), self._each, *serves)

    def _count_at(self, value: float) -> int:
        return sum(chunk.size for chunk in self._profiles.chunks_at(value))

    def _room(self, value: float) -> float:
        """How many more toys the budget allows at that signal strength."""
        if self._count_at(value) >= self._most_at_a_value:
            return 0.0
        cost_of_a_toy = 1.0 + tuning.FITS_OF_A_TOY * self._profiles.slowness(value)
        return (self._last_fit - self._profiles.fits) / cost_of_a_toy

    def can_afford(self, step: float, may_spend: bool) -> bool:
        is_free = step <= self._top and self.is_possible(step)
        is_free = is_free and self.tails(self.lattice.value(step)).has_sound_weights
        return is_free or (may_spend and self._for_going_far > 0.0)

    def _sample(self, name: str, density_for: Callable[..., Any], value: float, which: int) -> bool:
        """Add a stream for importance sampling, unless one of that name is near already."""
        distances = np.abs(np.log(np.divide(self._sampled[name], value)))
        if distances.min(initial=np.inf) < np.log(tuning.SERVED_BY_SAMPLING):
            return False
        self._sampled[name].append(value)
        hypotheses = self._hypothesis(value), self._hypothesis(0.0)
        threshold = self.tails(value).thresholds[which]
        if density := density_for(self.profile.problem, *hypotheses, float(threshold)):
            serves = [value] * (density_for is in_a_tail)
            count = tuning.FIRST_SAMPLED_TOYS / self._precision**2
            self._add(f"{name}{len(distances)}", density, count, *serves)
        return density is not None

    def _reach_the_data(self, value: float) -> None:
        """After a deep deficit no toy of any hypothesis is as extreme as the data. Draw some."""
        if self.tails(value).background[0, 0] <= tuning.NO_DEFICIT:
            for way, density_for in WAYS_TO_THE_DATA.items():
                if not self.tails(value).is_known[0]:
                    self._sample(f"pool {way} the data ", density_for, value, 0)

    def _lacking(self, value: float, which: int) -> float:
        """The factor by which plain signal toys fall short of showing all of a heavy tail.

        The other toys reach a tail by one way, a deficit. If a competing minimum opens a second
        way, their weights give no sign of it, and the tail comes out too small with a small error.
        """
        expected = self.tails(value).signal_toys * self.tails(value).signal[0, which]
        return self._has_a_heavy_tail * tuning.PLAIN_IN_A_HEAVY_TAIL / max(expected, 1e-3)

    def _allowed(self, value: float, which: int) -> float:
        """The error that ln CLs may have. In a grid of limits the contour is at μ = 1."""
        tails, coarser = self.tails(value), 1.0
        if self.supply.contour and not self.side_of and which not in (0, MEDIAN):
            errors = abs(np.log(value)) / (tuning.SIDE_ERRORS * self._precision)
            coarser = float(np.clip(errors, 1.0, tuning.COARSER_BANDS))
        for_its_side = error_for_its_side(np.exp(tails.log_cls[0, which]), self.side_of)
        return max(tails.allowed(which, coarser * self._precision), for_its_side)

    def _shortfall(self, value: float, which: int, checks: float | None) -> float:
        """The factor by which the toys of one CLs fall short, given the variance of any checks."""
        tails, allowed = self.tails(value), self._allowed(value, which) ** 2
        variance = tails.error(which) ** 2
        variance = variance / (1.0 - self._for_checks) if checks is None else variance + checks
        thin = tuning.FEWEST_IN_A_TAIL / max(tails.effective[which], 1e-3)
        thin = max(thin, self._lacking(value, which)) * tails.allowed(which, self._precision) ** 2
        return max(variance, thin) / allowed

    def lacks_precision(self, step: float, which: int) -> bool:
        value, checks = self.lattice.value(step), self.nearest_checks(step, which)[1]
        return self._shortfall(value, which, checks.variance) > tuning.UNSETTLED

    def _plan(self, value: float, which: int, factor: float) -> dict[str, float]:
        """The further toys of each stream that divide the variance of one CLs by that factor."""
        (tail, *influences), tails = self._influences(value, which), self.tails(value)
        # The weights are normalised, so a toy outside the tails moves them too.
        moves = influences[0] * (tail.is_beyond - tails.signal[0, which])
        moves -= influences[1] * (tail.is_beyond - tails.background[0, which])
        shares = [part**2 / max(part @ part, 1e-300) for part in (moves, *influences)]
        squares = shares[0] + tuning.FOR_THE_BULK * (shares[1] + shares[2])
        return self._pool.plan(squares, self._profiles.chunks_at(value), factor)

    def _grow(self, short: list[tuple[float, int, float]]) -> bool:
        """Add toys for values of CLs, each with its shortfall. Return False if there is no room."""
        is_grown, most = False, tuning.MOST_POOL_STEP
        for value, which, _ in short if self._profiles.fits < self._last_fit else ():
            if self.tails(value).signal[0, which] <= tuning.SMALL_TAIL:
                is_grown |= self._sample(f"leaning pool {which}.", in_a_tail, value, which)
        for value, which, _ in () if is_grown else short:
            if (factor := self._lacking(value, which)) > 1.0 and (room := self._room(value)) > 0.0:
                growth = min(tuning.PLAIN_MARGIN * factor, most) - 1.0
                count = self.tails(value).signal_toys * growth
                stream, is_grown = f"signal pool for {value:.6g}", True
                self._add(stream, self._hypothesis(value), min(count, room), value)
        if is_grown:
            return True
        plans = [(v, self._plan(v, w, min(f, most))) for v, w, f in short if self._room(v) > 0.0]
        if not plans:
            return False
        wanted = {stream: max(plan[stream] for _, plan in plans) for stream in plans[0][1]}
        room = self._room(plans[0][0])
        for stream, count in wanted.items():
            added, density = 0, self._pool.streams[stream].generating
            count = self._pool.count(stream) + count * min(room / sum(wanted.values()), 1.0)
            for chunk in self._pool.grow(stream, density, count):
                chunk.serves = tuple(value for value, plan in plans if plan[stream] > added)
                added += chunk.size
        self._tails.clear()
        return True

    # Spot checks.

    def _influences(self, value: float, which: int) -> tuple[Tail, Array, Array]:
        """A toy's influence on ln CLs is its entry in the first array less that in the second."""
        (local, signal, background), tails = self._toys_at(value), self.tails(value)
        threshold, exact, band = float(tails.thresholds[which]), None, None
        signal /= signal.sum() * max(probability := float(tails.signal[0, which]), 1e-300)
        background /= background.sum() * max(tails.background[0, which], 1e-300)
        if which:
            leverage = weighted.leverage_of_a_band(local, threshold, signal, background)
            band = Band(background / background.sum(), BAND_TAILS[which - 1], leverage)
            background *= leverage
        elif typical_strength(self.profile, value) is None:
            exact = self.profile.upper_statistic(value)
        statistic = LikelihoodRatio(self.profile.hypothesis(value), upper=True)
        tail = Tail(statistic, local, signal - background, threshold, exact, (value, which), band)
        # In a heavy tail the search of a free fit can bring a toy from far below. If the checks are
        # too few to meet one such toy, the share of the tail that those could be is an error.
        stuck = tuning.STUCK_FREE_FITS * self._has_a_heavy_tail
        if self._has_budgets and self._checks_of_a_tail * probability < 1.0:
            return tail._replace(added_variance=stuck**2), signal, background
        return tail._replace(rising=stuck * probability), signal, background

    def _due(self, places: Mapping[int, float]) -> dict[int, float]:
        """Those that lack checks. A small correction is much the same one step away."""

        def is_checked(which: int, step: float) -> bool:
            known = {} if which in self._outgrown else self._corrections.get(which, {})
            reach = {at: 1.0 * (abs(c.shift) < tuning.SMALL_SHIFT) for at, c in known.items()}
            is_far = self.tails(self.lattice.value(step)).signal[0, which] <= tuning.FAR_TAIL
            is_near = any(abs(step - at) <= steps for at, steps in reach.items())
            return is_near or bool(is_far and self.side_of)

        return {which: step for which, step in places.items() if not is_checked(which, step)}

    def _needs_a_tested_strength(self, value: float, which: int) -> bool:
        """Whether the interpolation misses the data there, or the toys at a band's threshold."""
        if self._room(value) < 0.5 * self._count_at(value) and self._has_budgets:
            return False
        if not self._is_interpolated_well(value):
            return True
        distance = np.abs(np.log(np.divide(self._profiles.strengths, value))).min()
        if not which or distance < tuning.BESIDE_A_TESTED_STRENGTH:
            return False
        allowed = self._for_checks * self._allowed(value, which) ** 2
        tail = self._influences(value, which)[0]
        [tail] = self._checks.with_exact_thresholds([tail], [allowed], 0.0)
        return exact_quantiles.is_in_doubt(tail, allowed)

    def _test_at(self, step: float) -> None:
        """Checks nearby are due again if they found a shift, as it may be the interpolation's."""
        self._profiles.strengths.append(self.lattice.value(step))
        self._tails.clear()
        for which, known in list(self._corrections.items()) * self._has_budgets:
            near = (c for at, c in known.items() if abs(at - step) < tuning.STEPS_APART)
            if any(correction.shift**2 > correction.variance for correction in near):
                del self._corrections[which]

    def _has_a_lower_minimum(self, step: float) -> bool:
        """Search the fit to the data by brute force. What that finds may hold nearby too."""
        value = self.lattice.value(step)
        before = self.profile.best, self.profile.at(value)
        self.profile.confirm(value)
        if has_changed := before != (self.profile.best, self.profile.at(value)):
            for neighbour in filter(self.is_possible, step + np.arange(-2.0, 3.0)):
                self.profile.confirm(self.lattice.value(neighbour))
            self._tails.clear()
        return has_changed

    def _check(self, due: Mapping[int, float]) -> None:
        values = [(self.lattice.value(step), which) for which, step in due.items()]
        tails = [self._influences(*place)[0] for place in values]
        allowed = [self._for_checks * self._allowed(*place) ** 2 for place in values]
        slowness = self._profiles.slowness(max(values)[0]) if self._has_budgets else 1.0
        corrections = self._checks.corrections(tails, allowed, self._checks_of_a_tail / slowness)
        for (which, step), correction in zip(due.items(), corrections, strict=True):
            size = abs(correction.of_a_logarithm) * bool(which and self._has_budgets)
            doubt = tuning.DOUBT_OF_A_LEVERAGE * size * (size > tuning.LARGE_SHIFT)
            kept = {} if which in self._outgrown else self._corrections.get(which, {})
            correction = correction._replace(variance=correction.variance + doubt**2)
            self._corrections[which] = kept | {step: correction}
        self._outgrown -= due.keys()

    def improve(self, places: Mapping[int, float], may_check: bool = True) -> bool:
        due = self._due(places) if may_check else places
        if may_check and due and self._checks.made >= self._last_check:
            self._check(due)  # no value goes without, but these are the last
            return False
        short = []
        for which, step in places.items():
            value = self.lattice.value(step)
            of_checks = self.nearest_checks(step, which)[1].variance
            if self._has_budgets:  # more toys cannot make up for checks that ran out
                of_checks = min(of_checks, self._for_checks * self._allowed(value, which) ** 2)
            factor = self._shortfall(value, which, None if which in due else of_checks)
            if factor > (tuning.MARGIN if which in due else tuning.SLACK_AFTER_CHECKS):
                short.append((value, which, factor))
        if short and self._grow(short):
            self._outgrown |= self._corrections.keys() - self._finished if may_check else set()
            return True
        if not (may_check and due):
            return False
        for which, step in due.items():
            if self._needs_a_tested_strength(self.lattice.value(step), which):
                self._test_at(step)
                return True
        if not any(map(self._has_a_lower_minimum, due.values())):
            self._check(due)
        return True
