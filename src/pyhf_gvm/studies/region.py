"""Confidence regions for two parameters, from the profile likelihood on a grid."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from pyhf_gvm.calibration.confidence_sets import wide_profile
from pyhf_gvm.calibration.distributions import chi2_quantile
from pyhf_gvm.calibration.run import Run
from pyhf_gvm.errors import InputError
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.infer.scan import extent
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.parallel.workers import progress
from pyhf_gvm.results import RegionResult

Ring = tuple[tuple[float, float], ...]

_PADDING = 0.04


def _axis(profile: Profile, index: int, threshold: float, points: int) -> Array:
    """The one-dimensional profile gives the exact extent of the region."""
    low, high = extent(Profile(profile.problem, [index], best=profile.best), threshold)
    padded = np.array([low, high]) + _PADDING * (high - low) * np.array([-1.0, 1.0])
    low, high = np.clip(padded, *profile.problem.bounds(index))
    return np.linspace(low, high, points)


def _outline(x: Array, y: Array, statistic: Array, threshold: float) -> tuple[Ring, ...]:
    from contourpy import contour_generator

    # The root of the statistic is a cone, which linear interpolation follows best.
    roots = np.sqrt(np.minimum(statistic, 1e4))
    generator: Any = contour_generator(x, y, roots, fill_type="OuterOffset")
    polygons, offsets = generator.filled(-1.0, np.sqrt(threshold))
    return tuple(
        tuple(map(tuple, points[start:stop].tolist()))
        for points, starts in zip(polygons, offsets, strict=True)
        for start, stop in pairwise(starts)
    )


def region(
    run: Run, parameters: Sequence[str], levels: Sequence[float], points: int
) -> RegionResult:
    run.refuse("a region", "rstar", "toybased")
    problem = run.problem
    tested = [problem.tested(name) for name in parameters]
    tested = [problem.tested(), *tested] if len(tested) == 1 else tested
    if len(tested) != 2 or tested[0] == tested[1]:
        raise InputError("A region needs two different parameters: --parameter A --parameter B.")
    quantiles = [chi2_quantile(cl, 2) for cl in levels]
    profile = wide_profile(problem, tested, max(quantiles))

    def compute() -> tuple[Array, Array, Array, float, float | None]:
        factor, error = run.factor(problem, profile.best.x, tested, held=False)
        x, y = (_axis(profile, index, max(quantiles) * factor, points) for index in tested)
        grid = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
        distance = np.abs((grid - profile.best.x[0, tested]) / np.ptp(grid, axis=0)).sum(axis=1)
        statistic = np.empty(len(grid))
        with progress(len(grid), "fit") as bar:
            for position in np.argsort(distance):
                statistic[position] = profile.statistic(*grid[position].tolist())
                if statistic[position] <= max(quantiles) * factor:
                    run.inspect(profile.at(*grid[position].tolist()), tested=tested)
                bar.update()
        return x, y, statistic.reshape(points, points), factor, error

    x, y, statistic, factor, error = profile.settled(compute)
    run.count_events(problem, profile.best.x, tested)
    for index, axis in zip(tested, (x, y), strict=True):
        if {axis[0], axis[-1]} & set(problem.bounds(index)):
            name = problem.names[index]
            run.notices.add(
                "at-bound",
                f"The region reaches a bound of '{name}'. Unless it is physical, widen it with "
                f"--bounds {name}=LOW,HIGH.",
            )
    contours = tuple(_outline(x, y, statistic / factor, quantile) for quantile in quantiles)
    if (
        min(map(len, contours)) == 0
        or (statistic / factor < min(quantiles)).sum() < 0.03 * points**2
    ):
        run.notices.add(
            "coarse-grid",
            "Few grid points lie in the smallest region, so its outline is rough. Raise --points.",
        )
    return RegionResult(
        parameters=tuple(problem.names[index] for index in tested),
        best_fit=tuple(profile.best.x[0, tested].tolist()),
        cl=tuple(levels),
        contours=contours,
        x=tuple(x.tolist()),
        y=tuple(y.tolist()),
        statistic=tuple(map(tuple, statistic.tolist())),
        bartlett_factor=factor,
        bartlett_factor_error=error,
        **run.common(),
    )
