"""The calibration of a confidence region by toys, which is our extension.

Toys at one point give the factor by which w must be divided there to have their p-value as a χ².
That factor varies slowly. So toys are drawn at points along the contours, the factor is
interpolated, and the contours are followed again with it. The next toys fall between the earlier
ones, and test the interpolation before they join it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy.interpolate import RBFInterpolator

from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.infer.run import Run
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.distributions import Estimate, PValue
from pyhf_gvm.studies.outlines import Ring

Contours = Sequence[Sequence[Ring]]  # for each level

_POINTS_ON_A_CONTOUR = 6  # in one round; two rounds put one every 30° round an ellipse
_FEWEST_ON_A_RING = 2
# Where the points of each round lie between those of the first. Then the search gives up.
_OFFSETS = (0.0, 0.5, 0.25, 0.75)
_CLOSE_ENOUGH = 0.1  # in σ, to which two Monte Carlo errors are added in quadrature
_MOVES_A_CONTOUR = 0.25  # a change in the factor that takes one at 95% by 0.3σ from its toys
_LEAST_STATISTIC = 0.1  # where a contour follows a bound through the best fit, toys tell nothing
_SMOOTHING = 1e-3  # of a region's size, so that two points in one place cannot make it singular


class Factors:
    """The factor at any point of the plane. Until toys are drawn it is the ``first`` everywhere."""

    def __init__(self, run: Run, profile: Profile, first: float) -> None:
        self._run, self._profile, self._first = run, profile, first
        self.toys: dict[tuple[float, float], Estimate] = {}  # the p-value at each point
        self.values: list[float] = []
        self._whitening: Array = np.eye(2)
        self._between: Callable[[Array], Array] | None = None

    def at(self, points: Array) -> Array:
        if self._between is None:
            return np.full(len(points), self._first)
        return np.clip(self._between(points @ self._whitening), min(self.values), max(self.values))

    @property
    def largest(self) -> float:
        return max(self.values, default=self._first)

    def _along(self, rings: Sequence[Ring], offset: float) -> list[tuple[float, float]]:
        """Points at equal distances, in coordinates in which the region is round."""
        corners = [np.array(ring) for ring in rings]
        steps = [np.linalg.norm(np.diff(own @ self._whitening, axis=0), axis=1) for own in corners]
        whole, points = sum(own.sum() for own in steps), list[tuple[float, float]]()
        for ring, lengths in zip(corners, steps, strict=True):
            count = max(round(_POINTS_ON_A_CONTOUR * lengths.sum() / whole), _FEWEST_ON_A_RING)
            places = (np.arange(count) + offset) / count * lengths.sum()
            way = np.append(0.0, lengths.cumsum())
            points += zip(*(np.interp(places, way, own).tolist() for own in ring.T), strict=True)
        return points

    def _draw(self, point: tuple[float, float]) -> bool:
        """Whether the toys there agree with the interpolation so far."""
        run, profile = self._run, self._profile
        if not _LEAST_STATISTIC < (statistic := profile.statistic(*point)) < np.inf:
            return True
        null, foreseen = profile.hypothesis(*point), self.at(np.array([point])).item()
        probability, (sigmas, error), _ = run.method.p_value(profile, null, 2, profile, run.notices)
        if error is None:
            run.note_bound("the region may be too large there")
        self.toys[point] = probability
        self.values.append(statistic / max(-2.0 * np.log(probability.value), _LEAST_STATISTIC))
        expected = PValue.of_chi2(statistic / foreseen, 2, 2, None).significance.value
        return abs(sigmas - expected) <= float(np.hypot(_CLOSE_ENOUGH, 2.0 * (error or 0.0)))

    def calibrate(self, contours: Callable[[], Contours]) -> None:
        """``contours`` follows them for the factors as they are at the time."""
        levels = contours()
        corners = np.concatenate([ring for rings in levels for ring in rings])
        self._whitening, used = (
            np.linalg.inv(np.linalg.cholesky(np.cov(corners.T))).T,
            self.at(corners),
        )
        for offset in _OFFSETS:
            if np.abs(np.log(self.at(corners) / used)).max() > _MOVES_A_CONTOUR:
                levels, used = contours(), self.at(corners)
            points = [point for rings in levels for point in self._along(rings, offset)]
            agree = [self._draw(point) for point in points if point not in self.toys]
            if self.values:
                places = np.array(list(self.toys)) @ self._whitening
                self._between = RBFInterpolator(
                    places, self.values, kernel="linear", smoothing=_SMOOTHING
                )
            if offset and all(agree):
                return
        self._run.notices.add(
            "unsettled",
            "The toys' p-value varies too quickly along the contours to be interpolated to 0.1 "
            "sigma everywhere. Test the points that matter with 'compatibility --at'.",
        )
