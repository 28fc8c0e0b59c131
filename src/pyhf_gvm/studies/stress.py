"""Which systematics would change a conclusion if their size were wrong, and at what ε.

Every point is the full computation, as the single command would do it, except that its fits start
from those of the baseline. No source is left out for its small Gaussian impact: under a logarithmic
term any of them can take the blame.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import brentq

from pyhf_gvm.calibration.run import Run
from pyhf_gvm.calibration.toys.ensembles import ToySettings
from pyhf_gvm.errors import FitError, GVMError, InputError, listing
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.infer import goodness_of_fit, interval, limit, significance
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.parallel.workers import Parallelism, Workers, progress
from pyhf_gvm.results import StressCurve, StressResult
from pyhf_gvm.spec.values import LARGEST_EPSILON

QUANTITIES = ("interval", "significance", "limit", "gof")


class Variations(Protocol):
    """The same analysis with other ε."""

    keeps_parameters: bool

    @property
    def epsilon(self) -> Mapping[str, float]:
        """Of every source that can be varied."""

    def problem(self, values: Mapping[str, float]) -> Problem: ...


class _Point(NamedTuple):
    value: float = np.nan
    error: float | None = None
    intervals: tuple[tuple[float, float], ...] | None = None
    codes: frozenset[str] = frozenset({"failed"})
    toy_failures: int = 0


@dataclass(frozen=True)
class Question:
    """What is followed, and the value that the conclusion depends on."""

    quantity: str
    parameter: str | None
    cl: float
    threshold: float | None

    def answer(self, run: Run) -> _Point:
        confidence_set = None
        if self.quantity == "significance":
            value, error = significance.observed_significance(run)
        elif self.quantity == "limit":
            value, error = limit.observed_limit(run, self.cl)
        elif self.quantity == "gof":
            gof = goodness_of_fit.goodness_of_fit(run)
            if gof.significance is None:
                raise InputError(
                    "There are no degrees of freedom left to test. Fix a parameter with --fix."
                )
            value, error = gof.significance, gof.significance_error
        else:
            found = interval.interval(run, self.parameter, self.cl)
            confidence_set, errors = found.intervals, found.intervals_error
            value = 0.5 * sum(high - low for low, high in confidence_set)
            error = None if errors is None else 0.5 * float(np.sum(errors))
        common = run.common()
        codes = frozenset(notice.code for notice in common["warnings"])
        return _Point(value, error, confidence_set, codes, common.get("toy_failures", 0))

    def margin(self, point: _Point) -> float:
        """Changes sign with the conclusion. For an interval: whether it holds the threshold."""
        threshold = self.threshold or 0.0
        if point.intervals is None:
            return point.value - threshold
        return min(max(low - threshold, threshold - high) for low, high in point.intervals)


@dataclass(frozen=True)
class _Study:
    """What each worker holds."""

    variations: Variations
    question: Question
    method: str
    settings: ToySettings
    grid: tuple[float, ...]
    scale: bool
    baseline: _Point
    warm_starts: tuple[Array, ...]  # the fits of the baseline

    def epsilon(self, names: Sequence[str], step: float) -> dict[str, float]:
        set_now = self.variations.epsilon
        return {
            name: min(step * set_now[name], LARGEST_EPSILON) if self.scale else step
            for name in names
        }

    def point(self, values: Mapping[str, float]) -> _Point:
        if all(self.variations.epsilon[name] == value for name, value in values.items()):
            return self.baseline
        try:
            problem = replace(self.variations.problem(values), warm_starts=self.warm_starts)
            with Run(problem, self.method, self.settings) as run:
                return self.question.answer(run)
        except GVMError:
            return _Point()


def _breaking(
    margin: Callable[[float], float], grid: Sequence[float], known: list[float], tolerance: float
) -> float | None:
    """The first step at which the margin changes sign."""
    good = {step: value for step, value in zip(grid, known, strict=True) if value == value}

    def checked(step: float) -> float:
        value = good[step] if step in good else margin(step)
        if value != value:
            raise FitError
        return float(np.clip(value, -1e30, 1e30))

    for low, high in pairwise(good):
        if (good[low] > 0.0) != (good[high] > 0.0):
            try:
                return float(brentq(checked, low, high, xtol=tolerance))
            except FitError:
                return high
    return None


def _effect(points: list[_Point]) -> float:
    """The largest change from the first point; for an interval, of either outer end."""
    good = [point for point in points if point.value == point.value]
    tracks = np.array(
        [[p.intervals[0][0], p.intervals[-1][1]] if p.intervals else [p.value] for p in good]
    )
    return float(np.where(tracks == tracks[:1], 0.0, np.abs(tracks - tracks[:1])).max(initial=0.0))


def _curve(study: _Study, task: tuple[str, tuple[str, ...]]) -> tuple[StressCurve, int]:
    (label, names), question = task, study.question
    points = [study.point(study.epsilon(names, step)) for step in study.grid]

    def shown(step: float) -> float:
        """With several sources scaled at once there is no one ε, so the factor stands for it."""
        return step if label == "" else study.epsilon(names, step)[names[0]]

    breaking = None
    if question.threshold is not None:
        breaking = _breaking(
            lambda step: question.margin(study.point(study.epsilon(names, step))),
            study.grid,
            [question.margin(point) for point in points],
            1e-4 if points[0].error is None else 1e-2,
        )
    curve = StressCurve(
        name=label or "all",
        epsilon=tuple(map(shown, study.grid)),
        values=tuple(point.value for point in points),
        breaking_epsilon=None if breaking is None else shown(breaking),
        effect=_effect(points),
        values_error=tuple(p.error for p in points)
        if study.method in ("toybased", "bartlett-mc")
        else None,
        intervals=tuple(p.intervals for p in points) if question.quantity == "interval" else None,
        warnings=tuple(tuple(sorted(point.codes)) for point in points),
    )
    return curve, sum(point.toy_failures for point in points if point is not study.baseline)


def _note(run: Run, curves: list[StressCurve]) -> None:
    advice = {
        "outside-expansion": "pull a source outside the range of the expansion in epsilon. Check "
        "the ones that decide your conclusion with --calctype toybased.",
        "failed": "could not be computed and are null. Run the single command there to see why.",
    }
    for code in sorted({code for curve in curves for codes in curve.warnings for code in codes}):
        names = [curve.name for curve in curves if any(code in codes for codes in curve.warnings)]
        default = "carry this warning. Run the single command there for its details."
        run.notices.add(code, f"Some points of {listing(names)} {advice.get(code, default)}")


def stress(
    run: Run,
    variations: Variations,
    names: Sequence[str],
    question: Question,
    grid: Sequence[float],
    scale: bool,
) -> StressResult:
    if question.quantity == "gof":
        run.refuse("the goodness of fit", "rstar")
    if run.settings.checkpoint is not None:
        raise InputError("stress keeps no checkpoint. Drop it, and split the work with --sources.")
    baseline = question.answer(run)
    settings = replace(run.settings, seed=run.common().get("seed"), parallelism=Parallelism())
    # A combination gains parameters with each new ε, and its fits are cheap anyway.
    warm = tuple(fit.x for fit in run.fits if fit.deviance < np.inf and variations.keeps_parameters)
    study = _Study(variations, question, run.method, settings, tuple(grid), scale, baseline, warm)
    tasks = [("", tuple(names)), *((name, (name,)) for name in names)]
    curves, failures = {}, 0
    with Workers(study, run.settings.parallelism) as workers, progress(len(tasks), "source") as bar:
        for (label, _), (curve, failed) in workers.map(_curve, tasks):
            curves[label], failures = curve, failures + failed
            bar.update()

    def danger(curve: StressCurve) -> tuple[float, float]:
        return np.inf if curve.breaking_epsilon is None else curve.breaking_epsilon, -curve.effect

    ranked = sorted((curves[name] for name in names), key=danger)
    _note(run, [*ranked, curves[""]])
    common = run.common()
    if "toy_failures" in common:
        common["toy_failures"] += failures
    return StressResult(
        quantity=question.quantity,
        parameter=None
        if question.quantity == "gof"
        else run.problem.names[run.problem.tested(question.parameter)],
        cl=question.cl if question.quantity in ("interval", "limit") else None,
        threshold=question.threshold,
        scaled=scale,
        baseline=baseline.value,
        sources=tuple(ranked),
        all=curves[""],
        **common,
    )
