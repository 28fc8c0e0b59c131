"""How often the interval of each method contains the true value, in toys of the user's model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from pyhf_gvm.calibration import rstar
from pyhf_gvm.calibration.bartlett import Bartlett
from pyhf_gvm.calibration.distributions import chi2_quantile
from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.calibration.run import Run, expected_mean
from pyhf_gvm.calibration.toys import tail_estimates
from pyhf_gvm.calibration.toys.ensembles import fitted_rows
from pyhf_gvm.calibration.toys.statistics import (
    LikelihoodRatio,
    free_fits,
    held_fits,
    ratios,
    toy_tasks,
)
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Profile, possible
from pyhf_gvm.fitting.stand_ins import supposing
from pyhf_gvm.numerics.arrays import Array, take
from pyhf_gvm.results import CoverageResult

_GRID = np.linspace(0.0, 10.0, 41)
_NESTED = {"toybased", "bartlett-mc"}


@dataclass(frozen=True)
class _Statistics:
    """For each toy: w at the true value, then each method's statistic on the χ² scale.

    A method that does not exist for a toy leaves NaN in its column.
    """

    index: int
    methods: tuple[str, ...]
    inner_toys: int

    @property
    def cost(self) -> int:
        return max(self.inner_toys // 10, 1) if _NESTED & set(self.methods) else 1

    @property
    def label(self) -> str:
        return f"w of {self.index} by {self.methods} with {self.inner_toys} inner toys"

    @property
    def label_in_version_1(self) -> str:
        return (
            f"_Statistics(index={self.index}, methods={self.methods}, inner_toys={self.inner_toys})"
        )

    def __call__(
        self,
        problem: Problem,
        generating: GeneratingValues,
        seed: np.random.SeedSequence,
        count: int,
    ) -> Array:
        task, tested = toy_tasks(problem, generating, seed, count), np.array([self.index])
        free = free_fits(problem, task, generating)
        held = held_fits(problem, task, generating, free, tested, generating.x[0, tested])
        rows = np.repeat(ratios(free, held)[:, None], 1 + len(self.methods), axis=1)
        seeds = seed.spawn(count)
        for row in np.flatnonzero(np.isfinite(rows[:, 0])):
            toy = problem.with_data(take(task.data, [row]))
            fits = free.x[[row]], held.x[[row]]
            rows[row, 1:] = [
                self._one(m, toy, *fits, rows[row, 0], seeds[row]) for m in self.methods
            ]
        return rows

    def _one(
        self,
        method: str,
        toy: Problem,
        best: Array,
        held: Array,
        w: float,
        seed: np.random.SeedSequence,
    ) -> float:
        tested = [self.index]
        if method == "none":
            return w
        if method == "bartlett":
            return w / Bartlett(toy, best).factor(tested)
        if method == "rstar":
            root = float(np.copysign(np.sqrt(w), best[0, self.index] - held[0, self.index]))
            if abs(root) < 0.2 * rstar.NEAR_BEST_FIT:
                return w
            return (root + rstar.adjustment(toy, self.index, best, held, root)) ** 2
        x, fixed = (held, tested) if method == "toybased" else (best, [])
        test_statistic = LikelihoodRatio((self.index,), (float(x[0, self.index]),))
        # A copy, since spawning changes a seed and the methods must not depend on each other.
        fresh = np.random.SeedSequence(seed.entropy, spawn_key=seed.spawn_key)
        inner = test_statistic(toy, GeneratingValues.at(toy, x, fixed), fresh, self.inner_toys)[
            :, 0
        ]
        inner = inner[np.isfinite(inner)]
        if not inner.sum() > 0.0:
            return np.nan
        if method == "toybased":
            return chi2_quantile(1.0 - tail_estimates.tail(inner, w).value)
        return w * expected_mean(toy, x, tested) / float(inner.mean())


def coverage(
    run: Run,
    parameter: str | None,
    value: float | None,
    levels: Sequence[float],
    methods: Sequence[str],
    variances: str,
    inner_toys: int,
) -> CoverageResult:
    problem = run.problem
    index = problem.tested(parameter)
    if value is not None:
        problem = supposing(problem, index, problem.within_bounds(index, value))
    profile = Profile(problem, [index])
    point = profile.best if value is None else possible(profile, value)
    run.notices.inspect(problem, point, expansion=False)
    generating = GeneratingValues.at(problem, point.x, [] if value is None else [index])
    if variances == "nominal":
        generating = GeneratingValues(point.x, np.ones_like(generating.variances))
    each = _Statistics(index, tuple(methods), inner_toys)
    rows = fitted_rows(run.toys, run.toys.set_of(problem, generating, each, "coverage"))
    statistics = {}
    for method, column in zip(methods, rows[:, 1:].T, strict=True):
        missing = np.isnan(column)
        statistics[method] = np.where(missing, rows[:, 0], column)
        if missing.any():
            run.notices.add(
                "undefined-correction",
                f"'{method}' does not exist for {missing.sum()} of {len(rows)} toys, for example "
                "where the best fit rests on a bound. They count with their uncorrected statistic.",
            )
    covered = {
        method: [
            tail_estimates.binomial(int((values < chi2_quantile(cl)).sum()), len(rows))
            for cl in levels
        ]
        for method, values in statistics.items()
    }
    tails = {
        m: tail_estimates.count_beyond(np.sort(v), _GRID) / len(rows) for m, v in statistics.items()
    }
    distribution = {"statistic": _GRID, "chi2": special.chdtrc(1, _GRID), **tails}
    return CoverageResult(
        parameter=problem.names[index],
        true_value=float(point.x[0, index]),
        cl=tuple(levels),
        coverage={m: tuple(e.value for e in found) for m, found in covered.items()},
        coverage_error={m: tuple(e.error for e in found) for m, found in covered.items()},
        mean_statistic={m: float(values.mean()) for m, values in statistics.items()},
        distribution={name: tuple(values.tolist()) for name, values in distribution.items()},
        **run.common(method="toybased"),
    )
