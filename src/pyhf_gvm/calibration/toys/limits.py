"""The search for upper limits, with either estimator of CLs.

1. From the analytic limit, walk along a lattice of signal strengths to where CLs crosses the level.
   Where CLs jumps within that step, narrow it down.
2. Have the estimator improve CLs there, and walk again, until it has its precision or has spent its
   budget. The observed and the median limit come first, and then each band.
3. CLs need not keep falling. Where it dips near the level below a crossing, look there again. A dip
   that may still reach the level goes into the error of the limit.
4. On a plateau no number of toys gives a useful digit. There the result is a lower bound: the
   signal strength up to which CLs stays clearly above the level.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pyhf_gvm.calibration.toys import tuning
from pyhf_gvm.calibration.toys.counted_cls import CountedCLs, CountedTest
from pyhf_gvm.calibration.toys.lattice import CLsEstimator, Crossing, Lattice, Profiles, stages
from pyhf_gvm.calibration.toys.pooled_cls import PooledCLs
from pyhf_gvm.calibration.toys.running.supply import Toys
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.numerics.distributions import MEDIAN, NAMES_OF_THE_SIX, Estimate, hazard


class Limits(NamedTuple):
    """By their number among the six. One that is infinite may have a lower bound.

    ``curve`` has the six CLs by signal strength, and ``deviations`` are those in the half samples.
    """

    limits: dict[int, Estimate]
    curve: dict[float, list[Estimate]]
    deviations: dict[int, tuple[float, ...]]
    bounds: dict[int, float]


class LimitSearch:
    """``guesses`` are analytic limits, which are infinite where the formulas find none."""

    def __init__(
        self, guesses: Mapping[int, float], lattice: Lattice, estimator: Callable[..., CLsEstimator]
    ) -> None:
        """The ``estimator`` is made for the lowest and the highest step that are expected."""
        usable = {which: v for which, v in guesses.items() if lattice.offset < v < np.inf}
        steps = {which: round(lattice.step(guess)) for which, guess in usable.items()}
        # An analytic upper band can run away, so it does not set the range by itself.
        lowest = min(steps.values(), default=0)
        central = max((step for which, step in steps.items() if which <= MEDIAN), default=lowest)
        top = min(max(steps.values(), default=0), central + lattice.steps_for(tuning.WIDEST_BAND))
        self._guesses = {which: min(steps.get(which, top), top) for which in guesses}
        self._starts: dict[int, float] = dict(self._guesses)
        # Without a guess, the first crossing may lie anywhere above those of the lower bands.
        for which in guesses.keys() - steps.keys():
            lower = [self._guesses[other] for other in steps if 0 < other < which]
            self._starts[which] = max(lower, default=lowest - tuning.STEPS_APART)
        self.cls, self._lattice = estimator(lowest, top + tuning.ABOVE_THE_GUESSES), lattice
        self._crossings: dict[int, Crossing | None] = {}
        self._goes_far = True  # whether a walk may go where it needs more toys
        self._looks: Counter[int] = Counter()  # back from each limit

    def _has_levelled_off(self, step: float, which: int) -> bool:
        if step < self._guesses[which] + self._lattice.steps_for(tuning.PLATEAU_FROM):
            return False
        now, width = self.cls.excess(step, which), self._lattice.steps_for(tuning.PLATEAU_WIDTH)
        before = self.cls.excess(step - width, which)
        return now < min(before + tuning.PLATEAU_FALL, -tuning.PLATEAU_FALL)

    def _walk(self, which: int) -> Crossing | None:
        excess, guess = self.cls.excess, self._guesses[which]
        low, farthest = self._starts[which] // 1.0, self._lattice.steps_for(tuning.FARTHEST_LIMIT)
        bottom = min(low, guess) - farthest  # a dip can lie far below the guess
        is_new = not self._crossings.get(which)  # a crossing that only moves is never given up
        is_a_band_of_a_grid = self.cls.supply.contour and which not in (0, MEDIAN)
        while True:
            is_allowed, high = excess(low, which) < 0.0, low + 1.0
            # In a grid, a band that is allowed beyond μ = 1 has shown its side.
            has_its_side = is_a_band_of_a_grid and self._lattice.value(low) > 1.0
            may_spend = self._goes_far and not has_its_side
            if is_allowed and is_new and not self.cls.can_afford(high, may_spend):
                return None
            if is_allowed and excess(high, which) >= 0.0:
                break
            low += 1.0 if is_allowed else -1.0
            if not bottom <= low <= guess + farthest or self._has_levelled_off(low, which):
                return None
        self._starts[which] = low
        while high - low > tuning.FINEST_STEP and self.cls.jumps(low, high):
            middle = 0.5 * (low + high)
            low, high = (middle, high) if excess(middle, which) < 0.0 else (low, middle)
        before, after = excess(low, which), excess(high, which)
        return Crossing(low, high, float(np.clip(before / (before - after), 0.0, 1.0)))

    def _places(self, wanted: Collection[int]) -> dict[int, float]:
        """The step nearest to each crossing. They are found again if toys were added on the way."""
        crossings, drawn = self._crossings, -1
        while drawn != (drawn := self.cls.supply.drawn):
            crossings |= {which: self._walk(which) for which in wanted}
            for which in sorted(set(wanted) - {0}, reverse=True):
                # What a higher band excludes, this one does too, so its walk gave up too early.
                if not crossings[which] and (higher := crossings.get(which + 1)):
                    self._starts[which] = self._guesses[which] = int(np.floor(higher.low))
                    crossings[which] = self._walk(which)
        return {which: crossing.nearest for which in wanted if (crossing := crossings[which])}

    def _dip(self, which: int) -> float | None:
        """The step of the lowest CLs well below the crossing, if that may reach the level."""
        cls, crossing = self.cls, self._crossings[which]
        if not isinstance(cls, PooledCLs) or self._looks[which] >= tuning.MOST_LOOKS:
            return None
        end = crossing.low - tuning.WELL_BELOW if crossing else np.inf
        tails = {s: cls.tails(self._lattice.value(s)) for s in sorted(cls.visited) if s < end}
        known = [step for step in tails if tails[step].is_known[which]]
        if (step := max(known, key=lambda step: cls.excess(step, which), default=None)) is None:
            return None
        leeway = tuning.CLEARLY * tails[step].error(which) / hazard(0.5 * cls.level)
        return step if cls.excess(step, which) + leeway >= 0.0 else None

    def _look_back(self, wanted: Collection[int]) -> bool:
        """Return whether a dip has become the start of a limit's next walk, or has got toys."""
        dips = {which: step for which in wanted if (step := self._dip(which)) is not None}
        self._looks.update(dips.keys())
        excluded = {w: step for w, step in dips.items() if self.cls.excess(step, w) >= 0.0}
        self._starts |= excluded
        return bool(excluded) or self.cls.improve(dips, may_check=False)

    def _settle(self, wanted: Collection[int], budget: tuning.Budget) -> None:
        (cls := self.cls).begin(budget)
        # Toys far out are slow, so any dips among the first toys have the first call on the budget.
        for goes_far in [False] * (budget == tuning.FOR_A_BAND) + [True]:
            self._goes_far, rounds = goes_far, range(tuning.MOST_ROUNDS)
            if all(cls.improve(self._places(wanted)) or self._look_back(wanted) for _ in rounds):
                cls.supply.unsettled["the search for the limits"] = None
            if all(self._crossings[which] for which in wanted):
                break

    def _lower_bound(self, which: int, least: float) -> float:
        """The signal strength up to which CLs is clearly above the level, or else ``least``."""
        cls, value = self.cls, self._lattice.value

        def clear_steps(steps: list[float]) -> dict[float, float]:
            known: Iterator[Any] = ((step, *cls.known(value(step))[which]) for step in steps)
            known = (row for row in known if row[2] is not None)
            rows = takewhile(lambda row: row[1] - tuning.CLEARLY * row[2] > cls.level, known)
            return {step: cls_there for step, cls_there, _ in rows}

        # Further out than a plateau is looked for, a single check can take seconds.
        end = self._guesses[which] + self._lattice.steps_for(tuning.PLATEAU_FROM)
        below = [min(cls.visited) - tuning.STEPS_APART] * cls.knows_every_value
        clear = clear_steps(
            sorted(s for s in (*below, *cls.visited) if s <= end and cls.is_possible(s))
        )
        if clear and value(max(clear)) > least:  # it is checked where it is most in doubt
            cls.side_of = cls.level
            cls.improve({which: min(clear, key=clear.__getitem__)})
            cls.side_of, clear = None, clear_steps(list(clear))
        return max([least, *map(value, clear)])

    def run(self, results: Limits) -> None:
        """Enter the limits into the ``results``."""
        supply, crossings, value = self.cls.supply, self._crossings, self._lattice.value
        for stage, budget in stages(supply, self._guesses):
            # A band has no limit where the one below has none, so it need not look any further.
            is_hopeless = stage[0] > MEDIAN and not crossings.get(stage[0] - 1, True)
            self._settle(stage, tuning.FOR_NOTHING if is_hopeless else budget)
        # In the end all are read off the same toys, so that bands on the same count agree.
        self._settle(self._guesses, tuning.FOR_NOTHING)
        self._places(self._guesses)
        precision, has_bounds = supply.settings.precision, supply.algorithm.has_budgets
        useful = max(tuning.USEFUL_ERROR, tuning.USEFUL_ERROR_PER_SIGMA * (precision or np.inf))
        for which, crossing in sorted(crossings.items()):
            results.limits[which] = Estimate(np.inf)
            if crossing:
                low, high = map(value, crossing[:2])
                limit = low + crossing.share * (high - low)
                error, deviations = self.cls.error_of_a_limit(which, crossing)
            is_quoted = which in (0, MEDIAN) or (which < MEDIAN and crossings.get(MEDIAN))
            if crossing and (is_quoted or error < useful * limit or not has_bounds):
                results.limits[which] = Estimate(limit, error)
                if deviations is not None:
                    results.deviations[which] = tuple(deviations.tolist())
                if self.cls.lacks_precision(crossing.nearest, which):
                    supply.unsettled[f"the {NAMES_OF_THE_SIX[which]} limit"] = None
            elif has_bounds and self.cls.visited:
                below = results.bounds.get(which - 1, results.limits.get(which - 1, [0.0])[0])
                results.bounds[which] = self._lower_bound(which, below if which > 1 else 0.0)

    def values_of_the_curve(self) -> set[float]:
        steps, value = set(filter(self.cls.is_possible, self.cls.visited)), self._lattice.value
        if not self.cls.knows_every_value:
            return set(map(value, steps))
        first, last = int(min(steps, default=0)), int(max(steps, default=0))
        steps.update(filter(self.cls.is_possible, range(first, last, 2)))
        return {*(share * value(first) for share in tuning.BELOW_THE_CURVE), *map(value, steps)}


