"""One computation: its problem, its method, and the caveats and doubts that it gathers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from pyhf_gvm.calibration import doubts, even_parts, few_events
from pyhf_gvm.calibration.methods import (
    CORRECTIONS,
    BartlettCorrection,
    Method,
    ProfileConstruction,
)
from pyhf_gvm.calibration.toys.running.checkpoints import CURRENT, fingerprint
from pyhf_gvm.calibration.toys.running.supply import Toys, ToySettings, Variation
from pyhf_gvm.calibration.toys.tuning import AUTOMATIC_PRECISION
from pyhf_gvm.errors import GVMError, InputError
from pyhf_gvm.fitting.notices import Notices
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Point, Profile
from pyhf_gvm.fitting.quantities import with_quantities
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.distributions import Estimate
from pyhf_gvm.parallel.checkpoint import version_of

T = TypeVar("T")


class Run(ExitStack):
    """A context, which shuts down any workers that its method started.

    If the method only ``chooses``, the run only makes others: an analytic one, which is
    ``assessing`` its own answer, and if need be one by toys.
    """

    def __init__(self, problem: Problem, method: type[Method], settings: ToySettings) -> None:
        super().__init__()
        self.problem, self.method = problem, self.enter_context(method(problem, settings))
        self._given, self.notices = problem, Notices(problem.notices)
        self.fits: dict[Point, None] = {}  # those behind the result, in order
        self.assessing = False
        self.shared: dict[Any, Any] = {}  # what the analytic run of "auto" leaves for that by toys
        self._doubts: dict[str, None] = {}
        self._distance_to_rstar = 0.0
        if settings.checkpoint is not None and version_of(settings.checkpoint) == 1:
            # It names its toys after fits by Newton's method, so the data are fitted that way.
            self.problem = problem.on_numpy()

    @property
    def settings(self) -> ToySettings:
        return self.method.settings

    @property
    def _toys(self) -> Toys | None:
        """None unless the method has been asked for any."""
        return vars(self.method).get("toys")

    def tested(self, name: str | None = None) -> int:
        """The index of one parameter or derived quantity, by default the one of interest."""
        return self.all_tested([name])[0]

    def all_tested(self, names: Sequence[str | None]) -> list[int]:
        """The derived quantities among them become parameters of the run's problem.

        So this comes before any other use of ``problem``.
        """
        problem = self.problem
        names = [problem.pois[0] if n is None and len(problem.pois) == 1 else n for n in names]
        derived = [name for name in names if isinstance(name, str) and name in problem.quantities]
        if not set(derived) <= set(problem.names):
            kept = [problem.tested(name) for name in names if name not in derived]
            self.problem = self.method.problem = with_quantities(problem, derived, kept)
            formulas = [problem.quantities[name] for name in derived]
            label = f", with {list(map(tuple, formulas))} for {self.problem.replaced}"
            self.method.settings = self.settings_for(label)
        return [self.problem.tested(name) for name in names]

    def settings_for(self, label: str) -> ToySettings:
        """For another form of the model, whose toys share the checkpoint under that label."""
        settings = self.settings
        if settings.checkpoint is None:
            return settings
        model, before = settings.variation or (fingerprint(self._given), "")
        return replace(settings, variation=Variation(model, before + label))

    def analytic(self) -> Run:
        run = Run(self._given, BartlettCorrection, replace(self.settings, checkpoint=None))
        run.assessing, run.shared = True, self.shared
        return run

    def by_toys(self) -> Run:
        settings = replace(self.settings, precision=self.settings.precision or AUTOMATIC_PRECISION)
        run = Run(self._given, ProfileConstruction, settings)
        run.shared = self.shared if run.problem is self._given else {}
        return run

    def go_to_a_precision(self) -> None:
        """In place of ``ntoys``. It has no effect once toys have been drawn."""
        if not self._toys:
            self.method.settings = replace(self.settings, precision=AUTOMATIC_PRECISION)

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
        of_rstar = doubts.of_rstar(self._distance_to_rstar)
        return list(dict.fromkeys([*doubts.of_warnings(self.notices), *self._doubts, *of_rstar]))

    def count_events(self, problem: Problem, x: Array, tested: Sequence[int]) -> None:
        """Note how far low counts at the fit ``x`` could put an asymptotic test off."""
        for index in () if self.method.by_toys else tested:
            error = few_events.error_of_a_test(self.method.expansion(problem, x), index)
            self.notices.low_count_error = max(self.notices.low_count_error, error)

    def sum_even_parts(self, problem: Problem, x: Array, tested: Sequence[int], sides: int) -> None:
        """Note how far one-sided systematics at the fit ``x`` could put an asymptotic test off."""
        is_needed = problem.likelihood.response.has_even_parts and not self.method.by_toys
        for index in tested if is_needed else ():
            shift = even_parts.shift_of_a_test(self.method.expansion(problem, x), index, sides)
            self.notices.even_parts.append(shift)

    def confirm(self, profile: Profile, *values: float) -> None:
        """Before toys to a precision are spent on these fits, make sure of their minima."""
        if self.method.by_toys and self.settings.precision is not None:
            profile.confirm(*values)

    def require(self, result: str) -> None:
        """Stop if the method cannot give that kind of result."""
        has_toys = result not in ProfileConstruction.lacks
        if not has_toys:
            self.notices.toys = "the command 'interval' with --calctype auto"
        if result in self.method.lacks:
            others = ", ".join(name for name, m in CORRECTIONS.items() if result not in m.lacks)
            raise InputError(
                f"'{self.method.name}' is not defined for {result}. Use --correction {others}"
                f"{', or --calctype toybased' * has_toys}."
            )

    def inspect(
        self, *points: Point, tested: Sequence[int] = (), of: Problem | None = None
    ) -> None:
        """Note the caveats of fits behind the result, apart from the bounds of ``tested``.

        ``of`` is their problem, if that has other bounds than the run's.
        """
        for point in dict.fromkeys(points):
            self.fits[point] = None
            self.notices.inspect(of or self.problem, point, not self.method.by_toys, tested)
            if self.assessing:
                self.doubt(doubts.of_turning_yields(of or self.problem, point))

    def inspect_expansion(self, asimov: Problem, point: Point) -> None:
        """The same for a fit to Asimov data, which only "auto" looks at."""
        if self.assessing and np.isfinite(point.deviance):
            ratios = asimov.likelihood.constraints.expansion_parameters(point.x, asimov.data)[0]
            if (ratios * asimov.live_sources >= 1.0).any():
                self.doubt(["on the expected data " + doubts.OF_WARNINGS["outside-expansion"]])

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
        before = self._toys.most_for_a_tail if self._toys else 0
        yield
        if self._toys:
            self._toys.most_for_a_tail = before

    def note_bound(self, what: str) -> None:
        if self.settings.precision is None:
            rest = "(at 95% confidence). For a value, raise --ntoys or use --precision 0.05."
            self.notices.add("toy-bound", f"No toy reaches the statistic, so {what} {rest}")
        else:
            message = f"The statistic lies beyond the reach of toys, about 8 sigma, so {what}."
            self.notices.add("toy-bound", message)

    def _note_toys(self, toys: Toys) -> None:
        if toys.unsettled:
            self.notices.add(
                "unsettled",
                f"The toys were stopped before they met the precision, for "
                f"{', '.join(toys.unsettled)}. The Monte Carlo errors say how far they "
                "came. A smaller --precision allows more toys.",
            )
        if toys.failures:
            self.notices.add(
                "toy-failures",
                f"The fits of {toys.failures} of {toys.drawn} toys failed with every method. "
                f"They are left out, which can shift a probability by about "
                f"{toys.failures / toys.drawn:.2g}. Limit parameters that run away with --bounds.",
            )
        if toys.algorithm != CURRENT and self.settings.precision is not None:
            self.notices.add(
                "earlier-algorithm",
                f"The checkpoint is from an earlier release, and goes on as it was begun: with "
                f"{toys.algorithm.name}. With a new file the same seed can give another result.",
            )

    def common(self, method: str | None = None) -> dict[str, Any]:
        """The fields of every result."""
        problem, settings = self.problem, self.settings
        fields: dict[str, Any] = {"epsilon": problem.epsilon, "method": method or self.method.name}
        fields |= {"expected_data": problem.expected_data, "masked": problem.masked or None}
        if toys := self._toys:
            self._note_toys(toys)
            fields |= {"seed": toys.seed, "ntoys": settings.ntoys, "toy_failures": toys.failures}
            if settings.precision is not None:
                fields |= {"precision": settings.precision, "toys_in_all": toys.drawn}
                fields["ntoys"] = toys.most_for_a_tail
        return fields | {"warnings": self.notices.all()}


def factor_fields(factor: Estimate | None) -> dict[str, Any]:
    """The fields of a result for its Bartlett factor."""
    value, error = factor or (None, None)
    return {"bartlett_factor": value, "bartlett_factor_error": error}
