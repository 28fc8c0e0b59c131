"""Which systematics would change a conclusion if their size were wrong, and at what ε.

Every point is the full computation, as the single command would do it, except that its fits start
from those of the baseline. No source is left out for its small Gaussian impact: under a logarithmic
term any of them can take the blame.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import brentq

from pyhf_gvm.calibration.methods import METHODS, Automatic, Method
from pyhf_gvm.calibration.toys.running.checkpoints import fingerprint
from pyhf_gvm.calibration.toys.running.supply import ToySettings, Variation
from pyhf_gvm.documents.values import LARGEST_EPSILON
from pyhf_gvm.errors import FitError, GVMError, listing
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.quantities import in_the_model
from pyhf_gvm.infer.run import Run
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.progress import progress
from pyhf_gvm.parallel.checkpoint import Fingerprint
from pyhf_gvm.parallel.workers import Parallelism, Workers
from pyhf_gvm.results import StressCurve, StressResult
from pyhf_gvm.studies import stress_calibration
from pyhf_gvm.studies.stress_points import Question, StressPoint

# A change too small to follow: as a share of the quantity, and of its distance from the threshold.
_FLAT, _FAR = 0.005, 0.2


class Variations(Protocol):
    """The same analysis with other ε."""

    keeps_parameters: bool
    usual: list[str]  # the sources that are varied unless others are named

    @property
    def epsilon(self) -> Mapping[str, float]:
        """Of every source that can be varied."""

    def problem(self, values: Mapping[str, float]) -> Problem: ...


@dataclass(frozen=True)
class _Study:
    """What each worker holds."""

    variations: Variations
    question: Question
    method: type[Method]
    settings: ToySettings
    grid: tuple[float, ...]
    scale: bool
    baseline: StressPoint
    warm_starts: tuple[Array, ...]  # the fits of the baseline
    fingerprint: Fingerprint | None = None  # of the baseline, whose checkpoint all points share
    skims: bool = False

    def epsilon(self, names: Sequence[str], step: float) -> dict[str, float]:
        set_now = self.variations.epsilon
        return {
            name: min(step * set_now[name], LARGEST_EPSILON) if self.scale else step
            for name in names
        }

    def is_baseline(self, values: Mapping[str, float]) -> bool:
        return all(self.variations.epsilon[name] == value for name, value in values.items())

    def point(self, values: Mapping[str, float]) -> StressPoint:
        if self.is_baseline(values):
            return self.baseline
        settings = self.settings
        if self.fingerprint:
            label = hashlib.sha256(repr(sorted(values.items())).encode()).hexdigest()[:16]
            settings = replace(
                settings, variation=Variation(self.fingerprint, f", epsilon {label}")
            )
        try:
            problem = replace(self.variations.problem(values), warm_starts=self.warm_starts)
            with Run(problem, self.method, settings) as run:
                return _answer(run, self.question)
        except GVMError:
            return StressPoint()


def _answer(run: Run, question: Question) -> StressPoint:
    if not run.method.chooses:
        return question.answer(run)
    with run.analytic() as first:
        point = question.answer(first)
    if not (first.doubts() and stress_calibration.is_near(question, point)):
        return point
    with run.by_toys() as second:
        return question.answer(second)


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


def _breaking_error(
    question: Question, grid: Sequence[float], points: list[StressPoint], breaking: float
) -> float | None:
    """The error of the values around the crossing, over the slope there. None without toys."""
    after = max(int(np.searchsorted(grid, breaking)), 1)
    error = max(point.error or 0.0 for point in points[after - 1 : after + 1])
    # Two steps to each side, since the difference of neighbours may be mostly noise.
    first, last = max(after - 2, 0), min(after + 1, len(grid) - 1)
    rise = abs(question.margin(points[last]) - question.margin(points[first]))
    return (grid[last] - grid[first]) * min(error / rise, 1.0) if error and rise > 0.0 else None


def _effect(points: list[StressPoint]) -> float:
    """The largest change from the first point; for an interval, of either outer end."""
    good = [point for point in points if point.value == point.value]
    tracks = np.array(
        [[p.intervals[0][0], p.intervals[-1][1]] if p.intervals else [p.value] for p in good]
    )
    return float(np.where(tracks == tracks[:1], 0.0, np.abs(tracks - tracks[:1])).max(initial=0.0))


class _Followed(NamedTuple):
    curve: StressCurve
    points: list[StressPoint]


def _is_flat(study: _Study, ends: list[StressPoint]) -> bool:
    baseline, question = study.baseline, study.question
    most = _FLAT * abs(baseline.value)
    if question.threshold is not None:
        most = min(most, _FAR * abs(question.margin(baseline)))
    return _effect([baseline, *ends]) < most and all(np.isfinite(end.value) for end in ends)


def _points(study: _Study, names: Sequence[str], may_skim: bool) -> list[StressPoint]:
    settings = [study.epsilon(names, step) for step in study.grid]
    if not may_skim or len(settings) < 3:
        return list(map(study.point, settings))
    first, last = study.point(settings[0]), study.point(settings[-1])
    is_flat, skipped = _is_flat(study, [first, last]), StressPoint(codes=frozenset())
    inner = [
        skipped if is_flat and not study.is_baseline(values) else study.point(values)
        for values in settings[1:-1]
    ]
    return [first, *inner, last]


def _follow(study: _Study, task: tuple[str, tuple[str, ...]]) -> _Followed:
    (label, names), question, grid = task, study.question, study.grid
    points = _points(study, names, may_skim=study.skims and label != "")
    with_toys = any(point.method and METHODS[point.method].draws_toys for point in points)

    def shown(step: float) -> float:
        """With several sources scaled at once there is no one ε, so the factor stands for it."""
        return step if label == "" else study.epsilon(names, step)[names[0]]

    def margin(step: float) -> float:
        # Rounded for toys, so that a checkpoint meets the same ε again.
        return question.margin(
            study.point(study.epsilon(names, round(step, 3) if with_toys else step))
        )

    breaking = error = None
    if question.threshold is not None:
        known = [question.margin(point) for point in points]
        breaking = _breaking(margin, grid, known, 1e-2 if with_toys else 1e-4)
    if breaking is not None:
        error = _breaking_error(question, list(map(shown, grid)), points, shown(breaking))
    curve = StressCurve(
        name=label or "all",
        epsilon=tuple(map(shown, grid)),
        values=tuple(point.value for point in points),
        breaking_epsilon=None if breaking is None else shown(breaking),
        breaking_epsilon_error=error,
        effect=_effect(points),
        values_error=tuple(point.error for point in points) if with_toys else None,
        intervals=tuple(p.intervals for p in points) if question.quantity == "interval" else None,
        warnings=tuple(tuple(sorted(point.codes)) for point in points),
        methods=tuple(point.method for point in points) if study.method.chooses else None,
    )
    return _Followed(curve, points)


def _follow_all(study: _Study, tasks: Mapping[str, tuple[str, ...]]) -> dict[str, _Followed]:
    """Workers take a curve each; or one point's toys, if those are many or are kept."""
    by_curve = not study.method.chooses and study.fingerprint is None
    where = study.settings.parallelism
    if by_curve:
        study = replace(study, settings=replace(study.settings, parallelism=Parallelism()))
    found = {}
    with (
        Workers(study, where if by_curve else Parallelism()) as workers,
        progress(len(tasks), "source") as bar,
    ):
        for (label, _), followed in workers.map(_follow, tasks.items()):
            found[label] = followed
            bar.update()
    return found