def _with_its_dips(limit: Estimate, curve: Mapping[float, Estimate], level: float) -> Estimate:
    """The distance to a dip counts by the chance that CLs is below the level there."""
    variances = [
        special.ndtr(np.log(level / cls) * cls / error) * (limit.value - value) ** 2
        for value, (cls, error) in curve.items()
        if error and value < limit.value / tuning.POOLED_RATIO**tuning.WELL_BELOW
    ]
    variance = (limit.error or 0.0) ** 2 + max(variances, default=0.0)
    return Estimate(limit.value, float(np.sqrt(variance)))


def limits_by_toys(
    supply: Toys,
    profiles: Profiles,
    level: float,
    guesses: Mapping[int, float],
    sensitivity: float,
    can_pool: bool,
    other_minima: Mapping[int, list[float]] | None = None,
) -> Limits:
    """Those of the six limits that have a guess. ``sensitivity`` is about the median one.

    Where the yields turn round, each lies beyond the last of its ``other_minima`` that is allowed.
    """
    tests: dict[Profile, dict[float, CountedTest]] = {profile: {} for profile in profiles}
    ratio = tuning.POOLED_RATIO if can_pool else tuning.COUNTED_RATIO
    lattice = Lattice(float(f"{sensitivity:.2g}"), ratio)

    def search_for(wanted: dict[int, float], lattice: Lattice) -> LimitSearch:
        arguments = supply, (profile := profiles[min(wanted) > 0]), lattice, level
        if can_pool:
            return LimitSearch(wanted, lattice, lambda *steps: PooledCLs(*arguments, *steps))
        return LimitSearch(wanted, lattice, lambda *_: CountedCLs(*arguments, tests=tests[profile]))

    def beyond_every_minimum(which: int, minima: list[float]) -> LimitSearch:
        profile = profiles[which > 0]
        at = CountedCLs(supply, profile, lattice, level, tests=tests[profile]).at
        start = next((v for v in minima if at(v).estimates([which])[which].value > level), 0.0)
        end = min((value for value in minima if value > start), default=np.inf)
        guess = guesses[which] if start < guesses[which] < end else start + sensitivity
        return search_for({which: guess}, lattice._replace(offset=start))

    if other_minima is not None:
        searches = [beyond_every_minimum(which, other_minima[which]) for which in guesses]
    else:
        groups = [{w: v for w, v in guesses.items() if profiles[w > 0] is p} for p in tests]
        searches = [search_for(wanted, lattice) for wanted in groups if wanted]
    results = Limits({}, {}, {}, {})
    for search in searches:
        search.run(results)
    for value in sorted(set().union(*(search.values_of_the_curve() for search in searches))):
        results.curve[value] = [searches[0].cls.known(value)[0], *searches[-1].cls.known(value)[1:]]
    for which in results.deviations:
        column = {value: six[which] for value, six in results.curve.items()}
        results.limits[which] = _with_its_dips(results.limits[which], column, level)
    return results
