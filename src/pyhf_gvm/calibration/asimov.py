"""How the test statistic grows with distance, measured on the background-only Asimov data.

With Gaussian constraints the statistic at μ is the square of a distance δ(μ). The logarithmic
terms compress it to W. Fits at rising values of μ give W as a function of that distance, and
cubic interpolation of ln √W against ln δ, which is exact at ε = 0, fills the gaps. Those values
depend on the model alone, so that a limit and a test at that limit agree.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from pyhf_gvm.calibration.bartlett import Bartlett
from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.errors import FitError
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Point, Profile, minimise
from pyhf_gvm.fitting.search import Effort
from pyhf_gvm.numerics.arrays import Array

_FIRST_DISTANCE = 0.8  # below it W is so near δ² that its slope there gives the rest
_DISTANCE_RATIO = 2.0  # between fits, over which a cubic follows a smooth curve
_MOST_FITS = 60  # many times what the far tail takes; it ends a curve that barely rises
# Past this statistic CLs is below 1e-10, fits are slow, and the curve is extrapolated.
_FAR_TAIL = 50.0
# Two fits whose slopes differ by more than this have a change of minimum between them.
_KINK = 0.2
_BEYOND_EVERY_BAND = 16.0  # δ² at which even the +2σ band excludes a signal at 95% CL
# The Gaussian distance is only a scale, so it needs no search; nor does W while it equals it.
_EFFORT = Effort(one_sided=False, far_tail=2.0 * _FAR_TAIL)


def asimov_profile(asimov: Problem, x: Array, poi: int, effort: Effort) -> Profile:
    """The profile of Asimov data, whose best fit is the point ``x`` that they were made from."""
    deviance = float(asimov.likelihood.deviance(x, asimov.data)[0])
    return Profile(asimov, [poi], effort, Point(x, deviance))


class _Fit(NamedTuple):
    value: float
    log_distance: float
    growth: float  # d ln δ / d ln μ
    log_root: float
    slope: float  # d ln √W / d ln δ
    factor: float


class Curve:
    """W and the Bartlett factor as even functions of the distance, from fits out to ``reach``.

    Distances beyond it come from underestimated variances, not from larger signals, so there a
    logarithmic term with the same value and slope takes over.
    """

    def __init__(self, fits: list[_Fit], reach: float) -> None:
        self._gaussian = not fits
        if fits:
            # One more fit below the first: near zero, ln(√W/t) is linear in t².
            first, shrink = fits[0], np.exp(-4.0)
            bend = 0.5 * (first.slope - 1.0)
            start = first._replace(
                log_distance=first.log_distance - 2.0,
                log_root=first.log_root - 2.0 + bend * (shrink - 1.0),
                slope=1.0 + 2.0 * bend * shrink,
            )
            _, self._x, _, self._y, self._slope, self._factor = np.array([start, *fits]).T
            self._end = min(np.log(reach), self._x[-1])
            self._height, slope = self._interpolate(np.array(self._end))
            self._saturation = _saturation(float(slope))

    @cached_property
    def _cubics(self) -> Array:
        """Hermite's cubics between the fits, limited as in Fritsch and Carlson so as to rise."""
        width = np.diff(self._x)
        secant = np.maximum(np.diff(self._y), 0.0) / width
        first, last = (
            np.minimum(slope, 3.0 * secant) for slope in (self._slope[:-1], self._slope[1:])
        )
        square, cube = 3.0 * secant - 2.0 * first - last, first + last - 2.0 * secant
        return np.stack([self._x[:-1], width, self._y[:-1], first, square, cube])

    def _interpolate(self, x: Array) -> tuple[Array, Array]:
        """ln √W and its slope."""
        piece = self._x[1:-1].searchsorted(x)
        start, width, height, first, square, cube = self._cubics.take(piece, axis=1)
        u = np.minimum(np.maximum((x - start) / width, 0.0), 1.0)
        value = height + width * u * (first + u * (square + u * cube))
        return value + np.minimum(x - self._x[0], 0.0), first + u * (2.0 * square + 3.0 * u * cube)

    def statistic(self, t: Array) -> Array:
        if self._gaussian:
            return t**2
        x, y = np.log(np.maximum(np.abs(t), 1e-150)), self._saturation
        beyond = np.log1p(y * np.exp(2.0 * (x - self._end))) / np.log1p(y)
        inside = np.exp(2.0 * self._interpolate(x)[0])
        return np.where(x > self._end, np.exp(2.0 * self._height) * beyond, inside)

    def factor(self, t: Array) -> Array:
        if self._gaussian:
            return np.ones_like(t)
        return np.interp(np.minimum(np.log(np.abs(t)), self._end), self._x, self._factor)


