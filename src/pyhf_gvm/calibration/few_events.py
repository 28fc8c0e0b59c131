"""How far low counts could put an asymptotic result off, in σ. The estimates are ours.

Asymptotic formulas treat a count as continuous and Gaussian. For one bin with ν events that errs
by about half a count, which is 0.5/√ν σ. The skewness of a Poisson count is also 1/√ν. So with
many bins and systematics we take half the skewness that the counts give to the fitted parameter.
"""

from __future__ import annotations

import numpy as np

from pyhf_gvm.calibration.bartlett import Bartlett
from pyhf_gvm.fitting.problem import Problem
from pyhf_gvm.fitting.profile import Profile
from pyhf_gvm.numerics.arrays import Array

_MANY_EVENTS = 100.0  # in every bin, so that the error is below 0.05 whatever the weights
_HALF_A_COUNT = 0.05  # in σ: from the default precision on, it matters
_NOTICEABLE_STEP = 0.1  # in σ, which is what "auto" lets a result be off


def _steps(expansion: Bartlett, index: int) -> tuple[Array, Array]:
    """The size of a parameter's step for each bin, and the expected counts; or none if moot."""
    likelihood = expansion.problem.likelihood
    noise, expected = likelihood.noise, likelihood.response.expected
    are_few = noise.counts_events and (counts := expected(expansion.x)[0]).min() < _MANY_EVENTS
    if not are_few or expansion.covariance.undetermined[index]:
        return np.zeros(0), np.zeros(0)
    return np.abs(expansion.steps_of(index)), noise.variance(counts)


def error_of_a_test(expansion: Bartlett, index: int) -> float:
    """The error of a test of one parameter, with the counts expected at the expansion's fit."""
    step, counts = _steps(expansion, index)
    return 0.5 * float(step**3 @ counts)


def fractions_matter(expansion: Bartlett, index: int) -> bool:
    """Whether toys, whose counts are whole, would misjudge the fractional ones of Asimov data."""
    return error_of_a_test(expansion, index) > _HALF_A_COUNT


def typical_strength(profile: Profile, value: float) -> float | None:
    """The signal strength of expected data, if toys must take its median experiment for them."""
    problem, poi = profile.problem, int(profile.tested[0])
    if problem.expected_data and fractions_matter(Bartlett(problem, profile.at(value).x), poi):
        return problem.expected_data.signal_strength
    return None


def is_discrete(problem: Problem, x: Array, index: int) -> bool:
    """Whether the fitted parameter moves in noticeable steps that nothing else smears out."""
    step, counts = _steps(Bartlett(problem, x), index)
    smearing = np.sqrt(np.maximum(1.0 - step**2 * counts, 0.0))
    return bool(((step > _NOTICEABLE_STEP) & (smearing < 0.5 * step)).any())


def error_of_the_goodness_of_fit(problem: Problem, x: Array, ndof: int) -> float:
    """The mean deviance of a bin is 1 + 1/(6ν) for large ν, and falls to 0 with ν."""
    if not problem.likelihood.noise.counts_events:
        return 0.0
    expected = problem.likelihood.response.expected(x)[0]
    expected = np.sort(expected[problem.likelihood.noise.informative(expected)])
    shift = np.minimum(1.0 / (6.0 * expected), 1.0).sum() / np.sqrt(2.0 * ndof)
    # The steps between counts matter while a few thin bins make up the degrees of freedom.
    return float(shift + 0.5 / np.sqrt(expected[:ndof].sum()) / ndof)
