"""Confidence regions for two parameters: their contours, and the profile likelihood on a grid."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from pyhf_gvm.calibration import doubts
from pyhf_gvm.calibration.confidence_sets import ConfidenceSet, below_threshold, confidence_set
from pyhf_gvm.calibration.methods import ProfileConstruction
from pyhf_gvm.errors import InputError
from pyhf_gvm.fitting.naming import quantities_named
from pyhf_gvm.fitting.profile import Point, Profile, minimise
from pyhf_gvm.fitting.search import Effort
from pyhf_gvm.infer.compatibility import near_a_bound
from pyhf_gvm.infer.interval import wide_profile
from pyhf_gvm.infer.run import Run
from pyhf_gvm.infer.scan import extent
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.distributions import PValue, chi2_quantile
from pyhf_gvm.numerics.progress import progress
from pyhf_gvm.results import RegionResult
from pyhf_gvm.studies.outlines import Outline, Ring
from pyhf_gvm.studies.region_toys import Factors

_PADDING = 0.04  # of the grid around the largest region, so that a figure has a margin
# Of a region's length. At its very end a cut is a single point, which rounding could lose.
_INSIDE_THE_END = 1e-5
# For the contours on which toys are drawn. They need no grid, and may be 5% of their width off.
_FEWEST_POINTS, _COARSENESS = 5, 10.0
_BEYOND_THE_TOYS = 0.5  # in σ: as far as the factor of the nearest toys is taken to hold


class _Plane:
    """The fits behind the regions, for as long as the best fit of ``profile`` stands."""

    def __init__(
        self, run: Run, profile: Profile, factors: Factors, quantile: float, points: int
    ) -> None:
        """``quantile`` is that of χ² for the largest region."""
        self._run, self._profile, self._factors, self._points = run, profile, factors, points
        self._highest = quantile * factors.largest
        self._best, self._tested = profile.best, profile.tested.tolist()
        self._alone = [Profile(profile.problem, [i], best=self._best) for i in self._tested]
        self._cuts: dict[float, Profile] = {}
        self.x, self.y = map(self._axis, self._alone)

    def _axis(self, alone: Profile) -> Array:
        """The one-dimensional profile gives the exact extent of the region."""
        low, high = extent(alone, self._highest)
        padded = np.array([low, high]) + _PADDING * (high - low) * np.array([-1.0, 1.0])
        low, high = np.clip(padded, *alone.problem.bounds(alone.tested[0]))
        return np.linspace(low, high, self._points)

    def grid(self) -> Array:
        """The statistic, fitted outwards so that each fit starts from its neighbour."""
        grid = np.stack(np.meshgrid(self.x, self.y), axis=-1).reshape(-1, 2)
        distance = np.abs((grid - self._best.x[0, self._tested]) / np.ptp(grid, axis=0)).sum(axis=1)
        statistic = np.empty(len(grid))
        with progress(len(grid), "fit") as bar:
            for position in np.argsort(distance):
                statistic[position] = self._profile.statistic(*grid[position].tolist())
                if statistic[position] <= self._highest:
                    self._run.inspect(
                        self._profile.at(*grid[position].tolist()), tested=self._tested
                    )
                bar.update()
        return statistic.reshape(self._points, self._points)

    def _profile_across(self, x: float) -> Profile:
        """That of the second parameter, with the first held at ``x``."""
        if x not in self._cuts:
            problem, start = self._profile.problem, self._alone[0].at(x).x
            problem = problem.with_bounds(self._tested[0], x, x).with_data(problem.data, start)
            lowest = minimise(problem, problem.task, start, Effort(reach=self._highest))
            self._cuts[x] = Profile(problem, self._tested[1:], best=lowest)
        return self._cuts[x]

    def _inside(self, line: Profile, quantile: float) -> ConfidenceSet:
        """The part of a profile of one parameter that lies within the region."""

        def root_of_what_is_left(fit: Point) -> float:
            threshold = quantile * self._factors.at(fit.x[:, self._tested]).item()
            return float(np.sqrt(max(threshold + self._best.deviance - line.best.deviance, 0.0)))

        def excess(value: float) -> float:
            return float(np.sqrt(line.statistic(value))) - root_of_what_is_left(line.at(value))

        sigmas = root_of_what_is_left(line.best)
        return confidence_set(line, excess, sigmas) if sigmas > 0.0 else []

    def _cut(self, quantile: float, x: float) -> ConfidenceSet:
        across = self._profile_across(x)
        pieces = across.settled(partial(self._inside, across, quantile))
        found = np.clip(np.reshape(pieces, (-1, 2)), self.y[0], self.y[-1]).tolist()
        self._run.inspect(*(across.at(y) for piece in found for y in piece), tested=self._tested)
        return [(low, high) for low, high in found if low < high]

    def _first_cuts(self, low: float, high: float) -> list[float]:
        """Closer towards the ends, as on an ellipse; and through each minimum, for its piece."""
        bounds, inside = (
            self._profile.problem.bounds(self._tested[0]),
            _INSIDE_THE_END * (high - low),
        )
        low, high = low + inside * (low != bounds[0]), high - inside * (high != bounds[1])
        shares = np.sin(np.linspace(0.0, 0.5 * np.pi, self._points // 2 + 1)[1:-1]) ** 2
        minima = [float(own.x[0, self._tested[0]]) for own in (self._best, *self._best.others)]
        between = [*(low + (high - low) * shares).tolist(), *minima]
        return [low, *(x for x in between if low < x < high), high]

    def contour(self, quantile: float, coarseness: float = 1.0) -> tuple[Ring, ...]:
        ranges = np.clip(self._inside(self._alone[0], quantile), self.x[0], self.x[-1]).tolist()
        cut = partial(self._cut, quantile)
        outlines = [
            Outline(cut, self._first_cuts(low, high), coarseness)
            for low, high in ranges
            if low < high
        ]
        if any(outline.is_rough for outline in outlines):
            self._run.notices.add(
                "coarse-grid",
                "A region is too thin to be followed, so its outline is rough. Draw it in "
                "parameters of which one runs along it.",
            )
        return tuple(ring for outline in outlines for ring in outline.rings())

    def is_open(self, index: int) -> bool:
        """Whether the largest region has no end, and is drawn as far as the default bound."""
        alone = self._alone[self._tested.index(index)]
        return bool(np.isinf(below_threshold(alone, self._highest)[-1][1]))

    def pass_on_a_lower_fit(self) -> None:
        """So that the profile of both parameters takes it as its best."""
        lowest = min(
            (own.best for own in (*self._alone, *self._cuts.values())), key=lambda p: p.deviance
        )
        self._profile.consider(lowest)


def _p_values(run: Run, corrected: Array, quantile: float) -> Array:
    """Toys say nothing of the points far beyond the contour of that ``quantile``."""
    is_far = np.sqrt(corrected) > np.sqrt(quantile) + _BEYOND_THE_TOYS
    return np.where(is_far & run.method.by_toys, np.nan, np.exp(-0.5 * corrected))


def _doubts(profile: Profile, factor: float, quantile: float) -> list[str]:
    """Besides those of the warnings. ``quantile`` is that of the largest region."""
    plain, corrected = (PValue.of_chi2(quantile * own, 2, 2, None) for own in (factor, 1.0))
    # A toy from the contour would have to get as far again to be beyond it.
    reach = np.sqrt(quantile * factor) + corrected.significance.value
    near = near_a_bound(profile.problem, profile.best.x, profile.tested.tolist(), reach)
    shift = plain.significance.value - corrected.significance.value
    return doubts.of_a_large_correction(shift) + [
        f"the region comes near a bound of '{name}'" for name in near
    ]


def _regions(run: Run, profile: Profile, levels: Sequence[float], points: int) -> RegionResult:
    problem, tested = run.problem, profile.tested.tolist()
    factor, error = run.method.factor(problem, profile.best.x, tested, held=False)
    quantiles, factors = [chi2_quantile(cl, 2) for cl in levels], Factors(run, profile, factor)
    new_plane = partial(_Plane, run, profile, factors, max(quantiles))

    def rough_contours() -> list[tuple[Ring, ...]]:
        plane = new_plane(_FEWEST_POINTS)
        return [plane.contour(quantile, _COARSENESS) for quantile in quantiles]

    if run.method.by_toys:
        factors.calibrate(rough_contours)
        factor = float(np.median(factors.values or [factor]))
    elif run.assessing:
        run.doubt(_doubts(profile, factor, max(quantiles)))
    plane = new_plane(points)
    contours, statistic = tuple(map(plane.contour, quantiles)), plane.grid()
    grid = np.stack(np.meshgrid(plane.x, plane.y), axis=-1).reshape(-1, 2)
    p_values = _p_values(run, statistic / factors.at(grid).reshape(statistic.shape), max(quantiles))
    plane.pass_on_a_lower_fit()
    run.inspect(profile.best, tested=tested)
    run.count_events(problem, profile.best.x, tested)
    run.sum_even_parts(problem, profile.best.x, tested, sides=2)
    for index, axis in zip(tested, (plane.x, plane.y), strict=True):
        if {axis[0], axis[-1]} & set(problem.bounds(index)) or plane.is_open(index):
            name = problem.names[index]
            run.notices.add(
                "at-bound",
                f"The region reaches a bound of '{name}'. Unless it is physical, widen it with "
                f"--bounds {name}=LOW,HIGH.",
            )
    return RegionResult(
        parameters=tuple(problem.names[index] for index in tested),
        best_fit=tuple(profile.best.x[0, tested].tolist()),
        cl=tuple(levels),
        contours=contours,
        x=tuple(plane.x.tolist()),
        y=tuple(plane.y.tolist()),
        statistic=tuple(map(tuple, statistic.tolist())),
        p_values=tuple(map(tuple, p_values.tolist())),
        toy_points=tuple((*point, *p) for point, p in factors.toys.items()) or None,
        bartlett_factor=factor,
        bartlett_factor_error=error,
        **run.common(),
    )


def region(
    run: Run, parameters: Sequence[str], levels: Sequence[float], points: int
) -> RegionResult:
    run.require("a region")
    names = quantities_named(run.problem, parameters) if parameters else list(run.problem.pois)
    if len(parameters) == len(names) == 1:
        names = [*(run.problem.pois or [run.problem.names[run.problem.tested()]]), *names]
    if len(names) != 2 or names[0] == names[1]:
        raise InputError("A region needs two different parameters: --parameter A --parameter B.")
    if isinstance(run.method, ProfileConstruction):
        run.method.require_toys(1.0 - max(levels), f"A region at {max(levels):g}")
    tested = run.all_tested(names)
    profile = wide_profile(run.problem, tested, chi2_quantile(max(levels), 2))
    run.confirm(profile)
    return run.settled(profile, lambda: _regions(run, profile, levels, points))
