"""The methods that turn a statistic into a probability. Each answers the same questions.

No code elsewhere asks for a method's name. It calls the method, or asks what it can do.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from pyhf_gvm.calibration import rstar
from pyhf_gvm.calibration.bartlett import Bartlett, gaussian_mean
from pyhf_gvm.calibration.confidence_sets import ConfidenceSet, below_threshold, shifts_between
from pyhf_gvm.calibration.generating_values import GeneratingValues, has_a_density
from pyhf_gvm.calibration.toys import tuning
from pyhf_gvm.calibration.toys.cls import cls_by_toys
from pyhf_gvm.calibration.toys.intervals import Construction
from pyhf_gvm.calibration.toys.lattice import Profiles
from pyhf_gvm.calibration.toys.limits import Limits, limits_by_toys
from pyhf_gvm.calibration.toys.running.supply import Toys, ToySettings
from pyhf_gvm.calibration.toys.statistics import LikelihoodRatio, SaturatedRatio
from pyhf_gvm.calibration.toys.tails import counting
from pyhf_gvm.calibration.toys.tails.ensembles import Ensemble, ensemble
from pyhf_gvm.errors import InputError
from pyhf_gvm.fitting.hypothesis import FittedHypothesis, Hypothesis
from pyhf_gvm.fitting.notices import Notices
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.numerics.distributions import Estimate, PValue, chi2_quantile

Scan = tuple[Array, Estimate | None]  # statistics on the scale of χ², and their Bartlett factor
InnerToys = Callable[[Array, bool], Array]  # w in toys from a fit, which was held or free


class Interval(NamedTuple):
    pieces: ConfidenceSet
    errors: ConfidenceSet | None = None  # of their ends, from toys
    factor: Estimate | None = None


class Exclusion(Protocol):
    """The fits behind CLs, and what the asymptotic formulas make of them."""

    def profiles(self) -> Profiles: ...
    def other_minima(self, wanted: Sequence[int]) -> dict[int, list[float]] | None: ...
    def asymptotic_cls(self, value: float) -> list[Estimate]: ...


class LimitTest(Exclusion, Protocol):
    def asymptotic_limits(self, cl: float, wanted: Sequence[int], near: float) -> Limits: ...
    def guesses(self, cl: float, wanted: Sequence[int], near: float) -> dict[int, float]: ...


class Method(ExitStack):
    """Wilks' theorem, which the other methods improve on. Closing it shuts down any workers."""

    name: ClassVar[str] = "none"
    label: ClassVar[str] = "Uncorrected"
    lacks: ClassVar[tuple[str, ...]] = ()  # the results that it cannot give
    corrects = False  # whether it applies the analytic Bartlett factor, wherever one is needed
    draws_toys = False
    by_toys = False  # whether toys alone give its probabilities, which then rest on no formula
    chooses = False  # whether it only picks one of the other methods
    reach = 1.0  # how far it can raise a threshold, over what the analytic factor foresees

    def __init__(self, problem: Problem, settings: ToySettings) -> None:
        super().__init__()
        self.problem, self.settings = problem, settings
        self._expansion: Bartlett | None = None
        self._toys_from: tuple[Array, bool, Ensemble] | None = None

    @cached_property
    def toys(self) -> Toys:
        self.enter_context((toys := Toys(self.problem, self.settings)).workers)
        return toys

    def expansion(self, problem: Problem, x: Array) -> Bartlett:
        """The last one is kept, as the factor and the warnings mostly need the same."""
        last = self._expansion
        is_known = last and last.problem is problem and last.x is x
        self._expansion = last if last and is_known else Bartlett(problem, x)
        return self._expansion

    def ratio_toys(self, problem: Problem, x: Array, tested: Sequence[int], held: bool) -> Ensemble:
        """w at the true values, in toys from a fit that had ``tested`` free or ``held``."""
        if not (self._toys_from and self._toys_from[0] is x and self._toys_from[1] == held):
            generating = GeneratingValues.at(problem, x, tested if held else [])
            statistic = LikelihoodRatio(Hypothesis.true_at(x, tested))
            self._toys_from = x, held, ensemble(self.toys, problem, generating, statistic, "null")
        return self._toys_from[2]

    def tail(
        self, profile: Profile, null: Hypothesis, w: float, sides: int, precision: float | None
    ) -> Estimate:
        """The probability of the statistic ``w`` or more, in toys under the hypothesis ``null``."""
        at = profile.problem, profile.at(*null.values).x, null.tested
        (toys := self.ratio_toys(*at, held=True)).announce(w)
        is_rare = len(null.tested) == 1 and w / self.analytic_factor(*at) > tuning.RARE**2
        return toys.tail(w, sides, precision, is_rare)

    def _goodness_toys(self, problem: Problem, x: Array) -> Ensemble:
        generating = GeneratingValues.at(problem, x, [])
        return ensemble(self.toys, problem, generating, SaturatedRatio(), "goodness")

    def analytic_factor(self, problem: Problem, x: Array, tested: Sequence[int]) -> float:
        is_needed = self.corrects and problem.data.epsilon.any()
        return self.expansion(problem, x).factor(tested) if is_needed else 1.0

    def factor(self, problem: Problem, x: Array, tested: Sequence[int], held: bool) -> Estimate:
        """The Bartlett factor at a fit that had ``tested`` free or ``held``."""
        return Estimate(self.analytic_factor(problem, x, tested))

    def p_value(
        self, profile: Profile, hypothesis: Hypothesis, sides: int, of: Profile, notices: Notices
    ) -> PValue:
        """Test a hypothesis of the ``profile``, with one side only against an excess.

        The data are those ``of`` the same profile, or Asimov data that stand for them.
        """
        tested, values = hypothesis
        fits = [(data.problem, data.at(*values).x, tested) for data in (profile, of)]
        factor = self.factor(*fits[0], held=True)
        scale = self.analytic_factor(*fits[0]) / self.analytic_factor(*fits[1])
        return PValue.of_chi2(of.statistic(*values) * scale, len(tested), sides, factor)

    def goodness_of_fit(self, problem: Problem, x: Array, statistic: float, ndof: int) -> PValue:
        excess = self.expansion(problem, x).goodness_excess() if self.corrects else 0.0
        return PValue.of_chi2(statistic, ndof, 2, Estimate(1.0 + excess / ndof))

    def corrected(self, profile: Profile, values: list[float], notices: Notices) -> Scan:
        factor = self.factor(profile.problem, profile.best.x, profile.tested.tolist(), held=False)
        return np.array([profile.statistic(value) for value in values]) / factor.value, factor

    def interval(self, profile: Profile, cl: float, notices: Notices) -> Interval:
        factor = self.factor(profile.problem, profile.best.x, profile.tested.tolist(), held=False)
        quantile = chi2_quantile(cl)
        pieces = below_threshold(profile, quantile * factor.value)
        wider = factor.error and below_threshold(profile, quantile * (factor.value + factor.error))
        return Interval(pieces, shifts_between(pieces, wider) if wider else None, factor)

    def cls(self, test: Exclusion, value: float, wanted: Sequence[int]) -> list[Estimate]:
        """The observed CLs, its five bands, CLs+b and CLb. Toys serve only those ``wanted``."""
        return test.asymptotic_cls(value)

    def limits(self, test: LimitTest, cl: float, wanted: Sequence[int], near: float) -> Limits:
        """Those of the six upper limits. The median one is ``near`` that value."""
        return test.asymptotic_limits(cl, wanted, near)

    @staticmethod
    def of_a_toy(toy: FittedHypothesis, inner: InnerToys) -> float:
        """For a study of coverage: the statistic on the scale of χ², or NaN if there is none."""
        return toy.statistic


