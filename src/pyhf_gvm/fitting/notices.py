"""The caveats that a fit can carry, gathered so that each is stated once."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyhf_gvm.errors import listing
from pyhf_gvm.fitting.nonlinear import noise_of_the_bins
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Point
from pyhf_gvm.fitting.replaced_bounds import ON_A_BOUND
from pyhf_gvm.numerics.arrays import Array
from pyhf_gvm.results import Notice

_NOTICEABLE_ERROR = 0.1
# In σ: yields that bend this much between two minima, with the sources held, are their cause.
_NOTICEABLE_BEND = 0.3


def telling_apart(problem: Problem, first: Array, second: Array) -> str:
    """The name of the parameter or the source that makes two minima differ."""
    likelihood, nonlinear = problem.likelihood, problem.nonlinear
    constraints, distance = likelihood.constraints, np.abs(second - first)[0]
    pulls = distance[constraints.index] / constraints.sigma
    if nonlinear.parameter.size:
        way = np.repeat(first, 3, axis=0)
        way[:, nonlinear.parameter] = np.linspace(first[0], second[0], 3)[:, nonlinear.parameter]
        expected = likelihood.response.expected(way)
        noise = noise_of_the_bins(likelihood, expected[:1], problem.data.observed)
        bend = np.linalg.norm(np.diff(expected, 2, axis=0) / noise)
        if not bend < min(_NOTICEABLE_BEND, pulls.max(initial=0.0)):
            steps = distance[nonlinear.parameter] / nonlinear.span
            return problem.names[nonlinear.parameter[steps.argmax()]]
    return constraints.names[constraints.source[pulls.argmax()]]


def _replaced_on_a_bound(problem: Problem, x: Array) -> dict[str, float]:
    """Of the parameters in whose places derived quantities stand."""
    if (replacement := problem.likelihood.response.replacement) is None:
        return {}
    pivots = replacement.pivots
    bounds, values = replacement.bounds[:, pivots], replacement.in_the_model(x)[:, pivots]
    is_resting = np.abs(values - bounds) <= ON_A_BOUND * replacement.widths[pivots]
    return {problem.replaced[i]: float(bounds[side, i]) for side, i in np.argwhere(is_resting)}


class Notices:
    """Collects warnings. Those about fits name every parameter or source that they apply to."""

    def __init__(self, known: Sequence[Notice] = ()) -> None:
        self.toys = "--calctype auto"  # how the user of this command gets toys
        self.low_count_error = 0.0  # in σ
        self.even_parts = [(0.0, "")]  # for each fit: their shift in σ, and the sample behind it
        self._plain = dict.fromkeys(known)
        self._outside: dict[str, float] = {}
        self._bounded: dict[str, float] = {}
        self._negative: dict[str, None] = {}
        self._competing: dict[str, float] = {}

    def copy(self) -> Notices:
        twin = Notices()
        vars(twin).update(
            {k: v.copy() if isinstance(v, dict | list) else v for k, v in vars(self).items()}
        )
        return twin

    def add(self, code: str, message: str) -> None:
        self._plain[Notice(code, message)] = None

    def inspect(
        self, problem: Problem, point: Point, expansion: bool, tested: Sequence[int] = ()
    ) -> None:
        """Look a fit over. ``expansion`` says whether the result relies on the series in ε²."""
        if np.isinf(point.deviance):
            return
        x, task, constraints = point.x[0], problem.task, problem.likelihood.constraints
        resting = problem.floating & ((x <= task.lower[0]) | (x >= task.upper[0]))
        resting[list(tested)] = False
        self._bounded |= {problem.names[i]: float(x[i]) for i in np.flatnonzero(resting)}
        self._bounded |= _replaced_on_a_bound(problem, point.x)
        if expansion and problem.data.epsilon.any():
            ratio = constraints.expansion_parameters(point.x, problem.data)[0]
            for source in np.flatnonzero(ratio * problem.live_sources >= 1.0):
                name = constraints.names[source]
                self._outside[name] = max(self._outside.get(name, 0.0), float(ratio[source]))
        self._negative |= dict.fromkeys(problem.likelihood.response.negative_samples(point.x))
        for other in point.others:
            name = telling_apart(problem, point.x, other.x)
            gap = max(other.deviance - point.deviance, 0.0)
            self._competing[name] = min(self._competing.get(name, np.inf), gap)

    @property
    def has_a_nuisance_on_a_bound(self) -> bool:
        return bool(self._bounded)

    def all(self) -> tuple[Notice, ...]:
        found = list(self._plain)
        if self._outside:
            names = sorted(self._outside, key=lambda name: -self._outside[name])
            message = (
                f"The pull of {listing(names)} is outside the range of the expansion in epsilon "
                f"(2 epsilon^2 pull^2 reaches {self._outside[names[0]]:.3g}; the limit is 1), "
                f"so the asymptotic result may be off. Check it with toys: {self.toys}."
            )
            found.append(Notice("outside-expansion", message))
        if self.low_count_error > _NOTICEABLE_ERROR:
            size = f"about {self.low_count_error:.1g}" if self.low_count_error < 1.0 else "over 1"
            message = (
                f"The result rests on few events, so the asymptotic formulas may be off by {size} "
                f"sigma, with or without epsilon. Check it with toys: {self.toys}."
            )
            found.append(Notice("few-events", message))
        if (shift := max(self.even_parts)[0]) > _NOTICEABLE_ERROR:
            worst = sorted(self.even_parts, reverse=True)
            samples = dict.fromkeys(name for size, name in worst if size > _NOTICEABLE_ERROR)
            size = f"about {shift:.1g}" if shift < 1.0 else "over 1"
            message = (
                f"One-sided systematics, above all on {listing(samples, 3)}, may put the "
                f"asymptotic formulas off by {size} sigma, with or without epsilon. Check it with "
                f"toys: {self.toys}. The command 'inspect' lists them. If they are only noise in "
                "the variations, remove it with --symmetrise."
            )
            found.append(Notice("one-sided", message))
        if self._bounded:
            name, value = next(iter(self._bounded.items()))
            message = (
                f"A fit ends on the bound of {listing(self._bounded)} ({name} = {value:g}). "
                "Unless that bound is physical, widen it with --bounds NAME=LOW,HIGH."
            )
            found.append(Notice("at-bound", message))
        if self._negative:
            message = (
                f"A fit extrapolates systematics until the yield of {listing(self._negative)} "
                "is negative, which is unphysical. Stop each sample at zero with "
                "--clip-samples (in Python, clip_sample_data=0 for the model), or limit the "
                "systematics with --bounds."
            )
            found.append(Notice("negative-yield", message))
        if self._competing:
            names = sorted(self._competing, key=lambda name: self._competing[name])
            message = (
                f"The likelihood has several minima, which differ most in {listing(names)}. The "
                f"lowest was used; the next is {self._competing[names[0]]:.3g} higher in -2 ln L."
            )
            found.append(Notice("several-minima", message))
        return tuple(found)
