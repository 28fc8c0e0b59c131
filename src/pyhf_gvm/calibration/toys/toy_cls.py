"""CLs and upper limits straight from toys, drawn at the fits under either hypothesis."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import special

from pyhf_gvm.calibration.distributions import BAND_SIGMAS
from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.calibration.toys import tail_estimates
from pyhf_gvm.calibration.toys.ensembles import Toys
from pyhf_gvm.calibration.toys.statistics import LikelihoodRatio
from pyhf_gvm.calibration.toys.tail_estimates import Estimate
from pyhf_gvm.fitting.profile import Profile, possible
from pyhf_gvm.numerics.arrays import Array

_RESAMPLES = 60
# Limits are interpolated on a lattice of tested values with this ratio.
_LATTICE = 1.2
_MOST_STEPS = 20


def _six_values(signal: Array, background: Array, statistic: float) -> Array:
    """The observed CLs, then its percentiles over the background-only toys."""
    signal, background = np.sort(signal), np.sort(background)
    points = np.append(statistic, background)
    clb = tail_estimates.count_beyond(background, points) / len(background)
    clsb = tail_estimates.count_beyond(signal, points) / len(signal)
    # Data beyond every background-only toy exclude nothing that can be shown.
    values = np.where(clb > 0.0, np.minimum(clsb / clb, 1.0), 1.0)
    return np.append(values[0], np.quantile(values[1:], special.ndtr(-BAND_SIGMAS)))


class ToyTest:
    """``values`` are the observed CLs and the five bands, with ``errors`` from resampling."""

    def __init__(self, toys: Toys, profile: Profile, value: float) -> None:
        problem, tested = profile.problem, profile.tested.tolist()
        test_statistic = LikelihoodRatio(tuple(tested), (value,), upper=True)

        def drawn(strength: float, stream: str) -> Array:
            generating = GeneratingValues.at(problem, possible(profile, strength).x, tested)
            return toys.draw(problem, generating, test_statistic, stream)[:, 0]

        signal, background = drawn(value, "signal"), drawn(0.0, "background")
        statistic, self._signal_toys = profile.upper_statistic(value), len(signal)
        self.clsb, self.clb = (
            tail_estimates.tail(signal, statistic),
            tail_estimates.tail(background, statistic),
        )
        self.values = _six_values(signal, background, statistic)
        rng = np.random.default_rng(toys.seed)
        resampled = [
            _six_values(
                rng.choice(signal, len(signal)), rng.choice(background, len(background)), statistic
            )
            for _ in range(_RESAMPLES)
        ]
        self.errors = np.std(resampled, axis=0)

    def estimates(self) -> list[Estimate]:
        """The same six, each an upper bound where no signal toy reaches its statistic."""
        tails = [self.clb.value, *special.ndtr(-BAND_SIGMAS)]
        bound = tail_estimates.upper_bound(self._signal_toys)
        found = [
            Estimate(float(value), float(error))
            if value > 0.0
            else Estimate(min(bound / tail, 1.0))
            for value, error, tail in zip(self.values, self.errors, tails, strict=True)
        ]
        if self.clb.error is None:
            found[0] = Estimate(1.0)
        # The bands rise, so each is also a bound on those below it.
        for band in range(4, 0, -1):
            found[band] = found[band]._replace(value=min(found[band].value, found[band + 1].value))
        return found


def toy_limits(
    test_at: Callable[[float], ToyTest], cl: float, guesses: list[float], scale: float
) -> tuple[list[Estimate], dict[float, Array]]:
    """The observed limit and any expected ones, each from its guess; and all CLs on the way."""
    level, curve = 1.0 - cl, {}
    origin = float(f"{scale:.2g}")

    @cache
    def at(step: int) -> ToyTest:
        toys = test_at(origin * _LATTICE**step)
        curve[origin * _LATTICE**step] = toys.values
        return toys

    def crossing(which: int, guess: float) -> Estimate:
        step = round(np.log(guess / origin) / np.log(_LATTICE)) if np.isfinite(guess) else 0
        direction = 1 if at(step).values[which] > level else -1
        for _ in range(_MOST_STEPS):
            low, step = min(step, step + direction), step + direction
            if at(low).values[which] > level >= at(low + 1).values[which]:
                return _interpolate(at(low), at(low + 1), which, origin * _LATTICE**low, level)
        return Estimate(np.inf)

    return [crossing(which, guess) for which, guess in enumerate(guesses)], curve


def _interpolate(low: ToyTest, high: ToyTest, which: int, value: float, level: float) -> Estimate:
    """Linear in standard deviations, in which CLs is nearly a straight line."""
    ends = np.array([low.values[which], max(high.values[which], 0.05 * level), level])
    first, last, wanted = special.ndtri(0.5 * ends)
    share, width = (wanted - first) / (last - first), value * (_LATTICE - 1.0)
    error = (1.0 - share) * low.errors[which] + share * high.errors[which]
    return Estimate(float(value + share * width), float(error * width / (ends[0] - ends[1])))
