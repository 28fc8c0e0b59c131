"""CLs from toys that are drawn for each tested strength, under either hypothesis, and counted.

This is the estimator for a given number of toys, and for whatever one pool cannot serve.
"""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np

from pyhf_gvm.calibration.few_events import typical_strength
from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.calibration.toys import tuning
from pyhf_gvm.calibration.toys.lattice import CLsEstimator, Crossing, error_for_its_side
from pyhf_gvm.calibration.toys.running.supply import Toys
from pyhf_gvm.calibration.toys.statistics import LikelihoodRatio
from pyhf_gvm.calibration.toys.tails import counting
from pyhf_gvm.calibration.toys.tails.ensembles import Ensemble, ensemble
from pyhf_gvm.fitting.profile import Profile, possible
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.distributions import BAND_TAILS, MEDIAN, Estimate, error_in_sigmas, hazard


def _six_values(signal: Array, background: Array, statistic: float) -> Array:
    """The observed CLs, and then its percentiles over the background-only toys."""
    signal, background = np.sort(signal), np.sort(background)
    points = np.append(statistic, background)
    clsb, clb = (counting.count_beyond(toys, points) / len(toys) for toys in (signal, background))
    # Data beyond every background-only toy exclude nothing that can be shown.
    values = np.where(clb > 0.0, np.minimum(clsb / clb, 1.0), 1.0)
    # This is np.quantile, whose overhead would be a tenth of a small run of toys.
    places = np.arange(len(background))
    return np.append(values[0], np.interp(BAND_TAILS * places[-1], places, np.sort(values[1:])))


def _ratio(signal: Estimate, background: Estimate) -> Estimate:
    if background.error is None:
        return Estimate(1.0)
    value, share = min(signal.value / background.value, 1.0), background.error / background.value
    relative = float(np.hypot((signal.error or 0.0) / signal.value, share))
    return Estimate(value, signal.error and value * relative)


def in_order(six: list[Estimate]) -> list[Estimate]:
    """The bands rise, so each is also a bound on those below it, and on their errors."""
    for band in range(4, 0, -1):
        (cls, error), (above, its_error) = six[band : band + 2]
        if above > 0.0:
            six[band] = Estimate(min(cls, above), error and min(error, above + (its_error or 0.0)))
    return six


