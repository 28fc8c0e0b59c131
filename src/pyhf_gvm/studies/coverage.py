"""How often the interval of each method contains the true value, in toys of the user's model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.calibration.methods import METHODS, ProfileConstruction
from pyhf_gvm.calibration.toys.running.chunks import ToySet
from pyhf_gvm.calibration.toys.running.supply import GrowingSet
from pyhf_gvm.calibration.toys.statistics import Draw, LikelihoodRatio, ToyStatistic
from pyhf_gvm.calibration.toys.tails import counting
from pyhf_gvm.fitting.hypothesis import FittedHypothesis, Hypothesis
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Profile, possible
from pyhf_gvm.fitting.stand_ins import supposing
from pyhf_gvm.fitting.toy_fits import free_fits, held_fits, ratios
from pyhf_gvm.infer.run import Run
from pyhf_gvm.numerics.arrays import Array, take
from pyhf_gvm.numerics.distributions import chi2_quantile
from pyhf_gvm.results import CoverageResult

_GRID = np.linspace(0.0, 10.0, 41)


@dataclass(frozen=True)
class _Statistics(ToyStatistic):
    """For each toy: w at the true value, then each method's statistic on the χ² scale.

    A method that does not exist for a toy leaves NaN in its column.
    """

    index: int
    methods: tuple[str, ...]
    inner_toys: int

    def cost(self) -> int:
        is_nested = any(METHODS[name].draws_toys for name in self.methods)
        return max(self.inner_toys // 10, 1) if is_nested else 1

    def label(self) -> str:
        return f"w of {self.index} by {self.methods} with {self.inner_toys} inner toys"

    def label_in_version_1(self) -> str:
        return (
            f"_Statistics(index={self.index}, methods={self.methods}, inner_toys={self.inner_toys})"
        )

    def __call__(self, draw: Draw) -> Array:
        problem, task, truth = draw.problem, draw.task(), draw.generating.x
        hypothesis, free = Hypothesis.true_at(truth, [self.index]), free_fits(problem, task, truth)
        held = held_fits(problem, task, truth, free, hypothesis)
        rows = np.repeat(ratios(free, held)[:, None], 1 + len(self.methods), axis=1)
        seeds = draw.seed.spawn(draw.size)
        for row in np.flatnonzero(np.isfinite(rows[:, 0])):
            data, fits = problem.with_data(take(task.data, [row])), (free.x[[row]], held.x[[row]])
            toy = FittedHypothesis(data, hypothesis, *fits, rows[row, 0])
            inner = partial(self._inner_toys, data, seeds[row])
            rows[row, 1:] = [METHODS[name].of_a_toy(toy, inner) for name in self.methods]
        return rows

    def _inner_toys(
        self, toy: Problem, seed: np.random.SeedSequence, x: Array, held: bool
    ) -> Array:
        """w in the toys of one toy, from its fit ``x``."""
        generating = GeneratingValues.at(toy, x, [self.index] * held)
        # A copy, since spawning changes a seed and the methods must not depend on each other.
        fresh = np.random.SeedSequence(seed.entropy, spawn_key=seed.spawn_key)
        statistic = LikelihoodRatio(Hypothesis.true_at(x, [self.index]))
        values = statistic(Draw(toy, generating, fresh, self.inner_toys))[:, 0]
        return values[np.isfinite(values)]


def coverage(
    run: Run,
    parameter: str | None,
    value: float | None,
    levels: Sequence[float],
    methods: Sequence[str],
    variances: str,
    inner_toys: int,
) -> CoverageResult:
    index = run.tested(parameter)
    problem = run.problem
    if value is not None:
        problem = supposing(problem, index, problem.within_bounds(index, value))
    profile = Profile(problem, [index])
    point = profile.best if value is None else possible(profile, value)
    run.notices.inspect(problem, point, expansion=False)
    generating = GeneratingValues.at(problem, point.x, [] if value is None else [index])
    if variances == "nominal":
        generating = GeneratingValues(point.x, np.ones_like(generating.variances))
    each = _Statistics(index, tuple(methods), inner_toys)
    toys = GrowingSet(run.method.toys, ToySet(problem, generating, each, "coverage"))
    rows = toys.fitted(run.settings.ntoys)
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
            counting.binomial(int((values < chi2_quantile(cl)).sum()), len(rows)) for cl in levels
        ]
        for method, values in statistics.items()
    }
    tails = {m: counting.count_beyond(np.sort(v), _GRID) / len(rows) for m, v in statistics.items()}
    distribution = {"statistic": _GRID, "chi2": special.chdtrc(1, _GRID), **tails}
    return CoverageResult(
        parameter=problem.names[index],
        true_value=float(point.x[0, index]),
        cl=tuple(levels),
        coverage={m: tuple(e.value for e in found) for m, found in covered.items()},
        coverage_error={m: tuple(e.error for e in found) for m, found in covered.items()},
        mean_statistic={m: float(values.mean()) for m, values in statistics.items()},
        distribution={name: tuple(values.tolist()) for name, values in distribution.items()},
        **run.common(method=ProfileConstruction.name),
    )
