"""The results that a report shows."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from pyhf_gvm.api import combining, grids, inference, predictions, studies
from pyhf_gvm.api.options import FitOptions
from pyhf_gvm.api.problems import combination_in, model_in, problem_from
from pyhf_gvm.api.runs import checked_settings, running
from pyhf_gvm.api.subjects import Subject
from pyhf_gvm.calibration.toys.tuning import AUTOMATIC_PRECISION
from pyhf_gvm.documents.asymmetries import asymmetries
from pyhf_gvm.errors import FitError, GVMError, InputError
from pyhf_gvm.infer.automatic import answered, chosen
from pyhf_gvm.infer.cls import hypotest, one_cls
from pyhf_gvm.numerics.distributions import Estimate
from pyhf_gvm.results import GridResult, HypotestResult
from pyhf_gvm.studies import contours
from pyhf_gvm.studies.signal_grid import Axes, gathered

QUANTITIES = ("limit", "significance", "interval")
LEVEL = 0.05  # of CLs, for an exclusion

# By its Gaussian significance a result is a limit, an excess or a measurement.
_EXCESS, _MEASUREMENT = 3.0, 8.0
# With more parameters than this, a stress test by toys takes many minutes, and so would the far
# tails of a significance at the usual precision.
_LARGE_MODEL, _IN_FAR_TAILS = 100, 0.1
# In σ: signal points further than this from the edge of the exclusion keep their analytic CLs.
_NEAR_THE_EDGE = 0.5
_ANALYTIC = {"calctype": "asymptotics", "precision": None, "checkpoint": None}


@dataclass(frozen=True)
class Part:
    """A result, or why there is none. It has ``failed`` unless the question does not apply."""

    result: Any = None
    error: str | None = None
    failed: bool = False


class Pair(NamedTuple):
    ours: Part
    gaussian: Part  # empty if there is no ε


def attempt(compute: Callable[[], Any]) -> Part:
    try:
        return Part(compute())
    except GVMError as error:
        return Part(error=str(error), failed=not isinstance(error, InputError))
    except Exception as error:  # whatever goes wrong with one part, the others are kept
        return Part(error=f"internal error ({type(error).__name__}: {error})", failed=True)


def _named(options: Mapping[str, Any], name: str) -> dict[str, Any]:
    """With a checkpoint of its own."""
    path = options.get("checkpoint")
    return {**options, "checkpoint": path and f"{path}.{name}"}


def _observed_and_median_cls(data: Any, model: Any, **options: Any) -> HypotestResult:
    with running(data, model, options) as run:
        return answered(run, lambda own: hypotest(own, 1.0, "qtilde", wanted=(0, 3)))


class Findings:
    """For one model. ``parts`` holds all that has been computed, by the names on the page."""

    def __init__(
        self,
        arguments: tuple[Any, Any],
        options: dict[str, Any],
        quantity: str | None,
        threshold: float | None,
    ) -> None:
        self._arguments = arguments
        self._fitting = {k: v for k, v in options.items() if k in FitOptions.__annotations__}
        self.problem = problem_from(*arguments, cast(FitOptions, self._fitting))
        self._is_large = self.problem.floating.sum() > _LARGE_MODEL
        self.poi = self.problem.names[self.problem.tested()]
        self.combination = combination_in(*arguments)
        self.expected_data = expected = self.problem.expected_data
        # Without a signal in them, expected data have no result of their own to show.
        self.is_blind = bool(expected and not expected.signal_strength)
        self.quantity = quantity or self._quantity()
        self.threshold = self._threshold() if threshold is None else threshold
        self._options = options
        self.precision = self.precision_of_significances = options.get("precision")
        if self.precision is None and checked_settings(options)[0].chooses:
            self.precision = AUTOMATIC_PRECISION
            self.precision_of_significances = _IN_FAR_TAILS if self._is_large else self.precision
        self.asymmetries = {} if self.combination else asymmetries(model_in(*arguments).spec)
        self.parts: dict[str, Pair] = {}

    @cached_property
    def _plain_significance(self) -> Any:
        options: Any = self._fitting | {"gaussian": True}
        return attempt(lambda: inference.significance(*self._arguments, **options)).result

    def _quantity(self) -> str:
        if self.combination or not (plain := self._plain_significance):
            return "interval"
        if self.is_blind:
            return "interval" if plain.expected_significance >= _MEASUREMENT else "limit"
        return QUANTITIES[int(np.digitize(plain.significance, [_EXCESS, _MEASUREMENT]))]

    def _threshold(self) -> float | None:
        if self.quantity != "significance":
            return 1.0 if self.quantity == "limit" else None
        plain = self._plain_significance
        found = plain and (plain.expected_significance if self.is_blind else plain.significance)
        return 5.0 if found and found >= 5.0 else 3.0

    def _alone(self, name: str, function: Any, options: dict[str, Any]) -> None:
        self.parts[name] = Pair(attempt(lambda: function(*self._arguments, **options)), Part())

    def _both(self, name: str, function: Any, **own: Any) -> None:
        def part(gaussian: bool) -> Part:
            options = _named(self._options, name.split()[0] + ".gaussian" * gaussian) | own
            options["gaussian"] = gaussian or options.get("gaussian", False)
            return attempt(lambda: function(*self._arguments, **options))

        self.parts[name] = Pair(part(False), part(True) if self.problem.epsilon else Part())

    def _results(self) -> None:
        if self.quantity == "limit":
            self._both("limit", inference.upper_limit, only="expected" if self.is_blind else None)
            self._both("CLs", _observed_and_median_cls)
        if self.quantity != "interval":
            self._both(
                "significance", inference.significance, precision=self.precision_of_significances
            )
        if self.quantity == "limit":
            return
        if self.combination:
            self._both("interval", lambda *_, **own: combining.average(self.combination, **own))
        else:
            self._both("interval", inference.interval)
            self._both("scan", inference.scan, **_ANALYTIC)

    def _yields(self, control_regions: Any) -> None:
        """Those of the background-only fit, in a blind analysis or with control regions."""
        options = self._fitting | {"control_regions": control_regions}
        if control_regions or (self.expected_data and self.expected_data.fitted_channels):
            options["fix"] = {**(options.get("fix") or {}), self.poi: 0.0}
            options["asimov"] = None if options.get("blind") else options.get("asimov")
        self._alone("yields", predictions.yields, options)

    def _goodness_of_fit(self) -> None:
        name, expected = "goodness of fit", self.expected_data
        if expected and not expected.fitted_channels:
            self.parts[name] = Pair(Part(error="Expected data fit by construction."), Part())
        else:
            self._both(name, inference.goodness_of_fit)

    def _stress(self) -> None:
        options = _named(self._options, "stress")
        # Without a threshold there is nothing for toys to decide.
        if self.threshold is None or (self.problem.epsilon and self._is_large):
            options |= _ANALYTIC
        question = {"quantity": self.quantity, "threshold": self.threshold, "skim": True}
        self._alone("stress test", studies.stress, options | question)

    def compute(self, groups: Any, control_regions: Any) -> None:
        self._results()
        self._stress()
        self._alone("ranking", studies.ranking, self._options | _ANALYTIC)
        self._alone("breakdown", predictions.breakdown, self._fitting | {"groups": groups})
        if not self.combination:
            self._yields(control_regions)
        self._goodness_of_fit()

    def result(self, name: str, gaussian: bool = False) -> Any:
        return self.parts[name][gaussian].result if name in self.parts else None


class Calibrated(NamedTuple):
    cls: Estimate
    by_toys: bool


@dataclass(frozen=True)
class GridFindings:
    """``which`` of the six CLs decides. ``cls`` has it by point, and the contour follows it."""

    grid: GridResult
    which: int
    cls: dict[str, Calibrated]

    @property
    def excluded(self) -> list[str]:
        return [name for name, found in self.cls.items() if found.cls.value < LEVEL]

    @property
    def benchmark(self) -> str:
        """The excluded point that is nearest to not being so; or else the nearest of all."""
        return min(self.excluded or self.cls, key=lambda n: abs(self.cls[n].cls.value - LEVEL))


def _calibrated(data: Any, model: Any, which: int, **options: Any) -> Calibrated:
    with running(data, model, options, contour=LEVEL) as run:
        if not run.method.chooses:
            return Calibrated(one_cls(run, 1.0, which), run.method.by_toys)
        choice = chosen(run, lambda own: one_cls(own, 1.0, which))
        return Calibrated(choice.answer, bool(choice.doubts))


def of_grid(subject: Subject, options: dict[str, Any], axes: Axes) -> GridFindings:
    """Analytic at every point, and then calibrated at those that decide the main contour."""
    analytic = options | _ANALYTIC | {"poi_test": 1.0}
    points = grids.at_points(subject, inference.hypotest, analytic, cl=1.0 - LEVEL)
    if not (good := [point for point in points if point.result]):
        kind = InputError if points[0].status == 2 else FitError
        raise kind(f"Every signal point failed. {points[0].name}: {points[0].error}")
    which = 3 if good[0].result.expected_data else 0
    cls = {
        point.name: Calibrated(
            Estimate([point.result.cls_obs, *point.result.cls_exp][which]), False
        )
        for point in good
    }
    edge = contours.significances(LEVEL)
    near = [n for n in cls if abs(contours.significances(cls[n].cls.value) - edge) < _NEAR_THE_EDGE]
    # One-sided systematics can put a point on the wrong side from any distance.
    near += [p.name for p in good if any(n.code == "one-sided" for n in p.result.warnings)]
    own = _named(options, "gaussian" if options.get("gaussian") else "grid") | {"which": which}
    cls |= {p.name: p.result for p in grids.at_points(subject, _calibrated, own, near) if p.result}
    for index, point in enumerate(points):
        if point.significances:
            six = list(point.significances)
            six[which] = float(contours.significances(cls[point.name].cls.value))
            points[index] = replace(point, significances=tuple(six))
    return GridFindings(
        gathered(subject.signal_points().labels, points, 1.0 - LEVEL, axes), which, cls
    )