class CountedTest:
    """The six values of CLs at one signal strength."""

    def __init__(self, supply: Toys, profile: Profile, value: float) -> None:
        self._supply, self._profile, self._value = supply, profile, value
        self._precision = supply.settings.precision
        if self._precision:
            profile.confirm(0.0, value)
        self._signal, self._background = self._toys(value, "signal"), self._toys(0.0, "background")
        self._precise: dict[int, Estimate] = {}
        self._percentiles: dict[int, tuple[float, Estimate]] = {}

    def _toys(self, strength: float, stream: str) -> Ensemble:
        profile, fit = self._profile, possible(self._profile, strength)
        generating = GeneratingValues.at(profile.problem, fit.x, profile.tested)
        statistic = LikelihoodRatio(profile.hypothesis(self._value), upper=True)
        return ensemble(self._supply, profile.problem, generating, statistic, stream)

    @cached_property
    def _observed(self) -> float:
        """Toys would count fractional expected data as the next lower count, not as the median."""
        if (strength := typical_strength(self._profile, self._value)) is None:
            return self._profile.upper_statistic(self._value)
        return (self._toys(strength, "stand-in") if strength else self._background).median().value

    @cached_property
    def tails(self) -> tuple[Estimate, Estimate]:
        """The observed CLs+b and CLb."""
        at = self._observed, 1, self._precision_of(0)
        return self._signal.tail(*at), self._background.tail(*at)

    @cached_property
    def _counted(self) -> list[Estimate]:
        """All six from the plain toys, with errors from resampling. Where none reaches, it is 0."""
        toys = self._signal.values(), self._background.values()
        rng = np.random.default_rng(self._supply.seed)
        resampled = ([rng.choice(t, len(t)) for t in toys] for _ in range(tuning.RESAMPLES))
        errors = np.std([_six_values(s, b, self._observed) for s, b in resampled], axis=0)
        return list(map(Estimate, _six_values(*toys, self._observed).tolist(), errors.tolist()))

    def _precision_of(self, which: int) -> float | None:
        """In a grid it is the coarser, the further the first toys put CLs from the contour."""
        if not (self._precision and self._supply.contour):
            return self._precision
        side = error_for_its_side(self._counted[which].value, self._supply.contour)
        return max(self._precision, min(side / tuning.LOG_CLS_PER_SIGMA, tuning.COARSEST_IN_A_GRID))

    def _percentile(self, which: int) -> tuple[float, Estimate]:
        """The statistic at a band's percentile of the background-only toys, and its tail."""
        if which not in self._percentiles:
            toys, share = self._background, 1.0 - BAND_TAILS[which - 1]
            values = toys.values(counting.toys_for(BAND_TAILS[0], self._precision_of(which) or 0.0))
            tail = toys.counted(values, Ensemble.quantile(toys, values, share))
            self._percentiles[which] = toys.quantile(values, share), tail
        return self._percentiles[which]

    def _band(self, which: int) -> Estimate:
        statistic, clb = self._percentile(which)
        has_a_budget = which != MEDIAN and self._supply.algorithm.has_budgets
        share = tuning.REPLICAS_OF_A_BAND * self._supply.cheapness if has_a_budget else 1.0
        self._signal.share_of_the_replicas = min(share, 1.0)
        signal = self._signal.tail(statistic, 1, self._precision_of(which))
        # An error in the percentile moves both tails, and part of that cancels in their ratio.
        shift = error_in_sigmas(clb) * max(hazard(signal.value) - hazard(clb.value), 0.0)
        return _ratio(signal, Estimate(clb.value, clb.value * shift))

    def estimates(self, wanted: Collection[int]) -> dict[int, Estimate]:
        """Those of the six, to the precision if there is one."""
        if self._precision is None:
            return {which: self._counted[which] for which in wanted}
        new = [which for which in wanted if which not in self._precise]
        for which in new:
            self._signal.announce(self._percentile(which)[0] if which else self._observed)
        self._precise |= {w: self._band(w) if w else _ratio(*self.tails) for w in new}
        return {which: self._precise[which] for which in wanted}

    def bounded(self, which: int, cls: Estimate) -> Estimate:
        """The same value of CLs, or an upper bound on it where the toys do not reach."""
        if not which and self.tails[1].error is None:
            return Estimate(1.0)
        if cls.value == 0.0:
            clb = BAND_TAILS[which - 1] if which else self.tails[1].value
            return Estimate(min(counting.upper_bound(len(self._signal.values())) / clb, 1.0))
        return cls

    def known(self) -> list[Estimate]:
        counted = (cls if cls.value > 0.0 else Estimate(0.0) for cls in self._counted)
        six = [self._precise.get(which, plain) for which, plain in enumerate(counted)]
        return six if self._precision is None else in_order(six)


class CountedCLs(CLsEstimator):
    """The searches for several limits may share their ``tests``."""

    def __init__(self, *arguments: Any, tests: dict[float, CountedTest]) -> None:
        super().__init__(*arguments)
        self._tests = tests

    def at(self, value: float) -> CountedTest:
        if value not in self._tests:
            self._tests[value] = CountedTest(self.supply, self.profile, value)
        return self._tests[value]

    def _cls(self, step: float, which: int) -> Estimate:
        """Where no toy reaches, it is taken as small, so that it can be interpolated."""
        least = Estimate(tuning.LEAST_COUNTED_CLS * self.level, 0.0)
        if not self.is_possible(step):
            return least
        value, error = self.at(self.lattice.value(step)).estimates([which])[which]
        return Estimate(max(value, least.value), error)

    def log_cls(self, step: float, which: int) -> float:
        return float(np.log(self._cls(step, which).value))

    def known(self, value: float) -> list[Estimate]:
        return self.at(value).known()

    def error_of_a_limit(self, which: int, crossing: Crossing) -> tuple[float, None]:
        low, high = (self._cls(step, which) for step in crossing[:2])
        error = (1.0 - crossing.share) * (low.error or 0.0) + crossing.share * (high.error or 0.0)
        width = self.lattice.value(crossing.high) - self.lattice.value(crossing.low)
        return error * width / (low.value - high.value), None
