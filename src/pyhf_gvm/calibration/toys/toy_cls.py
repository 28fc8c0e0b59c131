"""CLs and upper limits straight from toys, drawn at the fits under either hypothesis."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property

import numpy as np
from scipy import special

from pyhf_gvm.calibration.bartlett import Bartlett
from pyhf_gvm.calibration.distributions import BAND_SIGMAS
from pyhf_gvm.calibration.few_events import fractions_matter
from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.calibration.toys import sparing, tail_estimates
from pyhf_gvm.calibration.toys.ensembles import Ensemble
from pyhf_gvm.calibration.toys.statistics import LikelihoodRatio
from pyhf_gvm.calibration.toys.supply import Toys
from pyhf_gvm.calibration.toys.tail_estimates import Estimate
from pyhf_gvm.fitting.profile import Profile, possible
from pyhf_gvm.numerics.arrays import Array

_RESAMPLES = 60
# Limits are interpolated on a lattice of tested values with this ratio.
_LATTICE = 1.2
_MOST_STEPS = 20
_BAND_TAILS = special.ndtr(-BAND_SIGMAS)


def _six_values(signal: Array, background: Array, statistic: float) -> Array:
    """The observed CLs, then its percentiles over the background-only toys."""
    signal, background = np.sort(signal), np.sort(background)
    points = np.append(statistic, background)
    clb = tail_estimates.count_beyond(background, points) / len(background)
    clsb = tail_estimates.count_beyond(signal, points) / len(signal)
    # Data beyond every background-only toy exclude nothing that can be shown.
    values = np.where(clb > 0.0, np.minimum(clsb / clb, 1.0), 1.0)
    # This is np.quantile, whose overhead would be a tenth of a small run of toys.
    places = np.arange(len(background))
    return np.append(values[0], np.interp(_BAND_TAILS * places[-1], places, np.sort(values[1:])))


def typical_strength(profile: Profile, value: float) -> float | None:
    """That of a stand-in whose median experiment must take the place of its fractional counts."""
    problem, poi = profile.problem, int(profile.tested[0])
    if problem.expected_data and fractions_matter(Bartlett(problem, profile.at(value).x), poi):
        return problem.expected_data.signal_strength
    return None


class ToyTest:
    """Six values of CLs at one signal strength: the observed one, and then the five bands."""

    def __init__(
        self, toys: Toys, profile: Profile, value: float, bands: ToyTest | None = None
    ) -> None:
        """Another test may give the ``bands``."""
        problem, tested = profile.problem, profile.tested.tolist()
        statistic = LikelihoodRatio(tuple(tested), (value,), upper=True)

        def ensemble(strength: float, stream: str) -> Ensemble:
            generating = GeneratingValues.at(problem, possible(profile, strength).x, tested)
            return sparing.ensemble(toys, problem, generating, statistic, stream)

        self._signal, self._background = ensemble(value, "signal"), ensemble(0.0, "background")
        self._ensemble, self._seed, self._bands = ensemble, toys.seed, bands
        self._toys, self._profile, self._value = toys, profile, value
        self._precision = toys.settings.precision
        self._precise: dict[int, Estimate] = {}
        self._percentiles: dict[int, tuple[float, Estimate]] = {}

    @cached_property
    def _statistic(self) -> float:
        """A toy would count a fractional stand-in as the next lower count, not as the median."""
        strength = typical_strength(self._profile, self._value)
        if strength is None:
            return self._profile.upper_statistic(self._value)
        typical = self._ensemble(strength, "stand-in") if strength else self._background
        return typical.median(self._precision and 0.5 * self._precision).value

    @cached_property
    def tails(self) -> tuple[Estimate, Estimate]:
        """The observed CLs+b and CLb."""
        return self._signal.tail(self._statistic), self._background.tail(self._statistic)

    @cached_property
    def _counted(self) -> list[Estimate]:
        """From the plain toys, with errors from resampling. It is 0 where no signal toy reaches."""
        signal, background = self._signal.values(), self._background.values()
        rng = np.random.default_rng(self._seed)
        resampled = [
            _six_values(
                rng.choice(signal, len(signal)),
                rng.choice(background, len(background)),
                self._statistic,
            )
            for _ in range(_RESAMPLES)
        ]
        values, errors = _six_values(signal, background, self._statistic), np.std(resampled, axis=0)
        found = list(map(Estimate, values.tolist(), errors.tolist()))
        return [found[0], *self._bands._counted[1:]] if self._bands else found

    def cls(self, which: int) -> Estimate:
        """One of the six, to the precision if there is one."""
        if self._precision is None:
            return self._counted[which]
        if which and self._bands:
            self._precise[which] = self._bands.cls(which)
        if which not in self._precise:
            self._prepare([which])
        if which not in self._precise:
            self._precise[which] = self._band(which - 1) if which else _ratio(*self.tails)
        return self._precise[which]

    def _prepare(self, wanted: Sequence[int]) -> None:
        """For those of the six that are about to be asked for."""
        statistics = [self._percentile(w - 1)[0] if w else self._statistic for w in wanted]
        for statistic in statistics:
            self._signal.announce(statistic)

    def _percentile(self, band: int) -> tuple[float, Estimate]:
        """The statistic at the band's percentile of the background-only toys, and its tail."""
        if band not in self._percentiles:
            count = tail_estimates.toys_for(_BAND_TAILS[0], self._precision or 0.0)
            background, share = self._background.values(count), 1.0 - _BAND_TAILS[band]
            counted = float(np.quantile(background, share, method="inverted_cdf"))
            tail = self._background.counted(background, counted)
            self._percentiles[band] = self._background.quantile(background, share), tail
        return self._percentiles[band]

    def _band(self, band: int) -> Estimate:
        statistic, clb = self._percentile(band)
        signal = self._signal.tail(statistic)
        # An error in the percentile moves both tails, and part of that cancels in their ratio.
        slopes = tail_estimates.hazard(signal.value), tail_estimates.hazard(clb.value)
        shift = tail_estimates.error_in_sigmas(clb) * max(slopes[0] - slopes[1], 0.0)
        return _ratio(signal, Estimate(clb.value, clb.value * shift))

    def for_a_curve(self) -> list[Estimate]:
        """All six without further toys. The error is None where the toys have run out."""
        counted = (found if found.value > 0.0 else Estimate(0.0) for found in self._counted)
        found = [self._precise.get(which, plain) for which, plain in enumerate(counted)]
        return found if self._precision is None else _ordered(found)

    def estimates(self, wanted: Sequence[int] = range(6)) -> list[Estimate]:
        """The ``wanted`` of the six, and NaN. It is a bound where no signal toy reaches."""
        if self._precision is not None:
            self._prepare([0] if self._bands else wanted)
        found = [
            self.cls(which) if which in wanted else Estimate(np.nan, 0.0) for which in range(6)
        ]
        clb = self.tails[1]
        for which, tail in enumerate([clb.value, *_BAND_TAILS]):
            if found[which].value == 0.0:
                bound = tail_estimates.upper_bound(len(self._signal.values()))
                found[which] = Estimate(min(bound / tail, 1.0))
        if clb.error is None:
            found[0] = Estimate(1.0)
        return _ordered(found)