class BartlettCorrection(Method):
    name, label, corrects = "bartlett", "Bartlett-corrected", True

    @staticmethod
    def of_a_toy(toy: FittedHypothesis, inner: InnerToys) -> float:
        return toy.statistic / Bartlett(toy.problem, toy.best).factor(toy.hypothesis.tested)


class MonteCarloBartlett(Method):
    """The mean of the statistic comes from toys (EPJC 83 (2023) 1100, Eq. 74)."""

    name, label, lacks = "bartlett-mc", "Monte Carlo Bartlett", ("a ranking",)
    corrects, draws_toys, reach = True, True, 2.0

    def factor(self, problem: Problem, x: Array, tested: Sequence[int], held: bool) -> Estimate:
        toys = self.ratio_toys(problem, x, tested, held)
        return counting.mean(toys.values(), gaussian_mean(problem, x, tested))

    def goodness_of_fit(self, problem: Problem, x: Array, statistic: float, ndof: int) -> PValue:
        toys = self._goodness_toys(problem, x).values() - problem.constant_terms()
        return PValue.of_chi2(statistic, ndof, 2, counting.mean(toys, ndof))

    @staticmethod
    def of_a_toy(toy: FittedHypothesis, inner: InnerToys) -> float:
        mean = gaussian_mean(toy.problem, toy.best, toy.hypothesis.tested)
        w = inner(toy.best, False)
        return toy.statistic * mean / float(w.mean()) if w.any() else np.nan


