"""Asymptotic CLs with errors on errors. The method is ours; docs/statistics.md derives it.

An experiment is summarised by its Gaussian distance t from the tested value. Under the signal
hypothesis the corrected root of the statistic, Z(t), is standard normal. Under background only,
t follows a noncentral t distribution. At ε = 0 these are the formulas of Cowan, Cranmer, Gross
and Vitells, EPJC 71 (2011) 1554, as pyhf has them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import brentq, minimize_scalar

from pyhf_gvm.calibration.asimov import BackgroundAsimov
from pyhf_gvm.errors import InputError
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.distributions import BAND_SIGMAS, NoncentralT, log_normal_tail

# Below this distance the two hypotheses differ by less than the rounding of a fit.
_INDISTINGUISHABLE = 1e-6
_STEPS_PER_BAND = 12  # of the grid on which a CLs that is not monotonic gets its percentiles


class LogTails(NamedTuple):
    signal: float  # ln CLs+b
    background: float  # ln CLb

    @property
    def ratio(self) -> float:
        return min(self.signal - self.background, 0.0)


class AsymptoticCLs:
    """CLs at one tested value. ``correct`` maps the analytic Bartlett factor to the one to use."""

    def __init__(
        self, asimov: BackgroundAsimov, value: float, correct: Callable[[Array], Array]
    ) -> None:
        self._epsilon, self._correct = asimov.effective_epsilon, correct
        self.distance = asimov.distance(value)
        if np.isinf(self.distance):
            raise InputError(
                f"At a signal strength of {value:g} a bin of the expected data has a negative "
                "yield. Test a smaller value, or remove the negative signal from that bin."
            )
        self._curve = asimov.curve(self.distance + BAND_SIGMAS[0])
        self._background = NoncentralT(self.distance, asimov.effective_epsilon)

    def _statistic(self, t: float) -> float:
        return float(self._curve.statistic(np.array(t)))

    def _log_signal_tail(self, t: Array, z: Array) -> Array:
        # As the signal vanishes both hypotheses must share one distribution, so that CLs is 1.
        weight = np.exp(-(self.distance**2))
        tail = log_normal_tail(z)
        if weight < 1e-12:
            return tail
        central = NoncentralT(0.0, self._epsilon).log_tail(t)
        return tail + weight * (central - tail)

    def observed(self, statistic: float, factor: float, bounded: bool) -> LogTails:
        """The tails beyond an observed statistic; ``bounded`` is for q̃, whose μ̂ stops at 0."""
        if self.distance < _INDISTINGUISHABLE:
            return LogTails(np.log(0.5), np.log(0.5))
        if bounded and statistic > self._statistic(self.distance):
            t = self._distance_on_bound(statistic)
            statistic = max(statistic, self._statistic(t))
        else:
            t = _first_root(lambda t: self._statistic(t) - statistic, 0.0, np.sqrt(statistic))
        z = np.sqrt(statistic / factor)
        signal = self._log_signal_tail(np.array(t), z)
        return LogTails(float(signal), float(self._background.log_tail(np.array(t))))

    def _distance_on_bound(self, statistic: float) -> float:
        def excess(t: float) -> float:
            return self._statistic(t) - self._statistic(t - self.distance) - statistic

        return _first_root(excess, self.distance, 0.5)

    def expected(self) -> Array:
        """ln CLs of the five bands: percentiles over the background-only distribution of t."""
        if self.distance < _INDISTINGUISHABLE:
            return np.zeros(5)
        # A grid through the bands' quantiles, on to 3σ at either end.
        knots = np.arcsinh(self._background.quantile(np.arange(3.0, -3.5, -1.0)))
        places = np.arange(6 * _STEPS_PER_BAND + 1) / _STEPS_PER_BAND
        t = np.sinh(np.interp(places, np.arange(7), knots))
        bands = _STEPS_PER_BAND * np.arange(1, 6)
        curve = self._curve
        z = np.sign(t) * np.sqrt(curve.statistic(t) / self._correct(curve.factor(t)))
        background = self._background.log_tail(t)
        log_cls = np.minimum(self._log_signal_tail(t, z) - background, 0.0)
        if (np.diff(log_cls) >= 0.0).all():
            return log_cls[bands]
        return _percentiles(log_cls, np.exp(background))


def _percentiles(values: Array, cumulative: Array) -> Array:
    """The bands' percentiles of a function that is linear between points of known probability."""
    values = np.concatenate([values[:1], values, values[-1:]])
    weights = np.diff(np.concatenate([[0.0], cumulative, [1.0]]))
    low, high = np.minimum(values[:-1], values[1:]), np.maximum(values[:-1], values[1:])
    levels = np.sort(values)
    below = np.clip((levels[:, None] - low) / np.maximum(high - low, 1e-300), 0.0, 1.0)
    below = np.where(high > low, below, levels[:, None] >= high)
    return np.interp(special.ndtr(-BAND_SIGMAS), below @ weights, levels)


def _first_root(function: Callable[[float], float], start: float, step: float) -> float:
    """Where a function that rises from ``start`` reaches zero, or its peak if it never does."""
    points, value = [start, start], function(start)
    if value >= 0.0:
        return start
    for _ in range(100):
        points.append(points[-1] + step)
        previous, value, step = value, function(points[-1]), 1.5 * step
        if value < previous:
            peak = minimize_scalar(lambda t: -function(t), bounds=(points[-3], points[-1])).x
            if function(peak) < 0.0:
                return float(peak)
            return float(brentq(function, points[-3], peak, xtol=1e-12))
        if value >= 0.0:
            return float(brentq(function, points[-2], points[-1], xtol=1e-12))
    return points[-1]