def _saturation(slope: float) -> float:
    """The y at which √ln(1 + y) has this logarithmic slope with respect to √y."""

    def excess(log_y: float) -> float:
        y = np.exp(log_y)
        return float(y / ((1.0 + y) * np.log1p(y)) - min(max(slope, 0.02), 1.0 - 1e-12))

    return float(np.exp(brentq(excess, -60.0, 60.0)))


class BackgroundAsimov:
    """The Asimov data of the fit ``background`` at μ = 0, profiled in the parameter ``poi``."""

    def __init__(self, problem: Problem, poi: int, background: Point) -> None:
        self._poi = poi
        self._expansion = Bartlett(problem, background.x)
        variances = self._expansion.unbiased_variances([poi])
        asimov = GeneratingValues(background.x, variances).asimov(problem)
        self.profile = asimov_profile(asimov, background.x, poi, _EFFORT)
        self._plain = not (asimov.data.epsilon[0] * asimov.live_sources).any()
        gaussian = asimov.with_data(asimov.data.gaussian())
        self._gaussian = (
            self.profile if self._plain else asimov_profile(gaussian, background.x, poi, _EFFORT)
        )
        self.effective_epsilon = self._expansion.effective_epsilon(poi)
        self._fits: list[_Fit] = []
        self._ended = self._plain

    def distance(self, value: float) -> float:
        """δ(μ)."""
        return float(np.sqrt(self._gaussian.statistic(value)))

    def value_near(self, distance: float) -> float | None:
        """A μ at roughly that distance, or None if the data cannot tell any μ from 0."""
        value = distance * self._expansion.first_step(self._poi)
        # A distance that grows as a square needs the root of the factor that it lacks.
        is_curved = self.profile.problem.nonlinear.resolution_of(self._poi) < np.inf
        if np.isinf(value):
            return None
        for _ in range(30):
            reached = self.distance(value)
            if 0.6 < reached / distance < 1.6:
                return value
            lacking = float(np.clip(distance / max(reached, 1e-9), 0.1, 30.0))
            value *= lacking ** (0.5 if is_curved else 1.0)
        return value if np.isfinite(reached) and reached > 1e-3 else None

    @cached_property
    def other_minima(self) -> tuple[Point, ...]:
        """Where a signal looks so much like none that a band may not exclude it."""
        problem, effort = self._gaussian.problem, Effort(reach=_BEYOND_EVERY_BAND, one_sided=False)
        lowest = minimise(problem, problem.task, self._gaussian.best.x, effort)
        return (lowest, *lowest.others)

    def curve(self, distance: float) -> Curve:
        """The curve from fits out to ``distance``, or as far as the model allows."""
        while not (self._ended or (self._fits and self._fits[-1].log_distance >= np.log(distance))):
            self._go_further()
        return Curve(self._fits, distance)

    def _go_further(self) -> None:
        if not self._fits:
            value = self.value_near(_FIRST_DISTANCE)
            first = None if value is None else self._fit_at(value)
            self._fits, self._ended = [first] if first else [], first is None
            return
        last = self._fits[-1]
        fit = self._fit_at(last.value * _DISTANCE_RATIO ** (1.0 / max(last.growth, 0.4)))
        # Uncertainties on the signal itself make the distance level off.
        if fit is None or fit.log_distance < last.log_distance + 0.02:
            self._ended = True
            return
        self._fits += [*self._between(last, fit, 2), fit]
        self._ended = len(self._fits) > _MOST_FITS or 2.0 * fit.log_root > np.log(_FAR_TAIL)

    def _between(self, low: _Fit, high: _Fit, depth: int) -> list[_Fit]:
        if not depth or abs(high.slope - low.slope) < _KINK:
            return []
        middle = self._fit_at(float(np.sqrt(low.value * high.value)))
        if middle is None or not low.log_distance < middle.log_distance < high.log_distance:
            return []
        below, above = self._between(low, middle, depth - 1), self._between(middle, high, depth - 1)
        return [*below, middle, *above]

    def _fit_at(self, value: float) -> _Fit | None:
        """None where the fits fail, which far beyond any tested value only ends the curve."""
        logs = []
        for profile in (self._gaussian, self.profile):
            try:
                statistic, x = profile.statistic(value), profile.at(value).x
            except FitError:
                return None
            if not 0.0 < statistic < np.inf:
                return None
            rise = profile.problem.likelihood.gradient(x, profile.problem.data)[0, self._poi]
            logs += [0.5 * np.log(statistic), max(0.5 * value * rise / statistic, 1e-6)]
        factor = Bartlett(self.profile.problem, x).factor([self._poi])
        return _Fit(value, logs[0], logs[1], logs[2], logs[3] / logs[1], factor)