class ModifiedRoot(Method):
    """r*, for one tested parameter."""

    name, label, corrects, reach = "rstar", "r*", True, 2.0
    lacks = "CLs", "the goodness of fit", "a region", "a ranking", "a test of several quantities"

    def p_value(
        self, profile: Profile, hypothesis: Hypothesis, sides: int, of: Profile, notices: Notices
    ) -> PValue:
        root = 0.0
        if sides == 2 or of.fitted(hypothesis).signed_root > 0.0:
            [root] = rstar.RStar(of).at(hypothesis.values, notices)
        return PValue.of_chi2((max(root, 0.0) if sides == 1 else root) ** 2, 1, sides, None)

    def corrected(self, profile: Profile, values: list[float], notices: Notices) -> Scan:
        return np.square(rstar.RStar(profile).at(values, notices)), None

    def interval(self, profile: Profile, cl: float, notices: Notices) -> Interval:
        return Interval(rstar.RStar(profile).interval(cl, notices))

    @staticmethod
    def of_a_toy(toy: FittedHypothesis, inner: InnerToys) -> float:
        is_near = abs(toy.signed_root) < 0.2 * rstar.NEAR_BEST_FIT
        return toy.statistic if is_near else (toy.signed_root + rstar.adjustment(toy)) ** 2


class ProfileConstruction(Method):
    """Toys from the fit under each hypothesis (Cowan, EPJC 79 (2019) 133, Sec. 6.2)."""

    name, label, lacks = "toybased", "Toys", ("a ranking", "a breakdown")
    corrects, draws_toys, by_toys, reach = True, True, True, 2.0

    def require_toys(self, probability: float, purpose: str) -> None:
        needed = int(np.ceil(tuning.FEWEST_FOR_A_QUANTILE / probability))
        if self.settings.precision is None and self.settings.ntoys < needed:
            raise InputError(f"{purpose} needs --ntoys {needed} or more, or --precision.")

    def p_value(
        self, profile: Profile, hypothesis: Hypothesis, sides: int, of: Profile, notices: Notices
    ) -> PValue:
        statistic = of.statistic(*hypothesis.values)
        return PValue.of_a_tail(self.tail(profile, hypothesis, statistic, sides, None), sides)

    def goodness_of_fit(self, problem: Problem, x: Array, statistic: float, ndof: int) -> PValue:
        tail = self._goodness_toys(problem, x).tail(statistic + problem.constant_terms(), sides=2)
        return PValue.of_a_tail(tail, sides=2)

    def interval(self, profile: Profile, cl: float, notices: Notices) -> Interval:
        self.require_toys(1.0 - cl, f"An interval at {cl:g}")
        problem, tested = profile.problem, profile.tested.tolist()
        if self.settings.precision:
            profile.confirm()

        def toys_at(value: float) -> Ensemble:
            return self.ratio_toys(problem, profile.at(value).x, tested, held=True)

        factor = self.analytic_factor(problem, profile.best.x, tested)
        return Interval(*Construction(self.toys, profile, cl, toys_at).find(factor, notices))

    def _can_pool(self, test: Exclusion) -> bool:
        """One pool serves all hypotheses if toys have a density, and their profiles only rise."""
        has_weights = self.toys.has_spot_checks and has_a_density(test.profiles()[0].problem)
        return has_weights and test.other_minima(()) is None

    def cls(self, test: Exclusion, value: float, wanted: Sequence[int]) -> list[Estimate]:
        return cls_by_toys(self.toys, test.profiles(), value, wanted, self._can_pool(test))

    def limits(self, test: LimitTest, cl: float, wanted: Sequence[int], near: float) -> Limits:
        self.require_toys(1.0 - cl, f"A limit at {cl:g}")
        guesses, minima = test.guesses(cl, wanted, near), test.other_minima(wanted)
        profiles, can_pool = test.profiles(), self._can_pool(test)
        return limits_by_toys(self.toys, profiles, 1.0 - cl, guesses, near, can_pool, minima)

    @staticmethod
    def of_a_toy(toy: FittedHypothesis, inner: InnerToys) -> float:
        w = inner(toy.held, True)
        return chi2_quantile(1.0 - counting.tail(w, toy.statistic).value) if w.any() else np.nan


class Automatic(Method):
    """The Bartlett correction, or the profile construction if ``doubts`` finds a reason."""

    name, lacks, draws_toys, chooses = "auto", ProfileConstruction.lacks, True, True


CORRECTIONS = {m.name: m for m in (BartlettCorrection, MonteCarloBartlett, ModifiedRoot, Method)}
METHODS = CORRECTIONS | {m.name: m for m in (ProfileConstruction, Automatic)}


def chosen_by(calctype: str, correction: str, has_a_precision: bool) -> type[Method]:
    """The method for the user's flags. A precision implies toys."""
    if calctype == "asymptotics" and not has_a_precision:
        return CORRECTIONS[correction]
    if correction != "bartlett" and (correction != "none" or calctype == "auto"):
        flag = "--precision" if calctype == "asymptotics" else f"--calctype {calctype}"
        raise InputError(
            f"Toys need no correction. Give {flag} or --correction {correction}, not both."
        )
    return METHODS.get(calctype, ProfileConstruction)
