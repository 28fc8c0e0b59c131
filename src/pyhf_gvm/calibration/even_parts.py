"""How far one-sided systematics could put an asymptotic result off, in σ. The estimates are ours.

The *even part* of a systematic, (up + down)/2 − nominal, moves the yields the same way for a pull
of either sign. Auxiliary values of 0 hide it from the fit to the data. In any other experiment they
scatter, and the even parts of all systematics add up to a mean shift of the fitted yields.
"""

from __future__ import annotations

import numpy as np

from pyhf_gvm.calibration.bartlett import Bartlett


def shift_of_a_test(expansion: Bartlett, index: int, sides: int) -> tuple[float, str]:
    """The shift of a test of one parameter, and the sample that adds most to it."""
    covariance, response = expansion.covariance, expansion.problem.likelihood.response
    if covariance.undetermined[index]:
        return 0.0, ""
    explained = covariance.block(np.arange(expansion.x.size), np.array([index]))[:, 0] ** 2
    variances = covariance.variances - explained / covariance.variances[index]
    by_sample, labels = response.even_shifts(expansion.x, variances)
    shifts = by_sample @ expansion.steps_of(index)
    # What one tail of a two-sided test gains the other loses, in first order.
    shift = abs(float(shifts.sum()))
    return shift if sides == 1 else np.hypot(1.0, shift) - 1.0, labels[np.abs(shifts).argmax()]


def shift_of_the_goodness_of_fit(expansion: Bartlett, ndof: int) -> tuple[float, str]:
    """The same, from the part of the yields' shift that no parameter can absorb."""
    likelihood, covariance = expansion.problem.likelihood, expansion.covariance
    by_sample, labels = likelihood.response.even_shifts(expansion.x, covariance.variances)
    point, every = likelihood.response.expand(expansion.x), np.arange(expansion.x.size)
    weighted = (shift := by_sample.sum(axis=0)) / likelihood.noise.variance(point.expected[0])
    pulls = point.pull_back(weighted[None])[0]
    rise = float(shift @ weighted - pulls @ covariance.block(every, every) @ pulls)
    return rise / np.sqrt(2.0 * ndof), labels[(by_sample @ weighted).argmax()]