def _note(run: Run, curves: list[StressCurve]) -> None:
    check = "Check the ones that decide your conclusion with --calctype auto."
    if run.method.chooses:
        check = "They are analytic, as toys could not change the conclusion there."
    advice = {
        "outside-expansion": f"pull a source outside the range of the expansion. {check}",
        "few-events": f"rest on too few events for the asymptotic formulas. {check}",
        "one-sided": f"have one-sided systematics that bias the asymptotic formulas. {check}",
        "failed": "could not be computed and are null. Run the single command there to see why.",
    }
    for code in sorted({code for curve in curves for codes in curve.warnings for code in codes}):
        names = [curve.name for curve in curves if any(code in codes for codes in curve.warnings)]
        default = "carry this warning. Run the single command there for its details."
        run.notices.add(code, f"Some points of {listing(names)} {advice.get(code, default)}")


def _ranked(found: Mapping[str, _Followed], names: Sequence[str]) -> list[StressCurve]:
    def danger(curve: StressCurve) -> tuple[float, float]:
        return np.inf if curve.breaking_epsilon is None else curve.breaking_epsilon, -curve.effect

    return sorted((found[name].curve for name in names), key=danger)


def _calibrated(
    run: Run, analytic: _Study, found: dict[str, _Followed], tasks: Mapping[str, tuple[str, ...]]
) -> tuple[_Study, dict[str, _Followed]]:
    """The study under "auto", and the curves with those that decide followed again."""
    question, settings = analytic.question, replace(run.settings, seed=run.method.toys.seed)
    with Run(run.problem, Automatic, settings) as again:
        baseline = _answer(again, question)
    study = replace(
        analytic,
        method=Automatic,
        settings=settings,
        baseline=baseline,
        fingerprint=_fingerprint(run),
        skims=False,
    )
    shift = np.nan_to_num(question.margin(baseline) - question.margin(analytic.baseline))
    first = _ranked(found, [label for label in found if label])[0].name
    points = {label: followed.points for label, followed in found.items()}
    labels = stress_calibration.deciding(question, points, first, float(shift))
    return study, found | _follow_all(study, {label: tasks[label] for label in labels})


