"""The results that a report shows."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from pyhf_gvm.api import combining, grids, inference, measuring, predictions, studies
from pyhf_gvm.api.options import FitOptions
from pyhf_gvm.api.problems import combination_in, model_in, problem_from, with_all_of_interest
from pyhf_gvm.api.runs import checked_settings, running
from pyhf_gvm.api.subjects import Subject
from pyhf_gvm.calibration.toys.tuning import AUTOMATIC_PRECISION
from pyhf_gvm.documents.asymmetries import asymmetries
from pyhf_gvm.documents.signal_strengths import scales_a_signal
from pyhf_gvm.errors import FitError, GVMError, InputError
from pyhf_gvm.fitting.naming import quantities_named
from pyhf_gvm.infer.automatic import answered, chosen
from pyhf_gvm.infer.cls import hypotest, one_cls
from pyhf_gvm.numerics.distributions import Estimate
from pyhf_gvm.results import GridResult, HypotestResult
from pyhf_gvm.studies import contours
from pyhf_gvm.studies.measurement import measured_names
from pyhf_gvm.studies.signal_grid import Axes, gathered

QUANTITIES = ("limit", "significance", "interval", "measurement")
LEVEL = 0.05  # of CLs, for an exclusion

# By its Gaussian significance a result is a limit, an excess or a measurement.
_EXCESS, _MEASUREMENT = 3.0, 8.0
_TENSIONS = (2.0, 3.0, 5.0)  # in σ: where a measurement is said to disagree with a prediction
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
        prediction: Mapping[str, float] | None = None,
    ) -> None:
        self._arguments, self.combination = arguments, combination_in(*arguments)
        if quantity == "measurement" or (options.get("derive") and not quantity):
            options = with_all_of_interest(self.combination, options)
        self._fitting = {k: v for k, v in options.items() if k in FitOptions.__annotations__}
        self.problem = problem_from(*arguments, cast(FitOptions, self._fitting))
        self._is_large = self.problem.floating.sum() > _LARGE_MODEL
        self.names, self._prediction = measured_names(self.problem), prediction
        self.poi = self.names[0]
        if self.poi in self.problem.names:
            self.problem.tested(self.poi)
        self.expected_data = expected = self.problem.expected_data
        # Without a signal in them, expected data have no result of their own to show.
        self.is_blind = bool(expected and not expected.signal_strength)
        self.quantity = quantity or self._quantity(threshold)
        if self.quantity != "measurement" and self.poi not in self.problem.quantities:
            self.problem.tested()
        if prediction and self.quantity != "measurement":
            raise InputError("--prediction belongs to --quantity measurement. Give that too.")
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

    @cached_property
    def tested_values(self) -> dict[str, float]:
        """The prediction for the parameters of interest, unless only derived ones have one."""
        values = measuring.predicted(self.problem, self._prediction)
        given = quantities_named(self.problem, self._prediction or ())
        is_derived = bool(given) and set(given) <= self.problem.quantities.keys()
        names = given if is_derived else self.problem.pois or self.names
        return {name: values[name] for name in names if name in values}

    def _is_a_signal_strength(self) -> bool:
        problem = self.problem
        if problem.poi is None or not problem.bounds(problem.poi)[0] <= 0.0:
            return False
        start = dict(zip(problem.names, problem.start[0].tolist(), strict=True))
        return scales_a_signal(
            model_in(*self._arguments).spec, self.poi, lambda n: start.get(n, 1.0)
        )

    def _quantity(self, threshold: float | None) -> str:
        if len(self.names) > 1 or self._prediction:
            return "measurement"
        if not (self.combination or self._is_a_signal_strength()):
            return "measurement" if threshold is None else "interval"
        if self.combination or not (plain := self._plain_significance):
            return "interval"
        if self.is_blind:
            return "interval" if plain.expected_significance >= _MEASUREMENT else "limit"
        return QUANTITIES[int(np.digitize(plain.significance, [_EXCESS, _MEASUREMENT]))]

    def _threshold(self) -> float | None:
        if self.quantity == "measurement":
            return self._tension_to_lose() if self.tested_values else None
        if self.quantity != "significance":
            return 1.0 if self.quantity == "limit" else None
        plain = self._plain_significance
        found = plain and (plain.expected_significance if self.is_blind else plain.significance)
        return 5.0 if found and found >= 5.0 else 3.0

    def _tension_to_lose(self) -> float:
        """The highest of the usual thresholds that the Gaussian tension reaches, or the lowest."""
        options: Any = self._fitting | {"gaussian": True, "at": self.tested_values}
        plain = attempt(lambda: measuring.compatibility(*self._arguments, **options)).result
        return max(
            z for z in _TENSIONS if z <= max(plain.significance if plain else 0, _TENSIONS[0])
        )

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

    def _measurement(self, groups: Any) -> None:
        def measure(*arguments: Any, gaussian: bool, **own: Any) -> Any:
            impacts = None if gaussian and self.problem.epsilon else "global"
            return measuring.measure(*arguments, gaussian=gaussian, impacts=impacts, **own)

        self._both("measurement", measure, groups=groups, prediction=self._prediction)
        if self.tested_values:
            own = {"at": self.tested_values, "precision": self.precision_of_significances}
            self._both("compatibility", measuring.compatibility, **own)
        if len(self.names) == 1:
            self._both("scan", inference.scan, **_ANALYTIC)
        if self.problem.poi is not None and len(self.problem.channels) > 1:
            self._both(
                "comparison of the channels", measuring.compatibility, channels=True, **_ANALYTIC
            )

    def _yields(self, control_regions: Any) -> None:
        """Those of the background-only fit, in a blind analysis or with control regions."""
        options = self._fitting | {"control_regions": control_regions}
        is_blinded = self.expected_data and self.expected_data.fitted_channels
        if (control_regions or is_blinded) and self.quantity != "measurement":
            signals = (self.problem.names[i] for i in self.problem.parameters_of_interest())
            options["fix"] = {**(options.get("fix") or {}), **dict.fromkeys(signals, 0.0)}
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
        question: dict[str, Any] = {
            "quantity": self.quantity,
            "threshold": self.threshold,
            "skim": True,
        }
        if self.quantity == "measurement" and self.tested_values:
            question |= {"quantity": "compatibility", "at": self.tested_values}
        elif self.quantity == "measurement":
            question |= {"quantity": "interval", "parameter": self.poi}
        self._alone("stress test", studies.stress, options | question)

    def compute(self, groups: Any, control_regions: Any) -> None:
        if self.quantity == "measurement":
            self._measurement(groups)
        else:
            self._results()
            self._alone("breakdown", predictions.breakdown, self._fitting | {"groups": groups})
        self._stress()
        if self.quantity == "measurement" and len(self.problem.pois) != 1:
            self._alone("fit", inference.fit, self._fitting)
        else:
            self._alone("ranking", studies.ranking, self._options | _ANALYTIC)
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
