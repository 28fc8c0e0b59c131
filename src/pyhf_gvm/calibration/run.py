"""One computation: its problem, its method, its toys, and the caveats that it gathers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy import special

from pyhf_gvm.calibration import doubts, few_events
from pyhf_gvm.calibration.bartlett import Bartlett
from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.calibration.toys import sparing, tail_estimates
from pyhf_gvm.calibration.toys.ensembles import Ensemble
from pyhf_gvm.calibration.toys.statistics import LikelihoodRatio
from pyhf_gvm.calibration.toys.supply import Toys, ToySettings
from pyhf_gvm.calibration.toys.tail_estimates import Estimate
from pyhf_gvm.errors import GVMError, InputError
from pyhf_gvm.fitting.notices import Notices
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Point, Profile
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.parallel.checkpoint import version_of

T = TypeVar("T")

CORRECTIONS = ("bartlett", "bartlett-mc", "rstar", "none")
METHODS = (*CORRECTIONS, "toybased")
AUTOMATIC_PRECISION = 0.05


def bounded_mean(distance: float) -> float:
    """The mean of the Gaussian statistic from one side, on which a bound is that many σ away."""
    distance = min(distance, 40.0)
    density = np.exp(-0.5 * distance**2) / np.sqrt(2.0 * np.pi)
    return float(0.5 - (1.0 + distance**2) * special.ndtr(-distance) + distance * density)


def expected_mean(problem: Problem, x: Array, tested: Sequence[int]) -> float:
    """E[w] of a Gaussian model with the same bounds: M, or less if a bound is near."""
    expansion, total = Bartlett(problem, x), 0.0
    for index in tested:
        resolution = expansion.resolution(index)
        distances = np.abs(np.array(problem.bounds(index)) - x[0, index]) / resolution
        total += sum(map(bounded_mean, distances)) if np.isfinite(resolution) else 1.0
    return total


class Run(ExitStack):
    """A context, which shuts down any workers that it started.

    ``method`` is one of METHODS, or "auto" for a run that only makes others: an analytic one, which
    is ``assessing`` its own answer, and if need be one by toys.
    """

    def __init__(self, problem: Problem, method: str, settings: ToySettings) -> None:
        super().__init__()
        self.problem, self.method, self.settings = problem, method, settings
        self.notices, self._for_toys = Notices(problem.notices), problem
        self.fits: dict[Point, None] = {}  # those behind the result, in order
        self.assessing = False
        self.shared: dict[Any, Any] = {}  # what the analytic run of "auto" leaves for that by toys
        self._last: Bartlett | None = None
        self._doubts: dict[str, None] = {}
        self._distance_to_rstar = 0.0
        if settings.checkpoint is not None and version_of(settings.checkpoint) == 1:
            # It names its toys after fits by Newton's method, so the data are fitted that way.
            self.problem = problem.on_numpy()

    def analytic(self) -> Run:
        run = Run(self._for_toys, "bartlett", replace(self.settings, checkpoint=None))
        run.assessing, run.shared = True, self.shared
        return run

    def by_toys(self) -> Run:
        precision = self.settings.precision or AUTOMATIC_PRECISION
        run = Run(self._for_toys, "toybased", replace(self.settings, precision=precision))
        run.shared = self.shared if run.problem is self._for_toys else {}
        return run

    def doubt(self, reasons: Iterable[str]) -> None:
        """Note reasons not to trust the analytic answer to 0.1σ."""
        self._doubts |= dict.fromkeys(reasons)

    def compare_with_rstar(self, profile: Profile, *values: float) -> None:
        # It takes several fits, and decides nothing once there is another doubt.
        if self.assessing and not self.doubts():
            distance = doubts.distance_to_rstar(profile, list(values))
            self._distance_to_rstar = max(self._distance_to_rstar, distance)

    def doubts(self) -> list[str]:
        """All such reasons, with those that the warnings give."""
        codes = [notice.code for notice in self.notices.all()]
        found = [doubts.OF_WARNINGS[code] for code in codes if code in doubts.OF_WARNINGS]
        if self.notices.low_count_error > doubts.LARGEST_ERROR:
            found.append("the result rests on few events")
        if self.notices.has_a_nuisance_on_a_bound:
            found.append("a fit ends on a bound")
        return list(
            dict.fromkeys([*found, *self._doubts, *doubts.of_rstar(self._distance_to_rstar)])
        )

    def _expansion(self, problem: Problem, x: Array) -> Bartlett:
        """The count of events and the factor mostly need the same one."""
        if not (self._last and self._last.problem is problem and self._last.x is x):
            self._last = Bartlett(problem, x)
        return self._last

    def count_events(self, problem: Problem, x: Array, tested: Sequence[int]) -> None:
        """Note how far low counts at the fit ``x`` could put an asymptotic test off."""
        if self.method != "toybased":
            errors = [
                few_events.error_of_a_test(self._expansion(problem, x), index) for index in tested
            ]
            self.notices.low_count_error = max(self.notices.low_count_error, *errors)

    def confirm(self, profile: Profile, *values: float) -> None:
        """Before toys to a precision are spent on these fits, make sure of their minima."""
        if self.settings.precision is not None:
            profile.confirm(*values)

    def go_to_a_precision(self) -> None:
        """In place of ``ntoys``. It has no effect once toys have been drawn."""
        if "toys" not in vars(self):
            self.settings = replace(self.settings, precision=AUTOMATIC_PRECISION)

    def require_toys(self, probability: float, purpose: str) -> None:
        """Refuse to look for a quantile with fewer than five toys beyond it."""
        if self.settings.precision is None and self.settings.ntoys * probability < 5.0:
            needed = int(np.ceil(5.0 / probability))
            raise InputError(f"{purpose} needs --ntoys {needed} or more, or --precision.")

    @cached_property
    def toys(self) -> Toys:
        toys = Toys(self._for_toys, self.settings)
        self.enter_context(toys.workers)
        return toys

    def refuse(self, quantity: str, *methods: str) -> None:
        """Stop if the method is one of those that are not defined for the quantity."""
        if "toybased" in methods:
            self.notices.toys = "the command 'interval' with --calctype auto"
            methods = (*methods, "auto")
        if self.method in methods:
            others = ", ".join(name for name in CORRECTIONS if name not in methods)
            toys = "" if "toybased" in methods else ", or --calctype toybased"
            raise InputError(
                f"'{self.method}' is not defined for {quantity}. Use --correction {others}{toys}."
            )

    def inspect(
        self, *points: Point, tested: Sequence[int] = (), of: Problem | None = None
    ) -> None:
        """Note the caveats of fits behind the result, apart from the bounds of ``tested``.

        ``of`` is their problem, if that has other bounds than the run's.
        """
        for point in dict.fromkeys(points):
            self.fits[point] = None
            self.notices.inspect(of or self.problem, point, self.method != "toybased", tested)
            if self.assessing:
                self.doubt(doubts.of_turning_yields(of or self.problem, point))

    def inspect_expansion(self, asimov: Problem, point: Point) -> None:
        """The same for a fit to Asimov data, which only "auto" looks at."""
        if self.assessing and np.isfinite(point.deviance):
            ratios = asimov.likelihood.constraints.expansion_parameters(point.x, asimov.data)[0]
            if (ratios * asimov.live_sources >= 1.0).any():
                self.doubt(["on the expected data " + doubts.OF_WARNINGS["outside-expansion"]])

    def analytic_factor(self, problem: Problem, x: Array, tested: Sequence[int]) -> float:
        """The Bartlett factor at a fit, or 1 if the correction is switched off."""
        plain = self.method == "none" or not problem.data.epsilon.any()
        return 1.0 if plain else self._expansion(problem, x).factor(tested)

    def ratio_toys(self, problem: Problem, x: Array, tested: Sequence[int], held: bool) -> Ensemble:
        """w at the true values, in toys from a fit that had ``tested`` free or ``held``."""
        generating = GeneratingValues.at(problem, x, tested if held else [])
        test_statistic = LikelihoodRatio(tuple(tested), tuple(x[0, list(tested)].tolist()))
        return sparing.ensemble(self.toys, problem, generating, test_statistic, "null")

    def factor(self, problem: Problem, x: Array, tested: Sequence[int], held: bool) -> Estimate:
        """The Bartlett factor of the method: from toys for ``bartlett-mc`` (CBC 2023, Eq. 74)."""
        if self.method != "bartlett-mc":
            return Estimate(self.analytic_factor(problem, x, tested))
        return tail_estimates.mean(
            self.ratio_toys(problem, x, tested, held).values(), expected_mean(problem, x, tested)
        )

    def settled(self, profile: Profile, compute: Callable[[], T]) -> T:
        """Compute again whenever a fit ends below the best one, and drop the earlier caveats."""
        notices, reasons, fits = self.notices, self._doubts, self.fits

        def afresh() -> T:
            self.notices, self._doubts, self.fits = notices.copy(), dict(reasons), dict(fits)
            return compute()

        return profile.settled(afresh)

    def aside(self, what: str, compute: Callable[[], T], otherwise: T) -> T:
        """A side result. If it does not exist, that is a warning, and the main one goes on."""
        try:
            return compute()
        except GVMError as error:
            reason = str(error)
            self.notices.add("no-value", f"{what} is missing: {reason[:1].lower()}{reason[1:]}")
            return otherwise

    @contextmanager
    def without_warnings(self) -> Iterator[None]:
        """For work that is no part of the result."""
        kept, self.notices = self.notices, Notices()
        try:
            yield
        finally:
            self.notices = kept

    @contextmanager
    def counting_toys_of_the_main_result(self) -> Iterator[None]:
        """``ntoys`` stays what it is now, whatever a side result takes."""
        before = self.toys.most_for_a_tail if "toys" in vars(self) else 0
        yield
        if "toys" in vars(self):
            self.toys.most_for_a_tail = before

    def note_bound(self, what: str) -> None:
        if self.settings.precision is None:
            rest = "(at 95% confidence). For a value, raise --ntoys or use --precision 0.05."
            self.notices.add("toy-bound", f"No toy reaches the statistic, so {what} {rest}")
        else:
            message = f"The statistic lies beyond the reach of toys, about 8 sigma, so {what}."
            self.notices.add("toy-bound", message)

    def common(self, method: str | None = None) -> dict[str, Any]:
        """The fields of every result."""
        fields: dict[str, Any] = {"epsilon": self.problem.epsilon, "method": method or self.method}
        fields |= {
            "expected_data": self.problem.expected_data,
            "masked": self.problem.masked or None,
        }
        if "toys" in vars(self):
            toys = self.toys
            fields |= {
                "seed": toys.seed,
                "ntoys": self.settings.ntoys,
                "toy_failures": toys.failures,
            }
            if self.settings.precision is not None:
                fields |= {"precision": self.settings.precision, "toys_in_all": toys.drawn}
                fields["ntoys"] = toys.most_for_a_tail
            if toys.imprecise:
                self.notices.add(
                    "unsettled",
                    "The toys were stopped before they met the precision, as their error falls too "
                    "slowly. The Monte Carlo errors say how far they came.",
                )
            if toys.failures:
                self.notices.add(
                    "toy-failures",
                    f"The fits of {toys.failures} of {toys.drawn} toys failed with every method. "
                    f"They are left out, which can shift a probability by about "
                    f"{toys.failures / toys.drawn:.2g}. Limit parameters that run away with "
                    "--bounds.",
                )
        return fields | {"warnings": self.notices.all()}


def propagated(compute: Callable[[float], Any], factor: Estimate) -> Any:
    """The Monte Carlo error that a factor passes on to a result, or None if it has none."""
    if factor.error is None:
        return None
    change = np.subtract(compute(factor.value + factor.error), compute(factor.value))
    return np.abs(change).tolist()