def _fingerprint(run: Run) -> Fingerprint | None:
    keeps = run.settings.checkpoint is not None and run.method.draws_toys
    if keeps and run.settings.variation:
        return run.settings.variation.fingerprint
    return fingerprint(run.problem) if keeps else None


def stress(
    run: Run,
    variations: Variations,
    names: Sequence[str],
    question: Question,
    grid: Sequence[float],
    scale: bool,
    skims: bool = False,
) -> StressResult:
    if question.quantity == "gof":
        run.require("the goodness of fit")
    first = run.enter_context(run.analytic()) if run.method.chooses else run
    model = _fingerprint(first)  # before a derived quantity takes the place of a parameter
    baseline = question.answer(first)
    settings = replace(first.settings, seed=first.common().get("seed"))
    # A combination gains parameters with each new ε, and its fits are cheap anyway.
    warm = tuple(
        in_the_model(first.problem, fit.x)
        for fit in first.fits
        if fit.deviance < np.inf and variations.keeps_parameters
    )
    study = _Study(
        variations,
        question,
        type(first.method),
        settings,
        tuple(grid),
        scale,
        baseline,
        warm,
        model,
        skims,
    )
    tasks = {"": tuple(names)} | {name: (name,) for name in names}
    found = _follow_all(study, tasks)
    if run.method.chooses:
        study, found = _calibrated(run, study, found, tasks)

    ranked = _ranked(found, names)
    _note(run, [*ranked, found[""].curve])
    common = run.common()
    if "toy_failures" in common:
        others = [
            p for followed in found.values() for p in followed.points if p is not study.baseline
        ]
        common["toy_failures"] = sum(point.toy_failures for point in [study.baseline, *others])
        common["toys_in_all"] = None
    if run.method.chooses:
        common |= {"ntoys": None, "precision": run.by_toys().settings.precision}
    return StressResult(
        quantity=question.quantity,
        parameter=None
        if question.quantity in ("gof", "compatibility")
        else first.problem.names[first.tested(question.parameter)],
        cl=question.cl if question.quantity in ("interval", "limit") else None,
        threshold=question.threshold,
        scaled=scale,
        baseline=study.baseline.value,
        sources=tuple(ranked),
        all=found[""].curve,
        expected=question.expected or None,
        **common,
    )
