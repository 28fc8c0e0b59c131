"""One computation: its problem, its method, its toys, and the caveats that it gathers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from pyhf_gvm.calibration.bartlett import Bartlett
from pyhf_gvm.calibration.generating_values import GeneratingValues
from pyhf_gvm.calibration.toys import tail_estimates
from pyhf_gvm.calibration.toys.ensembles import Toys, ToySettings
from pyhf_gvm.calibration.toys.statistics import LikelihoodRatio
from pyhf_gvm.calibration.toys.tail_estimates import Estimate
from pyhf_gvm.errors import InputError
from pyhf_gvm.fitting.notices import Notices
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Point
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.parallel.checkpoint import version_of

CORRECTIONS = ("bartlett", "bartlett-mc", "rstar", "none")
METHODS = (*CORRECTIONS, "toybased")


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
    """A context, which shuts down any workers that it started. ``method`` is one of METHODS."""

    def __init__(self, problem: Problem, method: str, settings: ToySettings) -> None:
        super().__init__()
        self.problem, self.method, self.settings = problem, method, settings
        self.notices, self._for_toys = Notices(problem.notices), problem
        self.fits: dict[Point, None] = {}  # those behind the result, in order
        if settings.checkpoint is not None and version_of(settings.checkpoint) == 1:
            # It names its toys after fits by Newton's method, so the data are fitted that way.
            self.problem = problem.on_numpy()

    @cached_property
    def toys(self) -> Toys:
        toys = Toys(self._for_toys, self.settings)
        self.enter_context(toys.workers)
        return toys

    def refuse(self, quantity: str, *methods: str) -> None:
        """Stop if the method is one of those that are not defined for the quantity."""
        if self.method in methods:
            others = ", ".join(name for name in CORRECTIONS if name not in methods)
            toys = "" if "toybased" in methods else ", or --calctype toybased"
            raise InputError(
                f"'{self.method}' is not defined for {quantity}. Use --correction {others}{toys}."
            )

    def inspect(self, *points: Point, tested: Sequence[int] = ()) -> None:
        """Note the caveats of fits behind the result, apart from the bounds of ``tested``."""
        for point in points:
            self.fits[point] = None
            self.notices.inspect(self.problem, point, self.method != "toybased", tested)

    def analytic_factor(self, problem: Problem, x: Array, tested: Sequence[int]) -> float:
        """The Bartlett factor at a fit, or 1 if the correction is switched off."""
        plain = self.method == "none" or not problem.data.epsilon.any()
        return 1.0 if plain else Bartlett(problem, x).factor(tested)

    def ratio_toys(self, problem: Problem, x: Array, tested: Sequence[int], held: bool) -> Array:
        """w at the true values, in toys from a fit that had ``tested`` free or ``held``."""
        generating = GeneratingValues.at(problem, x, tested if held else [])
        test_statistic = LikelihoodRatio(tuple(tested), tuple(x[0, list(tested)].tolist()))
        return self.toys.draw(problem, generating, test_statistic, "null")[:, 0]

    def factor(self, problem: Problem, x: Array, tested: Sequence[int], held: bool) -> Estimate:
        """The Bartlett factor of the method: from toys for ``bartlett-mc`` (CBC 2023, Eq. 74)."""
        if self.method != "bartlett-mc":
            return Estimate(self.analytic_factor(problem, x, tested))
        return tail_estimates.mean(
            self.ratio_toys(problem, x, tested, held), expected_mean(problem, x, tested)
        )

    def note_bound(self, what: str) -> None:
        self.notices.add(
            "toy-bound",
            f"No toy reaches the statistic, so {what} (at 95% confidence). Raise --ntoys for a "
            "value.",
        )

    def common(self, method: str | None = None) -> dict[str, Any]:
        """The fields of every result."""
        fields: dict[str, Any] = {"epsilon": self.problem.epsilon, "method": method or self.method}
        if "toys" in vars(self):
            toys = self.toys
            fields |= {"seed": toys.seed, "ntoys": toys.ntoys, "toy_failures": toys.failures}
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