def _ratio(signal: Estimate, background: Estimate) -> Estimate:
    if background.error is None:
        return Estimate(1.0)
    value = min(signal.value / background.value, 1.0)
    if signal.error is None:
        return Estimate(value)
    return Estimate(
        value,
        value * float(np.hypot(signal.error / signal.value, background.error / background.value)),
    )


def _ordered(found: list[Estimate]) -> list[Estimate]:
    """The bands rise, so each is also a bound on those below it."""
    for band in range(4, 0, -1):
        if found[band + 1].value > 0.0:
            found[band] = found[band]._replace(value=min(found[band].value, found[band + 1].value))
    return found


def toy_limits(
    test_at: Callable[[float], ToyTest],
    cl: float,
    guesses: Mapping[int, float],
    scale: float,
    start: float = 0.0,
) -> tuple[dict[int, Estimate], dict[float, list[Estimate]]]:
    """Those of the six limits that have a guess to start from, and all CLs on the way.

    The guesses and the lattice are distances from ``start``.
    """
    level, origin, tests = 1.0 - cl, float(f"{scale:.2g}"), {}

    @cache
    def at(step: int) -> ToyTest:
        value = start + origin * _LATTICE**step
        tests[value] = test = test_at(value)
        return test

    def crossing(which: int, guess: float) -> Estimate:
        step = round(np.log(guess / origin) / np.log(_LATTICE)) if np.isfinite(guess) else 0
        direction = 1 if at(step).cls(which).value > level else -1
        for _ in range(_MOST_STEPS):
            low, step = min(step, step + direction), step + direction
            inside, outside = at(low).cls(which), at(low + 1).cls(which)
            if inside.value > level >= outside.value:
                distance, error = _interpolate(inside, outside, origin * _LATTICE**low, level)
                return Estimate(start + distance, error)
        return Estimate(np.inf)

    limits = {which: crossing(which, guess) for which, guess in guesses.items()}
    return limits, {value: test.for_a_curve() for value, test in tests.items()}


def _interpolate(low: Estimate, high: Estimate, value: float, level: float) -> Estimate:
    """Linear in standard deviations, in which CLs is nearly a straight line."""
    ends = np.array([low.value, max(high.value, 0.05 * level), level])
    first, last, wanted = special.ndtri(0.5 * ends)
    share, width = (wanted - first) / (last - first), value * (_LATTICE - 1.0)
    error = (1.0 - share) * (low.error or 0.0) + share * (high.error or 0.0)
    return Estimate(float(value + share * width), float(error * width / (ends[0] - ends[1])))
